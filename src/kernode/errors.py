"""The errors that kernode raises. Each message names a cause and a remedy."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import NamedTuple


class Remedy(NamedTuple):
    """One way out of an error, such as ``Remedy("pass {} to get near", "closest", True)``.

    Attributes:
        advice: An imperative clause, with ``{}`` where the argument is named.
        argument: The Python argument that the advice is about, if any.
        value: The value to give it, or ``None`` to name the argument alone.
    """

    advice: str
    argument: str | None = None
    value: object = None


def _as_python(argument: str, value: object) -> str:
    return argument if value is None else f"{argument}={value!r}"


class KernodeError(Exception):
    """Base of every error that kernode raises on purpose.

    ``remedies`` are appended to the message in Python's terms. A caller with other names for the
    arguments, such as the command line, asks for them in its own with ``explain``.

    Example:
        >>> error = KernodeError("Too far.", remedies=[Remedy("pass {}", "closest", True)])
        >>> str(error), error.explain(lambda argument, value: f"--{argument}")
        ('Too far. Pass closest=True.', 'Too far. Pass --closest.')
    """

    def __init__(self, *args: object, remedies: Sequence[Remedy] = ()) -> None:
        super().__init__(*args)
        self.cause, self.remedies = super().__str__(), tuple(remedies)
        if remedies:
            self.args = (self.explain(_as_python),)

    def explain(self, spell: Callable[[str, object], str | None]) -> str:
        """Return the message; ``spell(argument, value)`` names each, or drops it by ``None``."""
        clauses = []
        for advice, argument, value in self.remedies:
            name = "" if argument is None else spell(argument, value)
            if name is not None:
                clauses.append(advice.replace("{}", name))
        if not clauses:
            return self.cause
        text = ", or ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))
        return f"{self.cause} {text[0].upper()}{text[1:]}."


class InputError(KernodeError, ValueError):
    """An argument or a config value cannot be used."""


class DataError(InputError):
    """A file is missing, unreadable or ambiguous."""


class LimitError(InputError):
    """The work asked for exceeds a stated limit on size."""


class StabilityError(InputError):
    """A step count breaks the CFL bound; ``required_steps`` is one that works."""

    def __init__(
        self, message: str, required_steps: int = 0, *, remedies: Sequence[Remedy] = ()
    ) -> None:
        super().__init__(message, remedies=remedies)
        self.required_steps = required_steps


class UnsupportedError(InputError):
    """A feature of torch, such as ``vmap`` or tracing, cannot give the right result here."""


class DivergenceError(KernodeError, ArithmeticError):
    """A flow or a training run left the finite numbers."""


class PeerError(KernodeError):
    """Another process of a distributed job has stopped."""


class UnreachableError(KernodeError):
    """No control of the kind asked for reaches the target, which lies ``distance`` away."""

    def __init__(
        self, message: str, distance: float = float("nan"), *, remedies: Sequence[Remedy] = ()
    ) -> None:
        super().__init__(message, remedies=remedies)
        self.distance = distance


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Raise ``InputError``, suggesting the nearest choice, unless ``value`` is one of them."""
    names = list(choices)
    if value in names:
        return
    nearest = get_close_matches(str(value).lower(), names, n=1)
    hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
    raise InputError(f"Unknown {what} {value!r}. {hint}Choose from: {', '.join(names)}.")


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return ``value``, or raise unless it is a whole number from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise LimitError(f"{name} is {int(value):,}, and the limit is {most:,}. Choose less.")
    return int(value)
