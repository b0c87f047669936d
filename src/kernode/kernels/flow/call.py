"""One call of the flow kernels: its tensors as arrays, and the passes over them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kernode.errors import Remedy
from kernode.kernels.arrays import aligned, flat
from kernode.kernels.cost import REGISTER_BYTES, FlowWork
from kernode.kernels.flow import kernels
from kernode.kernels.flow.layout import WIDE_REGISTERS, Variant, layout
from kernode.kernels.flow.schedule import Schedule, Timing, coefficients, schedule
from kernode.kernels.flow.terms import Inputs, Method, Network, Run, Stops
from kernode.kernels.threads import Team, run_teams
from kernode.limits import check_fits

# Parts of the scratch memory are rounded up to a divisor of this many numbers.
_SLACK = WIDE_REGISTERS * REGISTER_BYTES
_HUGE_BYTES = 1 << 22
# A tile's tape should stay in the second-level cache.
_TAPE_BYTES = 1 << 18
# The parts in which one control's gradient is summed take about this much at most.
_TOTALS_BYTES = 1 << 25
# Beyond this, only about the square root of the checkpoints is kept, and the rest is repeated.
_CHECKPOINT_BYTES = 1 << 26


class Flow(NamedTuple):
    """All that defines a call but ``x``, and the kernel that is to run it."""

    network: Network
    inputs: Inputs | None
    method: Method
    work: FlowWork
    variant: Variant

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The network's tensors, and then any inputs."""
        return self.network.tensors + (() if self.inputs is None else (self.inputs.values,))

    @property
    def timings(self) -> tuple[Timing, Timing]:
        """When the weights change, and when the inputs do."""
        network, inputs = self.network, self.inputs
        held = Timing(inputs.times, inputs.linear, len(inputs.times)) if inputs else Timing()
        return Timing(network.knots, network.linear, network.pieces), held

    def schedule(self, runs: tuple[Run, ...], stops: Stops, gradients: bool) -> Schedule:
        """Return the legs to ``stops``; for ``gradients``, in stretches whose tape fits."""
        entry = layout(self.variant, self.work).sizes.entry * self.work.itemsize
        stretch = max(1, _TAPE_BYTES // (entry * len(self.method.nodes))) if gradients else None
        return schedule(runs, stops, *self.timings, stretch)


class Call:
    """Runs the kernels on ``x`` ``(*batch, M, d)`` and ``tensors``, which stand for ``flow``'s."""

    def __init__(self, flow: Flow, x: Tensor, tensors: Sequence[Tensor]) -> None:
        self.flow, self.shape, self.layout = flow, x.shape, layout(flow.variant, flow.work)
        network, sizes, batch = flow.network, self.layout.sizes, x.shape[:-2]
        arrays = [tensor.numpy(force=True) for tensor in tensors[: len(network.tensors)]]
        if not network.knots:
            arrays = [
                a[..., None, :] if n % 2 else a[..., None, :, :] for n, a in enumerate(arrays)
            ]
        batched = any(array.ndim > 3 - n % 2 for n, array in enumerate(arrays))
        self.leading = (*(batch if batched else ()), network.pieces)
        shared = bool(batch) and not any(x.stride()[:-2]) and not flow.variant.own_weights
        states = flat(x[(0,) * len(batch)] if shared else x)
        self.nothing = nothing = np.empty(0, states.dtype)
        affordable = max(2, _TOTALS_BYTES // (network.pieces * sizes.gradient * states.itemsize))
        blend = network.linear * sizes.piece * self.layout.lanes
        self.sizes = sizes._replace(
            groups=sizes.groups if flow.variant.own_weights else min(sizes.groups, affordable),
            blend=blend,
            scratch=self.layout.scratch + 2 * (blend // _SLACK + 1) * _SLACK,
            pieces=network.pieces,
            weights_stride=batched * network.pieces * sizes.piece,
            interpolates=network.linear,
            reads_time=network.reads_time,
            stages=len(flow.method.nodes),
            state=x.numel(),
            x_stride=0 if shared else sizes.samples * sizes.dim,
            out_stride=x.numel(),
            **_input_sizes(flow.inputs),
        )
        self.arrays = kernels.Arrays(*[nothing] * len(kernels.Arrays._fields))._replace(
            layers=self.layout.table,
            method=coefficients(flow.method),
            x=states,
            weights=self.layout.packed(arrays, self.leading),
            inputs=nothing if flow.inputs is None else flat(tensors[-1]),
        )

    def forward(self, steps: Schedule, outputs: int) -> tuple[Tensor, Tensor]:
        """Return the outputs ``(outputs, *batch, M, d)``, and the checkpoints for ``reverse``."""
        kept = _thinned(steps, self._spacing(steps))
        out, checkpoints = self.new(outputs), self.new(len(kept.firsts) - 2)
        self._march(kept, {"out": flat(out), "checkpoints": flat(checkpoints)})
        return out, checkpoints

    def reverse(
        self, steps: Schedule, checkpoints: Tensor, out_grad: Tensor, wanted: Sequence[bool]
    ) -> list[Tensor | None]:
        """Return the gradients of ``x`` and of each tensor, where ``wanted``."""
        flow, sizes, spacing = self.flow, self.sizes, self._spacing(steps)
        count, tasks = len(flow.network.tensors), self.layout.controls * sizes.groups
        x_wanted, inputs_wanted = wanted[0] or spacing > 1, any(wanted[1 + count :])
        x_grad = self.new(int(x_wanted))
        totals = self._zeros(tasks * sizes.pieces * sizes.gradient * self.layout.lanes)
        owners = self.layout.controls if sizes.sample_stride else tasks
        inputs_grad = self._zeros(inputs_wanted * owners * sizes.inputs_size)
        common = {"totals": totals, "inputs_grad": inputs_grad, "x_grad": flat(x_grad)}
        common["out"] = flat(out_grad)
        flags = {"x_wanted": x_wanted, "inputs_wanted": inputs_wanted}
        flags["weights_wanted"] = any(wanted[1 : 1 + count])
        if spacing == 1:
            self._undo(steps, common | {"checkpoints": flat(checkpoints)}, **flags)
        else:
            fine, unused = flat(self.new(spacing - 1)), flat(self.new(1))
            for part in reversed(range(len(checkpoints) + 1)):
                some = steps._replace(firsts=steps.firsts[part * spacing :][: spacing + 1])
                start = {"x": flat(checkpoints[part - 1])} if part else {}
                start["checkpoints"] = fine
                stride = {"x_stride": sizes.samples * sizes.dim} if part else {}
                self._march(some, start | {"out": unused}, out_stride=0, **stride)
                self._undo(some, common | start, carried=part < len(checkpoints), **flags, **stride)
        found = self.layout.gradients(totals, self.leading)[:count]
        if not flow.network.knots:
            found = [array.squeeze(-2 if n % 2 else -3) for n, array in enumerate(found)]
        if flow.inputs is not None and inputs_wanted:
            with np.errstate(all="ignore"):
                found.append(inputs_grad.reshape(owners, *flow.inputs.values.shape).sum(axis=0))
        # Copies have torch's fixed alignment, on which the rounding of later BLAS calls can depend.
        copies = [
            torch.from_numpy(array).clone(memory_format=torch.contiguous_format) if needed else None
            for array, needed in zip(found, wanted[1:], strict=False)
        ]
        return [x_grad[0] if wanted[0] else None, *copies, *[None] * (len(wanted) - 1 - len(found))]

    def new(self, count: int) -> Tensor:
        """Return room for ``count`` states."""
        shape, dtype = (count, *self.shape), self.nothing.dtype
        needed = math.prod(shape) * dtype.itemsize
        if needed < _HUGE_BYTES:
            kind = torch.float64 if dtype.itemsize == 8 else torch.float32
            return torch.empty(shape, dtype=kind, device="cpu")
        _check_memory(f"Keeping {count:,} states {tuple(self.shape)}", needed)
        # NumPy asks for huge pages, which spares a large result most of its page faults.
        return torch.from_numpy(aligned(math.prod(shape), dtype).reshape(shape))

    def scratch(self, threads: int) -> np.ndarray:
        """Return the working memory of so many threads."""
        return self._zeros(threads * self.sizes.scratch)

    def _spacing(self, steps: Schedule) -> int:
        """Return the stretches between the checkpoints that a forward pass keeps."""
        stretches, each = len(steps.firsts) - 1, self.sizes.state * self.nothing.itemsize
        fits = stretches <= 8 or stretches * each <= _CHECKPOINT_BYTES
        return 1 if fits else math.isqrt(stretches)

    def _march(self, steps: Schedule, arrays: dict[str, np.ndarray], **sizes: int) -> None:
        tasks, seconds = self.sizes.tiles, self.flow.work.kernel_seconds(gradients=False)
        kernel = kernels.forward_kernel(self.flow.variant)
        self._run(kernel, steps, arrays, sizes, tasks, seconds, 0)

    def _undo(self, steps: Schedule, arrays: dict[str, np.ndarray], **sizes: int) -> None:
        work, tape = self.flow.work, steps.longest * self.sizes.stages * self.sizes.entry
        seconds = work.kernel_seconds(gradients=True) - work.kernel_seconds(gradients=False)
        kernel = kernels.reverse_kernel(self.flow.variant)
        self._run(kernel, steps, arrays, sizes, self.sizes.groups, seconds, tape)

    def _run(
        self,
        kernel: Callable[..., None],
        steps: Schedule,
        arrays: dict[str, np.ndarray],
        sizes: dict[str, int],
        tasks: int,
        seconds: float,
        tape: int,
    ) -> None:
        """Run ``tasks`` for each control; ``seconds`` is their time over the whole schedule."""
        sizes = sizes | {"stretches": len(steps.firsts) - 1, "tape": tape}
        numbers = np.array(self.sizes._replace(**sizes), np.int64)
        tables = {"legs": steps.legs, "clocks": steps.clocks, "firsts": steps.firsts}
        shared = self.arrays._replace(sizes=numbers, **tables, **arrays)[2:]

        def work(team: Team) -> None:
            memory = self.scratch(team.threads), self._zeros(team.threads * tape)
            kernel(np.array(team, np.int64), *memory, *shared)

        share = int(steps.firsts[-1] - steps.firsts[0]) / len(steps.legs)
        run_teams(work, self.layout.controls * tasks, seconds * share)

    def _zeros(self, size: int) -> np.ndarray:
        if not size:
            return self.nothing
        _check_memory("The kernels' working memory", size * self.nothing.itemsize)
        zeros = aligned(size, self.nothing.dtype)
        zeros.fill(0)
        return zeros


def _check_memory(what: str, needed: int) -> None:
    if needed > _CHECKPOINT_BYTES:
        check_fits(what, needed, [Remedy("move fewer samples or controls at once")])


def _thinned(steps: Schedule, spacing: int) -> Schedule:
    if spacing == 1:
        return steps
    return steps._replace(firsts=np.append(steps.firsts[:-1:spacing], steps.firsts[-1]))


def _input_sizes(inputs: Inputs | None) -> dict[str, int]:
    if inputs is None:
        return {}
    values = inputs.values
    return {
        "inputs": inputs.size,
        "paced": inputs.paced,
        "inputs_linear": inputs.linear,
        "inputs_size": values.numel(),
        "input_stride": math.prod(values.shape[1:]),
        "sample_stride": inputs.own * values.shape[-1],
    }
