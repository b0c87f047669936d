"""Take each row's inputs exactly to its targets, with the bias of least energy."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from kernode.app import components, tables
from kernode.app.figures import control as figures
from kernode.app.figures.common import thin
from kernode.app.run import Run
from kernode.app.schema import Config, DataConfig, OwnKeys
from kernode.controllability import LinearSystem, Plan, replay, static_control, steer
from kernode.controllability.weights import Matrix, as_real_tensor
from kernode.data import write_csv
from kernode.dynamics.time_grid import uniform_times
from kernode.errors import InputError, UnreachableError

log = logging.getLogger(__name__)
_EXAMPLE_PAIRS, _PAIRS_IN_CURVES = 24, 1000


class Keys(OwnKeys, section="hum"):
    w: Any
    shared: bool
    closest: bool


class _Rows(NamedTuple):
    """The complete rows of a table, and where in its file each one stands."""

    inputs: list[str]
    targets: list[str]
    x0: Tensor
    y: Tensor
    lines: Sequence[int]
    dropped: int


def reads(config: Config) -> set[str]:
    return Keys.names() | tables.TABLE_KEYS | {"data.targets", "model.t_final"}


def execute(run: Run) -> dict[str, Any]:
    setup, t_final = Keys.of(run.config), run.config.model.t_final
    if setup.closest and not setup.shared:
        log.warning("Warning: hum.closest has no effect without hum.shared=true.")
    rows = _read(run.config.data)
    run.depends_on(rows.x0, rows.y)
    x0, y = rows.x0.to(run.device), rows.y.to(run.device)
    w = _weight(setup.w, x0.shape[1], run.device)
    with torch.no_grad():
        plan = steer(w, x0, y, t_final, shared=setup.shared, closest=setup.closest)
        static = _static_rival(w, x0, y, t_final, setup.shared)
        system = LinearSystem(w, None, t_final)
        spectrum, final = system.spectrum, replay(plan)
        errors = vector_norm(final - y, dim=-1)
        static_energy = None if static is None else static.energy.expand(len(x0))

        _write_pairs(run, rows, plan.energy, static_energy, errors, final if setup.shared else None)
        _log_curves(run, y, plan, static)
        for index, value in enumerate(spectrum.tolist(), 1):
            run.board.scalars(index, {"gramian/eigenvalue": value})
        run.figure("trajectories", figures.draw_trajectories, plan, y, rows.inputs, rows.targets)
        run.figure("controls", figures.draw_controls, plan, static, rows.inputs)
        run.figure("gramian", figures.draw_spectrum, spectrum)
        run.figure("energy", figures.draw_energies, plan.energy, static_energy)
    return {
        "terminal_error": float(errors.max()),
        "distance_to_reachable": float(plan.distance),
        "energy": float(plan.energy.mean()),
        "static_energy": None if static_energy is None else float(static_energy.mean()),
        "gramian_condition": system.condition,
        "gramian_spectrum": spectrum,
        "rows_used": len(x0),
        "rows_dropped": rows.dropped,
        "inputs": rows.inputs,
        "targets": rows.targets,
    }


def _read(data: DataConfig) -> _Rows:
    if not (data.path or data.builtin or data.inputs or data.targets):
        return _example()
    with tables.open_table(data) as table:
        targets = tables.columns(table, "data.targets=[COLUMN,...]", data.targets)
        # A column may be its own target: that coordinate has to end where it began.
        inputs = tables.input_columns(table, data.inputs, [] if data.inputs else targets)
        if len(inputs) != len(targets):
            raise InputError(
                f"A flow keeps its dimension, but the inputs are {inputs} and the targets "
                f"{targets}. List equally many in data.inputs and data.targets, in matching order."
            )
        values = table.numbers([*inputs, *targets])
    kept = tables.complete_rows(table, values.isnan().any(1), fewest=1)
    x0, y = values[kept].tensor_split(2, dim=1)
    lines = [table.line(row) for row in kept.tolist()]
    return _Rows(inputs, targets, x0, y, lines, len(table) - len(kept))


def _example() -> _Rows:
    """A ring goes to a figure of eight, which crosses itself, so no common bias could do it."""
    angles = torch.arange(_EXAMPLE_PAIRS, dtype=torch.float64) * (2 * math.pi / _EXAMPLE_PAIRS)
    ring = torch.stack([angles.cos(), angles.sin()], -1)
    eight = torch.stack([4 + 1.5 * angles.cos(), 1 + (2 * angles).sin()], -1)
    return _Rows(["x1", "x2"], ["x1", "x2"], ring, eight, range(1, _EXAMPLE_PAIRS + 1), 0)


def _weight(given: Any, dim: int, device: torch.device) -> Matrix:
    """Return the weight that ``hum.w`` stands for."""
    identity = torch.eye(dim, dtype=torch.float64, device=device)
    if given is None:
        # It turns and never expands, so any horizon is well conditioned.
        shift = identity.new_ones(dim - 1).diag(1)
        damping = torch.linspace(1, -1, dim, dtype=torch.float64).to(device).diag()
        return lambda t: 2 * (shift - shift.mT) - (identity + torch.sin(3 * t) * damping) / 2

    def as_matrix(value: Tensor) -> Tensor:
        if value.ndim == 0:
            return value.to(device) * identity.to(value.dtype)
        if value.shape != (dim, dim):
            raise InputError(
                f"hum.w gives shape {tuple(value.shape)}, and the pairs have {dim} coordinates. "
                f"Give one number, or {dim} rows of {dim} numbers."
            )
        return value.to(device)

    if isinstance(given, str) and "." in given and all(map(str.isidentifier, given.split("."))):
        function = _in_float64(components.import_callable("hum.w", given))
        return lambda t: as_matrix(as_real_tensor("hum.w(t)", function(t)))
    try:
        constant = torch.tensor(_numbers(given), dtype=torch.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"hum.w={given} is not possible. It must be null, a finite number, a matrix such as "
            "[[0,1],[-1,0]], or module.function."
        ) from None
    return as_matrix(constant)


def _numbers(value: Any) -> Any:
    """Convert nested lists to floats; Hydra passes ``-.5`` on as text."""
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    if isinstance(value, bool) or not math.isfinite(float(value)):
        raise ValueError(value)
    return float(value)


def _in_float64(function: Any) -> Callable[[Tensor], Any]:
    """Keep a user's ``torch.tensor([[0.1]])`` from rounding the weights to float32."""
    if isinstance(function, torch.nn.Module):
        function.double().eval()

    def call(t: Tensor) -> Any:
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            return function(t)
        finally:
            torch.set_default_dtype(default)

    return call


