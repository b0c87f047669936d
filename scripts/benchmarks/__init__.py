"""Benchmark suites. Each public module has a ``main(argv)`` that prints Markdown tables."""
