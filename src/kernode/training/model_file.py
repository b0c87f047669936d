"""``model.pt``: a versioned dictionary of tensors and primitives, which runs no code."""

from collections.abc import Callable, Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, Self

import torch

from kernode.dynamics import Activation
from kernode.errors import DataError, InputError
from kernode.files import atomic_write, check_format
from kernode.training.stored_fields import OwnCode
from kernode.version import __version__

FORMAT = "kernode.model"
FORMAT_VERSION = 2
#: The class behind each ``kind`` of file. Nothing else is ever imported for a file.
KINDS = {
    "system": "kernode.systems.model.SystemModel",
    "predictor": "kernode.training.predictor.Predictor",
    "population": "kernode.populations.flow.PopulationFlow",
}


class Storable(Protocol):
    """A module that ``KINDS`` lists."""

    def stored(self) -> dict[str, Any]:
        """Return the file's entries: primitives, tensors on the CPU, lists and dictionaries."""

    @classmethod
    def restored(cls, stored: dict[str, Any], code: OwnCode) -> Self:
        """Build the model from its entries, on the CPU."""


def save(
    model: Storable, path: str | PathLike[str], *, reading: Mapping[str, Any] | None = None
) -> None:
    """Write a model, such as a ``Predictor``, atomically.

    ``reading`` is the training table's ``options``, which come back as ``load(path).reading``.
    """
    kinds = {name: kind for kind, name in KINDS.items()}
    names = (f"{base.__module__}.{base.__name__}" for base in type(model).__mro__)
    kind = next((kinds[name] for name in names if name in kinds), None)
    if kind is None:
        raise InputError(f"A {type(model).__name__} cannot be saved. Wrap it in a Predictor.")
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "kernode_version": __version__}
    payload = {**model.stored(), **header, "kind": kind}
    if reading := reading or getattr(model, "reading", None):
        payload["reading"] = dict(reading)
    with atomic_write(Path(path)) as file:
        torch.save(payload, file)


def load(
    path: str | PathLike[str],
    device: str | torch.device = "cpu",
    activation: Activation | None = None,
    *,
    field: Callable[..., Any] | None = None,
) -> Any:
    """Open a ``model.pt``, or the run folder that holds one, as a module in the data's units.

    The parameters are frozen; call ``requires_grad_()`` to train them further.

    Args:
        path: The file or its folder.
        device: Where to put the model, whichever device trained it.
        activation: The callable, if the model was trained with a custom one. A file never
            imports code.
        field: Likewise your own field: its class, which is built as the run built it, or an
            instance, which receives the weights.

    Example:
        >>> import tempfile
        >>> from kernode import ConstantControl, ResNet, VectorField
        >>> from kernode.training import Predictor
        >>> field = VectorField(ConstantControl(torch.zeros(1, 1), torch.ones(1)), "identity")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(Predictor(ResNet(field), ["x"], ["y"]), f"{folder}/model.pt")
        ...     load(folder)(torch.zeros(1, 1))
        tensor([[1.]])
    """
    file = Path(path).expanduser()
    file = file / "model.pt" if file.is_dir() else file
    payload = read_tensor_file(file, FORMAT, FORMAT_VERSION)
    kind = str(payload.get("kind", "predictor"))
    if kind not in KINDS:
        raise DataError(f"{file} holds a model of the unknown kind {kind!r}. Upgrade kernode.")
    module, _, name = KINDS[kind].rpartition(".")
    restored = getattr(import_module(module), name).restored
    try:
        model = restored(payload, OwnCode(file, activation, field))
        model.reading = dict(payload.get("reading", {}))
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(f"{file} is damaged ({error!r}). Restore it, or train again.") from error
    return model.to(device).eval()


def read_tensor_file(file: Path, kind: str, newest: int) -> dict[str, Any]:
    """Read one of our ``.pt`` files onto the CPU, checking its format and version."""
    if not file.is_file():
        raise DataError(f"{file} does not exist. Check the path, and that the run finished.")
    try:
        payload = torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # Foreign bytes fail in torch's reader with many error types.
        raise DataError(
            f"{file} is damaged, or is no {kind} file ({type(error).__name__}). Check the path, "
            "or restore the file from a copy."
        ) from error
    return check_format(payload, file, kind, newest)
