"""The errors and warnings that torchest raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_silent = ContextVar("torchest_silent", default=False)


class InputError(ValueError):
    """An argument, config value or file cannot be used. The message names it and the likely cure.

    Examples
    --------
    >>> import torchest as te
    >>> te.LinearModel(A=1, C=1, Q=-1, R=1)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    torchest.InputError: Q is a covariance, but the variance Q[0, 0] is -1...
    """


class IdentifiabilityError(InputError):
    """The data cannot tell some of the requested entries or parameters apart. The message names them.

    Examples
    --------
    >>> import torchest as te
    >>> te.estimate_noise(te.LinearModel(A=0, C=1, Q=1, R=1), range(100))  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    torchest.IdentifiabilityError: Q and R have the same effect
    """


class EstimationWarning(UserWarning):
    """Some results need care: a series failed, did not converge, or ran out of precision.

    Examples
    --------
    >>> import torchest as te
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=te.EstimationWarning):
    ...     te.smooth(te.LinearModel(A=1, C=1, Q=1, R=1), [[[1.0]], [[float("inf")]]]).failed.tolist()
    [False, True]
    """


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
