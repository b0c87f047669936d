"""Which of a table's columns serve as inputs, and as what."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kernode.data.table import Table

_KINDS = {"amount": "number", "empty": "number", "text": "category"}
_NEEDS_TEXT = {"text": "text", "date": "dates", "time": "times", "amount": "amounts with a unit"}
_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|idx|pk|serial)( (no|nr|num|number|code))?|id .*|index|key"
    r"|rownames?|unnamed( \d+)?"
    r"|(row|sample|serial|record|case|obs|observation|entry|line|item|patient|subject|customer|user"
    r"|student|employee|passenger|order|invoice|account|member|roll|sr|sl|s)"
    r"( ?(id|no|nr|num|number|code|code number|index|key))"
)
# Counters of these are the quantity itself. R calls its row numbers X, so the case matters there.
_QUANTITY = re.compile(
    r"(.* )?(t|time|years?|yr|quarter|months?|weeks?|days?|date|hours?|minutes?|min|seconds?|sec|s"
    r"|ms|period|step|cycles?|epoch|iteration|age|temp|temperature|angle|depth|distance|dose|size"
    r"|length|position|frequency|wavelength|speed|level)( .*)?|[xyz]( ?\d)?"
)
# Fewer rows than this may count upwards by chance.
_FEWEST_TO_TELL = 10


class Inputs(NamedTuple):
    """The outcome of ``choose_inputs``.

    Attributes:
        kinds: For each input, ``number``, ``category``, ``date``, ``time`` or ``ignored``.
        left_out: For each other column, what it holds.
        suitable: Those of them that ``text=True`` would add.
    """

    kinds: dict[str, str]
    left_out: dict[str, str]
    suitable: list[str]


def choose_inputs(
    table: Table,
    names: Sequence[str] | None = None,
    *,
    exclude: Iterable[str] = (),
    categories: Iterable[str] = (),
    text: bool = False,
    row_numbers: bool = False,
) -> Inputs:
    """Return the columns ``names`` with their kinds, or else all that are suitable.

    Args:
        table: The table.
        names: The inputs, which are then taken whatever they hold.
        exclude: Columns that are no inputs, such as the targets.
        categories: Columns to read as categories, even if they hold numbers.
        text: Whether categories, dates and amounts join the numeric columns.
        row_numbers: Whether to use numeric columns that only number the rows.

    Example:
        >>> from kernode.data import builtin_table
        >>> choose_inputs(builtin_table("iris"), exclude=[0, 1, 2], text=True).kinds
        {'petal_width': 'number', 'label': 'category'}
    """
    skipped, coded = set(map(table.resolve, exclude)), set(map(table.resolve, categories))

    def kind(name: str) -> str:
        return "category" if name in coded else _KINDS.get(table.kind(name), table.kind(name))

    if names is not None:
        return Inputs({n: kind(n) for n in map(table.resolve, names) if n not in skipped}, {}, [])
    numeric = set(table.numeric_columns(skipped | coded))
    found = Inputs({}, {}, [])
    for name in (name for name in table.columns if name not in skipped):
        if name in numeric or name in coded:
            idle = name in numeric and not row_numbers and numbers_rows(table, name)
            found.kinds[name] = "ignored" if idle else kind(name)
        elif reason := _unsuitable(table, name):
            found.left_out[name] = reason
        elif text:
            found.kinds[name] = kind(name)
        else:
            found.left_out[name] = _NEEDS_TEXT.get(table.kind(name), "text")
            found.suitable.append(name)
    if set(found.kinds.values()) == {"ignored"}:
        # A count that is all there is, and is not called an id, is the axis of a curve.
        found.kinds.update({n: "number" for n in found.kinds if not is_identifier(n)})
    return found


def numbers_rows(table: Table, name: str) -> bool:
    """Whether a numeric column only tells the rows apart, judged by its values and its name.

    It does if it holds whole numbers that count through the rows in any order, perhaps with some
    left out, unless it is named like a quantity or holds years. With a name such as
    ``PassengerId``, it is enough that nine in ten of its values differ.
    """
    values = table.numbers(name)[:, 0].numpy()
    values = values[~np.isnan(values)]
    if 2 * len(values) < len(table) or len(values) < 3 or (values != values.round()).any():
        return False
    distinct = np.unique(values)
    if is_identifier(name):
        return len(distinct) >= 0.9 * len(values)
    if len(distinct) < len(values) or (name != "X" and _QUANTITY.fullmatch(_words(name))):
        return False
    steps = np.diff(values)
    ordered = bool((steps > 0).all() or (steps < 0).all())
    if _words(name) in ("no", "nr", "num", "number", "row", "obs") or re.fullmatch(r"\W+\d*", name):
        return ordered or distinct[-1] - distinct[0] < 2 * len(values)
    years = distinct[0] >= 1500 and distinct[-1] <= 2100
    counting = np.mean(np.diff(distinct) == 1) >= (0.5 if ordered else 0.75)
    return len(values) >= _FEWEST_TO_TELL and bool(counting) and not years


def is_identifier(name: str) -> bool:
    """Whether a name is one such as ``sample_id``, ``PassengerId`` or ``Serial No.``."""
    return bool(_IDENTIFIER.fullmatch(_words(name)))


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _unsuitable(table: Table, name: str) -> str | None:
    if table.kind(name) == "empty":
        return "no values"
    if table.kind(name) not in ("date", "time") and table.is_index(name):
        return "an index"
    if table.kind(name) == "text":
        labels = [label for label in table.labels(name) if label is not None]
        if 2 * len(set(labels)) > len(labels):
            return "text that seldom repeats"
    return None
