"""Time and peak memory of reading a table, beside pandas, as the rows grow tenfold."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

INPUTS = ["a", "b", "c", "d"]
STYLES = {"commas": (",", "."), "semicolons, decimal commas": (";", ",")}


def write_sample(path: Path, rows: int, delimiter: str, decimal: str) -> None:
    """Four columns of 8-digit numbers, 1% of them missing, and one of labels."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(delimiter.join([*INPUTS, "label"]) + "\n")
        for start in range(0, rows, 10_000):
            values = random.normal(size=(min(10_000, rows - start), len(INPUTS)))
            values[random.random(values.shape) < 0.01] = np.nan
            text = "".join(
                f"{a:.8g},{b:.8g},{c:.8g},{d:.8g},{'up' if a > 0 else 'down'}\n"
                for a, b, c, d in values.tolist()
            )
            file.write(text.replace("nan", "NA").replace(",", delimiter).replace(".", decimal))


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak if that is higher.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(reader: str, path: Path, delimiter: str, decimal: str) -> tuple[float, float]:
    """CPU seconds and added peak memory in MiB, from the file to numbers and labels."""
    if reader == "kernode":
        from kernode.data import read_table
    else:
        import pandas as pd
    memory, start = peak_megabytes(), time.process_time()
    if reader == "kernode":
        table = read_table(path)
        table.numbers(INPUTS), table.labels("label")
    else:
        frame = pd.read_csv(path, sep=delimiter, decimal=decimal, float_precision="round_trip")
        frame[INPUTS].to_numpy(), frame["label"].tolist()
    return time.process_time() - start, peak_megabytes() - memory


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    sizes = parser.parse_args(argv).rows
    print("| File | Rows | MiB | kernode s | kernode peak MiB | pandas s | pandas peak MiB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    # A fresh process for each figure, since a peak never comes down again.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "sample.csv"
        for style, marks in STYLES.items():
            for rows in sizes:
                write_sample(path, rows, *marks)
                cells = [style, f"{rows:,}", f"{path.stat().st_size / 2**20:.1f}"]
                for reader in ("kernode", "pandas"):
                    seconds, megabytes = pool.submit(measure, reader, path, *marks).result()
                    cells += [f"{seconds:.2f}", f"{megabytes:.0f}"]
                print(f"| {' | '.join(cells)} |", flush=True)
