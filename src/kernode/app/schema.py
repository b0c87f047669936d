"""The typed configuration; docs/config.md explains each key. Imports no torch.

The keys here are shared. Any other key in the YAML file of an experiment or a trainer joins them,
and that part's module gives its type and rule in an ``OwnKeys`` class. ``None`` often means "choose
for me": see ``kernode.app.defaults``.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast, dataclass_transform

from kernode.app.catalogue import choices

T = TypeVar("T")


class Rule(NamedTuple):
    """What a value must be, in words and as a test."""

    wanted: str
    holds: Callable[[Any], object]


POSITIVE = Rule("above 0", lambda value: value > 0)
NOT_NEGATIVE = Rule("0 or more", lambda value: value >= 0)
FRACTION = Rule("at least 0 and below 1", lambda value: 0 <= value < 1)
BOUNDS = Rule("[lower,upper] with lower <= upper", lambda v: len(v) == 2 and v[0] <= v[1])
INTERVAL = Rule(
    "[lower,upper], finite, with lower < upper",
    lambda v: len(v) == 2 and -math.inf < v[0] < v[1] < math.inf,
)
COLUMNS = Rule(
    "a list of one or more columns, such as [a,b]",
    lambda names: names and all(isinstance(name, str) for name in names),
)
FIELD = Rule("layer, mlp or module.Class", lambda name: name in ("layer", "mlp") or "." in name)
ARGUMENTS = Rule(
    "names with their values, such as '{hidden:32}'",
    lambda given: isinstance(given, dict) and all(isinstance(name, str) for name in given),
)
# The limit of a key that only caps some work, where a huge value costs nothing.
CAP = 10**12


def key(*rules: Rule, default: object = None, most: int | None = None, among: object = None) -> Any:
    """Declare a key that obeys ``rules``, is a size of at ``most``, or is ``among`` some names."""
    metadata = {"rules": rules, "most": most, "among": among}
    return field(default_factory=lambda: deepcopy(default), metadata=metadata)


class OwnKeys:
    """The types and rules of the keys that one experiment or trainer adds to a ``section``.

    Its YAML file holds their defaults.
    """

    section: ClassVar[str]

    def __init_subclass__(cls, section: str) -> None:
        cls.section = section
        for name in cls.__annotations__:
            declared = getattr(vars(cls).get(name), "metadata", None)
            setattr(cls, name, field(metadata=declared))
        dataclass(cls)

    @classmethod
    def of(cls, config: "Config") -> Self:
        """Return the config's own section, typed."""
        return cast(Self, getattr(config, cls.section))

    @classmethod
    def names(cls) -> set[str]:
        """Return the dotted keys."""
        return {f"{cls.section}.{entry.name}" for entry in fields(cast(type[Config], cls))}


def _listed(*sections: str) -> dict[str, Any]:
    """Return all that the YAML files set in a section; a trainer's value comes first."""
    trees = [{"trainer": tree} for tree in choices("trainer").values()]
    trees += choices("experiment").values()
    for section in sections:
        trees = [tree.get(section, {}) for tree in trees]
    return {name: v for tree in reversed(trees) for name, v in tree.items() if name != "defaults"}


@dataclass_transform()
def _section(*path: str) -> Callable[[type[T]], type[T]]:
    """Make a dataclass that also has the keys which only YAML files name."""

    def extend(cls: type[T]) -> type[T]:
        for name, value in _listed(*path).items():
            if name in cls.__annotations__:
                continue
            if isinstance(value, dict):
                inner: type = _section(*path, name)(type(f"{name.title()}Keys", (), {}))
                # Launchers pickle the config, and with it the names of its classes.
                globals()[inner.__name__] = inner
                cls.__annotations__[name] = inner
                setattr(cls, name, field(default_factory=inner))
            else:
                cls.__annotations__[name] = Any
                setattr(cls, name, key(default=value))
        return dataclass(cls)

    return extend


