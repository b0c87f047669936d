"""Kernels that move densities."""
