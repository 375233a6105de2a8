"""What all searches share: the problem, the sets that fit, and a compiled walk."""