@_section("model")
class ModelConfig:
    name: str = key(default="resnet", among=choices("model"))
    field: str = key(FIELD, default="layer")
    width: int | None = key(POSITIVE, most=10**6)
    depth: int | None = key(NOT_NEGATIVE, most=1000)
    field_args: Any = key(ARGUMENTS)
    radius: float | None = key(POSITIVE)
    activation: str = "tanh"
    t_final: float = key(POSITIVE, default=1.0)
    steps: int | None = key(POSITIVE, most=10**7)
    pieces: int | None = key(POSITIVE, most=10**6)
    w_bounds: list[float] | None = key(BOUNDS)
    b_bounds: list[float] | None = key(BOUNDS)
    extra_dims: int | None = key(NOT_NEGATIVE, most=10**4)
    branches: int | None = key(NOT_NEGATIVE, most=100)
    max_dims: int | None = key(POSITIVE, most=CAP)
    readout: str = key(default="auto", among=("auto", "linear", "none"))
    ridge: float | None = key(POSITIVE)
    backend: str = "auto"
    method: str = "rk4"
    rtol: float = key(NOT_NEGATIVE, default=1e-7)
    atol: float = key(POSITIVE, default=1e-9)
    adjoint: bool = False
    scheme: str = "muscl"
    boundary: str = "outflow"
    cells: int | None = key(POSITIVE, most=10**7)
    domain: list[float] | None = key(INTERVAL)


@_section("data")
class DataConfig:
    path: str | None = None
    builtin: str | None = None
    inputs: list[str] | None = key(COLUMNS)
    targets: list[str] | None = key(COLUMNS)
    label: str | None = None
    exclude: list[str] = key(default=[])
    categories: list[str] = key(default=[])
    text: bool = False
    row_numbers: bool = False
    gaps: str | None = key(among=("fill", "drop"))
    remember: bool = True
    time: str | None = None
    test_fraction: float = key(FRACTION, default=0.2)
    source: str | None = None
    target: str | None = None
    scale: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    sheet: str | None = None
    dates: str | None = None
    missing: list[str] = key(default=[])
    samples: int = key(POSITIVE, default=400, most=10**8)
    interval: list[float] = key(INTERVAL, default=[1.0, 2.0])
    mean: float = 1.5
    std: float = key(POSITIVE, default=0.1)
    random: bool = False


@_section("loss")
class LossConfig:
    name: str = "auto"
    samples: int = key(POSITIVE, default=100, most=10**8)
    repeats: int = key(POSITIVE, default=100, most=10**8)
    projections: int = key(POSITIVE, default=64, most=10**7)


@_section("trainer")
class TrainerConfig:
    name: str = key(default="gradient", among=choices("trainer"))
    start: list[float] | None = None
    grid_points: int = key(POSITIVE, default=26, most=CAP)
    noise: float | None = key(NOT_NEGATIVE)
    sparsity: float | None = key(NOT_NEGATIVE)
    batch_size: int | None = key(POSITIVE, most=CAP)
    auto: Any = None


@_section()
class Config:
    task: str = key(default="micro", among=choices("experiment"))
    seed: int = key(NOT_NEGATIVE, Rule("below 2^32", lambda seed: seed < 2**32), default=0)
    device: str = "auto"
    dtype: str = key(default="auto", among=("auto", "float64", "float32"))
    threads: int | None = key(POSITIVE, most=4096)
    figures: bool = True
    checkpoint: str | None = None
    resume: str | None = None
    save_seconds: float = key(NOT_NEGATIVE, default=1.0)
    model: ModelConfig = field(default_factory=ModelConfig)
    data: DataConfig = field(default_factory=DataConfig)
    loss: LossConfig = field(default_factory=LossConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    auto: Any = None

    def __post_init__(self) -> None:
        # For a resumed run: the keys that no default may touch, and its file's format version.
        self.fixed: frozenset[str] = frozenset()
        self.stored_version: int | None = None

    def get(self, dotted: str) -> Any:
        """Return the value of a dotted key."""
        return getattr(*self._holder(dotted))

    def put(self, dotted: str, value: object) -> None:
        """Set the value of a dotted key."""
        setattr(*self._holder(dotted), value)

    def _holder(self, dotted: str) -> tuple[object, str]:
        section, _, name = dotted.rpartition(".")
        return self.get(section) if section else self, name


def keys(section: str, names: str) -> set[str]:
    """Return the dotted keys of a section, from names between spaces."""
    return {f"{section}.{name}" for name in names.split()}


def is_list(declared: object) -> bool:
    """Whether a key's type is a list, or a list or ``None``."""
    return str(declared).startswith("list[")


def chosen(value: T | None) -> T:
    """Return an automatic value, which the defaults must have filled in by now."""
    assert value is not None
    return value


def flatten(tree: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested dictionaries into one with dotted keys."""
    flat = {}
    for name, value in tree.items():
        if isinstance(value, dict) and name != "field_args":  # That is one key's value.
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


# These name files, as does every key that ends in "path".
PATH_KEYS: tuple[str, ...] = ("data.source", "data.target", "checkpoint")
PATH_KEYS += tuple(name for name in flatten(asdict(Config())) if name.endswith("path"))
