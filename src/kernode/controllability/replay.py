"""A second opinion on a plan, from SciPy's integrators."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kernode.controllability.modes import eagerly
from kernode.controllability.plan import Plan
from kernode.controllability.weights import TimeMatrix, as_array
from kernode.errors import DivergenceError

# An explicit method needs a step for every few time constants.
_MOST_TIME_CONSTANTS = 200


@eagerly
@torch.no_grad()
def replay(plan: Plan) -> Tensor:
    """Return where the plan's bias takes its samples ``(M, d)``, integrated by SciPy.

    Every bias combines the same few functions of time, so SciPy integrates those, and its work
    does not grow with ``M``. The result carries no gradient.

    Example:
        >>> from kernode import steer
        >>> replay(steer([[-1.0]], [[0.0], [1.0]], [[3.0]])).round(decimals=9).tolist()
        [[3.0], [3.0]]
    """
    parts = [plan.x0.detach().double(), plan.amplitudes.detach().double()]
    # Columns on the scale of the data let one absolute tolerance serve them all.
    unit = max(float(plan.x0.abs().max()), float(plan.reached.abs().max())) or 1.0
    scales = as_array(torch.cat([part.abs().amax(0) for part in parts])) / unit
    scales[scales == 0] = 1.0
    rows = np.eye(len(scales), plan.dim) * scales[:, None]
    for panel in range(len(plan.gain.coefficients)):
        rows = _advance(plan, panel, rows, scales[plan.dim :, None])
    free, forced = parts[0].new_tensor(rows / scales[:, None]).tensor_split([plan.dim])
    return torch.addmm(parts[1] @ forced, parts[0], free).to(plan.x0)


def _advance(plan: Plan, panel: int, rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Carry the free, then the forced responses ``(d + r, d)`` across one panel of the bias."""
    from scipy import sparse
    from scipy.integrate import solve_ivp

    start, end = plan.gain.edges[panel : panel + 2]
    length, series = end - start, as_array(plan.gain.coefficients[panel])
    margin = min(plan.breaks.slack, length / 4)
    low, high = math.nextafter(start + margin, end), math.nextafter(end - margin, start)

    # Time counts from the panel's start, or its rounding would blur the bias of a stiff system.
    def sample(matrix: TimeMatrix, elapsed: float) -> np.ndarray:
        return as_array(matrix(min(max(start + elapsed, low), high)))

    def velocity(elapsed: float, flat: np.ndarray) -> np.ndarray:
        angle = math.acos(min(2 * elapsed / length - 1, 1.0))
        push = (np.cos(angle * np.arange(len(series))) @ series).reshape(plan.gain.shape)
        if plan.inputs is not None:
            push = sample(plan.inputs, elapsed) @ push
        change = flat.reshape(rows.shape) @ sample(plan.rate, elapsed).T
        change[plan.dim :] += push.T * scales
        return change.ravel()

    def jacobian(elapsed: float, flat: np.ndarray) -> Any:
        return sparse.kron(sparse.identity(len(rows)), sample(plan.rate, elapsed), "csc")

    rate = max(np.abs(sample(plan.rate, s)).sum(-1).max() for s in (0, length / 2, length))
    # No step is short enough to get under the rounding of the matrices.
    tolerance = max(1e-13, *(m.noise for m in (plan.rate, plan.inputs) if m is not None))
    options: dict[str, Any] = {"method": "DOP853"}
    if rate * length > _MOST_TIME_CONSTANTS:
        options, tolerance = {"method": "Radau", "jac": jacobian}, max(tolerance, 1e-9)
    solution = solve_ivp(
        velocity,
        (0, length),
        rows.ravel(),
        t_eval=[length],
        rtol=tolerance,
        atol=tolerance,
        **options,
    )
    if not solution.success:
        raise DivergenceError(
            f"SciPy cannot follow the plan from t={start:g} to t={end:g} ({solution.message}). "
            "Pass the jumps of the weights as knots, or reduce the weights."
        )
    return solution.y[:, -1].reshape(rows.shape)
