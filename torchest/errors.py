"""The errors and warnings that torchest raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_silent = ContextVar("torchest_silent", default=False)


class InputError(ValueError):
    """An argument, config value or file cannot be used. The message names it and the likely cure."""


class IdentifiabilityError(InputError):
    """The data cannot tell some of the requested noise covariance entries apart."""


class EstimationWarning(UserWarning):
    """Some results need care: a series failed, did not converge, or ran out of precision."""


@contextmanager
def silently() -> Iterator[None]:
    """For trial runs, whose faults the final run reports. Other threads still warn."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the library."""
    if _silent.get():
        return
    # Decorators, such as no_grad, put their own frames between ours.
    ours = ("torchest", "torch", "contextlib", "functools")
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EstimationWarning, stacklevel=level)
