"""What each of two processes runs: the library's cases, then the commands in `commands.json`."""

import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from kernode import DivergenceError, losses
from kernode.app import torchrun
from kernode.app.main import main
from kernode.training import ControlSpace, FlowObjective, ParticleFlow, sharded
from kernode.training.sharding import by_rows


def value_and_slope(rows):
    """A loss that couples all rows, for two controls at once."""
    draw = torch.Generator().manual_seed(0)
    start, goal, x = (torch.randn(n, 2, generator=draw).double() for n in (rows, rows, 6))
    x = x.view(2, 6).requires_grad_()
    objective = FlowObjective(
        ControlSpace(2), ParticleFlow(steps=3), start, lambda y: losses.energy_distance(y, goal)
    )
    value = objective(x)
    return [value.tolist(), torch.autograd.grad(value.sum(), x)[0].tolist()]


def library():
    found = {"seen": []}

    def noting(x, rows):
        found["seen"] += range(rows.start, rows.stop)
        # The second slice has no gradient.
        return (x if rows.start == 0 else x.detach()).expand(rows.stop - rows.start)

    def failing(x, rows):
        if rows.start:
            raise DivergenceError("Only the last rows diverge.")
        return x.expand(rows.stop)

    x = torch.tensor(1.0, requires_grad=True)
    with sharded():
        found["shared"] = [value_and_slope(rows) for rows in (1, 7)]
        found["slope"] = float(torch.autograd.grad(by_rows(noting, x, 5).sum(), x)[0])
        try:
            by_rows(failing, x, 4)
        except DivergenceError as error:
            found["error"] = str(error)
    found["alone"] = [value_and_slope(rows) for rows in (1, 7)]
    return found


def command(words):
    torchrun._invited, sys.argv = False, ["kernode", *words]
    try:
        main()
    except SystemExit as stop:
        return stop.code
    return None


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torchrun.leave = lambda: None
    found = library()
    found["exits"] = {
        name: command([*words, f"hydra.run.dir=two/{name}"])
        for name, words in json.loads(Path("commands.json").read_text()).items()
    }
    Path(f"rank{dist.get_rank()}.json").write_text(json.dumps(found))
    dist.destroy_process_group()
