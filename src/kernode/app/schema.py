"""The typed configuration; docs/config.md explains each key. Imports no torch.

``None`` often means "choose for me": ``kernode.app.defaults`` then picks the value.
"""

from dataclasses import dataclass, field
from typing import Any

TASKS = (
    "static_control",
    "micro",
    "meanfield",
    "hum",
    "regress",
    "classify",
    "transport",
    "predict",
)
PAPER_TASKS = ("micro", "meanfield")
TRAINING_TASKS = (*PAPER_TASKS, "regress", "classify", "transport")
PATH_KEYS = ("data.path", "data.source", "data.target", "checkpoint")


@dataclass
class ModelConfig:
    name: str = "resnet"
    activation: str = "tanh"
    t_final: float = 1.0
    steps: int | None = None
    pieces: int | None = None
    w_bounds: list[float] | None = None
    b_bounds: list[float] | None = None
    extra_dims: int | None = None
    max_dims: int | None = None
    readout: str = "auto"
    ridge: float | None = None
    backend: str = "auto"
    method: str = "rk4"
    rtol: float = 1e-7
    atol: float = 1e-9
    adjoint: bool = False
    scheme: str = "muscl"
    boundary: str = "outflow"
    cells: int | None = None
    domain: list[float] | None = None


@dataclass
class DataConfig:
    path: str | None = None
    builtin: str | None = None
    inputs: list[str] | None = None
    targets: list[str] | None = None
    label: str | None = None
    test_fraction: float = 0.2
    source: str | None = None
    target: str | None = None
    scale: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    missing: list[str] = field(default_factory=list)
    samples: int = 400
    interval: list[float] = field(default_factory=lambda: [1.0, 2.0])
    mean: float = 1.5
    std: float = 0.1
    random: bool = False


@dataclass
class LossConfig:
    name: str = "auto"
    samples: int = 100
    repeats: int = 100
    projections: int = 64


@dataclass
class TrainerConfig:
    name: str = "gradient"
    start: list[float] | None = None
    observations: int = 20
    grid_points: int = 26
    gamma: float | None = None
    step_size: float | None = None
    iterations: int = 1000
    noise: float | None = None
    budget: int | None = None
    kernel: str | None = None
    use_gradients: bool = False
    batch_size: int | None = None
    adam_steps: int | None = None
    lbfgs_steps: int | None = None
    learning_rate: float | None = None
    energy_weight: float | None = None
    validation_fraction: float | None = None
    patience: int = 100
    inner: str = "gradient"
    horizon: str = "receding"
    look_ahead: int = 3
    disturbance: float = 0.0


@dataclass
class StaticConfig:
    x0: float = 2.0
    y: float = 0.0
    omega: float = -3.0
    alpha: float = 4.0


@dataclass
class HumConfig:
    w: Any = None
    shared: bool = False
    closest: bool = False


@dataclass
class Config:
    task: str = "micro"
    seed: int = 0
    device: str = "auto"
    threads: int | None = None
    figures: bool = True
    checkpoint: str | None = None
    resume: str | None = None
    save_seconds: float = 1.0
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    static: StaticConfig = field(default_factory=StaticConfig)
    hum: HumConfig = field(default_factory=HumConfig)


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested dictionaries into one with dotted keys."""
    flat = {}
    for key, value in tree.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat
