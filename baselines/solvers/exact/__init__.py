"""The optimum: lower bounds, and a MILP that closes the gap."""
