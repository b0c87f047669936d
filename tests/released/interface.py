"""Describe what docs/api.md lists, as plain data that a later release can be held to."""

import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module

PLAIN = (bool, int, float, str, tuple, type(None))
PROTOCOLS = ("__call__", "__len__", "__iter__", "__getitem__", "__contains__")


def listed_names(api):
    """Return the dotted names in the tables of an ``api.md``."""
    names, module = [], None
    for line in api.splitlines():
        if line.startswith("## "):
            module = {"kernode": "kernode", "Errors": "kernode.errors"}.get(line[3:])
            in_subpackages = module is None
        if line.startswith(("| `", "| | `")):
            cells = line.split("|")[1:]
            if in_subpackages:
                module = cells.pop(0).strip(" `") or module
            names += [f"{module}.{name}" for name in re.findall(r"`(\w+)[^`]*`", cells[0])]
    return names


def find(dotted):
    module, _, name = dotted.rpartition(".")
    return getattr(import_module(module), name)


def arguments(function):
    """Return ``name``, ``name=default``, ``*name`` or ``**name`` for each, and ``*`` as in code."""
    described, by_keyword = [], False
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind == argument.KEYWORD_ONLY and not by_keyword:
            described.append("*")
        by_keyword |= argument.kind in (argument.KEYWORD_ONLY, argument.VAR_POSITIONAL)
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        default = argument.default
        if default is not argument.empty:
            plain = isinstance(default, PLAIN) or type(default).__module__ == "torch"
            name += f"={default!r}" if plain else "=..."
        described.append(stars + name)
    return described


def attributes(kind):
    """Return the public names that a class of ours, or a base of ours, declares."""
    names = {field.name for field in fields(kind)} if is_dataclass(kind) else set()
    for base in kind.__mro__:
        if base.__module__.startswith("kernode"):
            names |= {*vars(base), *inspect.get_annotations(base)}
    return sorted(name for name in names if name in PROTOCOLS or not name.startswith("_"))


def describe(names):
    """Map each name, and each member of a class, to a line that says how it may be used."""
    classes = {name: find(name) for name in names if inspect.isclass(find(name))}
    lines = {}
    for name in names:
        thing = find(name)
        if name in classes:
            bases = [other for other, kind in classes.items() if issubclass(thing, kind)]
            bases += [
                f"{base.__module__}.{base.__name__}"
                for base in thing.__mro__
                if base.__module__.partition(".")[0] in ("builtins", "torch") and base is not object
            ]
            lines[name] = {"bases": [base for base in bases if base != name]}
            if not issubclass(thing, Exception) or inspect.isfunction(thing.__init__):
                lines[name]["arguments"] = arguments(thing)
            if hasattr(thing, "_fields"):
                lines[name]["unpacks_to"] = list(thing._fields)
            for member in attributes(thing):
                value = getattr(thing, member, None)
                method = inspect.isroutine(value) and callable(value)
                lines[f"{name}:{member}"] = {"arguments": arguments(value)} if method else {}
        elif inspect.isfunction(thing):
            lines[name] = {"arguments": arguments(thing)}
        else:
            lines[name] = {"choices": list(thing)} if name.rpartition(".")[2].isupper() else {}
    return lines


def breaches(old, new):
    """Return the ways in which a call that suits the arguments ``old`` may not suit ``new``."""

    def positional(described):
        stars = (index for index, text in enumerate(described) if text.startswith("*"))
        return described[: next(stars, None)]

    def keeps(before, now):
        return now == before or now.startswith(f"{before}=")

    found = [
        f"{text} is gone or has another default"
        for text in old
        if text != "*" and not any(keeps(text, now) for now in new)
    ]
    first, now_first = positional(old), positional(new)
    if len(now_first) < len(first) or not all(map(keeps, first, now_first)):
        found.append(f"the order was {first}")
    return found + [
        f"{text} is new and has no default"
        for text in new
        if text not in old and "=" not in text and not text.startswith("*")
    ]
