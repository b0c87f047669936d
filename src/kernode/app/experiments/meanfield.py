"""The paper's surrogate on a density: from a normal law to the whole target."""

from typing import Any

from torch.distributions import Normal

from kernode.app.experiments import paper
from kernode.app.run import Run
from kernode.app.schema import Config

STUDY = paper.Study(Normal, lambda data: [data.mean, data.std], to_mean=False, errors=(3e-9, 2e-1))


def reads(config: Config) -> set[str]:
    return paper.reads(config) | {"data.mean", "data.std"}


def execute(run: Run) -> dict[str, Any]:
    return paper.execute(run, STUDY)