def _static_rival(w: Matrix, x0: Tensor, y: Tensor, t_final: float, shared: bool) -> Plan | None:
    """Return the constant bias that ends where HUM does; a shared one moves the mean."""
    if shared:
        x0, y = x0.mean(0, keepdim=True), y.mean(0, keepdim=True)
    try:
        return static_control(w, x0, y, t_final)
    except UnreachableError as error:
        log.info("No static control to compare with: one would miss by %.3g.", error.distance)
        return None


def _write_pairs(
    run: Run,
    rows: _Rows,
    energy: Tensor,
    static_energy: Tensor | None,
    errors: Tensor,
    final: Tensor | None,
) -> None:
    """Write ``pairs.csv``, with the ``final`` states where they can differ from the targets."""
    columns: dict[str, Sequence[Any]] = {
        "line": rows.lines,
        "energy": energy.tolist(),
        "static_energy": [None] * len(energy) if static_energy is None else static_energy.tolist(),
        "error": errors.tolist(),
    }
    if final is not None:
        names = (f"{name} reached" for name in rows.targets)
        columns.update(zip(names, final.mT.tolist(), strict=True))
    write_csv(run.folder / "pairs.csv", list(columns), zip(*columns.values(), strict=True))


def _log_curves(run: Run, y: Tensor, plan: Plan, static: Plan | None) -> None:
    """Log root mean squares over evenly spread pairs; the step is the percentage of the time."""
    picked = thin(len(y), _PAIRS_IN_CURVES)
    for name, whole in (("hum", plan), ("static", static)):
        if whole is None:
            continue
        # The rival of a shared bias has one pair, the mean.
        part = whole.subset(picked) if len(whole.x0) > 1 else whole
        goal = y[picked] if len(whole.x0) > 1 else y.mean(0, keepdim=True)
        for step, t in enumerate(uniform_times(0.0, run.config.model.t_final, 100).tolist()):
            curves = {f"{name}/distance": part.state(t) - goal, f"{name}/bias": part.bias(t)}
            run.board.scalars(
                step, {tag: float(vector_norm(v)) / len(v) ** 0.5 for tag, v in curves.items()}
            )
