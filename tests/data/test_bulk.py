"""Below the first rows Arrow does the splitting. It must never be possible to tell."""

import random

import pandas as pd
import pytest

from kernode.data import read_table, rows
from kernode.errors import DataError

CELLS = [
    *("Apt #5", "7 #5", "NA #x", "7 % c", "#fff", "#1", "7 // c", '" a"', '"a, b"', "\u00a0"),
    *("", " ", "NA", "7", " 7 ", "a b", '"a  b"', '"a,;b"', '"a""b"', '5"', '"a\nb"', '"open'),
    *('""', ' "a"', '"a" ', '"a"b', "#N/A", "# c", "3 # c", "% c", "5%", "// c", "é", "\t", "\0"),
]


def outcome(read, content):
    try:
        table = read(content)
    except DataError as error:
        return str(error)
    lines = [table.line(row) for row in range(len(table))]
    return [table.text(name) for name in table.columns], lines, table.notes


@pytest.mark.parametrize("mark", [",", "\t", " ", ", "])
def test_bulk_and_line_by_line_agree(read, monkeypatch, mark):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 12)
    monkeypatch.setattr("kernode.data.header.HEAD_ROWS", 6)
    draw, in_bulk, blocks = random.Random(0), rows.Splitter._in_bulk, []

    def counted(*arguments):
        blocks.append(in_bulk(*arguments))
        return blocks[-1]

    for _ in range(80):
        width = draw.choice([1, 2, 3])
        lines = [[f"{draw.random():.2f}"] * width for _ in range(16)]
        for line in draw.sample(lines[7:], 2):
            line[draw.randrange(width)] = draw.choice(CELLS)
            line += [""] * (draw.random() < 0.1)
        content = "\n".join(map(mark.join, lines)) + draw.choice(["", "\n", "\n\n", f"\n{mark}\n"])
        monkeypatch.setattr(rows.Splitter, "_in_bulk", counted)
        quick = outcome(read, content)
        monkeypatch.setattr(rows.Splitter, "_in_bulk", lambda *_: None)
        assert quick == outcome(read, content), content
    assert sum(block is not None for block in blocks) > len(blocks) / 3


def test_a_fault_far_down_is_cited_by_its_line(read, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 500)
    good = "1.5,a\n" * 400
    above = f'x,k\n{good}\n# note\n2,"b\nc"\n{good}'
    with pytest.raises(DataError, match="line 806, column 'x': 'oops'"):
        read(f"{above}oops,a\n{good}").numbers("x")
    with pytest.raises(DataError, match=r"line 806, column 2.*1 cells"):
        read(f"{above}3\n{good}")


def test_columns_without_any_text(read, tmp_path):
    pd.DataFrame({"x": [1.0], "k": pd.array([None], "string")}).to_parquet(tmp_path / "a.parquet")
    for table in (read("x,k\n" + "1,\n" * 400), read_table(tmp_path / "a.parquet")):
        assert (table.kind("k"), set(table.labels("k"))) == ("empty", {None})
        assert table.numbers("k").isnan().all() and table.seconds("k").isnan().all()


@pytest.mark.parametrize("decimal", [".", ","])
def test_odd_numbers_far_down_are_judged_like_the_first(read, decimal):
    cells = ["1.", ".5", "+2e-3", " 3.25 ", "1.5D+02", "−1", "-", ".", "NaN", "1 234.5"]
    content = "k;x\n" + "".join(f"a;{cell}\n" for cell in ["0.25"] * 300 + cells)
    values = read(content.replace(".", decimal), missing=[decimal]).numbers("x")[300:, 0]
    assert values.nan_to_num(9).tolist() == [1, 0.5, 0.002, 3.25, 150, -1, 9, 9, 9, 1234.5]
