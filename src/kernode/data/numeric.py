"""Read a column of text as numbers, keeping track of the cells that are none."""

import math
from dataclasses import dataclass, field

import numpy as np

from kernode.data.cells import AMBIGUOUS, OTHER_MARK, is_missing, parse_number, trim
from kernode.data.grid import StoredNumber, list_some, quote

_TRUTH = {"true": 1.0, "false": 0.0}
_USUAL_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, -999999)


@dataclass
class Numbers:
    """A column's values, NaN where missing and in the rows listed as ``text``."""

    values: np.ndarray
    text: list[int] = field(default_factory=list)
    # Rows such as 1,234 that nothing in the file settles.
    ambiguous: list[int] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        """How many cells hold a number."""
        return int((~np.isnan(self.values)).sum())


def parse_column(cells: list[str], mark: str, *, declared: bool, missing: set[str]) -> Numbers:
    """Parse ``cells`` with the decimal ``mark``, which the user ``declared`` or we inferred."""
    group, comma = OTHER_MARK[mark], mark == ","
    values, unusual = _plain_floats(cells, mark)
    result = Numbers(np.array(values, dtype=np.float64))
    meanings = {
        cell: math.nan if is_missing(cell) or trim(cell) in missing else parse_number(cell, mark)
        for cell in dict.fromkeys(cells[row] for row in unusual)
    }
    retyped = []
    for row in unusual:
        value = meanings[cells[row]]
        if value is None:
            result.text.append(row)
        elif not math.isnan(value):
            result.values[row] = value
            retyped.append(row)

    grouped = [row for row in retyped if group in cells[row]]
    # Thousands need proof, such as 1,234.5: a slip of the finger must not multiply by 1000.
    if not declared and all(AMBIGUOUS.fullmatch(cells[row]) for row in grouped):
        result.ambiguous = grouped
    if retyped and not result.ambiguous:
        example = f"{quote(cells[retyped[0]])} as {result.values[retyped[0]].item()!r}"
        result.remarks.append(f"read {example} ({len(retyped):,} such cells)")
    if comma and not declared:
        result.remarks.append("read with a decimal comma")
    absent = [trim(cell) for cell, value in meanings.items() if value and math.isnan(value)]
    if spellings := [quote(cell) for cell in dict.fromkeys(absent) if cell]:
        result.remarks.append(f"read {list_some(spellings)} as missing")

    words = (trim(cell).lower() for cell, value in meanings.items() if value is None)
    if result.text and result.count == 0 and all(word in _TRUTH for word in words):
        result.values[result.text] = [_TRUTH[trim(cells[row]).lower()] for row in result.text]
        result.text = []
        result.remarks.append("read true as 1 and false as 0")
    return blank_codes(result, missing, mark)


def _plain_floats(cells: list[str], mark: str) -> tuple[list[float], list[int]]:
    """Convert what ``float`` can be trusted with; return NaN for the rest, and their rows."""
    group, joined = OTHER_MARK[mark], "".join(cells)
    # float() rounds correctly, but it also takes 1_0 for ten.
    if mark == "," or group in joined or "_" in joined:
        cells = [
            cell
            if type(cell) is StoredNumber
            else ("" if group in cell or "_" in cell else cell.replace(",", "."))
            for cell in cells
        ]
    values: list[float] = []
    unusual, remaining = [], map(float, cells)
    while len(values) < len(cells):
        try:
            for value in remaining:
                values.append(value)
        except ValueError:
            unusual.append(len(values))
            values.append(math.nan)
    return values, unusual


def doubts(values: np.ndarray, cells: np.ndarray) -> list[str]:
    """Remark on ``values`` that may not be what the ``cells`` they came from mean."""
    remarks = []
    for row in np.flatnonzero(np.abs(values) >= 2.0**53) if cells.dtype.kind != "f" else ():
        text = trim(str(cells[row]))
        if text.lstrip("+-").isdecimal() and len(text) < 400 and int(text) != int(values[row]):
            remarks.append(f"rounded whole numbers such as {quote(text)} to fit a float64")
            break
    lowest = np.fmin.reduce(values)
    for code in _USUAL_CODES:
        if math.isclose(lowest, code, rel_tol=1e-7):
            others = values[values > lowest]
            if others.size and others.min() > code / 2:
                remarks.append(f"kept {code} as a number; if it means missing, set data.missing")
    return remarks


def blank_codes(
    numbers: Numbers, missing: set[str], mark: str = ".", stored: type = float
) -> Numbers:
    """Turn codes such as -999 into NaN by value, so that -999.0 goes too.

    A code is first rounded to the type in which the file ``stored`` its numbers.
    """
    for spelling in sorted(missing):
        code = parse_number(spelling, mark)
        code = parse_number(spelling, OTHER_MARK[mark]) if code is None else code
        if code is None:
            continue
        with np.errstate(over="ignore"):
            found = numbers.values == float(stored(code))
        if found.any():
            numbers.values[found] = math.nan
            numbers.remarks.append(f"read {quote(spelling)} as missing ({found.sum():,} cells)")
    return numbers
