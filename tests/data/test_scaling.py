import statistics

import pytest
import torch

from kernode.data import Scaler, constant_columns
from kernode.errors import DataError


@pytest.mark.parametrize(
    ("size", "offset"), [(1, 0), (1e-300, 0), (1e300, 0), (1e-3, 1e9), (1e290, -1e300)]
)
def test_agrees_with_exact_arithmetic(size, offset):
    values = torch.randn(200, 1, dtype=torch.float64) * size + offset
    scaler, exact = Scaler.fit(values), values.flatten().tolist()
    assert scaler.mean.item() == pytest.approx(statistics.mean(exact), rel=1e-15, abs=1e-14 * size)
    assert scaler.scale.item() == pytest.approx(statistics.pstdev(exact), rel=1e-14, abs=0)
    torch.testing.assert_close(
        scaler.inverse(scaler(values)), values, rtol=1e-15, atol=1e-15 * size
    )


def test_constant_columns():
    rows = [[0, 0.3, 1e300, 1e15, 0], [0, 0.1 + 0.2, 1e300, 1e15 + 2, 1e-300]]
    values = torch.tensor(rows * 7, dtype=torch.float64)
    scaler = Scaler.fit(values)
    assert constant_columns(values) == [0, 1, 2]
    assert scaler.scale[:3].tolist() == [1, 1, 1] and scaler(values)[:, :3].abs().max() < 1e-15
    assert constant_columns(values[:1]) == [0, 1, 2, 3, 4]


def test_is_a_module_that_keeps_its_precision():
    scaler = torch.nn.Sequential(Scaler([1e9 + 0.5], [2.0])).float()[0]
    copy = Scaler(torch.zeros(1), torch.ones(1))
    copy.load_state_dict(scaler.state_dict())
    assert copy(torch.tensor([[10**9]])).item() == -0.25
    assert copy(torch.ones(3, 2, 1)).dtype == torch.float32
    x = torch.randn(3, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Scaler.fit(x), x)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Scaler.fit(torch.ones(3)),
        lambda: Scaler.fit(torch.ones(0, 2)),
        lambda: Scaler.fit(torch.tensor([[torch.nan]])),
        lambda: Scaler(torch.zeros(1), torch.zeros(1)),
        lambda: Scaler(torch.zeros(2), torch.ones(1)),
        lambda: Scaler(torch.zeros(2), torch.ones(2))(torch.ones(4, 1)),
    ],
)
def test_bad_input(call):
    with pytest.raises(DataError):
        call()


@pytest.mark.cuda
def test_cuda():
    values = torch.randn(9, 2)
    scaler = Scaler.fit(values).to("cuda", torch.float32)
    assert scaler.mean.is_cuda and scaler.mean.dtype == torch.float64
    torch.testing.assert_close(Scaler.fit(values.cuda())(values.cuda()).cpu(), scaler(values))
