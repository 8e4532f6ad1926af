"""The state of a batch of runs while an estimator iterates."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.filters.failures import name_series
from torchest.identification.innovations.evaluation import SETTLING_ITERATIONS
from torchest.identification.problem import NoiseProblem
from torchest.linalg.layout import Shape


class Progress:
    """Each run's latest theta (runs, k), whether it still iterates, and its history."""

    DIVERGED = "diverged (check the model against the data)"
    INFINITE = "held an infinite measurement (mark a gap with NaN)"
    STUCK = "had a sensor whose readings never change (leave it out, or hold its entry of R)"

    def __init__(self, problem: Any, theta: Tensor) -> None:
        """For a search that is made elsewhere, the problem need only be its `Unknowns`, or None."""
        self.problem: NoiseProblem = problem
        self.theta = theta.clone()
        self.iterations = torch.zeros(len(theta), dtype=torch.int64, device=theta.device)
        self.failed, self.stopped, self.converged, self.time_varying = (
            self.iterations.bool() for _ in range(4)
        )
        # Known to be on the boundary, whichever side rounding leaves them on.
        self.singular = self.iterations.bool()
        self.faults: dict[str, Tensor] = {}
        self.unconverged: dict[str, Tensor] = {}
        self.remarks: dict[str, Tensor] = {}
        # One entry for each iteration: theta, the change and the condition number of every run.
        self.history: list[tuple[Tensor, Tensor, Tensor]] = []

    @property
    def active(self) -> Tensor:
        """The indices of the runs that still iterate."""
        return (~self.stopped).nonzero()[:, 0]

    def fail(self, runs: Tensor, cause: str, where: Tensor | None = None) -> None:
        """`runs` are a mask, or indices, of which `where` picks some without a read by the host.

        `cause` completes a sentence that starts "2 of 9 series".
        """
        marked = self._mask(runs, where) & ~self.failed
        self.faults[cause] = self.faults.get(cause, marked) | marked
        self.failed |= marked
        self.stopped |= marked

    def finish(self, runs: Tensor, where: Tensor | None = None) -> None:
        marked = self._mask(runs, where)
        self.converged |= marked
        self.stopped |= marked

    def mark_unconverged(self, runs: Tensor, cause: str, where: Tensor | None = None) -> None:
        """Stop these runs as not converged, but keep their estimates."""
        marked = self._mask(runs, where)
        self.unconverged[cause] = self.unconverged.get(cause, marked) | marked
        self.stopped |= marked
        self.converged &= ~marked

    def record(
        self, runs: Tensor, theta: Tensor, change: Tensor, condition: Tensor, time_varying: Tensor
    ) -> None:
        """One iteration of these runs, in which those marked `time_varying` had the time-varying filter."""
        blank = theta.new_full((len(self.theta),), math.nan)
        changes, conditions = self.history[-1][1:] if self.history else (blank, blank)
        self.theta = self.theta.index_copy(0, runs, theta)
        self.history.append(
            (self.theta, changes.index_copy(0, runs, change), conditions.index_copy(0, runs, condition))
        )
        self.iterations[runs] += 1
        if len(self.history) >= SETTLING_ITERATIONS:
            self.time_varying[runs] = time_varying
        self.fail(runs, self.DIVERGED, ~theta.isfinite().all(-1))

    def warn(
        self, batch: Shape, cure: str = "check the model against the data, or raise max_iterations"
    ) -> None:
        """Once, of all the runs that need care. The `cure` is for those that have not stopped."""
        self.mark_unconverged(~self.stopped, f"did not converge ({cure})")
        if not reduce(
            torch.logical_or, [*self.unconverged.values(), *self.remarks.values()], self.failed
        ).any():
            return

        def listed(causes: dict[str, Tensor], among: Tensor, ending: str) -> str:
            marks = {cause: (marked & among).view(batch) for cause, marked in causes.items()}
            text = ("; " if ending else " ").join(
                f"{name_series(marked)} {cause}" for cause, marked in marks.items() if marked.any()
            )
            return text and text + ending

        sentences = (
            listed(self.faults, self.failed, ". Such results are NaN, and marked in `.failed`."),
            listed(self.unconverged, ~self.failed, ". Such results are False in `.converged`."),
            listed(self.remarks, ~self.failed, ""),
        )
        warn(" ".join(filter(None, sentences)))

    def _mask(self, runs: Tensor, where: Tensor | None) -> Tensor:
        if runs.dtype == torch.bool:
            return runs.clone()
        marked = torch.zeros_like(self.failed)
        return marked.index_fill_(0, runs, True) if where is None else marked.index_copy_(0, runs, where)
