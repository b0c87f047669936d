"""Read dates, timestamps and times of day, without guessing which number is the month."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernode.data.cells import MISSING_LABELS, is_missing, trim
from kernode.data.source import ORDERS

_DAY = 86_400_000_000
_EPOCH = date(1970, 1, 1).toordinal()

_MONTH_NAMES = (
    "january januar janvier enero,february februar février febrero,march märz mrz mars marzo,"
    "april avril abril,may mai mayo,june juni juin junio,july juli juillet julio,august août "
    "agosto,september septembre septiembre,october oktober octobre octubre,november novembre "
    "noviembre,december dezember décembre diciembre"
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_ZONES |= {"pst": -8, "pdt": -7, "": 0}
_STAMP = re.compile(
    r"(?:(.*?)(?:,? +(?:at +)?|[t_]))??"
    r"(\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?|(?<=\d{8}[t_])\d{6}(?:\.\d+)?"
    r"|(?<= )\d\d? ?[ap]m|(?<=\dt)\d\d)"
    r" ?([a-z]{0,4} ?(?:[+-]\d\d?(?::?\d\d)?)?)(?:\[\S+\])?( \d{4})?"
)
_FILLERS = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b")
_ELAPSED = re.compile(r"(\d{1,6}) days?")


@dataclass
class Moments:
    """Times on the cells' own clocks, NaT where missing, and how far those are ahead of UTC."""

    local: np.ndarray
    offsets: np.ndarray
    # The order of day and month, where cells depend on it.
    order: str | None = None
    # The rows at fault, what is wrong with them, and what to do.
    fault: tuple[list[int], str, str] | None = None
    remarks: list[str] = field(default_factory=list)


def moment_kind(cell: str) -> str | None:
    """Return ``date`` or ``time`` if the cell can be read as one."""
    day, clock, _ = _split(cell)
    if _elapsed(day) is not None:
        return None if _clock(clock, False) is None or not clock else "time"
    return "date" if any(_day(day, order) is not None for order in ORDERS) else None


def parse_moments(cells: pa.ChunkedArray, order: str | None, missing: set[str]) -> Moments:
    """Read ``cells`` in the given ``order`` of day and month, or in the only one that fits."""
    offsets = np.zeros(len(cells), "timedelta64[us]")
    with suppress(pa.ArrowInvalid):  # Arrow reads ISO dates without a zone in bulk.
        filled = pc.if_else(pc.is_in(cells, pa.array(MISSING_LABELS | missing)), None, cells)
        return Moments(filled.cast(pa.timestamp("us")).to_numpy().copy(), offsets)
    parts = {
        row: _split(cell)
        for row, cell in enumerate(map(trim, cells.to_pylist()))
        if not is_missing(cell) and cell not in missing
    }
    days = list(dict.fromkeys(day for day, _, _ in parts.values()))
    dated = not days or _elapsed(days[0]) is None
    readings = {
        each: {day: _day(day, each) if dated else _elapsed(day) for day in days}
        for each in ([order] if order else ORDERS)
    }
    best, *rivals = _likeliest(readings)
    read_clock, read_zone, starts = cache(_clock), cache(_offset), readings[best]
    result, unread = Moments(np.full(len(cells), "NaT", "datetime64[us]"), offsets), []
    local, ahead = result.local.view(np.int64), offsets.view(np.int64)
    for row, (day, clock, zone) in parts.items():
        start, time, offset = starts[day], read_clock(clock, dated), read_zone(zone)
        if start is None or time is None or offset is None:
            unread.append(row)
        else:
            local[row], ahead[row] = start * _DAY + time, offset
    if example := next((day for day in days if _day(day, "dmy") != _day(day, "mdy")), None):
        result.order = best
        century = "" if re.search(r"\d{4}", example) else ", and years as 1969 to 2068"
        result.remarks.append(f"read dates such as {example!r} with the {ORDERS[best]}{century}")
    if not dated and any(re.fullmatch(r"\d+:\d\d", clock) for _, clock, _ in parts.values()):
        result.remarks.append("read times such as 12:30 as hours; if they are minutes, add 0:")
    unzoned = [row for row, (_, _, zone) in parts.items() if not zone]
    if unread:
        what = f"date with the {ORDERS[best]}" if example else "date" if dated else "time"
        remedy = "Write it like 2024-01-31 or 2024-01-31 14:30+01:00, or add it to data.missing."
        result.fault = unread, f"is no {what}", remedy + " Or change data.dates." * bool(order)
    elif rivals:
        other = readings[rivals[0]]
        rows = [row for row, (day, _, _) in parts.items() if other[day] != starts[day]]
        choice = " or ".join(f"data.dates={each}" for each in (best, *rivals))
        fault = f"could have the {ORDERS[best]} or the {ORDERS[rivals[0]]}"
        result.fault = rows, fault, f"Set {choice}."
    elif 0 < len(unzoned) < len(parts):
        result.fault = unzoned, "has no time zone, unlike other cells", "Give each one, or none."
    return result


