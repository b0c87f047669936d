"""Seeded splits into training and test rows."""

import torch
from torch import Tensor

from kernode.errors import DataError


def split_rows(
    count: int, test_fraction: float, seed: int, classes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return the sorted int64 indices of the training rows and of the test rows, on the CPU.

    The test set has ``count × test_fraction`` rows, rounded, and at least one unless the fraction
    is 0. With ``classes`` ``(count,)``, each class gets its share of them. Every class keeps a
    training row, even if the test set is then smaller.

    Example:
        >>> classes = torch.tensor([0, 0, 0, 0, 1, 1, 1, 1])
        >>> train, test = split_rows(8, 0.25, seed=0, classes=classes)
        >>> len(train), classes[test].tolist()
        (6, [0, 1])
    """
    if count < 1:
        raise DataError(f"There are {count} rows to split. At least one is needed.")
    if not 0 <= test_fraction < 1:
        raise DataError(f"test_fraction must be at least 0 and below 1, not {test_fraction}.")
    classes = torch.zeros(count) if classes is None else torch.as_tensor(classes).cpu()
    if classes.shape != (count,):
        raise DataError(f"classes must have shape ({count},), not {tuple(classes.shape)}.")

    generator = torch.Generator().manual_seed(seed % 2**64)
    order = torch.randperm(count, generator=generator, device="cpu")
    _, groups, sizes = classes[order].unique(return_inverse=True, return_counts=True)
    order = order[groups.argsort(stable=True)]
    size = sizes.repeat_interleave(sizes)
    rank = torch.arange(count, device="cpu") - (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    # Hand out test rows by how far each overshoots its class's share (largest remainders), with
    # ties broken at random so that the order of the classes plays no part.
    overshoot = rank - size.double() * test_fraction
    spare = torch.randperm(count, generator=generator, device="cpu")
    spare = spare[(rank < size - 1)[spare]]
    wanted = max(1, round(count * test_fraction)) if test_fraction else 0
    is_test = torch.zeros(count, dtype=torch.bool, device="cpu")
    is_test[order[spare[overshoot[spare].argsort(stable=True)[:wanted]]]] = True
    return (~is_test).nonzero().flatten(), is_test.nonzero().flatten()
