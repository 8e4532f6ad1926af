"""Runs the square-root filter over a record."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import readout_floor, warn_of_coarse_start
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.coordinates import Change, Columns
from torchest.filters.square_root.filter import SquareRootFilter, at_step, factored, root_of, start_rows
from torchest.filters.square_root.rescaled import (
    Collector,
    both_copies,
    first_copy,
    likelihoods_disagree,
)
from torchest.linalg.small import identity
from torchest.linalg.timeline import TIME

# Where a variance can be zero, a deviation below this share of one step's noise counts as zero.
NEGLIGIBLE = 1e-8


class FilterStep(NamedTuple):
    """Rows that share their `columns`: [x; e] before and after the measurement, and C x + v - y."""

    predicted: Tensor
    filtered: Tensor
    residuals: Tensor
    columns: Columns
    by_measurement: list[Change]
    by_time: list[Change]


class SquareRootRun:
    """A readout is an output matrix on the state and the step's noise, `(rows, n + noises, time, groups)`."""

    def __init__(self, problem: LinearProblem) -> None:
        self.problem, system, prior = problem, problem.system, problem.prior
        self.sequences = factored(system, problem.loading, problem.signal)
        warn_of_coarse_start(prior, problem.scale)
        rows, diffuse = start_rows(prior, problem.groups, root_of(prior, system, problem.noise))
        self.regression = system.C.shape[TIME] > 1 and bool(
            (identity(len(system.A), system.A) == system.A).all()
        )
        self.filter = SquareRootFilter(rows, problem.series, diffuse, problem.scale, self.regression)
        self.of_state = identity(len(system.A) + len(problem.loading.cov), system.A)[: len(system.A)]

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[FilterStep]:
        for k in range(start, self.problem.steps if stop is None else stop):
            at, columns = at_step(self.sequences, k), self.filter.columns
            predicted, residuals = self.filter.with_noise(at)
            by_measurement: list[Change] = []
            by_time: list[Change] = []
            filtered = self.filter.measure(predicted, residuals, at, by_measurement)
            self.filter.advance(filtered, at, by_time)
            yield FilterStep(predicted, filtered, residuals, columns, by_measurement, by_time)

    def reader(self, readout: Tensor) -> Callable[[int, Tensor, Columns], Tensor]:
        """From a step's number and its rows of [x; e] to the readout's rows."""
        if readout is self.of_state:
            return lambda k, rows, columns: rows[:, : len(readout)]
        matrices = both_copies(readout, self.problem.groups)
        return lambda k, rows, columns: columns.product(matrices[min(k, len(matrices) - 1)], rows)

    def floor(self, readout: Tensor) -> Tensor | float:
        return NEGLIGIBLE * readout_floor(self.problem, readout) ** 0.5

    def solution(self, collected: Sequence[tuple[Collector, Tensor]], reverse: bool = False) -> Solution:
        """From each collector and its readout, once the filter has reached the record's end."""
        state, dtype = self.filter, self.problem.like.dtype
        found = [collector.result(self.floor(readout), dtype, reverse) for collector, readout in collected]
        # Regressors that cancel to rounding may be collinear, or only too close for float64 to tell.
        collinear = state.collinear & (state.volume.unresolved > 0) & self.regression
        overflowed = state.columns.deviation(state.rows).square().sum(-2, keepdim=True).isinf()
        both = state.log_likelihood.masked_fill(overflowed, torch.nan)
        first, second, contradicted, collinear = map(
            first_copy, (both, both.roll(len(both) // 2, 0), state.contradicted, collinear)
        )
        ill_conditioned = reduce(
            torch.logical_or,
            (ill_conditioned for _, ill_conditioned in found),
            likelihoods_disagree(first, second, dtype) | collinear,
        )
        return Solution(tuple(estimate for estimate, _ in found), first, ill_conditioned, contradicted)

    def filtered(
        self, readouts: Sequence[Tensor], full_cov: bool = True, predictions: bool = False
    ) -> Solution:
        """Each readout given the measurements up to its step; then the predicted state and the innovation."""
        readers = [self.reader(readout) for readout in readouts]
        if predictions:
            system, loading = self.problem.system, self.problem.loading
            parts = [
                x.abs().amax(TIME, keepdim=True).expand(-1, -1, 1, self.problem.groups)
                for x in (system.C, loading.feedthrough)
            ]
            readouts = [*readouts, self.of_state, torch.cat(parts, 1)]
        collectors = [Collector(full_cov) for _ in readouts]
        for k, step in enumerate(self.steps()):
            rows = [read(k, step.filtered, step.columns) for read in readers]
            rows += [step.predicted[:, : len(self.of_state)], -step.residuals] if predictions else []
            for collector, own in zip(collectors, rows, strict=True):
                collector.add(own, step.columns)
        return self.solution(list(zip(collectors, readouts, strict=True)))
