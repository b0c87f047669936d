"""A tile: some samples that go through all steps together, and how a field acts on them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

from kernode.kernels.activations import SIMD_ACTIVATIONS
from kernode.kernels.cost import REGISTER_BYTES
from kernode.kernels.flow.layout import WIDE_REGISTERS, Sizes, Variant
from kernode.kernels.simd import Index, Memory, Program, Value


class Moment(NamedTuple):
    """What one evaluation of the field reads, besides the state.

    Attributes:
        input: The number of the inputs' value, from which they have gone ``share`` to the next.
    """

    time: Value
    weights: Memory
    input: Value
    share: Value


class Tile(ABC):
    """Emits the operations on one tile. A state is ``size`` vectors of ``lanes`` numbers.

    Attributes:
        capacity: The most samples in a tile.
        valid: The samples in the one at hand.
        interpolates: Whether the weights are interpolated in time.
    """

    size: Index
    lanes: int
    capacity: Index
    interpolates: bool | Value

    def __init__(self, program: Program, variant: Variant, sizes: Sizes, arrays: Any) -> None:
        self.program, self.variant, self.sizes, self.arrays = program, variant, sizes, arrays
        self.activation = SIMD_ACTIVATIONS[variant.activation]
        self.register_lanes = REGISTER_BYTES * 8 // arrays.x[0].bits
        self._free: Memory = arrays.scratch

    def take(self, numbers: Index) -> Memory:
        """Return that much of the scratch memory, and more up to a whole wide vector."""
        wide = WIDE_REGISTERS * self.register_lanes
        taken, self._free = self._free, self._free + (numbers + (wide - 1)) // wide * wide
        return taken

    def begin(self, task: Value, control: Value, sample: Value) -> None:
        """Turn to the tile of ``control`` that starts at ``sample``."""
        self.task, self.control, self.sample = task, control, sample
        self.valid = (self.sizes.samples - sample).at_most(self.capacity)

    def as_weights(self, numbers: Memory) -> Memory:
        """Return memory in the type of a weight."""
        return numbers

    def copy(self, target: Memory, source: Memory) -> None:
        """Emit the copy of a state."""
        for row in self.rows():
            target[row] = source[row]

    def clear(self, target: Memory) -> None:
        """Emit the zeroing of a state."""
        for row in self.rows():
            target[row] = 0.0

    def flush(self, total: Memory) -> None:  # noqa: B027
        """Add to ``total`` any gradient of the weights that ``pull`` has held back."""

    def glide(self, x: Memory, weights: Memory, size: Value, count: Value) -> Value:
        """Take as many of ``count`` steps as there is a shortcut for, and return their number."""
        return count.like(0)

    @abstractmethod
    def weights(self) -> Memory:
        """Return the weights of this tile, for all pieces."""

    @abstractmethod
    def rows(self) -> Iterable[Index]:
        """Loop over the vectors of a state."""

    @abstractmethod
    def states(self, count: int = 1) -> Memory:
        """Return room for states; state ``n`` is at ``n * size``."""

    @abstractmethod
    def read(self, state: Memory, source: Memory) -> None:
        """Fill a state from ``source`` ``(valid, d)``."""

    @abstractmethod
    def write(self, target: Memory, state: Memory) -> None:
        """Fill ``target`` ``(valid, d)`` from a state."""

    @abstractmethod
    def largest(self, state: Memory) -> Value:
        """Return the largest coordinate of any sample, in a state without signs or NaN."""

    @abstractmethod
    def evaluate(self, slope: Memory, x: Memory, moment: Moment, entry: Value | None) -> None:
        """Emit ``slope = f(x)``, and keep what ``pull`` needs in that entry of the tape, if any."""

    @abstractmethod
    def pull(
        self, x_grad: Memory, slope_grad: Memory, moment: Moment, entry: Value, total: Memory
    ) -> None:
        """Emit the gradient of an evaluation's ``x``, and add to those of weights and inputs."""
