"""A user's parts."""

import os
import signal
from itertools import count

import torch

_calls = count()


def fatal_tanh(x):
    """Kills the second process in the midst of its first attempt."""
    first_attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT") == "0"
    if first_attempt and os.environ["RANK"] == "1" and next(_calls) == 30:
        os.kill(os.getpid(), signal.SIGKILL)
    return x.tanh()


class Flock(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.pull = torch.nn.Parameter(torch.ones(()))

    def forward(self, t, x):
        return self.pull * (x.mean(0) - x)
