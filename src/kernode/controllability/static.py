"""The static control: a bias that is constant in time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from kernode.controllability.modes import eagerly
from kernode.controllability.pairs import lengths, verify
from kernode.controllability.plan import Plan
from kernode.controllability.propagator import Propagator
from kernode.controllability.weights import Matrix
from kernode.errors import Remedy, UnreachableError
from kernode.losses.scaling import norm


@eagerly
def static_control(
    w: Matrix,
    x0: Tensor,
    y: Tensor,
    t_final: float = 1.0,
    *,
    t_start: float = 0.0,
    knots: Tensor | Sequence[float] = (),
    rtol: float | None = None,
) -> Plan:
    """Return, for each pair, the constant ``b`` under which ``x' = w(t) x + b`` takes x0 to y.

    It solves ``(∫ R(T, t) dt) b = y − R(T, t0) x0``, where ``R`` is the resolvent of ``w``. If
    several biases do so, it returns the smallest. The arguments are those of ``steer``.

    Raises:
        UnreachableError: No constant bias arrives, or rounding could make it miss.

    Example:
        >>> plan = static_control(torch.zeros(1, 1), torch.ones(1, 1), torch.zeros(1, 1), 2.0)
        >>> plan.bias(0.0)
        tensor([[-0.5000]])
    """
    flow = Propagator(w, None, t_start, t_final, knots)
    pairs = flow.pairs(x0, y, rtol)
    response = flow.respond(flow.identity.expand(*flow.root_weights.shape[:2], -1, -1))
    # The integral is solved for as a whole: its two factors in the scalar formula can overflow.
    free, integral = response.final.tensor_split(2, -1)
    gap = torch.addmm(pairs.y, pairs.x0, free.mT, alpha=-1)
    left, values, right = torch.linalg.svd(integral.detach())
    kept = values > 4 * right.abs() @ response.error[flow.dim :]
    if kept.all():
        bias = torch.linalg.solve(integral.mT, gap, left=False)
    else:
        missed = lengths(gap @ left[:, ~kept])
        if (missed > pairs.rtol * pairs.size).any():
            distance = float(norm(missed))
            raise UnreachableError(
                f"No static control exists, to rounding: ∫ R(T, t) dt has rank {int(kept.sum())} "
                f"of {flow.dim}, as after a full turn of a rotation or with rates far apart, and "
                f"the targets lie {distance:.6g} from what a constant bias reaches.",
                distance,
                remedies=[
                    Remedy("use steer, whose bias varies in time"),
                    Remedy("change {}", "t_final"),
                ],
            )
        left, right = left[:, kept], right[kept]
        bias = torch.linalg.solve(right @ integral.mT @ left, gap @ left, left=False) @ right
    return flow.plan(
        pairs,
        response,
        shared=False,
        amplitudes=bias,
        reached=verify(pairs, response, bias, pairs.y),
        energy=bias.square().sum(-1) * (flow.t_final - flow.t_start),
        distance=gap.new_zeros(()),
    )
