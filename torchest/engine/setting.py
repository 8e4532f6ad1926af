"""What a caller may say about the routes: whether to compile, and in a test which one to take."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass, replace

from torchest.errors import InputError, warn


@dataclass
class Setting:
    """`route` is one to use wherever it can serve, or "torch".

    `taken` lists the route of each stage that ran.
    """

    route: str | None = None
    warns: bool = False
    taken: list[str] | None = None

    def warn(self, cause: str) -> None:
        if self.warns:
            self.warns = False
            # In a new context, since a trial run that is kept silent may be the only one to compile.
            Context().run(warn, f"{cause}. The steps run as torch operations, with the same results.")


_setting: ContextVar[Setting | None] = ContextVar("torchest_route", default=None)


@contextmanager
def _using(setting: Setting) -> Iterator[None]:
    token = _setting.set(setting)
    try:
        yield
    finally:
        _setting.reset(token)


@contextmanager
def compiled(enabled: bool = True) -> Iterator[None]:
    """Build native loops at once inside the `with` block, or with False use torch's operations only.

    The results are the same, and neither is needed. By default a loop that has been built is used, and one is
    built when the work, or the calls so far, repay that. The environment variable `TORCHEST_COMPILE=0` makes
    False the default. A build takes a C++ compiler and up to a few seconds. It is kept in the folder
    `TORCHEST_CACHE`, by default `~/.cache/torchest`, and serves any length.

    Parameters
    ----------
    enabled : bool
        If True, there is one warning if something cannot be compiled. torch's operations then serve.

    Examples
    --------
    >>> import torchest as te
    >>> with te.compiled(False):
    ...     result = te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1, P0=1), [2.0])
    >>> round(result.filtered.mean.item(), 9)
    1.0
    """
    if not isinstance(enabled, bool):
        raise InputError(f"compiled takes True or False, but got {enabled!r}.")
    with _using(Setting("unrolled" if enabled else "torch", enabled, current().taken)):
        yield


@contextmanager
def watched(route: str | None = None) -> Iterator[list[str]]:
    """Lists the route of each stage that runs inside, and forces a `route` wherever it can serve."""
    outer = current()
    taken: list[str] = []
    with _using(replace(outer, route=route or outer.route, taken=taken)):
        yield taken
    if outer.taken is not None:
        outer.taken += taken


def step_by_step() -> AbstractContextManager[None]:
    """For a recursion that a scan was found to spoil."""
    return _using(replace(current(), route="loop"))


def current() -> Setting:
    return _setting.get() or Setting("torch" if os.environ.get("TORCHEST_COMPILE") == "0" else None)
