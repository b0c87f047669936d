"""Share the rows of an objective among the processes of a ``torch.distributed`` group.

Every process runs the same trainer on the same data. Each moves only its own rows, and all then
hold all results, so a loss that couples the rows, such as W2, is the one that a single process has.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

from kernode.errors import InputError, KernodeError, PeerError


@dataclass
class Shards:
    """The processes that share the work; ``used`` says whether any rows have been shared."""

    group: Any
    rank: int
    size: int
    used: bool = False

    def rows(self, count: int, rank: int) -> slice:
        """Return the rows, out of ``count``, that belong to ``rank``."""
        return slice(count * rank // self.size, count * (rank + 1) // self.size)


_active: ContextVar[Shards | None] = ContextVar("shards", default=None)


@contextmanager
def sharded(group: Any = None) -> Iterator[Shards]:
    """Make the trainers inside share their rows among ``group``, by default all processes.

    Each process must make the same calls with the same data, and the field must move each row by
    itself. Outside this block nothing is shared, whatever process groups exist.

    Example:
        >>> with sharded():  # doctest: +SKIP
        ...     result = GradientTrainer().fit(objective)
    """
    if not (dist.is_available() and dist.is_initialized()):
        raise InputError(
            "There is no process group to share rows with. Start the program with torchrun, and "
            "call torch.distributed.init_process_group() first."
        )
    shards = Shards(group, dist.get_rank(group), dist.get_world_size(group))
    with _using(shards if shards.size > 1 else None):
        yield shards


def by_rows(
    function: Callable[[Tensor, slice], Tensor], x: Tensor, count: int, dim: int = 0
) -> Tensor:
    """Return ``function(x, slice(0, count))``, whose axis ``dim`` has one entry for each row.

    Inside ``sharded``, each process computes one slice. The gradient in ``x`` is the whole one, so
    all that is trained must reach ``function`` through ``x``.

    Example:
        >>> data = torch.arange(4.0)
        >>> by_rows(lambda x, rows: x * data[rows], torch.tensor(2.0), len(data))
        tensor([0., 2., 4., 6.])
    """
    shards = _active.get()
    if shards is None or count < shards.size:
        return function(x, slice(0, count))
    shards.used, failure = True, None
    x = _Shared.apply(x, shards)
    try:
        with _using(None):
            part = function(x, shards.rows(count, shards.rank)).movedim(dim, 0)
    except KernodeError as error:
        failure = error
    _fail_together(failure, shards, x.device)
    return _Gathered.apply(part, x, count, shards).movedim(0, dim)


def agreed(values: Tensor) -> Tensor:
    """Return the first process's ``values``, with the gradient of one's own.

    Machines round differently, and a line search must take the same turn on all of them.
    """
    shards = _active.get()
    return values if shards is None else _Agreed.apply(values, shards)


@contextmanager
def contact() -> Iterator[None]:
    """Turn a failed exchange with other processes into a ``PeerError``."""
    try:
        yield
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[0].rpartition("] ")[2].partition(". ")[0]
        raise PeerError(
            f"Another process of this job has stopped or cannot be reached ({cause}). Its own "
            "output may say why."
        ) from error


@contextmanager
def _using(shards: Shards | None) -> Iterator[None]:
    token = _active.set(shards)
    try:
        yield
    finally:
        _active.reset(token)


def _fail_together(failure: KernodeError | None, shards: Shards, device: torch.device) -> None:
    """Raise everywhere if one slice failed, so that a trainer which catches it stays in step."""
    failed = torch.tensor([int(failure is not None)], device=device)
    failures: list[Any] = [None] * shards.size
    with contact():
        dist.all_reduce(failed, group=shards.group)
        if not failed:
            return
        dist.all_gather_object(failures, failure, shards.group)
    raise next(filter(None, failures))


def _first(values: Tensor, shards: Shards) -> Tensor:
    copy = values.clone(memory_format=torch.contiguous_format)
    with contact():
        dist.broadcast(copy, group=shards.group, group_src=0)
    return copy


class _Agreed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, shards: Shards) -> Tensor:
        ctx.shards = shards
        return _first(values, shards)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        return slope, None


class _Shared(_Agreed):
    """Parameters on their way into the slices, whose gradients add up."""

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        total = slope.clone(memory_format=torch.contiguous_format)
        with contact():
            dist.all_reduce(total, group=ctx.shards.group)
        return total, None


class _Gathered(torch.autograd.Function):
    """All slices, joined. It takes ``x`` so that a slice with no gradient still joins the sum."""

    @staticmethod
    def forward(ctx: Any, part: Tensor, x: Tensor, count: int, shards: Shards) -> Tensor:
        slices = [shards.rows(count, rank) for rank in range(shards.size)]
        ctx.own = slices[shards.rank]
        padded = part.new_zeros(-(-count // shards.size), *part.shape[1:])
        padded[: len(part)] = part
        parts = [torch.empty_like(padded) for _ in slices]
        with contact():
            dist.all_gather(parts, padded, shards.group)
        return torch.cat([p[: s.stop - s.start] for p, s in zip(parts, slices, strict=True)])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None, None]:
        return slope[ctx.own], None, None, None
