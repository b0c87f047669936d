import re
from dataclasses import fields, is_dataclass

import pytest

from kernode import limits
from kernode.app import catalogue
from kernode.app.run import Run
from kernode.app.schema import Config, OwnKeys
from kernode.errors import DivergenceError


def test_every_whole_number_has_a_limit():
    for group in ("experiment", "trainer"):
        for name in catalogue.choices(group):
            catalogue.module(group, name)
    sections = [Config, *filter(is_dataclass, vars(Config()).values()), *OwnKeys.__subclasses__()]
    counts = [f for section in sections for f in fields(section) if f.type in (int, int | None)]
    assert [f.name for f in counts if not f.metadata.get("most")] == ["seed"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model.pieces=100000000", "model.pieces is 100,000,000, and the limit"),
        ("model.steps=1000000000", "model.steps is 1,000,000,000, and the limit"),
        ("model.t_final=1e300", "model.steps is .*, and the limit"),
        ("trainer=surrogate trainer.budget=1000000000", "trainer.budget is .*, and the limit"),
        ("trainer=gradient trainer.adam_steps=1000000000", "adam_steps is .*, and the limit"),
        ("trainer.grid_points=100000", "GiB. Lower trainer.grid_points"),
        ("model.pieces=1000000", "GiB. Lower .*model.pieces"),
        ("loss=sampled loss.samples=1000000 loss.repeats=10000", "GiB. Lower loss.samples"),
        ("experiment=classify data=moons model=meanfield model.cells=20000", "Lower model.cells"),
        ("experiment=classify data=moons model.extra_dims=10000", "Lower .*model.extra_dims"),
        (
            "experiment=regress data=wave model=neural_ode model.steps=5000000 model.backend=torch",
            "One gradient",
        ),
        ("experiment=transport data.samples=100000000", "GiB. Lower data.samples"),
        ("experiment=transport model.steps=10000000", "Drawing the paths"),
        ("experiment=transport model=meanfield model.cells=1000000", "model.cells=.* too fine"),
        ("experiment=meanfield model.cells=5000000", "model.cells=.* too fine"),
    ],
)
def test_too_much_is_refused_before_training(refused, monkeypatch, overrides, message):
    monkeypatch.setattr(limits, "_host_bytes", lambda: 6 * 2**30)
    monkeypatch.setattr(Run, "train", lambda *arguments: pytest.fail("Training began."))
    assert re.search(message, refused(*overrides.split()))


def test_a_huge_cap_costs_nothing(kernode):
    caps = (f"trainer.{name}=1000000000" for name in ("lbfgs_steps", "batch_size"))
    run = kernode("figures=false", "trainer=gradient", "model.steps=10", *caps)
    assert run.results["evaluations"] < 1000


@pytest.mark.parametrize(("cells", "blamed"), [(100, False), (5000, True)])
def test_only_a_fine_grid_is_blamed_for_a_divergence(refused, monkeypatch, cells, blamed):
    def diverge(*arguments):
        raise DivergenceError("Lower the learning rate.")

    monkeypatch.setattr(Run, "train", diverge)
    message = refused("experiment=transport", "model=meanfield", f"model.cells={cells}")
    assert ("model.cells" in message, "learning rate" in message) == (blamed, not blamed)
