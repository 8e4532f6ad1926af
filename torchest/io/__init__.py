"""Reading users' data files, and writing estimates beside their times. Needs no torch.

A file's bytes (`files`) become a `Table` of the columns in use (`formats`), then `Observations` of numbers,
labels and times. `batch` and `join` combine files, `timeline` gives each row a step, and `arrange` fills the
arrays.
"""

from torchest.io.config import DataConfig
from torchest.io.formats.arrays import read_array
from torchest.io.reader import read_record
from torchest.io.record import Record
from torchest.io.writer import write_estimates

__all__ = ["DataConfig", "Record", "read_array", "read_record", "write_estimates"]
