"""Measure the processor's peak rate of float64 multiply-adds."""

import time

import numpy as np
import torch

from kernode.kernels.simd import Memory, Program, Value, simd_kernel
from kernode.kernels.threads import run_tasks

# Twelve registers hide the latency and still fit, be they 128, 256 or 512 bits wide.
_REGISTERS = 12
_REGISTER_LANES = (2, 4, 8)
_TURNS = 100_000


def _rate(lanes: int) -> float:
    def multiply_add(program: Program, first: Value, last: Value, numbers: Memory) -> None:
        vectors, half = (numbers + 1).vectors(lanes), numbers[0]
        state = program.local(vectors, _REGISTERS)
        for task in program.loop(first, last):
            for register in range(_REGISTERS):
                state[register] = vectors[task * _REGISTERS + register]
            for _ in program.loop(0, _TURNS):
                for register in range(_REGISTERS):
                    state[register] = state[register].fma(half, half)
            for register in range(_REGISTERS):
                vectors[task * _REGISTERS + register] = state[register]

    kernel, tasks = simd_kernel(multiply_add, f"peak {lanes}"), 32 * torch.get_num_threads()
    numbers, times = np.full(1 + tasks * _REGISTERS * lanes, 0.5), []
    for _ in range(100):
        start = time.perf_counter()
        run_tasks(lambda first, last: kernel(first, last, numbers), tasks, seconds=2e-4 * tasks)
        times.append(time.perf_counter() - start)
    return 2 * lanes * _REGISTERS * _TURNS * tasks / min(times)


def peak_flops() -> float:
    """Return the operations a second of independent multiply-adds on torch's threads."""
    return max(map(_rate, _REGISTER_LANES))
