"""Compiles C++ with the system's compiler, and keeps the libraries on disk.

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
from functools import cache
from pathlib import Path

# A higher level of optimisation takes several times as long on an unrolled step, and gains nothing.
_FLAGS = ["-std=c++17", "-O1", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-w"]
_FLAGS += ["-ffp-contract=fast", "-fno-strict-aliasing"]
_TUNED = ("-march=native", "-fexpensive-optimizations")
# The first that works. Apple's compiler has no OpenMP, and not every one can tune to its processor.
_EXTRAS = ((*_TUNED, "-fopenmp", "-mprefer-vector-width=512"), (*_TUNED, "-fopenmp"), _TUNED, ())
_MOST_SECONDS = 60


class BuildError(Exception):
    pass


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("TORCHEST_CACHE") or Path(home) / "torchest")


@cache
def processor() -> str:
    """Its features. Machines that share a home folder must not share code that is tuned to one of them."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.machine() + platform.node()
    return next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())


@cache
def _generator() -> bytes:
    """The code that writes the source. A library that other code wrote is not used."""
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def name_for(description: object) -> str:
    return hashlib.sha256(repr((description, processor())).encode() + _generator()).hexdigest()[:32] + ".so"


def read_whole(name: str) -> bytes | None:
    """A file of the cache ends with the checksum of the rest, since loading a part would end the process."""
    try:
        content = (cache_folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    return content[:-32] if hashlib.sha256(content[:-32]).digest() == content[-32:] else None


def write_whole(path: Path, content: bytes) -> None:
    """The file appears whole or not at all, so several processes can build the same loop at once."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (draft := Path(scratch) / path.name).write_bytes(content + hashlib.sha256(content).digest())
        draft.replace(path)


def cached(name: str) -> ctypes.CDLL | None:
    try:
        return None if read_whole(name) is None else ctypes.CDLL(str(cache_folder() / name))
    except OSError:
        return None


def build(name: str, source: str) -> ctypes.CDLL:
    try:
        return _compile(source, cache_folder() / name)
    except (OSError, RuntimeError):
        pass
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _compile(source, Path(scratch) / name)
    except OSError as error:
        raise BuildError(f"a library could not be written or loaded ({error})") from error


def _compile(source: str, path: Path) -> ctypes.CDLL:
    named = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else [["g++"], ["clang++"], ["c++"]]
    if (command := next((command for command in named if shutil.which(command[0])), None)) is None:
        raise BuildError("there is no C++ compiler (install g++ or clang++, or name one in CXX)")
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch) / path.name
        for extras in _EXTRAS:
            arguments = [*command, *_FLAGS, *extras, "-x", "c++", "-", "-o", str(draft)]
            try:
                finished = subprocess.run(
                    arguments,
                    input=source,
                    capture_output=True,
                    text=True,
                    check=False,
                    timeout=_MOST_SECONDS,
                )
            except subprocess.TimeoutExpired:
                raise BuildError(f"{command[0]} did not finish in {_MOST_SECONDS} s") from None
            if finished.returncode == 0 and draft.exists():
                write_whole(path, draft.read_bytes())
                return ctypes.CDLL(str(path))
    raise BuildError(f"{command[0]} failed: {' '.join(finished.stderr.split())[:200]}")
