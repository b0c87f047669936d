"""What the packaged YAML files offer, and the module behind each choice. Imports no torch."""

from functools import cache
from importlib import import_module
from importlib.resources import files
from types import ModuleType
from typing import Any, cast

from omegaconf import OmegaConf


@cache
def _texts(group: str) -> dict[str, str]:
    found = (file for file in (files("kernode.conf") / group).iterdir() if file.is_file())
    texts = {file.name: file.read_text("utf-8") for file in found if file.name.endswith(".yaml")}
    return {name.removesuffix(".yaml"): texts[name] for name in sorted(texts)}


@cache
def choices(group: str) -> dict[str, dict[str, Any]]:
    """Return the content of each file of a Hydra group, by name."""
    return {
        name: cast(dict[str, Any], OmegaConf.to_container(OmegaConf.create(text)))
        for name, text in _texts(group).items()
    }


def module(group: str, name: str) -> ModuleType:
    """Import the module of ``experiment=name`` or ``trainer=name``."""
    return import_module(f"kernode.app.{group}s.{name}")


def _list_experiments() -> str:
    """Each file's second line describes it."""
    lines = {name: text.splitlines()[1] for name, text in _texts("experiment").items()}
    return "\n  ".join(f"{name:<15} {line.lstrip('# ')}" for name, line in lines.items())


# For the text of --help.
OmegaConf.register_new_resolver("kernode.experiments", _list_experiments, replace=True)
OmegaConf.register_new_resolver("kernode.choices", lambda g: ", ".join(_texts(g)), replace=True)
# For a default choice that depends on another key.
OmegaConf.register_new_resolver(
    "kernode.if_equal", lambda a, b, yes, no: yes if a == b else no, replace=True
)
