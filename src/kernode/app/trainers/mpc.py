"""``trainer=mpc``: another trainer plans a few pieces at a time."""

from torch import Tensor

from kernode.app.sampled_loss import true_objective
from kernode.app.schema import CAP, POSITIVE, OwnKeys, key
from kernode.app.trainers import Recipe, Work, dimension, recipe
from kernode.app.trainers.gradient import VALIDATION
from kernode.app.verdicts import warn_if_worse
from kernode.training import FlowObjective, MPCTrainer, Objective
from kernode.training.mpc import Disturbance


class Keys(OwnKeys, section="trainer"):
    inner: str = key(among=("gradient", "surrogate"))
    horizon: str
    look_ahead: int = key(POSITIVE, most=CAP)
    disturbance: float


class MPC(Recipe):
    @property
    def inner(self) -> Recipe:
        return recipe(self.config, Keys.of(self.config).inner)

    def names(self) -> list[str]:
        return [self.name, *self.inner.names()]

    def reads(self) -> set[str]:
        return Keys.names() | (self.inner.reads() - VALIDATION)

    def pieces_at_once(self) -> int:
        return min(Keys.of(self.config).look_ahead, super().pieces_at_once())

    def complete(self, dim: int, rows: int) -> None:
        self.inner.complete(dim, rows)

    def start(self, guess: Tensor) -> Tensor | None:
        return self.inner.start(guess)

    def work(self, size: int) -> Work:
        plan = self.inner.work(size // super().pieces_at_once() * self.pieces_at_once())
        return plan._replace(calls=plan.calls * Keys.of(self.config).look_ahead)

    def build(self, objective: FlowObjective, validation: Objective | None) -> MPCTrainer:
        own, inner = Keys.of(self.config), self.inner.build(objective, None)
        return MPCTrainer(inner, own.horizon, own.look_ahead, self.disturbance(objective))

    def disturbance(self, objective: FlowObjective) -> Disturbance | None:
        """Return the push that a steady drift of speed ``trainer.disturbance`` gives in a piece."""
        space, speed = objective.space, Keys.of(self.config).disturbance
        if not speed:
            return None
        shift = speed * space.t_final / space.pieces
        push = objective.initial.new_full((dimension(objective),), shift)
        return lambda piece, state: objective.flow.shift(state, push)

    def report(
        self, objective: FlowObjective, start: Tensor | None, loss: float
    ) -> dict[str, float]:
        trainer = self.build(objective, None)
        if trainer.disturbance is None:
            return {}
        plan = trainer.inner.fit(objective, start=start, seed=self.config.seed).x
        blind = trainer.open_loop_loss(true_objective(objective), plan)
        warn_if_worse("loss", loss, "the open loop", blind, "Try trainer.horizon=shrinking.")
        return {"open_loop_loss": blind}


RECIPE = MPC
