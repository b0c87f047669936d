"""The rows that ``regress`` and ``classify`` learn from: inputs, gaps, and the split."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from kernode.app import defaults, sizes, tables
from kernode.app.schema import Config, keys
from kernode.app.summary import some
from kernode.data import Table
from kernode.data.inputs import Inputs, choose_inputs, is_identifier
from kernode.errors import DataError, InputError
from kernode.training import Predictor
from kernode.training.features import MOST_LEVELS, Column, Features

log = logging.getLogger(__name__)
KEYS = tables.TABLE_KEYS | keys("data", "exclude categories text gaps row_numbers test_fraction")
ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Rows:
    """The inputs of a table, which of their cells are ``missing``, and the rows ``kept``."""

    table: Table
    inputs: Inputs
    missing: Tensor
    kept: Tensor

    def encode(self, config: Config, train: Tensor) -> tuple[Features, Tensor]:
        """Fit the features to the kept rows ``train``, and return them with all kept values."""
        counts = zip(self.inputs.kinds, self.missing[self.kept].sum(0).tolist(), strict=True)
        gaps = {name: count for name, count in counts if count}
        features = Features.fit(self.table, self.inputs.kinds, self.kept[train], list(gaps))
        if gaps:
            log.warning(
                "Filled gaps from the training rows, and marked them: %s. To drop those rows "
                "instead, set data.gaps=drop.",
                some([f"{count} in {name}" for name, count in gaps.items()]),
            )
        for column in features.columns:
            if column.kind == "category" and len(column.levels) in (0, MOST_LEVELS):
                log.warning(
                    "Warning: %s keeps %d categories, as each needs two training rows and the "
                    "limit is %d. Any other counts as the average.",
                    *(column.name, len(column.levels), MOST_LEVELS),
                )
        sizes.check_rows(config, len(self.kept), len(features.names))
        return features, features.read(self.table)[self.kept]

    def results(self, features: Features) -> dict[str, Any]:
        """Return the entries of ``results.json`` on what was used."""
        kinds, left_out, suitable = self.inputs
        return {
            "rows_used": len(self.kept),
            "rows_dropped": len(self.table) - len(self.kept),
            "rows_filled": int(self.missing[self.kept].any(1).sum()),
            "inputs": list(kinds),
            "ignored_inputs": [name for name, kind in kinds.items() if kind == "ignored"],
            "features": features.names,
            "left_out": [
                {"column": name, "holds": holds, "usable": name in suitable}
                for name, holds in left_out.items()
            ],
        }


def select(config: Config, table: Table, outputs: Sequence[str], unknown: Tensor) -> Rows:
    """Choose the inputs, and the rows to keep among those whose outputs are not ``unknown``."""
    defaults.fill(config, {"data.gaps": "fill"})
    inputs = _inputs(config, table, outputs)
    columns = [Column(name, kind) for name, kind in inputs.kinds.items()]
    missing = Features(columns).read(table).isnan()
    used = missing[:, [column.kind != "ignored" for column in columns]]
    # A row without any input has nothing to fill from.
    dropped = unknown | (used.any(1) if config.data.gaps == "drop" else used.all(1))
    return Rows(table, inputs, missing, tables.complete_rows(table, dropped, fewest=2))


def for_columns(model: Predictor, features: Features) -> Predictor:
    """Turn a model of the features into one of the table's own columns."""
    names = [column.name for column in features.columns]
    parts = dict(model.named_buffers(recurse=False))
    return Predictor(model.flow, names, model.outputs, model.classes, **parts, features=features)


@torch.no_grad()
def predictions(model: Predictor, x: Tensor) -> Tensor:
    """Apply the model a few rows at a time, since its state may be far wider than the table."""
    return torch.cat([model(rows) for rows in x.split(ROWS_AT_ONCE)])


def lost_classes(rows: Rows, labels: Sequence[str | None]) -> list[str]:
    """Return the classes that went with the dropped rows, and warn of any that mostly did."""
    before = Counter(label for label in labels if label is not None)
    after = Counter(labels[row] for row in rows.kept.tolist())
    if thinned := [name for name, count in before.items() if 2 * after[name] < count]:
        fates = [
            f"{name!r} ({before[name] - after[name]} of {before[name]} rows)" for name in thinned
        ]
        log.warning(
            "Warning: the dropped rows take all or most of a class with them: %s. The accuracy "
            "says nothing about those rows. With data.gaps=fill, any row that has an input stays.",
            some(fates),
        )
    return [name for name in before if not after[name]]


def _inputs(config: Config, table: Table, outputs: Sequence[str]) -> Inputs:
    data = config.data
    named = data.inputs and tables.input_columns(table, data.inputs, outputs)
    try:
        inputs = choose_inputs(
            table,
            named,
            exclude=[*outputs, *data.exclude],
            categories=data.categories,
            text=data.text,
            row_numbers=data.row_numbers,
        )
    except DataError as error:
        if "without the column" not in str(error):
            raise
        raise DataError(f"{error} To read it as categories, add it to data.categories.") from error
    if idle := [n for n in data.categories if table.resolve(n) not in inputs.kinds]:
        raise InputError(f"data.categories names {idle[0]!r}, which is no input. Take it out.")
    used = {name: kind for name, kind in inputs.kinds.items() if kind != "ignored"}
    if ignored := [name for name in inputs.kinds if name not in used]:
        log.warning(
            "Ignoring what looks like row numbers: %s. If that is a quantity, name it in "
            "data.inputs, or set data.row_numbers=true.",
            some(ignored),
        )
    if not used:
        offer = f"data.text=true adds {some(inputs.suitable)}. " * bool(inputs.suitable)
        raise DataError(
            f"{table.path} has no {'' if data.text else 'numeric '}column to use as input. {offer}"
            "Set data.inputs, or exclude fewer columns."
        )
    shown = [name if kind == "number" else f"{name} ({kind})" for name, kind in used.items()]
    log.info("Inputs: %s.", some(shown))
    if not named and (codes := [n for n in used if used[n] == "number" and is_identifier(n)]):
        log.warning(
            "Warning: %s is used as a quantity. If it is a code, add it to data.exclude or to "
            "data.categories.",
            some(codes),
        )
    return inputs
