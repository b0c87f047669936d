"""Tell comments from data: whole lines, the ends of lines, and prose from a row of names."""

import re
from collections.abc import Callable

from kernode.data.cells import is_missing, is_quantity

_COMMENT = re.compile(r"\s*(#(?!\d|N/A|NA\b|NV\b|[A-Z/0]+[!?])|%|```|//(?!\S)|!(?!\S))")
# What may start a comment further on in a line. The first branch steps over quoted cells.
_SIGN = re.compile(
    r'"[^"]*"|((?<!\d\.)#(?!N/A|NA\b|NV\b|[A-Z/0]+[!?]|(?<=\S#)\d)|(?<!\S)(?:%(?=\s*\w)|//|! ))'
)
_SENTENCE = re.compile(
    r"(?i:\b(?:generated|created|written|exported|produced|measured|recorded|collected|taken"
    r"|provided|downloaded|made|compiled|edited) (?:by|on|at|in|with|from|using)\b|\bcopyright\b)"
    r"|(?<!\S)(?:is|are|was|were|has|have|[Tt]his|[Tt]hese|The|My|Our) \w"
    r"| [a-z]{3,} [a-z]{5,}[.!]$|https?:"
)
# Where spaces part the names, small words cannot stand inside one. "in out" and "from to" pair.
_PHRASE = re.compile(
    r" (?:the|of|and|for|with|per|by|at|not|in(?! out)|on(?! off)|from(?! to)|(?<!from )to) "
    r"|^[A-Z][a-z]{2,}(?: [a-z]{3,}){3,}$"
    r"|^(?:[A-Z]\w+|\w{3,} \w{3,})(?: \w+)* (?:data|file|readings|results|"
    r"measurements|values|set|table|log)$"
)
_FIRST_NAME = re.compile(
    r"(?i:year|date|time|step|index|epoch|iter|[txn])(?: \S+(?<! of)(?<! in))+$"
)


class Commented(list[str]):
    """The cells of a line whose end may be a comment. ``before`` has those ahead of it."""

    before: list[str]
    # Whether a space follows the sign, unlike in "Apt #5".
    spaced: bool
    # Whether words follow a number and the sign, unlike in "2 % milk"; and whether, besides, they
    # are set off so that no other row need confirm it.
    likely: bool
    plainly: bool


def is_comment(text: str) -> bool:
    """Whether a line starts as NumPy's and MATLAB's comments do. ``#N/A`` and ``#1`` do not."""
    return _COMMENT.match(text) is not None


def is_prose(names: list[str], spaces: bool) -> bool:
    """Whether a comment is a sentence that happens to have a piece for each column."""
    text = " ".join(names)
    return bool(
        _SENTENCE.search(text) or (spaces and _PHRASE.search(text) and not _FIRST_NAME.match(text))
    )


def split_commented(line: str, delimiter: str, split: Callable[[str], list[str]]) -> list[str]:
    """Apply ``split`` to a line, giving ``Commented`` cells if its end may be a comment."""
    sign = next((match for match in _SIGN.finditer(line) if match[1]), None)
    if sign is None or not (kept := line[: sign.start()]).strip() or kept.count('"') % 2:
        return split(line)
    gap, remark = kept[len(kept.rstrip()) :], line[sign.end() :]
    before = split(ahead := kept.rstrip(" \t".replace(delimiter, "")).removesuffix(delimiter))
    spaced, value = remark[:1] in " #", is_quantity(before[-1]) or is_missing(before[-1])
    own_cell = delimiter != " " and kept.rstrip(" ").endswith(delimiter)
    worded = gap and not own_cell and sign[1] != "%" and any(map(str.isalpha, remark))
    set_off = delimiter == " " or len(gap) > 1 or ahead.endswith('"')
    plainly = worded and spaced and sign[1] == "#" and set_off
    unclosed = remark.count('"') % 2 and (plainly or (value and spaced))
    cells = Commented(before if unclosed else split(line))
    cells.before, cells.spaced, cells.plainly = before, spaced, bool(plainly)
    cells.likely = bool(plainly or (worded and value and (spaced or delimiter != " ")))
    return cells
