"""``trainer=matching``: regression on coupled paths, then any refinement through the solver."""

from typing import Any

from kernode.app import defaults
from kernode.app.schema import NOT_NEGATIVE, POSITIVE, OwnKeys, chosen, key
from kernode.app.trainers import Recipe, Work
from kernode.errors import InputError
from kernode.populations import MatchingTrainer, PopulationObjective
from kernode.populations.matching import default_decay, default_steps
from kernode.training import Objective
from kernode.training.checks import MAX_STEPS


class Keys(OwnKeys, section="trainer"):
    matching_steps: int | None = key(NOT_NEGATIVE, most=MAX_STEPS)
    refine_steps: int = key(NOT_NEGATIVE, most=MAX_STEPS)
    kinetic_weight: float = key(NOT_NEGATIVE)
    weight_decay: float | None = key(NOT_NEGATIVE)
    learning_rate: float | None = key(POSITIVE)


class Matching(Recipe):
    def reads(self) -> set[str]:
        idle = set() if Keys.of(self.config).refine_steps else {"trainer.kinetic_weight"}
        return (Keys.names() | {"trainer.batch_size"}) - idle

    def work(self, size: int) -> Work:
        own = Keys.of(self.config)
        return Work(own.refine_steps, own.refine_steps > 0, self.config.trainer.batch_size)

    def build(self, objective: Any, validation: Objective | None) -> MatchingTrainer:
        if not isinstance(objective, PopulationObjective):
            raise InputError(
                "trainer=matching learns from unpaired populations, in experiment=transport and "
                "experiment=snapshots. Use trainer=gradient here."
            )
        defaults.fill(self.config, {"trainer.matching_steps": default_steps(objective)})
        defaults.fill(self.config, {"trainer.weight_decay": default_decay(objective)})
        own = Keys.of(self.config)
        return MatchingTrainer(
            own.matching_steps,
            own.refine_steps,
            chosen(own.learning_rate),
            chosen(self.config.trainer.batch_size),
            own.kinetic_weight,
            own.weight_decay,
        )


RECIPE = Matching
