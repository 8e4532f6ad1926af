"""The processes that share a study under torchrun. A lone process is rank 0 of 1."""

import atexit
import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as distributed

from torchest.errors import InputError

T = TypeVar("T")

# A rank waits while the slowest finishes its chunk. One that dies is noticed by torchrun, not by this limit.
_PATIENCE = timedelta(days=14)


class Ranks:
    def __init__(self) -> None:
        launched = distributed.is_available() and distributed.is_torchelastic_launched()
        self.count = int(os.environ.get("WORLD_SIZE", "1")) if launched else 1
        self.rank = int(os.environ["RANK"]) if self.count > 1 else 0

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def connect(self) -> None:
        """The jobs of a sweep share one connection. Only tallies cross it, from host to host, so no NCCL."""
        if self.count > 1 and not distributed.is_initialized():
            distributed.init_process_group("gloo", timeout=_PATIENCE)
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
