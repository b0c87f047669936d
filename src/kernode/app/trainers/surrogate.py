"""``trainer=surrogate``: a Gaussian process in a trust region."""

import torch
from torch import Tensor

from kernode.app import defaults, sizes
from kernode.app.schema import POSITIVE, OwnKeys, chosen, key, keys
from kernode.app.trainers import Recipe, Work, recipe
from kernode.training import FlowObjective, Objective, SurrogateTrainer


class Keys(OwnKeys, section="trainer"):
    budget: int | None = key(POSITIVE, most=10**6)
    kernel: str | None
    use_gradients: bool
    outputs: bool | None
    target_loss: float | None
    stop_on_convergence: bool | None


class Surrogate(Recipe):
    def reads(self) -> set[str]:
        return Keys.names() | keys("trainer", "batch_size noise")

    def complete(self, dim: int, rows: int) -> None:
        defaults.fill_plain(self.config, "model.pieces", "trainer.budget")
        searched = dim * (dim + 1) * recipe(self.config).pieces_at_once()
        defaults.fill(self.config, {"trainer.budget": min(40 + 10 * searched, 200)})

    def start(self, guess: Tensor) -> Tensor:
        return torch.zeros_like(guess)

    def work(self, size: int) -> Work:
        own = Keys.of(self.config)
        budget, causes = chosen(own.budget), ("trainer.budget", "model.pieces", "model.extra_dims")
        sizes.check_numbers(self.config, "The search", 4 * budget * size, *causes)
        return Work(budget, own.use_gradients)

    def build(self, objective: FlowObjective, validation: Objective | None) -> SurrogateTrainer:
        own, shared = Keys.of(self.config), self.config.trainer
        return SurrogateTrainer(
            chosen(own.budget),
            shared.batch_size,
            own.kernel,
            shared.noise,
            own.use_gradients,
            own.outputs,
            own.target_loss,
            bool(own.stop_on_convergence),
        )


RECIPE = Surrogate
