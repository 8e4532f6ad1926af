"""The command line, and the same from Python: scenarios, data files, Monte Carlo studies and reports."""

from torchest.runner.load import Run, load
from torchest.runner.read import Readings, read
from torchest.runner.run import run

__all__ = ["Readings", "Run", "load", "read", "run"]

Readings.__module__ = Run.__module__ = __name__  # The path by which a pickle names them.
