"""How many runs to hold in memory at once: estimated, then measured, and halved when memory runs out."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchest.errors import InputError
from torchest.runner.hardware import Hardware

_CPU_CHUNK_BYTES = 2**30  # of the estimate; larger chunks gain no speed on a CPU
# The shipped algorithms take up to half this multiple of the estimate. Where it fits, nothing is measured.
_SAFETY_FACTOR = 8
_FIRST_CHUNK = 64
_OUT_OF_MEMORY = re.compile(
    r"out of memory|can't allocate memory|not enough memory|bad_alloc|ALLOC_FAILED|GB, and there are", re.I
)


class ChunkSize:
    """`runs` is the size of the next chunk."""

    def __init__(self, hardware: Hardware, run_bytes: int, total: int, ranks: int, given: int | None) -> None:
        self._hardware, self._estimate = hardware, run_bytes
        self._budget, self._most = hardware.memory() // 2, given or -(-total // ranks)
        if hardware.device.type == "cpu":
            self._budget //= ranks
            self._most = given or max(1, min(self._most, _CPU_CHUNK_BYTES // run_bytes))
        surely = max(1, self._budget // (_SAFETY_FACTOR * run_bytes))
        self._measures = given is None and surely < self._most and _peak_bytes(hardware.device) is not None
        self.runs = given or min(self._most, surely, _FIRST_CHUNK if self._measures else surely)

    @contextmanager
    def measuring(self, runs: int) -> Iterator[None]:
        """Around the work on a chunk. A small chunk's fixed costs count as its runs', so the sizes grow."""
        if not self._measures or runs < self.runs:
            yield
            return
        before = _reset_peak(self._hardware.device)
        yield
        used = (_peak_bytes(self._hardware.device) or 0) - before
        self.runs = max(1, min(self._most, self._budget // max(used // runs, self._estimate)))

    def halve(self, runs: int) -> None:
        """After a chunk of this many ran out of memory."""
        if runs == 1:
            raise InputError(
                f"steps: memory ran out for a single run on {self._hardware.device}. Lower steps."
            )
        self.runs = self._most = runs // 2
        gc.collect()
        if self._hardware.device.type in ("cuda", "mps"):
            getattr(torch, self._hardware.device.type).empty_cache()


def is_out_of_memory(error: BaseException) -> bool:
    """Each allocator and library says it in its own way, and torchest's own refusal is one more."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError | InputError) and bool(_OUT_OF_MEMORY.search(str(error)))
    )


def _reset_peak(device: torch.device) -> int:
    """Returns the bytes in use now."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        Path("/proc/self/clear_refs").write_text("5")
    return _peak_bytes(device) or 0


def _peak_bytes(device: torch.device) -> int | None:
    """None where the system does not say, or does not let it be reset."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    try:
        Path("/proc/self/clear_refs").open("w").close()
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    except (OSError, IndexError):
        return None
