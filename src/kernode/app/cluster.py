"""Launch a sweep's jobs through submitit: ask for GPUs, and wait for every job that lives."""

import io
import logging
import os
import shutil
from collections.abc import Sequence
from contextlib import redirect_stderr

import submitit
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn
from hydra_plugins.hydra_submitit_launcher import config, submitit_launcher  # type: ignore
from omegaconf import DictConfig
from submitit.core.utils import FailedJobError, FailedSubmissionError, UncompletedJobError

from kernode.app.job import sweep_advice
from kernode.app.workers import SparingLauncher
from kernode.errors import InputError

log = logging.getLogger(__name__)
_GPU_KEYS = ("gpus_per_node", "gpus_per_task", "gres", "additional_parameters")


class SlurmLauncher(submitit_launcher.BaseSubmititLauncher, SparingLauncher):
    """Submits one array for each number of GPUs that the jobs need."""

    _EXECUTOR = "slurm"

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        for tool in ("sbatch", "srun") if self._EXECUTOR == "slurm" else ():
            if shutil.which(tool) is None:
                raise InputError(
                    f"launcher=slurm needs {tool}, which is not on the PATH. Start the sweep on a "
                    "cluster's login node, or use launcher=joblib."
                )
        jobs = self.compose(job_overrides, initial_job_idx)
        if mode := jobs[0].hydra.sweep.get("mode"):
            os.chmod(jobs[0].hydra.sweep.dir, int(str(mode), 8))  # noqa: PTH101
        needs = [self._gpus(str(job.device)) for job in jobs]
        if any(job.device == "auto" and need == 0 for job, need in zip(jobs, needs, strict=True)):
            log.warning("device=auto gets no GPU from Slurm. For one, add device=cuda.")
        submitted: dict[int, submitit.Job[JobReturn] | str] = {}
        for gpus in sorted(set(needs), key=lambda need: -(need or 0)):
            group = [index for index, need in enumerate(needs) if need == gpus]
            executor, state = self._executor(gpus), Singleton.get_state()
            try:
                # submitit would print sbatch's complaint too.
                with redirect_stderr(io.StringIO()), executor.batch():
                    for index in group:
                        number = initial_job_idx + index
                        arguments = (list(job_overrides[index]), "hydra.sweep.dir", number)
                        submitted[index] = executor.submit(self, *arguments, str(number), state)
            except (FailedJobError, FailedSubmissionError) as error:
                reason = (
                    f"Slurm rejected the job: {' '.join(str(error).split()).rstrip('.')}. Check "
                    "hydra.launcher.partition, account, timeout_min, mem_gb and gpus_per_node."
                )
                if len(submitted) == len(group):
                    raise InputError(reason) from error
                submitted.update(dict.fromkeys(group, reason))
        try:
            return [self._await(job, submitted[index]) for index, job in enumerate(jobs)]
        except KeyboardInterrupt:
            queued = "Slurm's jobs go on until you scancel them. " * (self._EXECUTOR == "slurm")
            raise KeyboardInterrupt(queued + sweep_advice(jobs[0].hydra.sweep.dir)) from None

    def _gpus(self, device: str) -> int | None:
        """Return how many GPUs to ask for, or ``None`` where the user has said."""
        given = (self.params.get(key) for key in _GPU_KEYS)
        if any(isinstance(value, int) or "gpu" in str(value) for value in given):
            return None
        kind, _, index = device.partition(":")
        if kind == "cuda":
            return int(index) + 1 if index.isdecimal() else 1
        return int(device == "auto" and self._EXECUTOR == "local")

    def _executor(self, gpus: int | None) -> submitit.AutoExecutor:
        shared = config.BaseQueueConf.__dataclass_fields__
        given = {**self.params, **({"gpus_per_node": gpus} if gpus else {})}
        settings = {k if k in shared else f"{self._EXECUTOR}_{k}": v for k, v in given.items()}
        opening = {k: settings.pop(k) for k in list(settings) if k.endswith("max_num_timeout")}
        executor = submitit.AutoExecutor(settings.pop("submitit_folder"), self._EXECUTOR, **opening)
        executor.update_parameters(**settings)
        if self._EXECUTOR == "local" and "CUDA_VISIBLE_DEVICES" in os.environ:
            # submitit would hand out GPU 0, even where that is someone else's.
            executor.parameters["visible_gpus"] = os.environ["CUDA_VISIBLE_DEVICES"].split(",")
        return executor

    def _await(self, composed: DictConfig, job: "submitit.Job[JobReturn] | str") -> JobReturn:
        if isinstance(job, str):
            return self.give_up(composed, job)
        try:
            if self._EXECUTOR == "local":
                # Only a cluster's file system needs time to show a result.
                job._results_timeout_s = 0
            return job.results()[0]
        except FailedJobError as error:
            # The last line of the job's own traceback, which submitit sets between rules.
            reason = str(error).split("\n-----")[-2].strip().rpartition("\n")[2].rstrip(".")
        except UncompletedJobError:
            reason = "Its process was killed, as by lack of memory or time"
            if self._EXECUTOR == "slurm":
                reason = f"Slurm job {job.job_id} ended as {job.state}"
        return self.give_up(composed, f"{reason}. See {job.paths.stderr}.")


class LocalLauncher(SlurmLauncher):
    """The same on this machine."""

    _EXECUTOR = "local"
