"""Gaussian-process surrogates of a loss, and minimisation with them. Nothing here knows of ODEs."""

from kernode.surrogate.design import space_filling
from kernode.surrogate.interpolant import KernelInterpolant
from kernode.surrogate.kernels import KERNELS

__all__ = ["KERNELS", "KernelInterpolant", "space_filling"]
