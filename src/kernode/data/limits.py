"""Sizes beyond which a table is refused, before it fills the memory."""

from kernode.errors import LimitError

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 64_000_000


def check_bytes(source: object, size: int) -> None:
    """Refuse a file that, unpacked, has more than ``MAX_BYTES``."""
    if size > MAX_BYTES:
        raise LimitError(
            f"{source} holds more than the limit of {MAX_BYTES:,} bytes. Use a sample of its rows."
        )


def check_size(source: object, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for size, limit, what, remedy in (
        (rows, MAX_ROWS, "rows", "Use a sample of them."),
        (columns, MAX_COLUMNS, "columns", "Each sample must be a row: is it transposed?"),
        (rows * columns, MAX_CELLS, "cells", "Use fewer rows or columns."),
    ):
        if size > limit:
            raise LimitError(f"{source} has more than the limit of {limit:,} {what}. {remedy}")
