"""A name that pickled models refer to."""


class Ledger:
    """The count of calls that a pickled model may hold; it has no effect."""
