"""The error that ends a proof early. `exact` turns it into a warning."""


class ProofError(Exception):
    """The gap cannot be closed. The message is the cause."""
