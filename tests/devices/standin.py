"""A pretend GPU: CPU data, wrapped as tensors of another device, under CUDA's rules on mixing.

It notes what CUDA would refuse, and each time that the host would wait for the device. ``install``
changes torch for good, so call it only in a process of its own.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from pkgutil import resolve_name

import torch

import kernode

PRIVATE_NAMES = (
    "torch.utils.backend_registration:_setup_privateuseone_for_python_backend",
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch.utils._python_dispatch:return_and_correct_aliasing",
    "torch.utils._pytree:tree_leaves",
    "torch.utils._pytree:tree_map_only",
    "torch:Tensor._make_wrapper_subclass",
    "torch:_C._disabled_torch_function_impl",
    "torch:_C._set_conj",
    "torch:_C._set_only_lift_cpu_tensors",
)


def _find(name):
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


_private = {name.replace(":", ".").rpartition(".")[2]: _find(name) for name in PRIVATE_NAMES}
MISSING = [name for name, found in _private.items() if found is None]

NAME = "gpu"
PACKAGE = Path(kernode.__file__).parent
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "_linalg_check_errors"}
WAITING |= {"nonzero", "masked_select", "_unique2"}  # The size of the result depends on values.
TAKING_CPU_SCALARS = {"where", "masked_fill", "masked_fill_", "fill", "fill_"}
TAKING_CPU_SCALARS |= {"index_fill", "index_fill_"}
REFUSING_CPU_SCALARS = {"clamp", "clamp_", "lerp"}
PRODUCTS = {"mm", "bmm", "addmm", "mv", "dot", "baddbmm"}


@dataclass
class Notes:
    """What happened on the device; ``faults`` and ``waits`` are counted by line of source."""

    operations: int = 0
    faults: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)


_notes = [Notes()]


def _caller():
    frame, places = sys._getframe(), []
    while frame and len(places) < 2:
        if frame.f_code.co_filename.startswith(str(PACKAGE)):
            places.append(f"{Path(frame.f_code.co_filename).relative_to(PACKAGE)}:{frame.f_lineno}")
        frame = frame.f_back
    return " < ".join(places)


def _note_fault(what):
    _notes[-1].faults[f"{what} at {_caller()}"] += 1


def _note_wait():
    _notes[-1].waits[_caller()] += 1


class DeviceTensor(torch.Tensor):
    """Holds its numbers in the CPU tensor ``host``."""

    __torch_function__ = _private["_disabled_torch_function_impl"]

    @staticmethod
    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device(NAME, 0),
        )
        tensor.host = host
        torch._C._set_conj(tensor, host.is_conj())
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    def __repr__(self):
        return f"DeviceTensor({self.host!r})"

    def __format__(self, style):
        return format(self.host, style)

    def __reduce_ex__(self, protocol):
        return self.host.detach().clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        _note_wait()
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            _note_fault("numpy() of a device tensor")
        _note_wait()
        return self.host.numpy(force=True).copy()


def _on_device(value):
    return isinstance(value, DeviceTensor)


def _refusal(operator, name, args, kwargs, tensors):
    """Return why CUDA would refuse this call, if it would."""
    if name == "copy_":
        return None
    if name in INDEXING:
        values = args[2] if name != "index" else None
        if not _on_device(args[0]) and any(map(_on_device, args[1])):
            return "a CPU tensor with a device index"
        if values is not None and values.ndim and _on_device(values) != _on_device(args[0]):
            return "values from another device"
        return None
    on_cpu = [tensor for tensor in tensors if not _on_device(tensor)]
    if 0 < len(on_cpu) < len(tensors):
        if any(tensor.ndim for tensor in on_cpu):
            return "mixed devices"
        if operator._schema.is_mutable and not _on_device(args[0]):
            return "a CPU output"
        takes_scalars = torch.Tag.pointwise in operator.tags or name in TAKING_CPU_SCALARS
        if not takes_scalars or name in REFUSING_CPU_SCALARS:
            return "a CPU scalar"
    if kwargs.get("generator") is not None:
        return "a CPU generator"
    if name in PRODUCTS and not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        return "a product of integers"
    if name == "linalg_lstsq":
        return "least squares that assume full rank"
    return None


def _dispatch(operator, args, kwargs):
    tree_map_only = _private["tree_map_only"]
    tensors = [leaf for leaf in _private["tree_leaves"]((args, kwargs)) if torch.is_tensor(leaf)]
    wrappers = {id(tensor.host): tensor for tensor in tensors if _on_device(tensor)}
    target, name = kwargs.get("device"), operator.overloadpacket.__name__
    stays = bool(wrappers) if target is None else torch.device(target).type == NAME
    if not wrappers and not stays:
        return operator(*args, **kwargs)
    if name == "copy_" or name in INDEXING:
        stays = _on_device(args[0])

    _notes[-1].operations += 1
    masked = name in INDEXING and any(_on_device(i) and i.dtype == torch.bool for i in args[1])
    if name in WAITING or masked or not stays:
        _note_wait()
    if reason := _refusal(operator, name, args, kwargs, tensors):
        _note_fault(f"{name}: {reason}")

    host_args, host_kwargs = tree_map_only(DeviceTensor, lambda t: t.host, (args, kwargs))
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    result = operator(*host_args, **host_kwargs)
    if not stays:
        return result
    in_place = operator._schema.is_mutable and torch.Tag.inplace_view not in operator.tags
    if in_place and id(result) in wrappers and wrappers[id(result)].shape == result.shape:
        return wrappers[id(result)]
    result = tree_map_only(torch.Tensor, DeviceTensor, result)
    if wrappers and _on_device(args[0]):
        return _private["return_and_correct_aliasing"](operator, args, kwargs, result)
    return result


def install():
    """Register the device with torch, and return it."""
    _private["_setup_privateuseone_for_python_backend"](NAME)
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    return torch.device(NAME, 0)


@contextmanager
def watching():
    """Let tensors be made on the device, and yield the notes of what is done with them."""

    class Mode(_private["TorchDispatchMode"]):
        @classmethod
        def _should_skip_dynamo(cls):
            return False  # Nothing is compiled here, and the guard against it is slow.

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            return _dispatch(operator, args, kwargs or {})

    _notes.append(Notes())
    try:
        with Mode():
            yield _notes[-1]
    finally:
        _notes.pop()
