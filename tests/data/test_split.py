import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kernode.data import split_rows
from kernode.errors import DataError


@settings(max_examples=100)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=60), st.floats(0, 0.99), st.integers())
def test_a_sorted_partition_that_trains_on_every_class(labels, fraction, seed):
    classes = torch.tensor(labels)
    train, test = split_rows(len(labels), fraction, seed, classes)
    assert train.dtype == test.dtype == torch.int64
    assert sorted(train.tolist() + test.tolist()) == list(range(len(labels)))
    assert (train.diff() > 0).all() and (test.diff() > 0).all()
    assert set(classes[train].tolist()) == set(labels)
    assert (len(test) > 0) == (fraction > 0 and len(labels) > len(set(labels)))


def test_each_class_gets_its_share():
    classes = torch.arange(4).repeat_interleave(torch.tensor([152, 124, 68, 1]))
    _, test = split_rows(345, 0.2, 0, classes)
    assert classes[test].bincount(minlength=4).tolist() == [30, 25, 14, 0]


def test_the_seed_alone_decides_and_every_row_is_as_likely():
    state = torch.get_rng_state()
    tests = [split_rows(10, 0.3, seed)[1] for seed in range(500)]
    assert torch.equal(tests[0], split_rows(10, 0.3, 0)[1])
    assert torch.equal(state, torch.get_rng_state())
    # Five standard deviations of a binomial with n = 500 and p = 0.3.
    assert (torch.cat(tests).bincount() - 150).abs().max() < 52


@pytest.mark.parametrize(
    "arguments", [(0, 0.2, 0), (5, 1, 0), (5, -0.1, 0), (5, torch.nan, 0), (5, 0.2, 0, [0, 1])]
)
def test_bad_input(arguments):
    with pytest.raises(DataError):
        split_rows(*arguments)
