"""The mean-field equation: densities on a grid, carried by the vector field."""

from kernode.meanfield.densities import density_from_function, density_from_samples
from kernode.meanfield.distributions import density_from_distribution
from kernode.meanfield.grid import Grid
from kernode.meanfield.mesh import BOUNDARIES
from kernode.meanfield.solver import SCHEMES, MeanFieldSolver, Solution
from kernode.meanfield.statistics import mass, moments, quantiles, sample_density

__all__ = [
    "BOUNDARIES",
    "SCHEMES",
    "Grid",
    "MeanFieldSolver",
    "Solution",
    "density_from_distribution",
    "density_from_function",
    "density_from_samples",
    "mass",
    "moments",
    "quantiles",
    "sample_density",
]
