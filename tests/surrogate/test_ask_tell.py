"""Ask and tell, and the reasons to stop, for both kinds of search."""

import pytest
import torch

import kernode as kn
from kernode.surrogate import Search
from kernode.training.problem import sum_of_squares

BOX = [-1.0, -1.0], [1.0, 1.0]


def residuals(p):
    return torch.cat([(p - 0.4).sinh(), p[:, :1] * 0 + 1], 1)


@pytest.fixture(params=["loss", "outputs"])
def task(request):
    """An objective whose loss is least, 1, at 0.4, and the options that go with it."""
    if request.param == "loss":
        return lambda p: sum_of_squares(residuals(p)), {}
    return residuals, {"outer": sum_of_squares}


def test_a_loop_that_is_stored_at_every_turn_repeats_minimize(task):
    (objective, options), state = task, None
    while state is None or len(state["values"]) < 12:
        points = Search(*BOX, state=state, **options).ask()
        search = Search(*BOX, state=state, **options)
        assert torch.equal(search.ask(), points) and torch.equal(search.ask(), points)
        search.tell(points, objective(points))
        state = search.state
    assert torch.equal(search.result().points, kn.minimize(objective, *BOX, 12, **options).points)


def test_results_may_come_rounded_singly_and_in_any_order(task):
    objective, options = task
    search = Search(*BOX, batch_size=3, **options)
    while search.evaluations < 24:
        asked = search.ask()
        for count, point in enumerate(asked.flip(0).round(decimals=5), 1):
            search.tell(point[None].tolist(), objective(point[None]).numpy())
            if count < len(asked):
                assert torch.equal(search.ask()[: len(asked) - count], asked[:-count])
    assert search.loss < 1 + 1e-4


def test_earlier_evaluations_can_be_told_first(task):
    (objective, options), earlier = task, torch.tensor([[0.45, 0.4], [-0.9, 0.2]]).double()
    search = Search(*BOX, start=earlier, **options)
    search.tell(earlier, objective(earlier))
    assert torch.equal(search.result().x, earlier[0])
    assert torch.cdist(search.ask(), earlier).min() > 0


def test_a_refused_result_records_nothing(task):
    objective, options = task
    search = Search(*BOX, **options)
    points = search.ask()
    for arguments, message in [
        ((points + 5, objective(points)), "outside"),
        ((points, objective(points.repeat(2, 1))), "for each point"),
        ((points, objective(points), points), "use_gradients"),
    ]:
        with pytest.raises(kn.InputError, match=message):
            search.tell(*arguments)
    assert torch.equal(search.ask(), points)
    with pytest.raises(kn.InputError, match="no evaluation"):
        search.result()


def test_each_reason_to_stop(task):
    objective, options = task
    assert kn.minimize(objective, *BOX, 5, **options).stop_reason == "budget"
    best = kn.minimize(objective, *BOX, 60, target_loss=1.001, **options)
    assert best.stop_reason == "target" and best.loss <= 1.001 < best.values[:-1].min()
    done = kn.minimize(objective, *BOX, 60, stop_on_convergence=True, state=best.state, **options)
    assert done.stop_reason == "converged" and done.evaluations < 60 and done.loss < 1 + 1e-8
    again = kn.minimize(objective, *BOX, 60, stop_on_convergence=True, state=done.state, **options)
    assert (again.stop_reason, again.evaluations) == ("converged", done.evaluations)
    further = kn.minimize(objective, *BOX, done.evaluations + 2, state=done.state, **options)
    assert (further.points[-2] - done.x).norm() > 0.3


def test_a_plateau_is_no_convergence(task):
    objective, options = task
    best = kn.minimize(lambda p: objective(0 * p), *BOX, 15, stop_on_convergence=True, **options)
    assert best.stop_reason == "budget"
