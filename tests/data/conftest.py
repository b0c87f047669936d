import pytest

from kernode.data import read_table


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as ``sample.csv`` and read it."""

    def save_and_read(content, **options):
        path = tmp_path / "sample.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return save_and_read


@pytest.fixture
def values():
    """A table's default inputs as nested lists, with ``None`` where missing."""

    def to_lists(table):
        rows = table.numbers(table.numeric_columns()).tolist()
        return [[value if value == value else None for value in row] for row in rows]

    return to_lists
