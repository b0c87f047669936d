"""kernode's search and its peers, each minimising an objective over the unit cube."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

import kernode as kn
from kernode.training import GradientTrainer, Objective
from kernode.training.problem import sum_of_squares


class Contender(NamedTuple):
    """``search(objective, dim, seed, budget)``; ``most`` caps the budget of a slow one.

    With ``residuals`` the objective returns those, and the loss is the sum of their squares.
    """

    name: str
    search: Callable[[Objective, int, int, int], object]
    needs: str | None = None
    most: int = 10**6
    residuals: bool = False


def _cube(dim: int) -> tuple[Tensor, Tensor]:
    return torch.zeros(dim, dtype=torch.float64), torch.ones(dim, dtype=torch.float64)


def _start(dim: int, seed: int) -> np.ndarray:
    """kernode begins at the centre, so the local peers begin near it."""
    return np.random.default_rng(seed).uniform(0.4, 0.6, dim)


def _pointwise(objective: Objective) -> Callable[[np.ndarray], float]:
    return lambda x: float(objective(torch.tensor(x)[None]))


def _kernode(objective: Objective, dim: int, seed: int, budget: int, gradients: bool) -> None:
    kn.minimize(objective, *_cube(dim), budget, seed, use_gradients=gradients)


def _on_outputs(objective: Objective, dim: int, seed: int, budget: int) -> None:
    kn.minimize(objective, *_cube(dim), budget, seed, outer=sum_of_squares)


def _dfols(objective: Objective, dim: int, seed: int, budget: int) -> None:
    import dfols

    def residuals(x: np.ndarray) -> np.ndarray:
        return objective(torch.tensor(x)[None])[0].numpy()

    bounds = np.zeros(dim), np.ones(dim)
    dfols.solve(residuals, _start(dim, seed), bounds=bounds, maxfun=budget, do_logging=False)


def _lbfgs(objective: Objective, dim: int, seed: int, budget: int) -> None:
    trainer = GradientTrainer(adam_steps=0, lbfgs_steps=budget)
    trainer.fit(objective, *_cube(dim), start=_start(dim, seed))


def _bobyqa(objective: Objective, dim: int, seed: int, budget: int) -> None:
    import pybobyqa

    bounds = np.zeros(dim), np.ones(dim)
    pybobyqa.solve(_pointwise(objective), _start(dim, seed), bounds=bounds, maxfun=budget)


def _cobyqa(objective: Objective, dim: int, seed: int, budget: int) -> None:
    options = {"maxfev": budget, "initial_tr_radius": 0.1, "final_tr_radius": 1e-9}
    bounds = Bounds(np.zeros(dim), np.ones(dim))
    minimize(
        _pointwise(objective), _start(dim, seed), method="COBYQA", bounds=bounds, options=options
    )


def botorch_process(points: Tensor, values: Tensor) -> Callable:
    """Fit BoTorch's default GP to points in the unit cube."""
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(points, values[:, None])
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _botorch(objective: Objective, dim: int, seed: int, budget: int) -> None:
    from botorch.acquisition import LogExpectedImprovement
    from botorch.optim import optimize_acqf

    torch.manual_seed(seed)
    points = torch.quasirandom.SobolEngine(dim, True, seed).draw(dim + 3, dtype=torch.float64)
    gains = -objective(points)
    while len(gains) < budget:
        worth = LogExpectedImprovement(botorch_process(points, gains), gains.max())
        with warnings.catch_warnings(action="ignore"):
            point, _ = optimize_acqf(worth, torch.stack(_cube(dim)), 1, 8, raw_samples=256)
        points, gains = torch.cat([points, point]), torch.cat([gains, -objective(point)])


CONTENDERS = (
    Contender("`minimize`, with `outer`", _on_outputs, residuals=True),
    Contender("DFO-LS", _dfols, "dfols", residuals=True),
    Contender("`minimize`", partial(_kernode, gradients=False)),
    Contender("Py-BOBYQA", _bobyqa, "pybobyqa"),
    Contender("COBYQA", _cobyqa),
    Contender("BoTorch LogEI", _botorch, "botorch", most=60),
    Contender("`minimize`, with gradients", partial(_kernode, gradients=True)),
    Contender("L-BFGS, with gradients", _lbfgs),
)
