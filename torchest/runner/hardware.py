"""The device and precision of a job, and how much memory it has."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.memory import available_memory

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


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
        return available_memory(self.device)

    def bytes_needed(self, model: Any, steps: int) -> int:
        """A rough estimate for one series: paths, and a few covariances per step."""
        sizes = (model.states, model.sensors, model.noises)
        return steps * self.dtype.itemsize * sum(8 * size + 4 * size**2 for size in sizes)


def choose_hardware(device: Any, dtype: Any, job: int = 0) -> Hardware:
    """Each rank gets its own GPU, and the jobs of a sweep take the GPUs in turn, by their number `job`."""
    if not isinstance(dtype, str) or dtype not in _DTYPES:
        raise InputError(f"dtype must be float64 or float32, got {dtype!r}.")
    # A GPU is counted even if its driver is too old for this build of torch.
    counted = 0 if device == "cpu" else torch.cuda.device_count()
    gpus = [f"cuda:{index}" for index in range(counted)] if counted and torch.cuda.is_available() else []
    present = [
        "cpu",
        *(["cuda"] if gpus else []),
        *gpus,
        *(["mps"] if torch.backends.mps.is_available() else []),
    ]
    if device == "auto":
        device = "cuda" if gpus else "cpu"
    if device not in present:
        cause = " It has a GPU that torch cannot start. Check its driver." if counted and not gpus else ""
        raise InputError(
            f"device: {device!r} is not available. This machine has: {', '.join(present)}.{cause}"
        )
    if str(device).startswith("cuda") and (ranks := int(os.environ.get("LOCAL_WORLD_SIZE", "1"))) > 1:
        if device != "cuda":
            raise InputError(
                f"device: all {ranks} ranks would share {device}. Use device=cuda, which gives each its own "
                "GPU, and choose them with CUDA_VISIBLE_DEVICES."
            )
        if ranks > len(gpus):
            raise InputError(f"device: each of {ranks} ranks needs its own GPU, and there are {len(gpus)}.")
        device = gpus[int(os.environ["LOCAL_RANK"])]
    elif device == "cuda":
        device = gpus[job % len(gpus)]
    if device == "mps" and dtype == "float64":
        raise InputError("dtype: device=mps has no float64. Add dtype=float32.")
    return Hardware(torch.device(device), _DTYPES[dtype])


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A float64 copy on the host, which keeps nothing of the tensor alive."""
    return np.array(tensor.detach().cpu().numpy(), dtype=np.float64)
