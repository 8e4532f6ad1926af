"""Compiles CUDA C with NVRTC, and launches it with the driver's API. A CUDA build of torch needs both anyway.

torch's own wrapper of the two is private, wants a CUDA toolkit, and passes integers as 32 bits.
"""

import ctypes
import hashlib
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import torch

from torchest.engine.native.build import BuildError, cache_folder, read_whole, write_whole

# Threads in a block. Small blocks spread a few thousand series over all of a GPU's processors.
BLOCK = 64


def has_kernels(device: torch.device) -> bool:
    """torch calls AMD's GPUs "cuda" too."""
    return device.type == "cuda" and torch.version.cuda is not None


def _library(*names: str) -> ctypes.CDLL:
    for name in names:
        with suppress(OSError):
            return ctypes.CDLL(name)
    raise BuildError(f"{names[-1]} could not be loaded")


@cache
def driver() -> Any:
    return _library("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")


@cache
def nvrtc() -> Any:
    """That of torch's CUDA version, whose code the driver can run. pip keeps it off the search path."""
    major = (torch.version.cuda or "12").partition(".")[0]
    name = f"nvrtc64_{major}0_0.dll" if sys.platform == "win32" else f"libnvrtc.so.{major}"
    folders = [
        Path(torch.__file__).parent / "lib",
        *(x for at in sys.path for x in Path(at).glob("nvidia/*/lib")),
    ]
    found = [path for folder in folders for path in folder.glob(f"{name}*")]
    # NVRTC opens this one by name when it compiles.
    for path in found[0].parent.glob("libnvrtc-builtins.so*") if found else ():
        _library(str(path))
    return _library(*map(str, found), name)


def _call(library: Any, name: str, *arguments: Any) -> None:
    if code := getattr(library, name)(*arguments):
        raise BuildError(f"{name} failed with error {code}")


def _fetched(program: c_void_p, part: str) -> bytes:
    size = c_size_t()
    _call(nvrtc(), f"nvrtcGet{part}Size", program, byref(size))
    _call(nvrtc(), f"nvrtcGet{part}", program, content := ctypes.create_string_buffer(size.value))
    return content.raw


def compile_source(source: str, architecture: str) -> tuple[bytes, str]:
    """The machine code for an architecture such as "sm_80", and a log with its registers and spills."""
    program = c_void_p()
    options = (c_char_p * 3)(f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v", b"-w")
    _call(nvrtc(), "nvrtcCreateProgram", byref(program), source.encode(), b"stage.cu", 0, None, None)
    try:
        failed = nvrtc().nvrtcCompileProgram(program, len(options), options)
        log = _fetched(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if failed:
            raise BuildError(f"NVRTC failed for {architecture}: {' '.join(log.split())[:200]}")
        return _fetched(program, "CUBIN"), log
    finally:
        nvrtc().nvrtcDestroyProgram(byref(program))


def machine_code(source: str, device: torch.device) -> bytes:
    """It is kept on disk."""
    architecture = "sm_{}{}".format(*torch.cuda.get_device_capability(device))
    name = (
        hashlib.sha256(f"{source} {architecture} {torch.version.cuda}".encode()).hexdigest()[:32] + ".cubin"
    )
    if (code := read_whole(name)) is None:
        code, _ = compile_source(source, architecture)
        with suppress(OSError, RuntimeError):
            write_whole(cache_folder() / name, code)
    return code


class Launcher:
    """The function `run` of a source, in the device's primary context, which is the one that torch uses."""

    def __init__(self, source: str, device: torch.device) -> None:
        self._device, self._context, self._function = device, c_void_p(), c_void_p()
        code, handle, module = machine_code(source, device), c_int(), c_void_p()
        _call(driver(), "cuInit", 0)
        _call(driver(), "cuDeviceGet", byref(handle), device.index or 0)
        _call(driver(), "cuDevicePrimaryCtxRetain", byref(self._context), handle)
        with self._in_context():
            _call(driver(), "cuModuleLoadData", byref(module), code)
            _call(driver(), "cuModuleGetFunction", byref(self._function), module, b"run")

    @contextmanager
    def _in_context(self) -> Iterator[None]:
        """The data's GPU need not be the current one, and autograd's thread may have none."""
        _call(driver(), "cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            _call(driver(), "cuCtxPopCurrent_v2", byref(c_void_p()))

    def __call__(self, threads: int, plan: array) -> None:
        """On torch's current stream, without waiting. The driver copies `plan`, the only argument."""
        sizes = map(c_uint, (-(-threads // BLOCK), 1, 1, BLOCK, 1, 1))
        stream = c_void_p(torch.cuda.current_stream(self._device).cuda_stream)
        arguments = (c_void_p * 1)(plan.buffer_info()[0])
        with self._in_context():
            _call(driver(), "cuLaunchKernel", self._function, *sizes, c_uint(0), stream, arguments, None)
