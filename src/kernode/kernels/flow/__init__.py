"""Kernels that move particles."""
