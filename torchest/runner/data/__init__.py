"""Reading users' data files, and writing estimates beside their times. Needs no torch."""

from torchest.runner.data.config import DataConfig
from torchest.runner.data.record import Record

__all__ = ["DataConfig", "Record"]
