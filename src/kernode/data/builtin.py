"""Small data sets that need no file and no network."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from kernode.data.grid import Column, Grid
from kernode.data.limits import check_size
from kernode.data.series_examples import SERIES_TABLES, series_columns
from kernode.data.table import Table
from kernode.errors import DataError, InputError, check_choice

BUILTIN_TABLES = ("iris", "wine", "breast_cancer", "moons", "circles", "diabetes", "wave")
_SYNTHETIC_ROWS = 500


def builtin_table(name: str) -> Table:
    """Return one of ``BUILTIN_TABLES``. Its last column is ``label`` or ``target``.

    ``pendulum`` and ``pendulum_wishes`` are series, to learn from and to plan.

    Example:
        >>> table = builtin_table("moons")
        >>> table.columns, len(table)
        (['x1', 'x2', 'label'], 500)
    """
    try:
        check_choice("built-in table", name, BUILTIN_TABLES + SERIES_TABLES)
    except InputError as error:
        raise DataError(str(error)) from None
    if name in SERIES_TABLES:
        columns = series_columns(name)
    else:
        columns = _wave() if name == "wave" else _from_sklearn(name)
    return Table(Path(name), Grid(list(map(Column.of, columns.values())), list(columns)))


def _wave() -> dict[str, np.ndarray]:
    # RandomState, unlike Generator, promises the same stream in every version of NumPy.
    random = np.random.RandomState(0)
    x = random.uniform(-3.0, 3.0, _SYNTHETIC_ROWS)
    return {"x": x, "target": np.sin(1.5 * x) + 0.3 * x + random.normal(0.0, 0.1, len(x))}


def _from_sklearn(name: str) -> dict[str, np.ndarray]:
    from sklearn import datasets

    if name in ("moons", "circles"):
        if name == "moons":
            x, label = datasets.make_moons(_SYNTHETIC_ROWS, noise=0.2, random_state=0)
        else:
            x, label = datasets.make_circles(_SYNTHETIC_ROWS, noise=0.1, factor=0.5, random_state=0)
        return {"x1": x[:, 0], "x2": x[:, 1], "label": label}
    if name == "diabetes":
        bunch = datasets.load_diabetes(scaled=False)
        last = {"target": bunch.target}
    else:
        bunch = getattr(datasets, f"load_{name}")()
        last = {"label": bunch.target_names[bunch.target]}
    # Spaces, slashes and brackets would need quotes on the command line.
    names = [
        str(feature).replace(" (cm)", "").replace(" ", "_").replace("/", "_")
        for feature in bunch.feature_names
    ]
    return dict(zip(names, bunch.data.T, strict=True)) | last


def transport_example(count: int = 400) -> tuple[Tensor, Tensor]:
    """Return a source and a target sample, each float64 of shape ``(count, 1)``.

    They are the quantiles at ``(i + 0.5) / count`` of ``N(0, 0.5²)`` and of
    ``½ N(−1, 0.2²) + ½ N(1.5, 0.3²)``.

    Example:
        >>> source, target = transport_example(2)
        >>> target.flatten().round(decimals=6).tolist()
        [-1.0, 1.5]
    """
    if not isinstance(count, int) or count < 1:
        raise DataError(f"count must be a whole number of at least 1, not {count!r}.")
    check_size("The transport example", count, 1)
    levels = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    lower, upper = torch.full_like(levels, -5.0), torch.full_like(levels, 6.0)
    for _ in range(60):
        middle = (lower + upper) / 2
        # F(x) < level, written in the two tails: between the modes F itself rounds to ½.
        left_tail = torch.special.erfc((middle + 1) / (0.2 * 2**0.5))
        right_tail = torch.special.erfc((1.5 - middle) / (0.3 * 2**0.5))
        below = right_tail - left_tail < 4 * levels - 2
        lower, upper = middle.where(below, lower), upper.where(below, middle)
    return 0.5 * torch.special.ndtri(levels)[:, None], ((lower + upper) / 2)[:, None]
