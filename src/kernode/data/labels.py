"""Read a column as class names, and say wherever that takes a decision."""

import math
import re
import unicodedata
from collections import defaultdict

from kernode.data.cells import MISSING_LABELS, fold, is_missing, trim
from kernode.data.grid import list_some, quote
from kernode.data.numeric import Numbers

_WHOLE = re.compile(r"([+-]?[0-9]{1,400})(\.0*)?")


def parse_labels(
    cells: list[str], numbers: Numbers, missing: set[str]
) -> tuple[list[str | None], list[str]]:
    """Give each of the distinct ``cells`` its class or ``None``, with remarks for the user."""
    numeric = not numbers.text.size and not numbers.ambiguous.size and numbers.count > 0
    classes: dict[str, str | None] = {}
    spellings: dict[str | None, dict[str, None]] = defaultdict(dict)
    text_rows = set(numbers.text.tolist())
    for row, cell in enumerate(cells):
        text, value = unicodedata.normalize("NFC", trim(cell)), float(numbers.values[row])
        absent = math.isnan(value) and row not in text_rows and (numeric or not is_missing(text))
        if absent or text in MISSING_LABELS or text in missing:
            classes[cell] = None
        elif (whole := _WHOLE.fullmatch(text)) and (not numeric or float(text) == value):
            classes[cell] = str(int(whole[1]))  # Exact beyond 2**53, unlike the float.
        elif numeric and not text.isalpha():
            classes[cell] = str(int(value)) if value.is_integer() else repr(value)
        else:
            classes[cell] = text
        spellings[classes[cell]][text] = None

    remarks = []
    if written := [quote(text) for text in spellings.pop(None, {}) if text]:
        remarks.append(f"read {list_some(written)} as a missing label; rename it if it is a class")
    names = [name for name in spellings if name is not None]
    if doubtful := [quote(name) for name in names if is_missing(name)]:
        remarks.append(
            f"kept {list_some(doubtful)} as a class; if it means missing, add it to data.missing"
        )
    if merged := [_join(list(texts)) for texts in spellings.values() if len(texts) > 1]:
        remarks.append(f"took {list_some(merged)} as one class")
    if renamed := [name for name in names if name not in spellings[name]]:
        changes = [f"{quote(next(iter(spellings[name])))} as {quote(name)}" for name in renamed]
        remarks.append(f"read the class {list_some(changes)}")
    alike = defaultdict(list)
    for name in names:
        alike[fold(name).rstrip(".")].append(name)
    if twins := [_join(group) for group in alike.values() if len(group) > 1]:
        remarks.append(
            f"kept {list_some(twins)} as separate classes, though they differ only in letter case, "
            "form, spacing or a final point; spell them alike if they are one"
        )
    return list(classes.values()), remarks


def _join(names: list[str]) -> str:
    return " and ".join(map(quote, names[:4]))
