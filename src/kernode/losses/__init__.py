"""Paired losses, and distances between measures given as samples or as densities on a grid."""

from kernode.losses.expected import energy_distance, expected_loss, sampled_expected_loss
from kernode.losses.measures import GridMeasure, Measure, Samples
from kernode.losses.pointwise import paired_loss
from kernode.losses.transport import sliced_wasserstein, wasserstein

__all__ = [
    "GridMeasure",
    "Measure",
    "Samples",
    "energy_distance",
    "expected_loss",
    "paired_loss",
    "sampled_expected_loss",
    "sliced_wasserstein",
    "wasserstein",
]
