"""Rewrite what people type on the command line into Hydra's grammar."""

import re
from dataclasses import fields
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from kernode.app.schema import Config, is_list


def plain_text(argument: str, sweep: bool) -> str | None:
    """Return an override's value as text, or ``None`` if it is Hydra's to interpret."""
    text = argument.partition("=")[2]
    override = _parse(argument)
    if override is None:
        return text
    if sweep and override.is_sweep_override():
        return None
    return getattr(override.value(), "text", text)


def quote(text: str) -> str:
    """Return ``text`` as a value that Hydra takes literally."""
    # Hydra's rule: backslashes are doubled only before a quote, the closing one included.
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text)
    return f"'{escaped}'"


def with_brackets(argument: str, sweep: bool) -> str:
    """Give a list its brackets and its items their quotes: ``data.inputs=mass (g),é``.

    In a sweep commas still part the jobs, each of which gets a list of one.
    """
    key, _, text = argument.partition("=")
    if text in ("", "null") or "${" in text or not _takes_list(key.lstrip("+"), text, sweep):
        return argument
    override, bracketed = _parse(argument), text.startswith("[") and text.endswith("]")
    if override and (text.startswith(("[", "{")) or ("[" in text and override.is_sweep_override())):
        return argument
    if text.count("[") != text.count("]") or text.count("(") != text.count(")"):
        return argument
    if override and sweep and override.is_discrete_sweep():
        jobs = override.sweep_string_iterator()
        return f"{key}={','.join(job if job == 'null' else f'[{job}]' for job in jobs)}"
    items = re.findall(
        r"""\s*("[^"]*"|'[^']*'|(?:\([^()]*\)|[^,])+)""", text[1:-1] if bracketed else text
    )
    quoted = [item if item[0] in "\"'" else quote(item.strip()) for item in items]
    return f"{key}=[{('],[' if sweep and not bracketed else ',').join(quoted)}]"


def _takes_list(key: str, text: str, sweep: bool) -> bool:
    section, _, name = key.rpartition(".")
    holder = getattr(Config(), section, None)
    if not hasattr(holder, "__dataclass_fields__"):
        return False
    declared = {entry.name: entry.type for entry in fields(holder)}.get(name)  # type: ignore[arg-type]
    if declared is not Any:
        return is_list(declared)
    # An experiment's own key gets its type, and a lone value its list, once torch has loaded.
    several = section == "data" and "," in text and not sweep and text[0] not in "\"'"
    return several or isinstance(getattr(holder, name), list)


def _parse(argument: str) -> Any:
    try:
        return OverridesParser.create().parse_override(argument)
    except HydraException:
        return None
