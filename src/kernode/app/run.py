"""What an experiment works with: its device, its training loop's plumbing, and its outputs."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from kernode.app import defaults, torchrun
from kernode.app.board import Board
from kernode.app.checkpoint import Checkpoint, digest
from kernode.app.meter import Meter
from kernode.app.run_folder import CHECKPOINT_FILE
from kernode.app.schema import Config, flatten
from kernode.app.summary import headline, table
from kernode.app.validation import keys_in_use
from kernode.errors import DataError, InputError
from kernode.training import ControlSpace, FlowObjective, Progress, Result, Trainer
from kernode.training.space import Space

log = logging.getLogger(__name__)
T = TypeVar("T")
# Beyond this many parameters, TensorBoard gets the norms of w and b instead of each entry.
_MOST_CURVES = 16


class Run:
    """One execution of an experiment in ``folder``. Experiments fill in ``config``'s gaps."""

    def __init__(self, config: Config, folder: Path) -> None:
        self._began = time.monotonic()
        self.config, self.folder = config, folder
        self.device = pick_device(config.device)
        defaults.fill_plain(config, "dtype")
        defaults.fill(config, {"dtype": "float64"})
        self.dtype: torch.dtype = getattr(torch, config.dtype)
        if config.threads is not None:
            torch.set_num_threads(config.threads)
        # For users' own activations and losses; kernode's randomness has its own generators.
        torch.manual_seed(config.seed)
        self.checkpoint = Checkpoint(folder / CHECKPOINT_FILE, config.save_seconds)
        self.board = Board(folder)
        for step, scalars in self.checkpoint.history:
            self.board.scalars(step, scalars)
        self._meter = Meter()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._meter.close()
        self.board.close()

    def depends_on(self, *data: Tensor) -> None:
        """Note the numbers read from files; a resumed run must find the same ones."""
        found = digest(*data)
        if self.checkpoint.data_digest not in (None, found):
            raise DataError(
                f"The data has changed since the run in {self.folder} began. Put the old file "
                "back, or start a new run."
            )
        self.checkpoint.data_digest = found

    def train(
        self, trainer: Trainer, objective: FlowObjective[Any], start: Tensor | None
    ) -> Result:
        """Train with curves, progress and checkpoints, going on from a saved state."""
        fit = partial(trainer.fit, objective, start=start, seed=self.config.seed)
        return self.follow(fit, objective.space)

    def follow(self, fit: Callable[..., T], space: Space | None = None) -> T:
        """Likewise for any ``fit(callback=, state=)``; a ``space`` names the parameters' curves."""
        history = self.checkpoint.history
        done = history[-1][0] if history else 0
        if history:
            log.info("Resuming after step %d.", done)

        def record(progress: Progress) -> None:
            scalars = dict(progress.metrics)
            if progress.loss is not None:
                scalars["loss"] = progress.loss
            self._meter.advance(progress.step, progress.total, scalars)
            scalars = scalars | (_control_curves(space, progress.x) if space else {})
            scalars = {f"train/{name}": float(value) for name, value in scalars.items()}
            self.board.scalars(progress.step, scalars)
            self.checkpoint.record(progress.step, scalars, progress.state)

        try:
            with (
                torchrun.sharing(self.checkpoint.data_digest),
                self._meter.training(self.config.trainer.name, done),
            ):
                return fit(callback=record, state=self.checkpoint.state)
        finally:
            self.checkpoint.save()

    def curve(self, name: str) -> tuple[list[int], list[float]]:
        """Return the steps and values that training recorded under ``name``."""
        tag = f"train/{name}"
        points = [
            (step, scalars[tag]) for step, scalars in self.checkpoint.history if tag in scalars
        ]
        return [step for step, _ in points], [value for _, value in points]

    def figure(self, name: str, draw: Callable[..., None], *data: Any) -> None:
        """Draw ``draw(figure, *data)`` into ``figures/NAME.png`` and TensorBoard, if asked to."""
        if self.config.figures:
            from kernode.app.figures.canvas import render

            self.board.image(name, render(self.folder / "figures" / f"{name}.png", draw, *data))

    def conclude(self, figures: dict[str, Any]) -> dict[str, Any]:
        """Return the whole of ``results.json``, and show it in TensorBoard."""
        used = keys_in_use(self.config)
        settings = {k: v for k, v in flatten(asdict(self.config)).items() if k in used}
        results = {
            "task": self.config.task,
            **{k: v.tolist() if isinstance(v, Tensor) else v for k, v in figures.items()},
            "seconds": time.monotonic() - self._began,
            "settings": {**settings, "device": str(self.device)},
        }
        self.board.hyperparameters(settings, headline(results))
        self.board.text("settings", table([("key", "value"), *settings.items()]))
        return results


def pick_device(name: str) -> torch.device:
    """Return the device of that name; ``auto`` is CUDA where there is one, else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = name.partition(":")
    if kind not in ("cpu", "cuda") or (":" in name and not index.isdecimal()):
        raise InputError(f"device={name} is not supported. Choose auto, cpu, cuda or cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name}, but torch {torch.__version__} finds {torch.cuda.device_count()} CUDA "
            "devices here. Use device=cpu, or install a CUDA build of torch where there is a GPU."
        )
    return torch.device(name)


def _control_curves(space: Space, x: Tensor) -> dict[str, float]:
    if space.size > _MOST_CURVES and not isinstance(space, ControlSpace):
        return {"parameter_norm": float(x.norm())}
    curves = {}
    for name, values in space.named(x.cpu()).items():
        # A parameter may be called anything, "loss" included.
        name = name if isinstance(space, ControlSpace) else f"parameters/{name}"
        if values.numel() == 1:
            curves[name] = float(values)
            continue
        curves[f"{name}_norm"] = float(values.norm())
        if space.size <= _MOST_CURVES:
            curves.update({f"{name}/{i}": v for i, v in enumerate(values.flatten().tolist())})
    return curves
