"""Read NumPy and Parquet files, whose columns come with their types. Nothing is unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from kernode.data import limits
from kernode.data.files import choose_part
from kernode.data.grid import Column, Grid, as_text, list_some
from kernode.data.source import Source
from kernode.errors import DataError


def read_npy(path: Path, file: IO[bytes]) -> Grid:
    """Read a vector as one column, a matrix by its columns, and records by their fields."""
    return _to_grid(path, _load(path, file))


def read_npz(source: Source, archive: zipfile.ZipFile) -> Grid:
    """Read the array ``sheet``, the only array, or arrays of one length side by side."""
    path, sheet = source.path, source.sheet
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if sheet is not None:
        names = [choose_part(path, "array", names, sheet)]
    arrays = []
    for name in names:
        with archive.open(f"{name}.npy") as file:
            arrays.append(_load(path, file))
    if len(arrays) == 1:
        return _to_grid(path, arrays[0])
    if all(array.ndim in (1, 2) and len(array) == len(arrays[0]) for array in arrays):
        columns, titles = [], []
        for name, array in zip(names, arrays, strict=True):
            grid = _to_grid(path, array)
            columns += grid.columns
            parts = grid.names or range(len(grid.columns))
            titles += [name] if len(parts) == 1 else [f"{name}_{part}" for part in parts]
        limits.check_size(path, len(arrays[0]), len(columns))
        source.note(f"read the arrays {list_some(names)} as columns; data.sheet picks just one")
        return Grid(columns, titles)
    shapes = [f"{name} {array.shape}" for name, array in zip(names, arrays, strict=True)]
    raise DataError(
        f"{path} holds several arrays: {list_some(shapes, 20)}. Pick one, as in "
        f"data.sheet={names[0]}, or save them side by side with numpy.column_stack."
    )


def _load(path: Path, file: IO[bytes]) -> np.ndarray:
    npy = np.lib.format
    # The header alone tells whether the array is safe and small enough to load.
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise DataError(
            f"{path} holds Python objects, and loading those could run code. Save plain numbers "
            "(array.astype(float)) or a CSV file."
        )
    limits.check_size(path, math.prod(shape[:1]), math.prod(shape[1:]) * len(dtype.names or "1"))
    limits.check_bytes(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _to_grid(path: Path, array: np.ndarray) -> Grid:
    names = array.dtype.names
    if names and all(array[name].ndim == 1 for name in names):
        return Grid([_column(path, array[name]) for name in names], list(names))
    if names or array.ndim not in (1, 2):
        raise DataError(
            f"{path} holds an array of shape {array.shape} and type {array.dtype}. Reshape it to "
            "(rows,) or (rows, columns)."
        )
    return Grid([_column(path, part) for part in (array.T if array.ndim == 2 else [array])], None)


def _column(path: Path, array: np.ndarray) -> Column:
    if array.dtype.kind == "S":
        return Column.of(np.strings.decode(array, "utf-8"))
    if array.dtype.kind in "fiuUbMm":
        return Column.of(array.astype(str) if array.dtype.kind in "bMm" else array)
    raise DataError(f"{path} holds values of type {array.dtype}. Save real numbers or text.")


def read_parquet(path: Path, data: bytes) -> Grid:
    """Read a Parquet file, marking the columns that pandas stored as its index."""
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    limits.check_size(path, file.metadata.num_rows, file.metadata.num_columns)
    table = file.read(use_threads=False)
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    # A named index, such as a time, is a column like any other, as it would be in a CSV file.
    unnamed = [
        position
        for position, name in enumerate(table.column_names)
        if name in index and name.startswith("__index_level_")
    ]
    return Grid(list(map(_from_arrow, table.columns)), table.column_names, index_columns=unnamed)


def _from_arrow(column: pa.ChunkedArray) -> Column:
    kind, types = column.type, pa.types
    # Integers with gaps go through text, because floats would round large labels.
    if types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
        return Column(stored=column.to_numpy())
    text = types.is_string(kind) or types.is_large_string(kind) or types.is_integer(kind)
    if text or (types.is_temporal(kind) and not types.is_duration(kind)):
        return Column(column.cast(pa.string()).fill_null(""))
    cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
    if types.is_decimal(kind):
        return Column(stored=np.array([float(cell or "nan") for cell in cells]))
    return Column(as_text(cells))
