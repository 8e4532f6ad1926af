"""The processes that share a study under torchrun. A lone process is rank 0 of 1."""

import atexit
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from torchest.errors import InputError

T = TypeVar("T")


class Ranks:
    def __init__(self) -> None:
        launched = distributed.is_available() and distributed.is_torchelastic_launched()
        self.count = int(os.environ.get("WORLD_SIZE", "1")) if launched else 1
        self.rank = int(os.environ["RANK"]) if self.count > 1 else 0

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def connect(self, device: torch.device) -> None:
        """The jobs of a sweep share one connection."""
        if self.count > 1 and not distributed.is_initialized():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(distributed.destroy_process_group)

    def each(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of `work`, by rank. A mistake that one rank finds is raised on all."""
        if self.count == 1:
            return [work()]
        try:
            own: T | InputError = work()
        except InputError as error:
            own = error
        results: list[Any] = [None] * self.count
        distributed.all_gather_object(results, own)
        for result in results:
            if isinstance(result, InputError):
                raise result
        return results

    def leader(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone, and give all ranks its result."""
        results: list[Any] = self.each(lambda: work() if self.leads else None)
        return results[0]
