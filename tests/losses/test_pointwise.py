import pytest
import torch

import kernode as kn
from kernode.losses import paired_loss


def test_the_microscopic_loss_of_samples_at_rest():
    x = 1 + (torch.arange(50, dtype=torch.float64)[:, None] + 0.5) / 50
    assert float(paired_loss(x, [5.256305385166902])) == pytest.approx(14.193130146633866, 1e-12)


def test_each_cost_and_a_batch():
    x, y = (
        torch.tensor([[[3.0, 4.0], [0.0, 0.0]], [[torch.nan, 0.0], [0.0, 0.0]]]),
        torch.zeros(2, 2),
    )
    for ell, expected in (("squared", 12.5), ("absolute", 2.5), (lambda z: z.amax(-1), 2.0)):
        wanted = torch.tensor([expected, torch.nan])
        torch.testing.assert_close(paired_loss(x, y, ell), wanted, equal_nan=True)


def test_zero_distance_has_zero_gradient():
    x = torch.randn(4, 2)
    assert not torch.func.grad(paired_loss)(x, x.clone(), "absolute").any()


@pytest.mark.parametrize("shape", [(4,), (3, 1), (4, 2)])
def test_targets_that_would_broadcast_wrongly_are_refused(shape):
    with pytest.raises(kn.InputError, match="one target for each row"):
        paired_loss(torch.zeros(4, 1), torch.zeros(shape))
