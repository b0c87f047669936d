"""Read a new table with the options under which a saved model's own was read."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from kernode.app.schema import DataConfig
from kernode.errors import DataError

log = logging.getLogger(__name__)
T = TypeVar("T")
KEYS = {"data.remember"}
# A file may be laid out, and then also written, unlike the training table. Each try offers less.
_TRIES = (
    ("delimiter", "encoding", "header", "sheet", "decimal", "dates"),
    ("decimal", "dates"),
    (),
)


def as_in_training(data: DataConfig, model: Any, work: Callable[[], T]) -> T:
    """Call ``work``, which reads a table by ``data``, with ``model.reading`` in its unset keys.

    Spellings of a missing value always apply. The other options are given up if the file cannot
    be read under them.
    """
    reading = getattr(model, "reading", {}) if data.remember else {}
    if missing := [
        word for word in map(str, reading.get("missing", ())) if word not in data.missing
    ]:
        data.missing = [*data.missing, *missing]
        log.info("As in training, these mean missing: %s.", ", ".join(missing))
    offered = {name: v for name, v in reading.items() if name in _TRIES[0] and v is not None}
    offered = {name: v for name, v in offered.items() if getattr(data, name) is None}
    errors: list[DataError] = []
    for names in dict.fromkeys(tuple(n for n in names if n in offered) for names in _TRIES):
        for name, value in offered.items():
            setattr(data, name, value if name in names else None)
        if names:
            log.info("Reading as in training, with %s.", _spelt(offered, names))
        elif errors:
            log.info("That does not suit this file, so its format is detected.")
        try:
            return work()
        except DataError as error:
            errors.append(error)
    if str(errors[0]) == str(errors[-1]):
        raise errors[0]
    raise DataError(
        f"{errors[-1]} With the training run's {_spelt(offered, tuple(offered))}, it failed too: "
        f"{errors[0]}"
    ) from errors[0]


def _spelt(options: dict[str, Any], names: tuple[str, ...]) -> str:
    return " ".join(f"data.{name}={options[name]!r}" for name in names)
