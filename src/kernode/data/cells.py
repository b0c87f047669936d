"""What one cell means: a number under a decimal mark, a missing value, or text."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

from kernode.data.grid import StoredNumber

# Missing in any column.
MISSING_LABELS = frozenset(
    {"", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NULL", "null", "#N/A", "<NA>", "NaT", "\\N", "?"}
)
# Missing among numbers, in any letter case. Among words they may well be classes.
_MISSING_NUMBERS = frozenset(word.lower() for word in MISSING_LABELS) | {
    *("none", "nil", "missing", "n.a.", "n.a", "#na", "#n/a n/a", "#nv", "-nan", "-nan(ind)"),
    *("1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind", "nan(ind)", "+nan"),
    *(".", "..", "-", "--", "---", "–", "—"),
}

OTHER_MARK = {".": ",", ",": "."}
MARK_WORDS = {".": "point", ",": "comma"}
# Either a decimal fraction or a whole number of thousands.
AMBIGUOUS = re.compile(r"\s*[+\-−]?[1-9]\d{0,2}[.,]\d{3}\s*")

_INVISIBLE = "\0\ufeff\u200b\u200e\u200f\u2060"
_TO_ASCII = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
    | str.maketrans("−–\u00a0\u202f\u2009’", "--   '")
    | dict.fromkeys(map(ord, _INVISIBLE[1:]))  # Zero bytes inside a number are damage.
)
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+|[dD][+-]\d+)?"
        rf"|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*(?:[{mark}]\d*)?)"
    )
    for mark, other in OTHER_MARK.items()
}
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_LONGEST_NUMBER = 400
_UNIT_AFTER = re.compile(r"(?<=\d)\s[^\d\s]{1,6}$")
_ADORNMENTS = " ()<>≤≥~=%‰$€£¥*'\"-"


def trim(cell: str) -> str:
    """Drop spaces and invisible padding from both ends."""
    return cell.strip().strip(_INVISIBLE).strip()


def fold(text: str) -> str:
    """Reduce a name to what stays the same across letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(cell: str) -> bool:
    """Whether this is a usual spelling of a missing number."""
    return trim(cell).lower() in _MISSING_NUMBERS


def parse_number(cell: str, mark: str) -> float | None:
    """Read a number whose decimal mark is ``mark``, or return ``None``.

    Example:
        >>> parse_number("−1.234,5", ","), parse_number("1.5D+02", "."), parse_number("1,5", ".")
        (-1234.5, 150.0, None)
    """
    text = cell.strip() if cell.isascii() and "\0" not in cell else trim(cell.translate(_TO_ASCII))
    if len(text) > _LONGEST_NUMBER:
        return None
    match = _GRAMMAR[mark].fullmatch(text)
    if match is None:
        return float(text.replace("∞", "inf")) if _NOT_FINITE.fullmatch(text) else None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(mark, ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    """Whether this is a number under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_adorned_number(cell: str) -> bool:
    """Whether this is a number, perhaps with signs or a unit, as in ``(3)`` or ``<5 mm``."""
    return is_number(_UNIT_AFTER.sub("", trim(cell)).strip(_ADORNMENTS))


def mark_shown(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of most cells that can be read in only one way, if there are any."""
    votes = {".": 0, ",": 0}
    telling = (
        cell
        for cell in cells
        if ("." in cell or "," in cell)
        and not isinstance(cell, StoredNumber)
        and not AMBIGUOUS.fullmatch(cell)
    )
    for cell in islice(telling, 200):
        for mark in votes:
            votes[mark] += parse_number(cell, mark) is not None
        if abs(votes["."] - votes[","]) >= 10:
            break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None
