"""Time and peak memory of reading a table, beside pandas, as the rows grow tenfold."""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from zlib import crc32

import numpy as np
import pandas as pd

from benchmarks._shared.memory import peak_megabytes
from benchmarks._shared.report import header, row
from kernode.data import read_table

INPUTS = ["a", "b", "c", "d"]
MARKS = {"CSV": (",", "."), "CSV, decimal commas": (";", ","), "Text, spaces": (" ", ".")}
FORMATS = [*MARKS, ".npz", "Parquet", ".xlsx"]


def write_sample(path: Path, rows: int, form: str) -> None:
    """Four columns of numbers with 7 decimals, 1% of them missing, and one of labels."""
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, len(INPUTS))).round(7)
    values[random.random(values.shape) < 0.01] = np.nan
    arrays = dict(zip(INPUTS, values.T, strict=True))
    arrays["label"] = np.where(values[:, 0] > 0, "up", "down")
    frame = pd.DataFrame(arrays)
    with path.open("wb") as file:
        if form in MARKS:
            delimiter, decimal = MARKS[form]
            frame.to_csv(file, sep=delimiter, decimal=decimal, na_rep="NA", index=False)
        elif form == ".npz":
            np.savez(file, **arrays)
        elif form == "Parquet":
            frame.to_parquet(file)
        else:
            frame.to_excel(file, index=False, engine="openpyxl")


def read_with_pandas(path: Path, form: str) -> pd.DataFrame:
    if form in MARKS:
        delimiter, decimal = MARKS[form]
        return pd.read_csv(path, sep=delimiter, decimal=decimal)
    if form == ".npz":
        return pd.DataFrame(dict(np.load(path)))
    return pd.read_parquet(path) if form == "Parquet" else pd.read_excel(path, engine="openpyxl")


def measure(reader: str, path: Path, form: str) -> tuple[float, float, tuple[int, int]]:
    """CPU seconds and added peak MiB from the file to numbers and labels, and their checksums."""
    memory, start = peak_megabytes(), time.process_time()
    if reader == "kernode":
        table = read_table(path)
        values, labels = table.numbers(INPUTS).numpy(), table.labels("label")
    else:
        frame = read_with_pandas(path, form)
        values, labels = frame[INPUTS].to_numpy(), frame["label"].tolist()
    cost = time.process_time() - start, peak_megabytes() - memory
    # By default pandas may miss a float's last bit.
    values = np.ascontiguousarray(np.nan_to_num(values, nan=99).round(7))
    return *cost, (crc32(values.tobytes()), crc32("".join(labels).encode()))


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6, help="a workbook gets a tenth of them")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    parser.add_argument("--repeats", type=int, default=5, help="runs to take the median of")
    options = parser.parse_args(argv)
    columns = "kernode s", "Peak MiB", "Time growth", "Memory growth", "pandas s", "pandas peak MiB"
    header("File", "Rows", "MiB", *columns)
    # A fresh process for each figure, since a peak never comes down again.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["kernode.data", "pandas", "openpyxl"])
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "sample"

        def median(reader: str, form: str) -> tuple[float, float, tuple[int, int]]:
            runs = [
                pool.submit(measure, reader, path, form).result() for _ in range(options.repeats)
            ]
            return sorted(runs)[len(runs) // 2]

        for form in options.formats:
            rows = options.rows // (10 if form == ".xlsx" else 1)
            write_sample(path, rows // 10, form)
            small = median("kernode", form)
            write_sample(path, rows, form)
            ours, peer = median("kernode", form), median("pandas", form)
            if ours[2] != peer[2]:
                sys.exit(f"kernode and pandas read different values from the {form} file.")
            row(
                *(form, f"{rows:,}", f"{path.stat().st_size / 2**20:.0f}"),
                *(f"{ours[0]:.2f}", f"{ours[1]:.0f}"),
                *(f"{ours[0] / small[0]:.1f}", f"{ours[1] / max(small[1], 1):.1f}"),
                *(f"{peer[0]:.2f}", f"{peer[1]:.0f}"),
            )
