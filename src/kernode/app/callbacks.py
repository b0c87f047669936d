"""What happens before Hydra touches a run folder, and after the last job of a sweep."""

import shlex
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from kernode.app import run_folder, torchrun, workers
from kernode.app.failures import explain, raise_log_errors
from kernode.app.job import sweep_advice
from kernode.app.summary import sweep_rows, table
from kernode.errors import KernodeError

# Ours take the place of these under their own names, so every setting of theirs keeps its key.
_STAND_INS = {
    "BasicLauncher": ("workers", "WorkerLauncher"),
    "JoblibLauncher": ("workers", "WorkerLauncher"),
    "LocalLauncher": ("cluster", "LocalLauncher"),
    "SlurmLauncher": ("cluster", "SlurmLauncher"),
}


class LaunchCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so these leave by ``sys.exit``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        if not config.hydra.launcher._target_.endswith(".BasicLauncher"):
            sys.exit(
                "kernode: A launcher starts only sweeps. Add -m, even for one run, or drop it."
            )
        folder = Path(config.hydra.run.dir)
        if not folder.is_dir():
            return
        try:
            with run_folder.claim(folder):
                taken = config.resume is None and run_folder.holds_work(folder)
        except KernodeError as error:
            sys.exit(f"kernode: {error}")
        if taken and not torchrun.restarted():
            sys.exit(
                f"kernode: {folder} already holds a run. Choose another folder, or go on with "
                f"resume={shlex.quote(str(folder))}."
            )

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        workers.lost.clear()
        raise_log_errors()
        target, known = config.hydra.launcher._target_, Plugins.instance().class_name_to_class
        if target in known and (ours := _STAND_INS.get(target.rpartition(".")[2])):
            known[target] = getattr(import_module(f"kernode.app.{ours[0]}"), ours[1])

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        sweep, go_on = Path(config.hydra.sweep.dir), sweep_advice(config.hydra.sweep.dir)
        try:
            from kernode.data import write_csv

            header, *rows = sweep_rows(sweep, workers.lost)
            try:
                write_csv(sweep / "summary.csv", header, rows)
            finally:
                print(f"\n{table([header, *rows])}\n")
            print(f"Saved as {sweep / 'summary.csv'}")
            print(
                f"Compare the runs with: tensorboard --logdir {shlex.quote(str(sweep))}", flush=True
            )
        except Exception as error:
            sys.exit(f"kernode: {explain(error, go_on) or repr(error)}")
        if failed := sum(row[1] != "done" for row in rows):
            sys.exit(
                f"kernode: {failed} of {len(rows)} runs failed. See error.txt in their folders. "
                f"{go_on}"
            )
