"""Half precision and autocast, against the same rounded inputs in float64."""

from functools import partial

import pytest
import torch

import kernode as kn
from kernode.training import (
    Classification,
    GradientTrainer,
    Predictor,
    Regression,
)
from kernode.training.readout import logistic

ROWS = 3000
GRID = kn.Grid([300.0], [301.0], [ROWS])


def case(name, dtype):
    """Return a criterion in any dtype, and final states far enough out to overflow squares."""
    noise = torch.randn(2, ROWS, 2, generator=torch.Generator().manual_seed(0))
    final, labels = (300 + 20 * noise).to(dtype), (noise[0].sum(-1) > 0).long()
    targets = (final[0, :, :1] + 30 * noise[1, :, 1:]).to(dtype)
    ramp = torch.linspace(0, 1.9, ROWS)
    return {
        "leading": (lambda kind: Regression(targets.to(kind)), final),
        "ridge": (lambda kind: Regression(targets.to(kind), ridge=1e-3), final),
        "classes": (lambda kind: Classification(labels, 2), final),
        "densities": (
            lambda kind: Classification(labels, 2, grid=GRID),
            torch.stack([ramp, ramp.flip(0)])[None].to(dtype),
        ),
    }[name]


NAMES = ["leading", "ridge", "classes", "densities"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_a_criterion_rounds_only_its_result(name, autocast, dtype):
    criterion, final = case(name, dtype)
    with torch.autocast("cpu", enabled=autocast):
        loss = criterion(dtype)(final)
    assert loss.dtype == dtype
    exact = criterion(torch.float64)(final.double())
    torch.testing.assert_close(loss.double(), exact, rtol=max(1e-4, torch.finfo(dtype).eps), atol=0)


def test_a_ridge_readout_takes_targets_of_another_dtype():
    final, targets = torch.randn(2, 9, 2), torch.randint(5, (9, 1))
    exact = Regression(targets.double(), ridge=0.1)(final.double())
    for given in (targets, targets.double()):
        torch.testing.assert_close(Regression(given, ridge=0.1)(final).float(), exact.float())


def test_a_logistic_readout_takes_half_precision():
    features = torch.randn(50, 2).bfloat16()
    labels = (features[:, 0] > 0).long()
    with torch.autocast("cpu"):
        readout = logistic(features, labels)
    torch.testing.assert_close(readout, logistic(features.float(), labels))


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32])
def test_a_predictor_keeps_its_precision(dtype):
    still = kn.ResNet(kn.VectorField(kn.ConstantControl(torch.zeros(1, 1), torch.zeros(1))))
    parts = {"scale": 2.0**-10, "bias": -1000.0}
    parts = {name: torch.tensor([value]) for name, value in parts.items()}
    model = Predictor(still, ["x"], ["y"], weight=torch.tensor([[2.0**-10]]), **parts).to(dtype)
    with torch.autocast("cpu"):
        y = model(torch.tensor([[1001.0]], dtype=dtype))
    assert (y.item(), y.dtype) == (1.0, dtype)


def test_autocast_leaves_the_gradients_of_training_alone():
    x = torch.randn(50, 2)
    criterion = Regression(x.sin(), ridge=0.1)

    def objective(scales):
        return criterion((scales.float()[:, None] * x).tanh())

    fit = partial(GradientTrainer(3, 0).fit, objective, [0.5, 0.5], [2.0, 2.0], start=[1.0, 1.0])
    plain = fit()
    with torch.autocast("cpu"):
        torch.testing.assert_close(fit().x, plain.x)
