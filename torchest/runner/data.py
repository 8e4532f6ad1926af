"""The path by which programs for releases 0.1 and 0.2 import what is now in `torchest.io`."""

from torchest.io import DataConfig, Record, read_array, read_record, write_estimates

__all__ = ["DataConfig", "Record", "read_array", "read_record", "write_estimates"]
