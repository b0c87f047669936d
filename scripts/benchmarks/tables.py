"""``regress`` and ``classify`` with their defaults, beside scikit-learn on the same splits."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn import datasets, ensemble, neural_network, svm
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks._shared.report import header, row
from benchmarks.experiments import run
from kernode.data import BUILTIN_TABLES, builtin_table, split_rows

GENERATED = {
    "digits": ("classify", lambda: datasets.load_digits(return_X_y=True)),
    "hastie": ("classify", lambda: datasets.make_hastie_10_2(2000, random_state=0)),
    "friedman1": ("regress", lambda: datasets.make_friedman1(1000, noise=1, random_state=0)),
    "friedman2_exact": ("regress", lambda: datasets.make_friedman2(500, random_state=0)),
}


def peers(task: str, seed: int, rows: int, classes: int) -> dict[str, Any]:
    """Return scikit-learn's defaults, but for an MLP that may run until it converges."""
    if task == "classify":
        found = {
            "Histogram boosting": ensemble.HistGradientBoostingClassifier(random_state=seed),
            "Boosting": ensemble.GradientBoostingClassifier(random_state=seed),
            "MLP": neural_network.MLPClassifier(max_iter=1000, random_state=seed),
            "SVM": svm.SVC(),
        }
        # Plain boosting grows a tree for each class, and would take most of the time.
        return found | ({"Boosting": None} if rows * classes > 10_000 else {})
    found = {
        "Histogram boosting": ensemble.HistGradientBoostingRegressor(random_state=seed),
        "Boosting": ensemble.GradientBoostingRegressor(random_state=seed),
        "MLP": neural_network.MLPRegressor(max_iter=1000, random_state=seed),
        "SVM": svm.SVR(),
    }
    return {
        n: TransformedTargetRegressor(m, transformer=StandardScaler()) for n, m in found.items()
    }


def load(name: str) -> tuple[str, pd.DataFrame, str]:
    """Return the task, the rows that kernode keeps, and the output column."""
    if name in GENERATED:
        task, make = GENERATED[name]
        x, y = make()
        return task, pd.DataFrame(x).add_prefix("x").assign(y=y), "y"
    if name in BUILTIN_TABLES:
        table = builtin_table(name)
        *inputs, output = table.columns
        frame = pd.DataFrame(table.numbers(inputs).numpy(), columns=inputs)
        if output == "label":
            return "classify", frame.assign(label=table.labels(output)), output
        return "regress", frame.assign(target=table.numbers(output)[:, 0].numpy()), output
    task, _, rest = name.partition(":")
    path, _, output = rest.rpartition(":")
    frame = pd.read_csv(path).dropna(subset=output)
    return task, frame.dropna(how="all", subset=frame.columns.drop(output)), output


def peer_scores(task: str, frame: pd.DataFrame, output: str, seed: int) -> dict[str, float]:
    x, y = frame.drop(columns=output), frame[output].to_numpy()
    labels = torch.tensor(pd.factorize(y, sort=True)[0]) if task == "classify" else None
    train, test = (rows.numpy() for rows in split_rows(len(y), 0.2, seed, labels))
    encoder = make_column_transformer(
        (
            make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler()),
            make_column_selector(dtype_include="number"),
        ),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    x = encoder.fit(x.iloc[train]).transform(x)
    scores = {}
    for name, model in peers(task, seed, len(y), len(set(y))).items():
        with warnings.catch_warnings(action="ignore"):
            found = None if model is None else model.fit(x[train], y[train]).predict(x[test])
        if found is None:
            scores[name] = np.nan
        elif task == "classify":
            scores[name] = 100 * np.mean(found == y[test])
        else:
            scores[name] = np.sqrt(np.mean((found - y[test]) ** 2))
    return scores


def measure(name: str, options: argparse.Namespace, file: Path) -> list[str]:
    task, frame, output = load(name)
    frame.to_csv(file, index=False)
    key = "label" if task == "classify" else "targets"
    command = [f"experiment={task}", f"data.path={file}", f"data.{key}={output}", "data.text=true"]
    ours, seconds = [], []
    for field in options.fields:
        began = time.process_time()
        results = run(options.seeds, [*command, f"model.field={field}", *options.set])
        seconds.append((time.process_time() - began) / options.seeds)
        ours.append(np.mean([r.get("test_rmse") or 100 * r["test_accuracy"] for r in results]))
    theirs = pd.DataFrame(peer_scores(task, frame, output, s) for s in range(options.seeds)).mean()
    if task == "classify":
        style, gap = ".1f", f"{ours[0] - theirs.max():+.1f} points"
    else:
        style, gap = ".4g", f"{100 * (ours[0] / theirs.min() - 1):+.1f}%"
    cells = ["" if np.isnan(score) else format(score, style) for score in (*ours, *theirs)]
    title = Path(name.split(":")[1]).stem if ":" in name else name
    return [title, f"{len(frame):,}", *cells, gap, f"{seconds[0]:.0f}"]


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="benchmark.py tables", description=__doc__)
    parser.add_argument(
        "tables",
        nargs="*",
        default=[*BUILTIN_TABLES, *GENERATED],
        help="built-in or generated tables, regress:FILE.csv:TARGET or classify:FILE.csv:LABEL",
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--fields", nargs="+", default=["layer", "mlp"])
    parser.add_argument("--set", nargs="+", default=[], help="further overrides, KEY=VALUE")
    options = parser.parse_args(argv)
    print("Means over seeds of the test RMSE, or of the test accuracy in per cent.")
    rivals = peers("regress", 0, 0, 0)
    header("Table", "Rows", *options.fields, *rivals, "Against the best peer", "CPU seconds")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.tables:
            row(*measure(name, options, Path(folder, "table.csv")))
