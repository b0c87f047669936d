import math

import pytest
import torch

from kernode.app.verdicts import warn_on_bounds
from kernode.training import ControlSpace


@pytest.mark.parametrize(
    ("w_bounds", "w", "warned"),
    [
        ((-1, 1), 1.0, True),
        ((0, math.inf), 0.0, True),
        ((-1, 1), 0.99, False),
        ((0, 0), 0.0, False),
        ((-math.inf, math.inf), 1e9, False),
    ],
)
def test_only_a_free_parameter_on_its_bound_is_reported(caplog, w_bounds, w, warned):
    warn_on_bounds(ControlSpace(1, w_bounds=w_bounds), torch.tensor([w, 0.0], dtype=torch.float64))
    assert ("model.w_bounds" in caplog.text) == warned
    assert "model.b_bounds" not in caplog.text


def test_a_poor_run_says_so(kernode):
    run = kernode("experiment=regress", "data=wave", "trainer=paper", "figures=false")
    assert run.results["test_rmse"] > run.results["least_squares_test_rmse"]
    assert "worse than the baseline: least squares" in run.log
    assert "ended on a bound" in run.log
    assert "the grid's best point" in kernode("figures=false", "trainer.iterations=1").log


def test_a_good_run_has_no_warning(kernode):
    brief = ("figures=false", "trainer.adam_steps=30", "trainer.lbfgs_steps=30")
    assert "Warning" not in kernode("experiment=regress", "data=wave", *brief).log
