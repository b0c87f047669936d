"""A system's field in scaled units, with its derivatives: equations, a network, or their sum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from kernode.dynamics import MLPField
from kernode.systems.equations import Equations
from kernode.training.bound_field import twin

#: Maps weights ``(S, N, d, d)`` to ``Σₛ weights[s] ∂f[s]/∂θ``, ``(N, d, n)``.
Pull = Callable[[Tensor], Tensor]
# Central differences are most exact near the cube root of the rounding error.
_NUDGE = 1e-5


class Units(NamedTuple):
    """What is 0 and what is 1 for each state and input, and the length of one unit of time.

    ``floor`` and ``ceiling`` ``(p,)`` are where each output's sensor saturates, or infinite.
    """

    state_mean: Tensor
    state_scale: Tensor
    input_mean: Tensor
    input_scale: Tensor
    floor: Tensor
    ceiling: Tensor
    time: float

    def measured(self, states: Tensor) -> Tensor:
        """Return what the sensors show of ``states`` ``(..., d)``, both in the data's units."""
        outputs = states[..., : len(self.floor)]
        return outputs.clamp(self.floor, self.ceiling).where(outputs.isfinite(), outputs)

    def scaled_outputs(self, outputs: Tensor) -> Tensor:
        """Scale ``outputs`` ``(..., p)``."""
        count = len(self.floor)
        return (outputs - self.state_mean[:count]) / self.state_scale[:count]

    def beyond(self, states: Tensor, outputs: Tensor) -> Tensor:
        """Return where scaled ``outputs`` are saturated and ``states`` lie past the limit."""
        floor, ceiling = self.scaled_outputs(self.floor), self.scaled_outputs(self.ceiling)
        states = states[..., : len(floor)]
        return (states.minimum(outputs) >= ceiling) | (states.maximum(outputs) <= floor)


@dataclass(frozen=True)
class Law:
    """Maps the data's times ``(N,)``, states ``(N, d)`` and inputs ``(N, k)`` to rates.

    Its parameters are one vector: those of the equations, then those of the network.
    """

    units: Units
    equations: Equations | None = None
    network: MLPField | None = None

    @property
    def dim(self) -> int:
        return len(self.units.state_mean)

    @property
    def named_count(self) -> int:
        """How many of the parameters belong to the equations."""
        return len(self.equations.values) if self.equations else 0

    @cached_property
    def _weights(self) -> list[Tensor]:
        return list(self.network.parameters()) if self.network else []

    def parameters(self) -> Tensor:
        named = self.equations.values if self.equations else self.units.state_mean[:0]
        return torch.cat([named, *(weight.detach().flatten() for weight in self._weights)])

    def at(self, theta: Tensor) -> Self:
        """Return the law under other parameters, differentiable in them."""
        named, weights = theta[: self.named_count], theta[self.named_count :]
        network = self.network and with_weights(self.network, weights)
        return replace(self, equations=self.equations and self.equations.at(named), network=network)

    def __call__(self, t: Tensor, z: Tensor, v: Tensor) -> Tensor:
        if self.network is None:
            return self._known(t, z, v)
        rate = self.network(0.0, z, v if v.shape[-1] else None)
        return rate if self.equations is None else rate + self._known(t, z, v)

    def linearised(self, t: Tensor, z: Tensor, v: Tensor) -> tuple[Tensor, Pull]:
        """Return ``∂f/∂(z, v)`` ``(S, N, d, d + k)`` and a ``Pull``, at ``S`` batches of points."""
        point = torch.cat([z, v], -1)
        parts = [self._by_differences(t, point)] if self.equations else []
        parts += [_by_layers(self.network, point)] if self.network else []
        if len(parts) == 1:
            return parts[0]
        (first, pull), (second, other) = parts
        return first + second, lambda weights: torch.cat([pull(weights), other(weights)], -1)

    def _known(self, t: Tensor, z: Tensor, v: Tensor, equations: Equations | None = None) -> Tensor:
        units, equations = self.units, equations or self.equations
        assert equations is not None
        x = torch.addcmul(units.state_mean, z, units.state_scale)
        u = torch.addcmul(units.input_mean, v, units.input_scale)
        return equations(t, x, u) * (units.time / units.state_scale)

    def _by_differences(self, t: Tensor, point: Tensor) -> tuple[Tensor, Pull]:
        """Differences also serve code that autograd cannot follow, such as SciPy's."""
        equations, shape, t, point = self.equations, point.shape, t.flatten(), point.flatten(0, 1)
        assert equations is not None

        def rate(point: Tensor, values: Tensor | None = None) -> Tensor:
            varied = None if values is None else equations.at(values)
            return self._known(t, point[:, : self.dim], point[:, self.dim :], varied)

        def slopes(moved: Callable[[Tensor], Tensor], nudges: Tensor) -> Tensor:
            found = [centre.new_zeros(*centre.shape, 0)]
            for nudge, size in zip(nudges.diag(), nudges, strict=True):
                # At the edge of a root's domain, one side has to do.
                sides = torch.stack([moved(nudge) - centre, centre - moved(-nudge)])
                found.append(sides.nanmean(0).nan_to_num(0, 0, 0)[..., None] / size)
            return torch.cat(found, -1).unflatten(0, shape[:2])

        def pull(weights: Tensor) -> Tensor:
            nudges = _NUDGE * equations.values.abs().clamp_min(1e-2)
            by_parameter = slopes(lambda nudge: rate(point, equations.values + nudge), nudges)
            return (weights @ by_parameter).sum(0)

        centre = rate(point)
        return slopes(lambda nudge: rate(point + nudge), point.new_full(shape[2:], _NUDGE)), pull


