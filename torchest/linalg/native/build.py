"""Compiles a loop with the system's C++ compiler, and caches it on disk.

torch's own extension builders take several seconds to import, which is longer than a build takes.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

_FLAGS = ("-std=c++17", "-O2", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-w")
# The first that works. Apple's compiler has no OpenMP, and not every one can tune to its processor.
_EXTRAS = (("-march=native", "-fopenmp"), ("-march=native",), ())


class BuildError(Exception):
    pass


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHEST_CACHE") or Path(home) / "torchest")


def compiler() -> list[str] | None:
    named = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else [["g++"], ["clang++"], ["c++"]]
    return next((command for command in named if shutil.which(command[0])), None)


@cache
def _processor() -> str:
    """Machines that share a home folder must not share code that is tuned to one of them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.machine() + platform.node()
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


@cache
def built(source: str) -> Callable[..., None]:
    """The source's function `run`."""
    name = hashlib.sha256(repr((source, _FLAGS, _processor())).encode()).hexdigest()[:32] + ".so"
    try:
        folder = cache_folder()
        library = _load(folder / name) or _compile(source, folder / name)
    except (OSError, RuntimeError):
        with tempfile.TemporaryDirectory() as scratch:  # The cache cannot be written to.
            library = _compile(source, Path(scratch) / name)
    library.run.restype = None
    library.run.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_longlong] * 4 + [ctypes.c_void_p]
    return library.run


def _load(path: Path) -> ctypes.CDLL | None:
    """A file ends with the checksum of the rest, since loading a truncated one would end the process."""
    content = path.read_bytes() if path.exists() else b""
    return ctypes.CDLL(str(path)) if hashlib.sha256(content[:-32]).digest() == content[-32:] else None


def _compile(source: str, path: Path) -> ctypes.CDLL:
    """The file appears whole or not at all, so several processes can build the same loop at once."""
    if (command := compiler()) is None:
        raise BuildError("there is no C++ compiler (install g++ or clang++, or name one in CXX)")
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        for extras in _EXTRAS:
            arguments = [*command, *_FLAGS, *extras, "-x", "c++", "-", "-o", str(draft)]
            finished = subprocess.run(arguments, input=source, capture_output=True, text=True, check=False)
            if finished.returncode == 0 and draft.exists():
                draft.write_bytes((content := draft.read_bytes()) + hashlib.sha256(content).digest())
                draft.replace(path)
                return ctypes.CDLL(str(path))
    raise BuildError(f"{command[0]} failed: {' '.join(finished.stderr.split())[:200]}")
