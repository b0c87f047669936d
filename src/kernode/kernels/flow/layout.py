"""Where a call's numbers lie in the memory of its kernels."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kernode.kernels.arrays import aligned
from kernode.kernels.cost import MOST_TILE_SAMPLES, REGISTER_BYTES, FlowWork, tile_lanes
from kernode.kernels.flow.schedule import MOST_STAGES

# Element-wise work takes this many registers at once, to hide their latency.
WIDE_REGISTERS = 4
# A control's gradient is summed in this many parts, whatever the batch and the thread count.
_GROUPS = 32
_LINE_BYTES = 64
# The states that a kernel holds besides the slopes.
_WORKING_STATES = 8


class Variant(NamedTuple):
    """All that a kernel is compiled for, but the dtype. Without ``dim``, it takes any network."""

    activation: str
    dim: int = 0
    euler: bool = False
    interpolates: bool = False
    own_weights: bool = False


class Affine(NamedTuple):
    """One layer, from ``reads`` numbers to ``units``, by offsets and the strides of their rows.

    Attributes:
        source: Its input within an entry of the tape, and ``target`` its output.
        weights: ``wᵀ`` and then ``b`` within a piece, and ``transposed`` ``w`` itself.
    """

    reads: Any
    units: Any
    activated: Any
    source: Any
    source_stride: Any
    target: Any
    target_stride: Any
    weights: Any
    weights_stride: Any
    transposed: Any
    transposed_stride: Any


class Sizes(NamedTuple):
    """The whole numbers of a call: ints outside a kernel, and values inside.

    Attributes:
        capacity: The samples in a tile; a control has ``tiles`` of them, in ``groups``.
        piece: The weights of one piece, of which the first ``gradient`` have one.
        entry: The numbers that one evaluation keeps on the tape. Among them, ``result`` and
            ``skip`` are the offsets of the slope's terms, and ``memos`` that of a second half.
        stride: The numbers between the samples of a state.
        blend: The numbers of interpolated weights.
        scratch: The numbers of scratch memory for each thread, and likewise ``tape``.
        state: The numbers in ``(P, M, d)``.
        input_stride: The numbers between the inputs' times, and ``sample_stride`` their samples.
    """

    dim: Any
    samples: Any
    capacity: Any
    tiles: Any
    groups: Any
    piece: Any
    gradient: Any
    entry: Any
    layers: Any = 0
    result: Any = 0
    skip: Any = 0
    memos: Any = 0
    stride: Any = 0
    blend: Any = 0
    scratch: Any = 0
    tape: Any = 0
    pieces: Any = 1
    weights_stride: Any = 0
    interpolates: Any = 0
    reads_time: Any = 0
    stages: Any = 1
    stretches: Any = 1
    state: Any = 0
    x_stride: Any = 0
    out_stride: Any = 0
    inputs: Any = 0
    paced: Any = 0
    inputs_linear: Any = 0
    inputs_size: Any = 0
    input_stride: Any = 0
    sample_stride: Any = 0
    carried: Any = 0
    x_wanted: Any = 0
    weights_wanted: Any = 0
    inputs_wanted: Any = 0


class Layout:
    """The layout for one kind of tile and one size of work, whatever the steps.

    Attributes:
        controls: The controls that the kernels see, which is 1 if each lane has its own.
        lanes: The numbers that stand for one weight.
        state: The numbers in a tile's state.
        scratch: The numbers of scratch memory that a thread needs, without the blend.
    """

    def __init__(self, variant: Variant, work: FlowWork) -> None:
        self.variant, self.work, self.controls, self.lanes = variant, work, work.controls, 1
        self.affines: list[Affine] = []
        dim, samples, self.scratch = work.sizes[-1], work.samples, 0
        if variant.dim:
            capacity, piece = tile_lanes(dim, work.itemsize), dim * (dim + 1)
            if variant.own_weights:
                self.controls, self.lanes, samples = 1, capacity, samples * work.controls
            self.state = dim * capacity
            found = {"piece": piece, "gradient": piece, "entry": 2 * dim * capacity}
        else:
            # Two tiles at least, so that two threads have work.
            capacity = min(MOST_TILE_SAMPLES, _padded(-(-samples // 2), 4), samples)
            found = self._lay_out_network(capacity)
        tiles = -(-samples // capacity)
        groups = tiles if variant.own_weights else min(tiles, _GROUPS)
        self.sizes = Sizes(dim, samples, capacity, tiles, groups, **found)
        self.table = np.array(self.affines, np.int64).reshape(-1)

    def _lay_out_network(self, capacity: int) -> dict[str, int]:
        work = self.work
        register, line = REGISTER_BYTES // work.itemsize, _LINE_BYTES // work.itemsize
        wide, depth = WIDE_REGISTERS * register, len(work.sizes) - 1
        strides = [_padded(size, register) for size in work.sizes[:-1]]
        strides += strides[:1] * (1 + work.has_skip)
        places = np.cumsum([0, *(_padded(capacity * stride, wide) for stride in strides)]).tolist()

        def spread(size: int) -> int:
            # Rows an even number of cache lines apart would crowd into a few of the cache's sets.
            size = _padded(size, register)
            return size + line * (size % (4 * line) == 0)

        ends = [*pairwise(range(depth + 1)), *[(0, depth + 1)] * work.has_skip]
        shapes = [(work.sizes[source], work.sizes[min(target, depth)]) for source, target in ends]
        weights = 0
        gradient = transposed = sum((reads + 1) * spread(units) for reads, units in shapes)
        for (source, target), (reads, units) in zip(ends, shapes, strict=True):
            on_tape = places[source], strides[source], places[target], strides[target]
            in_piece = weights, spread(units), transposed, spread(reads)
            activated = int(target < depth + work.squashed)
            self.affines.append(Affine(reads, units, activated, *on_tape, *in_piece))
            weights += (reads + 1) * spread(units)
            transposed += units * spread(reads)
        # Only this slope needs more than the activation's value.
        entry = places[-1] * (2 if work.activation == "gcu" else 1)
        self.state = places[1]
        self.scratch = entry + (MOST_STAGES + _WORKING_STATES) * self.state
        return {
            "piece": transposed,
            "gradient": gradient,
            "entry": entry,
            "layers": len(ends),
            "result": places[depth],
            "skip": places[depth + 1] * work.has_skip,
            "memos": places[-1],
            "stride": strides[0],
        }

    def packed(self, arrays: Sequence[np.ndarray], leading: tuple[int, ...]) -> np.ndarray:
        """Return a network's tensors as its kernels read them; ``leading`` is ``(*batch, K)``."""
        size, dtype = self.sizes.piece, arrays[0].dtype
        packed = aligned(math.prod(leading) * size, dtype).reshape(*leading, size)
        if self.affines:
            packed.fill(0)
        for place, array in zip(self._places(packed), arrays, strict=False):
            place[...] = array
        for layer, w in zip(self.affines, arrays[::2], strict=False):
            rows = _rows(packed, layer.transposed, layer.units, layer.transposed_stride)
            rows[..., : layer.reads] = w
        if not self.variant.own_weights:
            return packed.reshape(-1)
        by_control = packed.reshape(self.work.controls, -1)
        owners = np.arange(self.sizes.tiles * self.lanes) // self.work.samples
        by_lane = by_control.take(owners, 0, mode="clip").reshape(self.sizes.tiles, self.lanes, -1)
        spread = aligned(by_lane.size, dtype)
        spread.reshape(by_lane.mT.shape)[...] = by_lane.mT
        return spread

    def gradients(self, totals: np.ndarray, leading: tuple[int, ...]) -> list[np.ndarray]:
        """Return the gradient of each tensor, from the sums of all tasks."""
        if self.variant.own_weights:
            by_lane = totals.reshape(self.sizes.tiles, -1, self.lanes).mT
            totals = by_lane.reshape(self.sizes.tiles * self.lanes, -1)[: self.sizes.samples]
        size = self.sizes.gradient
        with np.errstate(all="ignore"):
            total = totals.reshape(math.prod(leading[:-1]), -1, leading[-1] * size).sum(axis=1)
        return self._places(total.reshape(*leading, size))

    def _places(self, packed: np.ndarray) -> list[np.ndarray]:
        """Return the views of ``packed`` ``(..., n)`` that hold each layer's ``w`` and ``b``."""
        if dim := self.variant.dim:
            return [_rows(packed, 0, dim, dim), packed[..., dim * dim :]]
        places = []
        for layer in self.affines:
            rows = _rows(packed, layer.weights, layer.reads + 1, layer.weights_stride)
            places += [rows[..., :-1, : layer.units].mT, rows[..., -1, : layer.units]]
        return places


layout = lru_cache(maxsize=64)(Layout)


def _rows(packed: np.ndarray, offset: int, count: int, stride: int) -> np.ndarray:
    return packed[..., offset : offset + count * stride].reshape(*packed.shape[:-1], count, stride)


def _padded(size: int, unit: int) -> int:
    return -(-size // unit) * unit
