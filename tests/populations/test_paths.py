import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

from kernode import InputError
from kernode.populations import Paths
from kernode.populations.frame import Frame

TIMES = [0, 0.3, 2, 7]


def cloud(rows, dim=2, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=(rows, dim)))


def arc(rows, length, seed):
    angle = length * torch.tensor(np.random.default_rng(seed).random(rows))
    return torch.stack([angle.cos(), angle.sin()], 1) + 0.03 * cloud(rows, seed=seed)


def at(paths, progress):
    rows = torch.arange(len(paths))
    return paths.at(rows, torch.full((len(rows),), progress, dtype=torch.float64))


def in_data(paths, progress):
    clock, z, _ = at(paths, progress)
    time = paths.frame.time(float(clock[0]))
    return time, paths.frame.outward(z, time)


@pytest.fixture(scope="module")
def bent():
    samples = [arc(150 + 10 * k, 0.3 + k, k) for k in range(4)]
    paths = Paths.through(samples, TIMES, bend=True, rounds=1, dtype=torch.float64)
    assert paths.bends is not None
    return samples, paths


def test_paths_meet_every_row_of_every_snapshot_nearly_equally_often(bent):
    samples, paths = bent
    for k, sample in enumerate(samples):
        gaps, rows = (in_data(paths, k)[1][:, None] - sample).norm(dim=-1).min(1)
        counts = rows.bincount(minlength=len(sample))
        assert gaps.max() < 1e-12
        assert counts.max() - counts.min() <= 1 < counts.min()


@pytest.mark.parametrize("progress", [0.2, 1.0, 1.6, 2.0, 2.9])
def test_velocities_are_derivatives_and_do_not_jump_at_snapshots(bent, progress):
    (early, a, v), (late, b, w) = (at(bent[1], progress + side) for side in (-1e-7, 1e-7))
    for velocity in (v, w):
        torch.testing.assert_close((b - a) / (late - early)[:, None], velocity, rtol=0, atol=1e-4)


@pytest.mark.parametrize("scale", [True, False])
def test_steady_motion_stays_steady_between_uneven_times(scale):
    x = cloud(30)
    velocity = 0.1 * x + torch.tensor([2.0, -1.0])
    samples = [x + time * velocity for time in TIMES]
    paths = Paths.through(samples, TIMES, scale=scale, rounds=30, dtype=torch.float64)
    start = in_data(paths, 0)[1]
    for progress in (0.4, 1.5, 2.7):
        time, found = in_data(paths, progress)
        assert paths.frame.time(paths.frame.reading(time)) == pytest.approx(time)
        torch.testing.assert_close(found, start + time * (0.1 * start + torch.tensor([2.0, -1.0])))


def test_sparse_rows_turn_only_as_far_as_chance_does_not_explain():
    def kink(samples):
        paths = Paths.through(samples, scale=False, block_size=50, dtype=torch.float64)
        middle, chord = at(paths, 1.5)[1], (at(paths, 1)[1] + at(paths, 2)[1]) / 2
        return float((middle - chord).norm(dim=1).mean())

    still = [cloud(40, 8, seed) for seed in range(3)]
    assert kink(still) < 0.05
    # The cubic through 0, 0 and 100 is 6.25 below the chord there.
    assert kink([*still[:2], still[2] + 100 * torch.eye(8)[0]]) == pytest.approx(6.25, rel=0.02)


def test_paths_keep_to_an_arc_that_a_snapshot_shows():
    samples = [arc(300, 0.2, 0), arc(300, 2.8, 1)]
    straight, curved = (
        in_data(Paths.through(samples, bend=bend, rounds=2), 0.5)[1].norm(dim=1)
        for bend in (False, True)
    )
    assert straight.quantile(0.1) < 0.5 < 0.85 < curved.quantile(0.1)


@pytest.mark.parametrize(("dim", "shift"), [(2, 0.5), (2, 3), (2, 10), (6, 1)])
def test_blobs_bend_no_path(dim, shift):
    samples = [cloud(200, dim, 0), 2 * cloud(200, dim, 1) + shift]
    assert Paths.through(samples, bend=True, block_size=50).bends is None


def test_the_centre_does_not_fly_off_after_a_quick_start():
    times, levels = [0, 1, 2, 100], [0, 5, 9, 10]
    frame = Frame.following([cloud(20, 1) + level for level in levels], times)
    centres = [float(frame.outward(torch.zeros(1), time)) for time in range(100)]
    assert max(centres) < 11 < CubicSpline(times, levels, bc_type="natural")(50) / 5


def test_an_outlier_and_a_constant_column_leave_the_scale_alone():
    x = torch.cat([1e-3 * cloud(500), torch.full((500, 1), 7.0)], 1)
    x[0, 0] = 1e9
    assert Frame.following([x, x], [0, 1]).scales == pytest.approx(1e-3, rel=0.35)


@pytest.mark.parametrize(
    ("samples", "times", "message"),
    [
        ([cloud(3)], None, "at least 2"),
        ([cloud(3), cloud(3, 1)], None, "one d"),
        ([cloud(3), cloud(0)], None, "M ≥ 1"),
        ([cloud(3), cloud(3) / 0], None, "infinity"),
        ([cloud(3), cloud(3)], [1, 1], "increasing"),
        ([cloud(3), cloud(3)], [0, 1, 2], "one for each"),
    ],
)
def test_bad_snapshots_are_refused(samples, times, message):
    with pytest.raises(InputError, match=message):
        Paths.through(samples, times)
