"""Gaussian-process surrogates of a loss, and minimisation with them. Nothing here knows of ODEs."""

from kernode.surrogate.ask_tell import Search, SearchResult
from kernode.surrogate.design import space_filling
from kernode.surrogate.interpolant import KernelInterpolant
from kernode.surrogate.kernels import KERNELS
from kernode.surrogate.loss_surrogate import LossSurrogate
from kernode.surrogate.search import minimize

__all__ = [
    "KERNELS",
    "KernelInterpolant",
    "LossSurrogate",
    "Search",
    "SearchResult",
    "minimize",
    "space_filling",
]
