"""One run on several processes. The first owns the folder; the others only lend their work.

They take its settled config and its checkpoint, so only the data need be on every machine.
Imports no torch until a process joins.
"""

import logging
import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from kernode.app import catalogue, run_folder
from kernode.app.schema import Config
from kernode.errors import DataError, InputError

log = logging.getLogger(__name__)
_SHARED_FILES = (run_folder.CONFIG_FILE, run_folder.CHECKPOINT_FILE)
_invited = False


def rank() -> int | None:
    """Return this process's rank, or ``None`` unless it is one of several that torchrun began."""
    several = os.environ.get("WORLD_SIZE", "1") != "1" and "TORCHELASTIC_RUN_ID" in os.environ
    return int(os.environ["RANK"]) if several else None


def restarted() -> bool:
    """Return whether torchrun has begun this command again after a failure."""
    return _attempt() != "0"


def invite(config: Config | None, folder: Path | None = None) -> None:
    """Hand the run in ``folder`` to the other processes; with no config, let them go."""
    global _invited
    if rank() != 0 or _invited:
        return
    if config and config.device.startswith("cuda:"):
        raise InputError(
            f"Under torchrun each process takes its own GPU, so device={config.device} cannot "
            "hold. Use device=cuda, and choose the GPUs with CUDA_VISIBLE_DEVICES."
        )
    _invited = True
    files = [folder / name for name in _SHARED_FILES] if folder else []
    _join((config, {file.name: file.read_bytes() for file in files if file.exists()}))


def follow() -> None:
    """Work beside the first process, in a scratch folder that is thrown away."""
    from kernode.app.run import Run

    config, files = _join(None)
    if config is None:
        return
    logging.disable()
    config.figures, config.save_seconds = False, math.inf
    with TemporaryDirectory(prefix="kernode-") as scratch:
        for name, content in files.items():
            (Path(scratch) / name).write_bytes(content)
        with Run(config, Path(scratch)) as run:
            catalogue.module("experiment", config.task).execute(run)


def leave() -> None:
    """Close the connections, if this process has any."""
    if rank() is not None and "torch" in sys.modules:
        import torch.distributed as dist

        if dist.is_initialized():
            dist.destroy_process_group()


@contextmanager
def sharing(data_digest: str | None) -> Iterator[None]:
    """Share the rows of the training inside, if there are several processes."""
    if rank() is None:
        yield
        return
    import torch.distributed as dist

    from kernode.training.sharding import contact, sharded

    with sharded() as shards:
        digests = [None] * shards.size
        with contact():
            dist.all_gather_object(digests, data_digest)
        if others := [index for index, found in enumerate(digests) if found != digests[0]]:
            raise DataError(
                f"Process {others[0]} has read other data than process 0. Put the same file at the "
                "same path on every machine, and install the same versions there."
            )
        log.info("Sharing the rows among %d processes.", shards.size)
        yield
    if not shards.used:
        log.warning("Warning: there were no rows to share, so one process would be as fast.")


def _attempt() -> str:
    return os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")


def _join(message: Any) -> Any:
    """Connect the processes, and return the first one's message."""
    import torch
    import torch.distributed as dist

    from kernode.training.sharding import contact

    # torchrun ends the others thus when one fails; an interrupt saves, and says how to resume.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    local, gpus = int(os.environ["LOCAL_RANK"]), torch.cuda.device_count()
    box = [message]
    with contact():
        if not dist.is_initialized():
            store, own, size = next(dist.rendezvous("env://"))
            # The store outlives a restart, with the addresses of processes that are gone.
            store = dist.PrefixStore(f"attempt {_attempt()}", store)
            backend = "cpu:gloo,cuda:nccl" if gpus and dist.is_nccl_available() else "gloo"
            dist.init_process_group(backend, store=store, rank=own, world_size=size)
        dist.broadcast_object_list(box, device=torch.device("cpu"))
    config = box[0][0]
    if gpus and config and config.device != "cpu":
        if local >= gpus:
            raise InputError(
                f"This machine has more processes than its {gpus} GPUs. Lower --nproc-per-node, "
                "or use device=cpu."
            )
        torch.cuda.set_device(local)
    return box[0]
