"""A stand-in for a GPU: a device of its own whose arithmetic the CPU does.

Code takes the accelerator's routes on it, and fails as on a GPU where it mixes devices or asks for an array.
It counts what a GPU would pay for. Its driver compiles a kernel's own source as C++, and runs the threads in
turn. It says nothing of a GPU's speed, rounding or libraries.
"""

import ctypes
import re
import sys
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_uint, c_void_p
from dataclasses import dataclass, field
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchest.engine.native import build, gpu

DEVICE = torch.device("meta")
_MEMORY = 16 << 30

# The host needs a value or a result's size from these, or checks their error codes.
_WAITS = {
    *("_local_scalar_dense", "is_nonzero", "nonzero", "equal", "allclose", "masked_select", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals", "linalg_pinv"),
}
# A lazy conjugate or a lazy zero would be lost on the way through here.
_EAGER = {"_conj": torch.ops.aten.conj_physical.default, "_efficientzerotensor": torch.ops.aten.zeros.default}
_OWNERS = re.compile(r"torchest\.(?!engine|linalg\.(small|timeline|layout|routes|scan))")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Counts:
    """`calls` are operations on the device other than views. In each of `reads`, the host waits for it.

    `by_file` gives each call to the innermost of torchest's files that is not part of its general machinery.
    """

    calls: int = 0
    reads: int = 0
    driver: "Driver | None" = None
    by_file: Counter = field(default_factory=Counter)

    def add(self, calls: int, reads: int) -> None:
        self.calls, self.reads = self.calls + calls, self.reads + reads
        frame = sys._getframe()
        while frame and not _OWNERS.match(name := frame.f_globals.get("__name__", "")):
            frame = frame.f_back
        self.by_file[name] += calls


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

    def data_ptr(self):
        return self.on_host.data_ptr()

    def untyped_storage(self):
        return self.on_host.untyped_storage()

    def tolist(self):
        return self.cpu().tolist()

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
        function = _EAGER.get(name, function)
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


_AS_CPP = """
#include <math.h>
#define __device__
#define __global__
#define __launch_bounds__(threads, blocks)
static struct { unsigned x; } blockIdx, threadIdx;
%s
extern "C" void launch(unsigned blocks, unsigned threads, void** arguments) {
  for (blockIdx.x = blocks; blockIdx.x--;)
    for (threadIdx.x = threads; threadIdx.x--;) run(*(Plan*)arguments[0]);
}
"""
# Handles past 32 bits show an argument that was cut short.
CONTEXT, STREAM = 0x7F00_0000_1000, 0x7F00_0000_2000
_OUT = POINTER(c_void_p)
# As in NVIDIA's CUDA Driver API. Each returns 0, or the code of an error.
PROTOTYPES = {
    "cuInit": [c_uint],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [_OUT, c_int],
    "cuCtxPushCurrent_v2": [c_void_p],
    "cuCtxPopCurrent_v2": [_OUT],
    "cuModuleLoadData": [_OUT, c_char_p],
    "cuModuleGetFunction": [_OUT, c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, _OUT, _OUT],
}
_INVALID_VALUE, _INVALID_CONTEXT, _UNKNOWN = 1, 201, 999


class Driver:
    """A module's image is its source. `calls` lists each function that was called, with its arguments."""

    def __init__(self, counts: Counts) -> None:
        self.counts, self.calls, self.sources, self.contexts = counts, [], [], []
        self.library = SimpleNamespace(**{name: self._in_c(name) for name in PROTOTYPES})

    def _in_c(self, name):
        def call(*arguments):
            self.calls.append((name, arguments))
            if name.startswith(("cuModule", "cuLaunch")) and self.contexts[-1:] != [CONTEXT]:
                return _INVALID_CONTEXT
            try:
                return getattr(self, name)(*arguments) or 0
            except Exception:  # It cannot pass through C.
                traceback.print_exc()
                return _UNKNOWN

        return CFUNCTYPE(c_int, *PROTOTYPES[name])(call)

    def cuInit(self, flags):
        return _INVALID_VALUE if flags else 0

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = CONTEXT

    def cuCtxPushCurrent_v2(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent_v2(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, image):
        self.sources.append(image.decode())
        name = build.name_for(source := _AS_CPP % image.decode())
        module[0] = (build.cached(name) or build.build(name, source))._handle

    def cuModuleGetFunction(self, function, module, name):
        library = ctypes.CDLL(None, handle=module)
        getattr(library, name.decode())
        function[0] = ctypes.cast(library.launch, c_void_p).value

    def cuLaunchKernel(
        self, function, blocks, grid_y, grid_z, threads, y, z, shared, stream, arguments, extra
    ):
        if (
            (grid_y, grid_z, y, z, stream) != (1, 1, 1, 1, STREAM)
            or extra
            or not 0 < threads <= 1024
            or not blocks
        ):
            return _INVALID_VALUE
        self.counts.add(1, 0)
        CFUNCTYPE(None, c_uint, c_uint, _OUT)(function)(blocks, threads, arguments)


@contextmanager
def stand_in(kernels: bool = True) -> Iterator[Counts]:
    """Inside, `tensor.to(DEVICE)` works. Without `kernels` it is a GPU that has no CUDA."""
    counts = Counts()
    counts.driver = driver = Driver(counts)
    run_backward = torch.autograd._engine_run_backward

    def backward(*arguments, **options):
        with _Functions():  # torch left it on the way in.
            return run_backward(*arguments, **options)

    with (
        patch("torchest.linalg.routes.available_memory", return_value=_MEMORY),
        patch("torch.cuda.current_stream", return_value=SimpleNamespace(cuda_stream=STREAM)),
        patch("torch.autograd._engine_run_backward", backward),
        patch.object(gpu, "has_kernels", lambda device: kernels and device == DEVICE),
        patch.object(gpu, "machine_code", lambda source, device: source.encode()),
        patch.object(gpu, "driver", lambda: driver.library),
        _Functions(),
        _Operations(counts),
    ):
        yield counts
