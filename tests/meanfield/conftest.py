import pytest
import torch

import kernode as kn
from kernode.meanfield import BOUNDARIES, SCHEMES


@pytest.fixture(autouse=True)
def _float64():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(previous)


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return request.param


@pytest.fixture(params=BOUNDARIES)
def boundary(request):
    return request.param


@pytest.fixture(params=["piecewise", "linear", "function"])
def make_control(request):
    """Build a control on [0, 1] of each kind from w (*batch, 2, d, d) and b (*batch, 2, d)."""

    def build(w, b):
        if request.param == "piecewise":
            return kn.PiecewiseControl(w, b, [0.0, 0.37, 1.0])
        if request.param == "linear":
            return kn.PiecewiseLinearControl(w, b, [0.0, 1.0])
        return kn.FunctionControl(
            lambda t: w[..., 0, :, :] * t.cos() + w[..., 1, :, :] * t,
            lambda t: b[..., 0, :] * t.cos() + b[..., 1, :] * t,
        )

    return build


@pytest.fixture
def constant():
    """Build the field of a constant control in one dimension from numbers or lists of them."""

    def build(w, b, activation="identity"):
        w, b = torch.as_tensor(w, dtype=torch.float64), torch.as_tensor(b, dtype=torch.float64)
        return kn.VectorField(kn.ConstantControl(w[..., None, None], b[..., None]), activation)

    return build
