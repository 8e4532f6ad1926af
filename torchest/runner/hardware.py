"""The device and precision of a job, and how much memory it has."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError

_DTYPES = {"float64": torch.float64, "float32": torch.float32}
_ASSUMED_MEMORY = 8 * 2**30


@dataclass(frozen=True)
class Hardware:
    device: torch.device
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"in {str(self.dtype).removeprefix('torch.')} on {self.device}"

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=self.dtype, device=self.device)

    def tensor_or_none(self, array: np.ndarray | None) -> Tensor | None:
        return None if array is None else self.tensor(array)

    def memory(self) -> int:
        """Bytes: free on a GPU, and for the CPU the machine's or its container's total."""
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0]
        limits = []
        with suppress(AttributeError, ValueError, OSError):
            limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return min(limits, default=_ASSUMED_MEMORY)

    def bytes_needed(self, model: Any, steps: int) -> int:
        """A generous estimate for one series: paths, and a few covariances per step."""
        sizes = (model.states, model.sensors, model.noises)
        return steps * self.dtype.itemsize * sum(8 * size + 4 * size**2 for size in sizes)


def choose_hardware(device: Any, dtype: Any) -> Hardware:
    if not isinstance(dtype, str) or dtype not in _DTYPES:
        raise InputError(f"dtype must be float64 or float32, got {dtype!r}.")
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    present = [
        "cpu",
        *(["cuda"] if gpus else []),
        *gpus,
        *(["mps"] if torch.backends.mps.is_available() else []),
    ]
    if device == "auto":
        device = "cuda" if gpus else "cpu"
    if device not in present:
        raise InputError(f"device: {device!r} is not available. This machine has: {', '.join(present)}.")
    if device == "cuda":
        device = f"cuda:{os.environ.get('LOCAL_RANK', '0')}"
        if device not in gpus:
            raise InputError(f"device: each rank needs its own GPU, and this machine has {len(gpus)}.")
    if device == "mps" and dtype == "float64":
        raise InputError("dtype: device=mps has no float64. Add dtype=float32.")
    return Hardware(torch.device(device), _DTYPES[dtype])


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A float64 copy on the host, which keeps nothing of the tensor alive."""
    return np.array(tensor.detach().cpu().numpy(), dtype=np.float64)
