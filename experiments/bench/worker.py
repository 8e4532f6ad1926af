"""Runs one contender in a process of its own, so that first calls are cold and memory is its own."""

import contextlib
import math
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import torch

import torchest as te
from bench.ours import Call
from bench.problems import Problem

Entry = Callable[[Problem, str], Call]
_SERIES_COMPARED, _STEPS_COMPARED = 2, 2000
# Idle thread pools spin for a moment, which would slow the next contender.
_COOLING_SECONDS = 0.1
# Calls go on for so long before any is timed, so that the loops which they repay have been built.
_WARMING_SECONDS = 4
# A virtual machine takes idle memory back, and the first call after a pause pays seconds a gigabyte for that.
# So a turn has two calls, or more to fill the first time, unless one takes the second. The quickest counts.
_SHORTEST_TURN, _LONG_CALL = 0.4, 3


class Worker:
    """`first_seconds` and `megabytes` are of the first call, which finds an empty cache of loops."""

    def __init__(self, entry: Entry, problem: Problem, device: str, native: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, entry, device, native))
        self._process.start()
        far_end.close()
        self._pipe.send(problem)
        self.first_seconds, self.megabytes, self.answers = self._pipe.recv()

    def seconds(self) -> float:
        time.sleep(_COOLING_SECONDS)
        self._pipe.send(True)
        return self._pipe.recv()

    def close(self) -> None:
        self._pipe.send(False)
        self._process.join()


def _serve(pipe: Connection, entry: Entry, device: str, native: bool) -> None:
    with tempfile.TemporaryDirectory() as cache, contextlib.nullcontext() if native else te.compiled(False):
        os.environ["TORCHEST_CACHE"] = cache
        _time_calls(pipe, entry(pipe.recv(), device), device, native)


def _time_calls(pipe: Connection, call: Call, device: str, warms: bool) -> None:
    def timed() -> tuple[float, dict]:
        start = time.perf_counter()
        answers = call()
        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start, answers

    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
    before = _megabytes("VmRSS")
    seconds, answers = timed()
    first = seconds, _megabytes("VmHWM") - before, {name: _sample(x) for name, x in answers.items()}
    del answers
    while warms and seconds < _WARMING_SECONDS:
        seconds += timed()[0]
    pipe.send(first)
    while pipe.recv():
        times = [timed()[0]]
        while sum(times) < _SHORTEST_TURN or (len(times) == 1 and times[0] < _LONG_CALL):
            times.append(timed()[0])
        pipe.send(min(times))


def _megabytes(field: str) -> float:
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return math.nan
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def _sample(values: object) -> np.ndarray:
    rows = [row[:: max(1, len(row) // _STEPS_COMPARED)] for row in values[:_SERIES_COMPARED]]
    return np.array([row.detach().cpu().numpy() if isinstance(row, torch.Tensor) else row for row in rows])
