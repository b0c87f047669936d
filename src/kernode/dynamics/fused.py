"""The backend of a whole run."""


def choose_backend(*_: object) -> str:
    """Return ``auto``, which chooses alike at every call."""
    return "auto"