def _likeliest(readings: dict[str, dict[str, int | None]]) -> list[str]:
    """The orders that read most days, without those that give the same days as the first."""
    read = {
        order: [day for day in days.values() if day is not None] for order, days in readings.items()
    }
    most = max(map(len, read.values()))
    orders = [order for order in read if len(read[order]) == most]
    if most and len(orders) > 1:
        # 31/01/24 may also be a day of 2031, but that reading scatters a column over decades.
        named = any(re.search("[a-z]", day) for day in readings[orders[0]])
        if "ymd" in orders and (named or np.ptp(read["ymd"]) > np.ptp(read[orders[0]])):
            orders.remove("ymd")
        # No country writes the month first between points.
        if "dmy" in orders and all(day.count(".") > 1 for day in readings["dmy"]):
            orders = [order for order in orders if order != "mdy"]
    return orders[:1] + [order for order in orders[1:] if readings[order] != readings[orders[0]]]


def _split(cell: str) -> tuple[str, str, str]:
    """Part a cell into its day, its clock and its zone."""
    text = " ".join(cell[:80].lower().split())
    if match := _STAMP.fullmatch(text):
        return (match[1] or "") + (match[4] or ""), match[2], match[3]
    return text, "", ""


def _elapsed(day: str) -> int | None:
    match = _ELAPSED.fullmatch(day)
    return int(match[1]) if match else None if day else 0


def _day(text: str, order: str) -> int | None:
    """Days since 1970. A month or a quarter stands for its first day."""
    if match := re.fullmatch(r"(\d{4})[ -]?q([1-4])|q([1-4])[ /-](\d{4})", text):
        text = f"{match[1] or match[4]}-{3 * int(match[2] or match[3]) - 2}"
    elif match := re.fullmatch(r"([12]\d{3})(\d\d)(\d\d)|(\d{4})m(\d\d)", text):
        text = "-".join(filter(None, match.groups()))
    elif re.fullmatch(r"[^\W\d]+-\d\d", text):  # Excel's Jan-24.
        text, order = f"1-{text}", "dmy"
    elif re.fullmatch(r"\d+[.,]\d+|[-+.].*", text):  # A number.
        return None
    tokens = re.findall(r"[0-9]+|[^\W\d年月日]+|[^\w ,./-]", _FILLERS.sub("", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    words = [token for token in tokens if token not in numbers]
    if len(tokens) == 2 and any(len(number) == 4 for number in numbers):
        numbers, order = [*sorted(numbers, key=len, reverse=True), "1"], "ymd"
    if len(numbers) + len(words) != 3 or len(words) > 1 or set(words) - _MONTHS.keys():
        return None
    if len(numbers[0]) == 4:
        order = "ymd"
    elif words and len(numbers[-1]) == 4:
        order = "dmy"
    fields = dict(zip(order.replace("m", "") if words else order, numbers, strict=True))
    year, month = int(fields["y"]), _MONTHS[words[0]] if words else int(fields["m"])
    if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2 or month > 12:
        return None
    if len(fields["y"]) == 2:
        year += 1900 if year >= 69 else 2000
    try:
        return date(year, month, int(fields["d"])).toordinal() - _EPOCH
    except ValueError:
        return None


def _clock(text: str, dated: bool) -> int | None:
    """Microseconds since midnight. Without a date it may be a duration, of any number of hours."""
    text = re.sub(r"^\d\d?(?= ?[ap]|$)", r"\g<0>:00", text)
    match = re.match(r"(\d{1,6}?):?(\d\d)(?::?(\d\d))?(?:[.,](\d+))? ?(?:([ap])\.?m\.?)?$", text)
    if match is None:
        return None if text else 0
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if match[4] and not match[3]:  # A stopwatch's 12:30.5.
        if dated:
            return None
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59:
        return None
    if seconds > 60 or (match[5] and hours > 12) or (dated and (hours, minutes) > (24, 0)):
        return None
    if match[5]:
        hours = hours % 12 + 12 * (match[5] == "p")
    fraction = round(float(f"0.{match[4] or 0}") * 1e6)
    return ((hours * 60 + minutes) * 60 + seconds) * 1_000_000 + fraction


def _offset(zone: str) -> int | None:
    """Microseconds ahead of UTC."""
    match = re.fullmatch(r"([a-z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?", zone)
    if match is None or match[1] not in _ZONES:
        return None
    minutes = (int(match[3] or 0) * 60 + int(match[4] or 0)) * (-1 if match[2] == "-" else 1)
    return (minutes if match[2] else _ZONES[match[1]] * 60) * 60_000_000
