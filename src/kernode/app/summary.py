"""Results as text: the lines that end a run, and the table that ends a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from kernode.app import run_folder

_NAMES_SHOWN = 20
_NOT_FIGURES = ("format_version", "seed")
_SWEEP_FIGURES = (
    "loss",
    "evaluations",
    "surrogate_max_rel_error",
    "train_rmse",
    "test_rmse",
    "test_accuracy",
    "rmse",
    "accuracy",
    "w1",
    "holdout_w1",
    "w2",
    "terminal_error",
    "expected_miss",
    "seconds",
    "error",
)


def headline(results: dict[str, Any]) -> dict[str, float]:
    """Return the results that are single numbers."""
    return {
        key: value
        for key, value in results.items()
        if isinstance(value, int | float) and key not in _NOT_FIGURES
    }


def describe(results: dict[str, Any]) -> str:
    """Return the figures of a run, then the paper's beside ours where it has any."""
    text = "\n" + table([["result", results["task"]], *map(list, headline(results).items())])
    if "paper" in results:
        rows = [[row["figure"], row["kernode"], row["paper"]] for row in results["paper"]]
        text += "\n\n" + table([["figure", "kernode", "paper"], *rows])
    return "\n".join([text, *_unused(results), ""])


def _unused(results: dict[str, Any]) -> list[str]:
    """Say what of the table the figures do not rest on."""
    left_out = results.get("left_out", [])
    usable, others = (
        [f"{entry['column']} ({entry['holds']})" for entry in left_out if entry["usable"] == wanted]
        for wanted in (True, False)
    )
    others += [f"{name} (row numbers)" for name in results.get("ignored_inputs", [])]
    lines = [
        ("Left out: {}. Set data.text=true to use them.", usable),
        ("Not used: {}.", others),
        ("Classes lost with the dropped rows: {}.", results.get("lost_classes")),
    ]
    return [f"\n{line.format(some(names))}" for line, names in lines if names]


def some(names: Sequence[str]) -> str:
    """List the first names, and count the others."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + f" and {more:,} more" * (more > 0)


def table(rows: Sequence[Sequence[Any]]) -> str:
    """Align rows in columns, with a rule under the first."""
    cells = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def sweep_rows(
    sweep: Path, lost: Mapping[Path, tuple[list[str], str]] | None = None
) -> list[list[Any]]:
    """Return a header and one row for each job: its status, what was varied, and its figures.

    ``lost`` gives the overrides and the fate of jobs whose folders may tell neither.
    """
    lost = lost or {}
    found = {file.parents[1] for file in sweep.glob("**/.hydra/overrides.yaml")}
    folders = sorted({*found, *lost}, key=lambda folder: (len(folder.name), str(folder)))
    overrides, results = [], []
    for folder in folders:
        listed, reason = lost.get(folder) or _record(folder)
        overrides.append(dict(item.partition("=")[::2] for item in listed))
        first_sentence = reason.partition("\n")[0].partition(". ")[0].rstrip(".")
        finished = None if reason else run_folder.load_results(folder)
        results.append(finished or {"error": first_sentence or "It did not finish"})
    keys = dict.fromkeys(key for job in overrides for key in job)
    varied = [key for key in keys if len({job.get(key) for job in overrides}) > 1]
    figures = [key for key in _SWEEP_FIGURES if any(key in job for job in results)]
    header = ["run", "status", *(f"{key}=" if key in figures else key for key in varied), *figures]
    rows = [
        [
            str(folder.relative_to(sweep)),
            "failed" if "error" in result else "done",
            *(job.get(key) for key in varied),
            *(result.get(key) for key in figures),
        ]
        for folder, job, result in zip(folders, overrides, results, strict=True)
    ]
    return [header, *rows]


def _record(folder: Path) -> tuple[list[str], str]:
    """Return a job's overrides, and its error if it left one."""
    listed = OmegaConf.to_container(OmegaConf.load(folder / ".hydra/overrides.yaml")) or ()
    error = folder / run_folder.ERROR_FILE
    reason = (error.read_text("utf-8", "replace") or "It failed") if error.exists() else ""
    return [str(item) for item in listed], reason
