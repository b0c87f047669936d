"""Measure the processor's peak rate of float64 multiply-adds."""

import time

import numpy as np

from kernode.dynamics.fused_simd import Memory, Program, Value, simd_kernel
from kernode.dynamics.fused_threads import run_tasks

_LANES = 64
_TURNS = 200_000
_TASKS = 64


def _multiply_add(program: Program, first: Value, last: Value, numbers: Memory) -> None:
    vectors, half = numbers.vectors(_LANES), numbers[_TASKS * _LANES]
    state = program.local(vectors)
    for task in program.loop(first, last):
        state[0] = vectors[task]
        for _ in program.loop(0, _TURNS):
            state[0] = state[0].fma(half, half)
        vectors[task] = state[0]


def peak_flops() -> float:
    """Return the operations a second of independent multiply-adds on torch's threads."""
    kernel = simd_kernel(_multiply_add, f"peak {_LANES} {_TURNS} {_TASKS}")
    numbers, times = np.full(_TASKS * _LANES + 1, 0.5), []
    for _ in range(20):
        start = time.perf_counter()
        run_tasks(lambda first, last: kernel(first, last, numbers), _TASKS, seconds=0.03)
        times.append(time.perf_counter() - start)
    return 2 * _LANES * _TURNS * _TASKS / min(times)
