"""Tables in and out, scaling, splits and the built-in data sets."""

from kernode.data.builtin import BUILTIN_TABLES, builtin_table, transport_example
from kernode.data.reader import read_table
from kernode.data.scaling import Scaler, constant_columns
from kernode.data.series import Series, split_series
from kernode.data.series_table import read_series
from kernode.data.split import split_rows
from kernode.data.table import Table
from kernode.data.writer import write_csv

__all__ = [
    "BUILTIN_TABLES",
    "Scaler",
    "Series",
    "Table",
    "builtin_table",
    "constant_columns",
    "read_series",
    "read_table",
    "split_rows",
    "split_series",
    "transport_example",
    "write_csv",
]
