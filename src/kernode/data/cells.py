"""What one cell means: a number under a decimal mark, a missing value, or text."""

import re
import unicodedata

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
AMBIGUOUS = re.compile("^[\\s\u00a0]*[+\\-−]?[1-9]\\d{0,2}[.,]\\d{3}[\\s\u00a0]*$")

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
UNIT = (
    r"(?:(?:[pnµμumcdhkMG]?(?:m|g|s|l|L|V|A|W|N|J|K|Pa|Hz|mol|bar|eV|Wh|Nm|Ω)"
    r"|°[CF]?|deg[CF]?|rad|min|sec|h|ppm|rpm|dB|EUR|USD|[%€$£]"
    r"|(?i:(?:milli|centi|kilo)?(?:meter|metre|gram|second|volt|newton)s?"
    r"|(?:unit|year|day|hour|minute|degree)s?|percent|kelvin|celsius))"
    r"(?:\^?-?[1-4]|⁻?[¹²³])?)"
)
_SYMBOLS = "$¢£¥₠-₿฿￥＄￡"
CURRENCY = re.compile(
    rf"[A-Z]{{0,3}}[{_SYMBOLS}]|USD|EUR|GBP|CHF|JPY|CNY|RMB|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF"
    r"|BRL|MXN|ZAR|KRW|RUB|SGD|HKD|TRY|(?:kr|Rs|Fr|руб)\.?|zł|Kč|Ft|元|円|원"
)
_SYMBOL = re.compile(f"[{_SYMBOLS}]")
# One letter needs a space before it, or the class 2A would be two amperes.
_AMOUNT = re.compile(
    rf"([-+−(\s]*)({CURRENCY.pattern})?\s*([-+−(]?)\s*([\d.,](?:[\d.,'’\s]*\d)?|(?<=\D)[-–])"
    rf"([.,][-–])?(\)?)\s*({CURRENCY.pattern}|‰|(?!(?<=\d)[A-Za-z]$){UNIT}(?:/{UNIT})?)?\s*(\)|-)?"
)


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


def split_amount(cell: str) -> tuple[str, str] | None:
    """Part an amount into its number and its currency or unit, or return ``None``.

    Example:
        >>> split_amount("($1,200.50)"), split_amount("12,5 %"), split_amount("12")
        (('-1,200.50', '$'), ('12,5', '%'), None)
    """
    match = _AMOUNT.fullmatch(text := trim(cell)) if len(cell) < 60 else None
    if match is None or bool(match[2]) == bool(match[7]) or text.count("(") != text.count(")"):
        return None
    number, sign = match[4], match[2] or match[7]
    if number in "-–" and match[2]:  # An accountant's zero.
        return "0", sign
    if re.fullmatch(r"\d\d?(,\d\d)+,\d{3}(\.\d*)?", number):  # Lakhs and crores.
        number = number.replace(",", "")
    negative = "-" if set(match[1] + match[3] + (match[8] or "")) & set("-−(") else ""
    return (negative + number, sign) if is_number(number) else None


def is_quantity(cell: str) -> bool:
    """Whether this is a number or a sum of money, and so no name. ``5%`` may well be one."""
    return is_number(cell) or bool(_SYMBOL.search(cell) and split_amount(cell))
