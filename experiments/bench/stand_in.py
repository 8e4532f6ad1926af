"""A stand-in for a GPU: a device of its own whose arithmetic the CPU does.

Code takes the accelerator's routes on it, and fails as on a GPU where it mixes devices or asks for an array.
It counts what a GPU would pay for. It says nothing of a GPU's speed, rounding or libraries.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_MEMORY = 16 << 30

# The host needs a value or a result's size from these, or checks their error codes.
_WAITS = {
    *("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "allclose", "masked_select", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_pinv"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Counts:
    """`calls` are operations on the device other than views. In each of `reads`, the host waits for it."""

    calls: int = 0
    reads: int = 0

    def add(self, calls: int, reads: int) -> None:
        self.calls, self.reads = self.calls + calls, self.reads + reads


class _Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        # In inference mode, a view of an ordinary tensor stays ordinary.
        with torch.inference_mode(values.is_inference()):
            held = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        held.on_host = values
        return held

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise RuntimeError("The stand-in device exists only inside `with stand_in():`.")


def _mapped(function, value):
    if isinstance(value, list | tuple):
        return type(value)(_mapped(function, item) for item in value)
    return function(value) if isinstance(value, torch.Tensor) else value


class _Operations(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name, options, held, strangers = function.overloadpacket.__name__, dict(options or {}), {}, []

        def unwrapped(tensor):
            if isinstance(tensor, _Held):
                held[id(tensor.on_host)] = tensor
                return tensor.on_host
            if tensor.ndim:
                strangers.append(tensor)
            return tensor

        plain = _mapped(unwrapped, arguments)
        options = {key: _mapped(unwrapped, value) for key, value in options.items()}
        target = options.get("device")
        if not held and target != DEVICE:
            return function(*plain, **options)
        # A GPU takes numbers and indices from the host, and nothing else.
        takes_indices = name in _INDEXING and isinstance(arguments[0], _Held)
        if name != "copy_" and held and any(x.is_floating_point() or not takes_indices for x in strangers):
            raise RuntimeError(f"{name} was given tensors of the device and of the CPU.")
        leaves = target not in (None, DEVICE) or (name == "copy_" and not isinstance(arguments[0], _Held))
        masks = name in _INDEXING and any(x is not None and x.dtype == torch.bool for x in plain[1])
        self.counts.add(not function.is_view, name in _WAITS or masks or (leaves and "copy" in name))
        if name == "_conj":  # A lazy conjugate would be lost on the way through here.
            function = torch.ops.aten.conj_physical.default
        result = function(*plain, **options | ({"device": torch.device("cpu")} if target else {}))
        if leaves:
            return arguments[0] if name == "copy_" else result
        if torch.Tag.inplace_view in function.tags:
            with torch._C._DisableTorchDispatch():
                arguments[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        return _mapped(lambda x: held[id(x)] if id(x) in held else _Held(x), result)


class _Functions(TorchFunctionMode):
    """What torch does without asking the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.Tensor.tolist and isinstance(arguments[0], _Held):
            return arguments[0].cpu().tolist()
        if function is torch.Tensor.new_tensor and isinstance(arguments[0], _Held):
            return torch.tensor(arguments[1], dtype=options.get("dtype", arguments[0].dtype)).to(DEVICE)
        makes = function in (torch.tensor, torch.as_tensor) and not isinstance(arguments[0], _Held)
        if makes and str(options.get("device")) == str(DEVICE):
            return function(*arguments, **options | {"device": "cpu"}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            arguments[0], _Held
        ):
            target, index, *values = arguments
            parts = index if isinstance(index, tuple) else (index,)
            index = tuple(
                torch.tensor(x, dtype=None if x else torch.int64) if isinstance(x, list) else x for x in parts
            )
            values = [
                x if isinstance(x, torch.Tensor) else torch.tensor(x, dtype=target.dtype) for x in values
            ]
            return function(target, index, *values)
        return function(*arguments, **options)


@contextmanager
def stand_in() -> Iterator[Counts]:
    """Inside, `tensor.to(DEVICE)` works."""
    counts = Counts()
    memory = patch("torchest.linalg.routes.available_memory", return_value=_MEMORY)
    with memory, _Functions(), _Operations(counts):
        yield counts
