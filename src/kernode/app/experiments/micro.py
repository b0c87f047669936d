"""The paper's surrogate on particles: from a uniform law to the mean of the target."""

from typing import Any

from torch.distributions import Uniform

from kernode.app.experiments import paper
from kernode.app.run import Run
from kernode.app.schema import Config

STUDY = paper.Study(Uniform, lambda data: data.interval, to_mean=True, errors=(4e-9, 5e-2))


def reads(config: Config) -> set[str]:
    return paper.reads(config) | {"data.interval"}


def execute(run: Run) -> dict[str, Any]:
    return paper.execute(run, STUDY)
