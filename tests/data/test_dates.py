from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pytest

from kernode.data import read_table
from kernode.errors import DataError


def column(*cells):
    return "k\tt\n" + "".join(f"{row}\t{cell}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y"),
        *("%d-%b-%y", "%d %B %Y", "%b %d, %Y", "%d%b%Y", "%A, %B %d, %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%d %H:%M", "%Y%m%dT%H%M%S", "%m/%d/%Y %I:%M:%S %p"),
        *("%Y-%m-%d %I %p", "%Y-%m-%dT%H"),
        *("%d.%m.%Y, %H:%M", "%a %b %d %H:%M:%S %Y", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d_%H:%M"),
    ],
)
def test_written_dates_read_as_strptime_reads_them(read, form):
    start = datetime(2023, 12, 1, 0, 5, 7, 250_000)
    cells = [(start + timedelta(hours=61 * step)).strftime(form) for step in range(40)]
    table = read(column(*cells, "NA"))
    assert table.kind("t") == "date"
    assert table.dates("t").tolist() == [*(datetime.strptime(cell, form) for cell in cells), None]


@pytest.mark.parametrize(
    "cell",
    [
        "Apr-24",
        "2024-04",
        "Apr 2024",
        "04/2024",
        "2024Q2",
        "20240401",
        "1st April 2024",
        "1.4.2024",
    ],
)
def test_other_ways_to_write_a_day(read, cell):
    assert read(column(cell, cell)).dates("t").tolist() == [datetime(2024, 4, 1)] * 2


def test_the_order_of_day_and_month_is_proved_or_given(read):
    with pytest.raises(DataError, match=r"line 3, column 't'.*data\.dates=dmy or data\.dates=mdy"):
        read(column("01/01/2024", "01/02/2024")).dates("t")
    proved = read(column("01/02/2024", "13/02/2024"), missing=[-9])
    assert proved.dates("t")[0] == np.datetime64("2024-02-01")
    assert proved.options == {"missing": ["-9"], "dates": "dmy"}
    assert read(column("01/02/2024"), **proved.options).dates("t")[0] == np.datetime64("2024-02-01")
    assert read(column("01/02/2024"), dates="mdy").dates("t")[0] == np.datetime64("2024-01-02")
    with pytest.raises(DataError, match=r"data\.dates=ymd"):
        read(column("24-01-05", "24-01-06", "24-01-07")).dates("t")


def test_zones_keep_time_running_when_the_clocks_go_back(read):
    table = read(column("2024-10-27 02:30+02:00", "2024-10-27 02:30 CET", "2024-10-27T02:30Z"))
    first = datetime(2024, 10, 27, 0, 30, tzinfo=UTC).timestamp()
    assert table.seconds("t").tolist() == [first, first + 3600, first + 7200]
    assert table.dates("t", local=True).tolist() == [datetime(2024, 10, 27, 2, 30)] * 3


def test_times_of_day_and_durations(read):
    table = read(column("00:00:04", "1:02 PM", "100:00:00", "2 days 00:00:01", "01:30.5", ""))
    assert table.kind("t") == "time"
    assert table.seconds("t").nan_to_num(-1).tolist() == [4, 46920, 360000, 172801, 90.5, -1]


@pytest.mark.parametrize("cell", ["2024-02-30", "soon", "2024-01-05 25:00", "12:00", "2024.5"])
def test_a_bad_date_is_cited(read, cell):
    with pytest.raises(DataError, match=r"line 4, column 't'.*is no date"):
        read(column("2024-01-01", "2024-01-02", cell)).dates("t")


def test_a_zone_on_some_cells_only_is_refused(read):
    with pytest.raises(DataError, match=r"line 3.*no time zone"):
        read(column("2024-01-01 10:00Z", "2024-01-01 11:00")).dates("t")


def test_stored_dates(tmp_path):
    moment = datetime(2024, 2, 1, 12, 30)
    book = openpyxl.Workbook()
    for row in (["x", "t"], [1, moment], [2, date(2024, 2, 2)]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx")
    assert table.dates("t").tolist() == [moment, datetime(2024, 2, 2)]
    assert table.where(1, "T").endswith("a.xlsx, row 3, column 't'")
    zoned = moment.replace(tzinfo=timezone(timedelta(hours=1)))
    frame = pd.DataFrame({"t": [zoned, None], "d": [moment.date(), None]})
    frame.assign(s=pd.to_timedelta([1.5, None], "s")).to_parquet(tmp_path / "a.parquet")
    table = read_table(tmp_path / "a.parquet")
    assert [table.kind(name) for name in table.columns] == ["date", "date", "time"]
    assert table.dates("t").tolist() == [datetime(2024, 2, 1, 11, 30), None]
    assert table.dates("t", local=True)[0] == moment and table.seconds("s")[0] == 1.5


@pytest.mark.parametrize(
    ("cell", "kind"),
    [("2024", "number"), ("", "empty"), ("May", "text"), ("1.2.3", "text"), ("3-5", "text")],
)
def test_what_is_no_date(read, cell, kind):
    assert read(column(cell, cell)).kind("t") == kind
