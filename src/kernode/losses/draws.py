"""Random draws from a measure, which a recomputation either repeats or refuses."""

import torch
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from kernode.errors import UnsupportedError
from kernode.losses import arrays
from kernode.losses.measures import Atoms
from kernode.numerics import is_recording, transforms

# The states from which generators last drew, oldest first.
_STARTS: dict[int, None] = {}
_MOST_STARTS = 2**14


def draw(
    measure: Atoms, shape: tuple[int, ...], generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    """Return points ``(*shape, d)``, and ones ``shape`` whose gradient is that of log weight."""
    size, levels = (*shape[:-2], shape[-2] * shape[-1]), measure.shares.detach().cumsum(-1)
    if generator is None:
        uniform = _uniform(size, levels.dtype, levels.device, None)
    else:
        own = torch.compiler.disable(_own) if torch.compiler.is_dynamo_compiling() else _own
        uniform = own(size, levels.dtype, generator).to(levels.device)
    index = arrays.count_below(levels / levels[..., -1:], uniform, inclusive=True)
    points = arrays.pick(measure.points.mT, index[..., None, :]).mT
    chance = arrays.pick(measure.shares, index).reshape(shape)
    return points.reshape(*shape, measure.dim), chance / chance.detach()


def _uniform(
    size: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    try:
        if generator is None:
            return torch.rand(size, dtype=dtype, device=device)
        return torch.rand(size, generator=generator, dtype=dtype, device=device)
    except RuntimeError as error:
        if "randomness" not in str(error):
            raise
        raise UnsupportedError(
            "sampled_expected_loss draws random numbers. Pass randomness='different' or 'same' "
            "to vmap, or give the measures a batch axis."
        ) from None


def _own(size: tuple[int, ...], dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    """Draw from the caller's generator, which neither a checkpoint nor a recording rewinds."""
    if is_recording():
        raise UnsupportedError(
            "torch.export and torch.jit.trace cannot record a generator. Leave it out and call "
            "torch.manual_seed, or use expected_loss."
        )
    if transforms():
        return _uniform(size, dtype, generator.device, generator)
    start = _state(generator)
    if not ModuleTracker().is_bw:
        uniform = _uniform(size, dtype, generator.device, generator)
        for state in (start, _state(generator)):
            _STARTS.pop(state, None)
        _STARTS[start] = None
        if len(_STARTS) > _MOST_STARTS:
            del _STARTS[next(iter(_STARTS))]
        return uniform
    if start not in _STARTS:
        raise UnsupportedError(
            "torch.utils.checkpoint does not rewind a generator, so the gradient would belong to "
            "other draws. Leave the generator out, or seed it inside the checkpointed function."
        )
    return _uniform(size, dtype, generator.device, generator)


def _state(generator: torch.Generator) -> int:
    return hash(generator.get_state().numpy().tobytes())
