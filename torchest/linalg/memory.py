"""How much memory there is, so that work which cannot fit is refused before it starts."""

import os
from contextlib import suppress
from pathlib import Path

import torch

_ASSUMED = 8 << 30
# No machine that runs torch refuses this much, so smaller work does not ask.
_TRIFLE = 256 << 20


def available_memory(device: torch.device) -> int:
    """Bytes: what a GPU has free or torch has cached on it; for the CPU, the process's least limit."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError, OSError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_space - pages * resource.getpagesize())
    return min(limits, default=_ASSUMED)


def memory_for(needed: float, device: torch.device) -> float:
    """The memory available, or infinity if `needed` bytes are too few to matter."""
    return float("inf") if needed < _TRIFLE else available_memory(device)
