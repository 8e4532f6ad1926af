"""Runs one contender in a process of its own, so that first calls are cold and memory is its own."""

import contextlib
import math
import multiprocessing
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


class Worker:
    """After the first call, `first_seconds`, `megabytes` and `answers` are set."""

    def __init__(self, entry: Entry, problem: Problem, device: str, compiled: bool = False) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, entry, device, compiled))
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


def _serve(pipe: Connection, entry: Entry, device: str, compiled: bool) -> None:
    call = entry(pipe.recv(), device)
    mode = te.compiled if compiled else contextlib.nullcontext

    def timed() -> tuple[float, dict]:
        start = time.perf_counter()
        with mode():
            answers = call()
        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start, answers

    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
    before = _megabytes("VmRSS")
    seconds, answers = timed()
    pipe.send((seconds, _megabytes("VmHWM") - before, {name: _sample(x) for name, x in answers.items()}))
    del answers
    while pipe.recv():
        pipe.send(timed()[0])


def _megabytes(field: str) -> float:
    try:
        status = Path("/proc/self/status").read_text()
    except OSError:
        return math.nan
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def _sample(values: object) -> np.ndarray:
    rows = [row[:: max(1, len(row) // _STEPS_COMPARED)] for row in values[:_SERIES_COMPARED]]
    return np.array([row.detach().cpu().numpy() if isinstance(row, torch.Tensor) else row for row in rows])
