"""What happens before Hydra touches a run folder, and after the last job of a sweep."""

import shlex
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from kernode.app import run_folder
from kernode.app.summary import sweep_rows, table
from kernode.errors import KernodeError


class LaunchCallback(Callback):
    """Hydra turns a callback's exceptions into warnings, so these leave by ``sys.exit``."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.run.dir)
        if not folder.is_dir():
            return
        try:
            with run_folder.claim(folder):
                taken = config.resume is None and run_folder.holds_work(folder)
        except KernodeError as error:
            sys.exit(f"kernode: {error}")
        if taken:
            sys.exit(
                f"kernode: {folder} already holds a run. Choose another folder, or go on with "
                f"resume={shlex.quote(str(folder))}."
            )

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from kernode.data import write_csv

        sweep = Path(config.hydra.sweep.dir)
        try:
            header, *rows = sweep_rows(sweep)
            write_csv(sweep / "summary.csv", header, rows)
        except KernodeError as error:
            sys.exit(f"kernode: {error}")
        print(f"\n{table([header, *rows])}\n\nSaved as {sweep / 'summary.csv'}")
        print(f"Compare the runs with: tensorboard --logdir {shlex.quote(str(sweep))}")
        if failed := sum(row[1] != "done" for row in rows):
            sys.exit(
                f"kernode: {failed} of {len(rows)} runs failed. See error.txt in their folders."
            )
