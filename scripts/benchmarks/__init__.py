"""Benchmark suites. Each public module or folder has a ``main(argv)`` that prints tables."""
