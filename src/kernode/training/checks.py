"""The checks on the settings of trainers and spaces, and the limits on their sizes."""

import math

from kernode.errors import InputError, check_count

MAX_DIM = 10_000
MAX_PIECES = 1_000_000
MAX_STEPS = 10_000_000
# Unless validation can stop it.
MAX_ADAM_STEPS = 10**8
# Those of kernode.surrogate, which is slow to import.
MAX_BUDGET, MAX_BATCH, MAX_OBSERVATIONS = 1_000_000, 2_000, 2_000
# For the sizes that allocate nothing, or that the problem's own size caps.
MAX_COUNT = 10**12


def check_counts(settings: object, least: int, most: int, *names: str) -> None:
    """Check the named fields of a frozen dataclass; ``None`` passes, and 1e3 becomes 1000."""
    for name in names:
        if (value := getattr(settings, name)) is not None:
            whole = int(value) if isinstance(value, float) and value.is_integer() else value
            object.__setattr__(settings, name, check_count(name, whole, least, most))


def check_at_least(minimum: float, **values: float | None) -> None:
    """Raise unless each named value is ``None``, or finite and at least ``minimum``."""
    for name, value in values.items():
        if value is not None and not minimum <= value < math.inf:
            raise InputError(f"{name} must be finite and at least {minimum}, not {value}.")


def check_positive(**values: float | None) -> None:
    """Raise unless each named value is ``None``, or finite and above zero."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{name} must be positive and finite, not {value}.")
