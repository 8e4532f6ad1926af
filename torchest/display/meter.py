"""One line that shows how a long search is going, on a terminal or in a notebook."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from time import monotonic
from typing import Any

# In seconds: before the line first shows, and between its updates.
DELAY, INTERVAL = 2.0, 0.25


class _Meter:
    def __init__(self, name: str | None, stream: Any) -> None:
        self.name, self.stream, self.iterations, self.width = name, stream, 0, 0
        self.began = monotonic()
        self.due = self.began + DELAY

    def show(self, text: str) -> None:
        # The cursor goes back to the start, so that a warning overwrites the line.
        with suppress(OSError, ValueError):
            self.stream.write(f"\r{text.ljust(self.width)}\r")
            self.stream.flush()
        self.width = len(text)


_meter: ContextVar[_Meter | None] = ContextVar("torchest_meter", default=None)


@contextmanager
def metered(name: str | None) -> Iterator[None]:
    """Calls within it add to the one line, which is wiped at the end. With None, they show nothing."""
    if _meter.get() is not None or not _is_watched(sys.stderr):
        yield
        return
    token = _meter.set(meter := _Meter(name, sys.stderr))
    try:
        yield
    finally:
        _meter.reset(token)
        if meter.width:
            meter.show("")


def tick(going: int, total: int) -> None:
    """Before an iteration of `going` of `total` searches."""
    if (meter := _meter.get()) is None or meter.name is None:
        return
    meter.iterations += 1
    if (now := monotonic()) >= meter.due:
        meter.due = now + INTERVAL
        done = f", {total - going} of {total} searches done" if total > 1 else ""
        meter.show(f"{meter.name}: {now - meter.began:.0f} s, iteration {meter.iterations}{done}")


def _is_watched(stream: Any) -> bool:
    # A live display of rich that the user has open stands in for the stream and has the last line.
    if os.environ.get("TORCHEST_PROGRESS") == "0" or hasattr(stream, "rich_proxied_file"):
        return False
    with suppress(AttributeError, OSError, ValueError):
        in_notebook = any(kind.__module__.startswith("ipykernel") for kind in type(stream).__mro__)
        return in_notebook or stream.isatty()
    return False
