"""``trainer=gradient``: Adam, then L-BFGS."""

import torch

from kernode.app import defaults, sizes
from kernode.app.schema import CAP, FRACTION, NOT_NEGATIVE, POSITIVE, OwnKeys, chosen, key, keys
from kernode.app.trainers import Recipe, Work, recipe
from kernode.app.validation import keys_in_use
from kernode.data import split_rows
from kernode.errors import InputError, check_count
from kernode.training import Classification, FlowObjective, GradientTrainer, Objective
from kernode.training.base import derive_seed
from kernode.training.checks import MAX_ADAM_STEPS

VALIDATION = keys("trainer", "validation_fraction patience")
# Above this many rows, Adam takes mini-batches and L-BFGS, which cannot, is left out.
_FULL_BATCH_ROWS = 5000
FEWEST_ROWS_TO_VALIDATE = 50
_LBFGS_VECTORS = 100


class Keys(OwnKeys, section="trainer"):
    adam_steps: int | None = key(NOT_NEGATIVE, most=CAP)
    lbfgs_steps: int | None = key(NOT_NEGATIVE, most=CAP)
    learning_rate: float | None = key(POSITIVE)
    energy_weight: float | None = key(NOT_NEGATIVE)
    validation_fraction: float | None = key(FRACTION)
    patience: int = key(POSITIVE, most=CAP)


class Gradient(Recipe):
    def reads(self) -> set[str]:
        return Keys.names() | {"trainer.batch_size"}

    def complete(self, dim: int, rows: int) -> None:
        config, on_grid = self.config, self.config.model.name == "meanfield"
        if not on_grid and rows > _FULL_BATCH_ROWS:
            steps = 2000 if recipe(config) == self else 300  # Fewer for each of MPC's plans.
            defaults.fill(config, {"trainer.batch_size": 512, "trainer.adam_steps": steps})
            defaults.fill(config, {"trainer.lbfgs_steps": 0})
        if on_grid and dim > 1:
            # Coarse cells blur a steep field, and training would come to rely on the blur.
            defaults.fill(config, {"trainer.learning_rate": 0.05, "trainer.energy_weight": 3e-4})
        if on_grid or rows < FEWEST_ROWS_TO_VALIDATE:
            defaults.fill(config, {"trainer.validation_fraction": 0.0})

    def work(self, size: int) -> Work:
        own = Keys.of(self.config)
        adam, lbfgs = chosen(own.adam_steps), chosen(own.lbfgs_steps)
        if not self._held_fraction() or own.patience > MAX_ADAM_STEPS:
            check_count("trainer.adam_steps", adam, 0, MAX_ADAM_STEPS)
        if lbfgs:
            causes = "model.pieces", "model.extra_dims"
            sizes.check_numbers(self.config, "L-BFGS", _LBFGS_VECTORS * size, *causes)
        return Work(adam + lbfgs, True, None if lbfgs else self.config.trainer.batch_size)

    def build(self, objective: FlowObjective, validation: Objective | None) -> GradientTrainer:
        own = Keys.of(self.config)
        return GradientTrainer(
            chosen(own.adam_steps),
            chosen(own.lbfgs_steps),
            chosen(own.learning_rate),
            self.config.trainer.batch_size,
            chosen(own.energy_weight),
            validation,
            own.patience,
        )

    def hold_out(self, objective: FlowObjective) -> tuple[FlowObjective, Objective | None]:
        if not (fraction := self._held_fraction()):
            return objective, None
        objective.subset(torch.arange(1))  # Refuses a density, before its cells are split as rows.
        criterion, seed = objective.criterion, derive_seed(self.config.seed, 2)
        classes = criterion.labels.cpu() if isinstance(criterion, Classification) else None
        kept, held = split_rows(len(objective.initial), fraction, seed, classes)
        if not len(held):
            raise InputError(
                f"trainer.validation_fraction={fraction} holds out no row. Raise it, or set it "
                "to 0."
            )
        training = objective.subset(kept)
        return training, training.scored_on(objective.subset(held))

    def _held_fraction(self) -> float | None:
        validates = keys_in_use(self.config) >= VALIDATION
        return Keys.of(self.config).validation_fraction if validates else None


RECIPE = Gradient
