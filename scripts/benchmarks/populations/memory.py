"""Fit two samples of so many rows in all, in a fresh process; print CPU seconds and megabytes."""

import sys
import time

import torch

from benchmarks._shared.memory import peak_megabytes
from kernode.populations import MatchingTrainer, fit


def main(rows: int, dim: int) -> None:
    torch.manual_seed(0)
    source, target = (torch.randn(rows // 2, dim, dtype=torch.float64) for _ in range(2))
    target.abs_()
    fit([source[:300], target[:300]], trainer=MatchingTrainer(1))  # Imports and compiles.
    began = time.process_time()
    fit([source, target])
    print(time.process_time() - began, peak_megabytes())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
