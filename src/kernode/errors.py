"""The errors that kernode raises. Each message names a cause and a remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class KernodeError(Exception):
    """Base of every error that kernode raises on purpose."""


class InputError(KernodeError, ValueError):
    """An argument or a config value cannot be used."""


class DataError(InputError):
    """A file is missing, unreadable or ambiguous."""


class LimitError(InputError):
    """The work asked for exceeds a stated limit on size."""


class StabilityError(InputError):
    """A step count breaks the CFL bound; ``required_steps`` is one that works."""

    def __init__(self, message: str, required_steps: int = 0) -> None:
        super().__init__(message)
        self.required_steps = required_steps


class DivergenceError(KernodeError, ArithmeticError):
    """A flow or a training run left the finite numbers."""


class UnreachableError(KernodeError):
    """No control of the kind asked for reaches the target, which lies ``distance`` away."""

    def __init__(self, message: str, distance: float = float("nan")) -> None:
        super().__init__(message)
        self.distance = distance


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise ``InputError``, suggesting the nearest choice, unless ``value`` is one of them."""
    names = list(choices)
    if value in names:
        return
    nearest = get_close_matches(str(value).lower(), names, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    raise InputError(f"Unknown {what} {value!r}. {hint}Choose from: {', '.join(names)}.")
