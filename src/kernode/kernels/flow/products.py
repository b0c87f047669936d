"""The product of small matrices, whose sizes are known only at run time."""

from typing import NamedTuple

from kernode.kernels.simd import Index, Memory, Program, Value

# The rows of a block of the result, and its widths in registers. Eight sums hide the latency of
# one. Each sum runs in the same order in any block, so no row depends on the others.
_BLOCKS = ((4, (2, 1)), (1, (8, 2, 1)))


class Matrix(NamedTuple):
    """Numbers with ``stride`` between rows and ``step`` between columns."""

    numbers: Memory
    stride: Index
    step: Index = 1


def multiply(
    program: Program,
    lanes: int,
    out: Matrix,
    addend: Matrix,
    left: Matrix,
    right: Matrix,
    shape: tuple[Value, Value, Value],
) -> None:
    """Emit ``out = addend + left @ right``, for a ``shape`` of rows, terms and columns.

    All but ``left`` must have contiguous rows, padded to whole registers of ``lanes``.
    """
    rows, terms, columns = shape
    registers = (columns + (lanes - 1)) // lanes

    def block(row: Value, column: Value, height: int, width: int) -> None:
        def line(matrix: Matrix, index: Value) -> Memory:
            return (matrix.numbers + index * matrix.stride).vectors(lanes) + column

        sums = program.local(out.numbers.vectors(lanes), height * width)
        for slot in range(height * width):
            sums[slot] = 0.0
        for term in program.loop(0, terms, plain=True):
            factors = [line(right, term)[part] for part in range(width)]
            for i in range(height):
                number = left.numbers[(row + i) * left.stride + term * left.step]
                for part, factor in enumerate(factors):
                    sums[i * width + part] = factor.fma(number, sums[i * width + part])
        for i in range(height):
            for part in range(width):
                line(out, row + i)[part] = sums[i * width + part] + line(addend, row + i)[part]

    first_row = rows.like(0)
    for height, widths in _BLOCKS:
        groups, first_column = (rows - first_row) // height, rows.like(0)
        with program.when(groups > 0):
            for width in widths:
                panels = (registers - first_column) // width
                for panel in program.loop(0, panels, plain=True):
                    for group in program.loop(0, groups, plain=True):
                        row, column = first_row + group * height, first_column + panel * width
                        block(row, column, height, width)
                first_column += panels * width
        first_row += groups * height
