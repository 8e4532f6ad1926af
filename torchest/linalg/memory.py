"""How much memory there is, so that work which cannot fit is refused before it starts."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch

from torchest.errors import InputError

_ASSUMED = 8 << 30
# No machine that runs torch refuses this much, so smaller work does not ask.
_TRIFLE = 256 << 20
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def available_memory(device: torch.device) -> int:
    """Bytes: what a GPU has free or torch has cached on it; for the CPU, the process's least limit."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    if sys.platform == "win32":
        # MEMORYSTATUSEX is 64 bytes. It opens with its own size, and its second word is the physical memory.
        status = (ctypes.c_uint64 * 8)(64)
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    for path in _cgroup_limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    with suppress(ImportError, OSError):
        import resource

        # The first and the sixth number are the pages that count towards these two limits.
        for kind, place in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                pages = int(Path("/proc/self/statm").read_text().split()[place])
                limits.append(limit - pages * resource.getpagesize())
    return min(limits, default=_ASSUMED)


def _cgroup_limit_files() -> Iterator[Path]:
    """Of the process's own cgroup and all above it, in versions 2 and 1. Slurm limits a nested one."""
    groups: dict[str, str] = {}
    with suppress(ValueError, OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups.get(controller, "").lstrip("/"))
        yield from (_CGROUP_ROOT / controller / group / name for group in (own, *own.parents))


def memory_for(needed: float, device: torch.device) -> float:
    """The memory available, or infinity if `needed` bytes are too few to matter."""
    return float("inf") if needed < _TRIFLE else available_memory(device)


def require_memory(
    needed: float,
    device: torch.device,
    work: str,
    cure: str = "Give fewer series at a time, or split the record",
) -> None:
    """Refuse `work` that needs more bytes than there are."""
    if needed > (memory := memory_for(needed, device)):
        raise InputError(
            f"{work} needs about {needed / 1e9:,.1f} GB, and there are {memory / 1e9:,.1f} GB. {cure}."
        )
