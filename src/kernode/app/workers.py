"""Launch a sweep's jobs on this machine, in processes whose death costs one job only.

Hydra's plain launcher dies with its job, and joblib kills every worker when one dies.
"""

import logging
import math
import multiprocessing
import os
import shlex
import signal
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_launcher import BasicLauncher
from hydra.core.utils import JobReturn, JobStatus, filter_overrides, run_job, setup_globals
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf, open_dict

from kernode.app.failures import explain
from kernode.app.job import record_failure, register, sweep_advice
from kernode.errors import InputError

log = logging.getLogger(__name__)
# Jobs that could not speak for themselves, by folder: their overrides, and what happened.
lost: dict[Path, tuple[list[str], str]] = {}
_SECONDS_TO_SAVE = 10


class SparingLauncher(BasicLauncher):
    """What our launchers share: a job that is lost counts as failed, and the sweep goes on."""

    def compose(self, batch: Sequence[Sequence[str]], first: int) -> list[DictConfig]:
        """Announce the jobs, and return their configs."""
        assert self.config is not None and self.hydra_context is not None
        log.info("Launching %d jobs in %s", len(batch), shlex.quote(self.config.hydra.sweep.dir))
        jobs = []
        for number, overrides in enumerate(batch, first):
            log.info("\t#%d : %s", number, " ".join(filter_overrides(overrides)))
            job = self.hydra_context.config_loader.load_sweep_config(self.config, list(overrides))
            with open_dict(job):
                job.hydra.job.id = job.hydra.job.num = number
            jobs.append(job)
        return jobs

    def give_up(self, job: DictConfig, reason: str) -> JobReturn:
        """Record why a job was lost, and return what a sweeper makes of a failed one."""
        folder = Path(job.hydra.sweep.dir, str(job.hydra.sweep.subdir))
        overrides = [str(item) for item in OmegaConf.to_container(job.hydra.overrides.task) or ()]
        lost[folder] = (overrides, reason)
        record_failure(folder, reason, job.hydra.job.num)
        return JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=math.inf)


class WorkerLauncher(SparingLauncher):
    """Stands in for the plain launcher and for joblib's, whose two settings it takes."""

    def __init__(self, n_jobs: int | None = 1, timeout: float | None = None, **_: object) -> None:
        super().__init__()
        if n_jobs == 0:
            raise InputError("hydra.launcher.n_jobs=0 runs nothing. Use -1 for one on each core.")
        self._count, self._timeout, self._threads = 1, timeout or math.inf, None
        if n_jobs not in (1, None):
            import joblib  # type: ignore[import-untyped]

            self._count = joblib.effective_n_jobs(n_jobs)
            self._threads = max(joblib.cpu_count() // self._count, 1)

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        assert self.task_function is not None
        jobs = self.compose(job_overrides, initial_job_idx)
        waiting = list(enumerate(jobs))
        returns: dict[int, JobReturn] = {}
        workers = [_Worker(self.task_function, self._threads) for _ in jobs[: self._count]]
        busy: dict[_Worker, tuple[int, float]] = {}
        try:
            while waiting or busy:
                for worker in workers:
                    if waiting and worker not in busy:
                        index, job = waiting.pop(0)
                        worker.give(job)
                        busy[worker] = (index, time.monotonic() + self._timeout)
                wait([worker.pipe for worker in busy], timeout=1)
                for worker, (index, deadline) in list(busy.items()):
                    outcome = worker.outcome()
                    if outcome is None and time.monotonic() > deadline:
                        worker.stop()
                        outcome = f"It took longer than hydra.launcher.timeout={self._timeout:g} s."
                    if isinstance(outcome, str):
                        outcome = self.give_up(jobs[index], outcome)
                    if outcome is not None:
                        returns[index] = outcome
                        del busy[worker]
        except KeyboardInterrupt:
            raise KeyboardInterrupt(sweep_advice(jobs[0].hydra.sweep.dir)) from None
        finally:
            for worker in workers:
                worker.stop(idle=worker not in busy)
        return [returns[index] for index in range(len(jobs))]


class _Worker:
    """A process that takes job after job, so that torch loads once; a dead one is replaced."""

    def __init__(self, task: TaskFunction, threads: int | None) -> None:
        self._task, self._threads = task, threads
        self._process: multiprocessing.process.BaseProcess | None = None

    def give(self, job: DictConfig) -> None:
        if self._process is None or not self._process.is_alive():
            # A fork is quicker, but torch's threads and CUDA do not survive one.
            forks = sys.platform == "linux" and "torch" not in sys.modules
            start = multiprocessing.get_context
            self.pipe, theirs = multiprocessing.Pipe()
            self._process = (start("fork") if forks else start("spawn")).Process(
                target=_serve, args=(theirs, self._task, self._threads)
            )
            self._process.start()
            theirs.close()
        with suppress(OSError):
            self.pipe.send(job)

    def outcome(self) -> JobReturn | str | None:
        """Return the job's result, or why there is none, or ``None`` while it runs."""
        assert self._process is not None
        alive = self._process.is_alive()
        with suppress(EOFError, OSError):
            if self.pipe.poll():
                outcome: JobReturn | str = self.pipe.recv()
                return outcome
            if alive:
                return None
        self._process.join()
        code = self._process.exitcode or 0
        if code >= 0:
            return f"Its process exited with status {code}."
        name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
        cause = ", as by lack of memory" if name == "SIGKILL" else ""
        return f"Its process was killed by {name}{cause}."

    def stop(self, idle: bool = False) -> None:
        if self._process is not None:
            with suppress(OSError):
                self.pipe.send(None) if idle else self._process.terminate()
            self._process.join(_SECONDS_TO_SAVE)
            self._process.kill()
            self._process.join()


def _serve(pipe: Connection, task: TaskFunction, threads: int | None) -> None:
    # Ctrl-C reaches the launcher too, which then tells each worker once to save and stop.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    for library in ("OMP", "MKL", "OPENBLAS", "NUMBA") if threads else ():
        os.environ.setdefault(f"{library}_NUM_THREADS", str(threads))
    setup_globals()
    register()
    try:
        while (job := pipe.recv()) is not None:
            try:
                context = HydraContext(None, Callbacks(job))  # type: ignore[arg-type]
                pipe.send(run_job(task, job, "hydra.sweep.dir", "hydra.sweep.subdir", context))
            except Exception as error:
                message = explain(error, sweep_advice(job.hydra.sweep.dir))
                pipe.send(message or f"{error!r}\n{traceback.format_exc()}")
    except (KeyboardInterrupt, EOFError):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)


def _end_with_launcher() -> None:
    """An orphan would keep its folder locked against the repeated sweep."""
    if launcher := multiprocessing.parent_process():
        launcher.join()
        os._exit(1)
