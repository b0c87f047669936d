"""Choose a ``LossSurrogate``'s length scales: the likeliest, or shorter ones that interpolate."""

import math
import warnings

import torch
from torch import Tensor

from kernode.surrogate.kernels import squared_distances
from kernode.surrogate.likelihood import Evidence, FittedProcess

REMEDY = (
    "The data vary too sharply between close or repeated points for this kernel. Pass noise=None "
    "if they are noisy, or kernel='matern32' if they have kinks or steps."
)
_START_LENGTHS = (0.1, 0.3, 1.0, 3.0)
# A miss of this many tolerances is worth lengths that no longer bridge the points' wider gaps.
GROSS_MISS = 100


def most_likely(evidence: Evidence, points: Tensor) -> FittedProcess:
    """Search from the best of a ladder of lengths, which reaches down to the points' spacing."""
    spacing = _gaps(points)[0]
    finer = [0.1 / 3**rung for rung in range(1, 30) if 0.1 / 3**rung > spacing]
    guesses = [evidence.guess(length, error=1e-4) for length in (*_START_LENGTHS, *finer)]
    guesses.sort(key=evidence.cost)
    searches = len(_START_LENGTHS) if evidence.rows <= 300 else 1
    found = [evidence.maximise(guess, steps=60, shortest=spacing) for guess in guesses[:searches]]
    return evidence.condition(min(found, key=lambda result: result[0])[1])


def interpolating(evidence: Evidence, points: Tensor, allowed: Tensor) -> FittedProcess:
    """Shorten the likeliest lengths until no miss exceeds ``allowed``, if that can be done.

    With long lengths and a vast amplitude the nugget acts as noise, which the likelihood may
    prefer. The longest lengths that interpolate can swing wildly between the points, so the
    shortening goes on while the leave-one-out error falls.
    """
    likeliest = most_likely(evidence, points)
    worst = evidence.misses(likeliest).abs()
    if (worst <= allowed).all():
        return likeliest
    wide, narrow = _gaps(points / likeliest.posterior.lengths)
    floor = (min(wide, narrow) if (worst > GROSS_MISS * allowed).any() else wide) / 4
    best, least_error, at = likeliest, math.inf, likeliest.hyperparameters
    rungs = min(math.ceil(-2 * math.log2(floor)), 60)
    for rung in range(1, rungs + 1):
        process = evidence.condition(
            at._replace(lengths=at.lengths + math.log(floor) * rung / rungs)
        )
        if (evidence.misses(process).abs() <= allowed).all():
            error = evidence.loo_error(process, len(points))
            if error > 0.9 * least_error:
                break
            best, least_error = process, error
    spiky = wide > 4.001 * (best.posterior.lengths / likeliest.posterior.lengths).max()
    if spiky and evidence.loo_error(best, len(points)) > 10 * evidence.loo_error(
        likeliest, len(points)
    ):
        warnings.warn(
            "With noise=0 the fit passes through its data only with length scales far below the "
            f"gaps between the points, where it falls back to the mean. {REMEDY}",
            stacklevel=5,
        )
    return best


def _gaps(points: Tensor) -> tuple[float, float]:
    """Return the spacing where the points are sparse, and in their tightest cluster.

    A cluster has three points or more: a lone pair that disagrees is noise, not a feature.
    """
    if len(points) < 3:
        return 1.0, 1.0
    squares = squared_distances(points, points)
    nearest = squares.where(squares > 0, torch.inf).topk(2, largest=False).values
    nearest = nearest.sqrt().nan_to_num(posinf=1.0)
    return float(nearest[:, 0].quantile(0.95)), float(nearest[:, 1].min())