def with_weights(network: MLPField, weights: Tensor, own: bool = False) -> MLPField:
    """Return a twin of ``network`` under ``weights`` ``(n,)``; with ``own``, as its parameters."""
    old = list(network.parameters())
    new = [
        v.view(w.shape) for v, w in zip(weights.split([w.numel() for w in old]), old, strict=True)
    ]
    new = [nn.Parameter(v.clone()) for v in new] if own else new
    return cast(MLPField, twin(network, dict(zip(map(id, old), new, strict=True))))


def _by_layers(network: MLPField, point: Tensor) -> tuple[Tensor, Pull]:
    """Back-propagate all ``d`` rates at once, and keep each point's derivatives apart."""
    layers = cast(list[nn.Linear], list(network.layers))
    reads, gains = [point], []
    for layer in layers[:-1]:
        with torch.enable_grad():
            total = layer(reads[-1]).detach().requires_grad_()
            units = network.activation(total)
            gains += torch.autograd.grad(units.sum(), total)
        reads.append(units.detach())

    def by_layer(weights: Tensor) -> list[Tensor]:
        found = [weights]
        for layer, gain in zip(layers[:0:-1], gains[::-1], strict=True):
            found.insert(0, (found[0] @ layer.weight) * gain[..., None, :])
        return found

    def outer(weights: Tensor, read: Tensor) -> Tensor:
        return (weights.flatten(2).permute(1, 2, 0) @ read.transpose(0, 1)).view(*shape, -1)

    def pull(weights: Tensor) -> Tensor:
        parts = []
        for delta, read in zip(by_layer(weights), reads, strict=True):
            parts += [outer(delta, read), delta.sum(0)]
        return torch.cat(parts + ([outer(weights, point)] if network.skip else []), -1)

    shape = point.shape[1], network.dim
    identity = torch.eye(network.dim, dtype=point.dtype, device=point.device)
    slope = by_layer(identity)[0] @ layers[0].weight
    slope = slope + network.skip.weight if network.skip else slope
    return slope.expand(len(point), *shape, -1), pull
