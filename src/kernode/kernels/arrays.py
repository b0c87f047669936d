"""The NumPy arrays that every kernel reads and writes."""

import numpy as np
from torch import Tensor

from kernode.kernels.cost import REGISTER_BYTES


def flat(tensor: Tensor, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return the numbers in a row, expanded to ``shape``; a contiguous tensor shares them."""
    if shape is not None and tensor.shape != shape:
        tensor = tensor.expand(shape)
    return tensor.contiguous().numpy(force=True).reshape(-1)


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Return uninitialised memory in which no vector straddles two cache lines."""
    spare = np.empty(size + REGISTER_BYTES, dtype)
    skip = -spare.ctypes.data % REGISTER_BYTES // spare.itemsize
    return spare[skip : skip + size]
