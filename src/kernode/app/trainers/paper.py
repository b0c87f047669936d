"""``trainer=paper``: one kernel fit, then descent on it."""

from torch import Tensor

from kernode.app import sizes
from kernode.app.schema import NOT_NEGATIVE, POSITIVE, OwnKeys, key, keys
from kernode.app.trainers import Recipe, Work
from kernode.training import FlowObjective, Objective, PaperTrainer


class Keys(OwnKeys, section="trainer"):
    observations: int = key(POSITIVE, most=2000)
    gamma: float | None = key(POSITIVE)
    step_size: float | None = key(POSITIVE)
    iterations: int = key(NOT_NEGATIVE, most=10**7)


class Paper(Recipe):
    def reads(self) -> set[str]:
        return Keys.names() | keys("trainer", "grid_points noise")

    def start(self, guess: Tensor) -> None:
        return None  # It descends from its best observation.

    def work(self, size: int) -> Work:
        config, own = self.config, Keys.of(self.config)
        # Each iteration leaves its point and its curves.
        path = own.iterations * (2 * size + 100)
        sizes.check_numbers(config, "The descent", path, "trainer.iterations", "model.pieces")
        if own.step_size is None:
            causes = "model.pieces", "model.extra_dims"
            sizes.check_numbers(config, "The surrogate's curvature", 2 * size**2, *causes)
        return Work(calls=2, gradients=False)

    def build(self, objective: FlowObjective, validation: Objective | None) -> PaperTrainer:
        own, shared = Keys.of(self.config), self.config.trainer
        return PaperTrainer(
            own.observations,
            shared.grid_points,
            own.gamma,
            shared.noise or 0.0,
            own.step_size,
            own.iterations,
        )


RECIPE = Paper
