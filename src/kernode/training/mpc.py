"""Model predictive control: plan a few pieces, apply the first, observe, and plan again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from kernode.errors import Remedy, check_choice
from kernode.limits import check_fits
from kernode.training.base import Job, Progress, Result, State, Trainer, derive_seed
from kernode.training.checks import MAX_COUNT, check_counts
from kernode.training.gradient import GradientTrainer
from kernode.training.objective import FlowObjective

HORIZONS = ("receding", "shrinking")
Disturbance = Callable[[int, Tensor], Tensor]


@dataclass(frozen=True)
class MPCTrainer(Trainer):
    """Chooses a ``FlowObjective``'s pieces one at a time, each from the state then observed.

    ``Result.loss`` is the loss of the state that was reached, disturbance included, and
    ``Result.details["states"]`` holds the states at the knots, ``(K + 1, *initial.shape)``.
    ``Progress.loss`` is the loss of the state observed after each piece.

    Args:
        inner: The trainer of each plan. It starts from what is left of the previous plan.
        horizon: ``receding`` plans ``look_ahead`` pieces and scores the state at their end;
            ``shrinking`` plans all that remain. No plan runs past ``t_final``.
        look_ahead: The pieces in a receding plan.
        disturbance: Maps a piece's index and the state predicted at its end to the state
            observed. The planner does not know it. To resume exactly, make it a pure function.

    Example:
        >>> from kernode.training import ControlSpace, ParticleFlow, Regression
        >>> x = torch.zeros(1, 1, dtype=torch.float64)
        >>> flow = ParticleFlow("identity", steps=3)
        >>> objective = FlowObjective(ControlSpace(1, pieces=3), flow, x, Regression(x + 1))
        >>> result = MPCTrainer(GradientTrainer(adam_steps=0)).fit(objective)
        >>> result.loss < 1e-12, result.control.b.shape
        (True, torch.Size([3, 1]))
    """

    inner: Trainer = field(default_factory=lambda: GradientTrainer(adam_steps=100, lbfgs_steps=100))
    horizon: str = "receding"
    look_ahead: int = 3
    disturbance: Disturbance | None = None

    def __post_init__(self) -> None:
        check_choice("horizon", self.horizon, HORIZONS)
        check_counts(self, 1, MAX_COUNT, "look_ahead")

    def _fit(self, job: Job) -> Result:
        objective = job.problem.in_pieces()
        pieces, size = objective.space.pieces, objective.space.piece_size
        check_fits(
            f"Keeping the state after each of {pieces:,} pieces",
            2 * (pieces + 1) * objective.initial.nbytes,
            [Remedy("lower {}", "pieces"), Remedy("use fewer samples or cells")],
            objective.initial.device,
        )
        reach = pieces if self.horizon == "shrinking" else self.look_ahead
        saved: State = job.state or {"plan": job.first_point(), "piece": 0, "evaluations": 0}
        plan, evaluations = saved["plan"].to(job.lower), saved["evaluations"]
        inner_state, step = saved.get("inner"), saved.get("step", 0)

        def relay(outer: State, progress: Progress) -> None:
            nonlocal step
            step += 1
            state = progress.state and {**outer, "step": step, "inner": progress.state}
            metrics = {} if progress.loss is None else {"planned_loss": progress.loss}
            # Plans to come are taken to be as long as those so far, each with its closing report.
            share = (progress.step + 1) / ((progress.total or progress.step) + 2)
            total = round(step * pieces / (outer["piece"] + share))
            job.report(Progress(step, outer["plan"], None, metrics, state, total))

        # States can be large, so a resumed run recomputes them from the applied pieces.
        states = [objective.initial]
        for piece in range(saved["piece"]):
            states.append(_apply(objective, plan, piece, states[-1], self.disturbance))
        for piece in range(saved["piece"], pieces):
            stop = min(piece + reach, pieces)
            span = slice(piece * size, stop * size)
            outer = {"plan": plan, "piece": piece, "evaluations": evaluations}
            best = self.inner.fit(
                objective.window(piece, stop, states[-1]),
                job.lower[span],
                job.upper[span],
                start=plan[span],
                seed=derive_seed(job.seed, piece),
                callback=partial(relay, outer),
                state=inner_state,
            )
            plan = torch.cat([plan[: span.start], best.x, plan[span.stop :]])
            evaluations, inner_state, step = evaluations + best.evaluations, None, step + 1
            states.append(_apply(objective, plan, piece, states[-1], self.disturbance))
            state = {"plan": plan, "piece": piece + 1, "evaluations": evaluations, "step": step}
            total = round(step * pieces / (piece + 1))
            job.report(Progress(step, plan, _loss(objective, states[-1]), {}, state, total))
        loss = _loss(objective, states[-1])
        return job.result(plan, loss, evaluations, states=torch.stack(states))

    def follow(self, objective: FlowObjective, x: Tensor) -> Tensor:
        """Follow the plan ``x`` ``(n,)`` blindly under the disturbance.

        Returns the states at the knots, ``(K + 1, *initial.shape)``.
        """
        states = [objective.initial]
        for piece in range(objective.space.pieces):
            states.append(_apply(objective, x, piece, states[-1], self.disturbance))
        return torch.stack(states)

    def open_loop_loss(self, objective: FlowObjective, x: Tensor) -> float:
        """Return the loss of the state that ``follow`` ends in."""
        return _loss(objective, self.follow(objective, x)[-1])


@torch.no_grad()
def _apply(
    objective: FlowObjective, plan: Tensor, piece: int, state: Tensor, push: Disturbance | None
) -> Tensor:
    values = plan.view(objective.space.pieces, -1)[piece : piece + 1]
    state = objective.window(piece, piece + 1, state).final(values)[0]
    return state if push is None else push(piece, state)


@torch.no_grad()
def _loss(objective: FlowObjective, state: Tensor) -> float:
    return float(objective.criterion(state[None]))
