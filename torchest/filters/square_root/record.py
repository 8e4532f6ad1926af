"""Runs the square-root filter over a record."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.engine.setting import watched
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import readout_floor, warn_of_coarse_start
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.coordinates import Changes
from torchest.filters.square_root.filter import SquareRootState, factored, root_of, start_rows
from torchest.filters.square_root.rescaled import Collector, both_copies, first_copy, likelihoods_disagree
from torchest.linalg.small import identity
from torchest.linalg.timeline import TIME, window

# Where a variance can be zero, a deviation below this share of one step's noise counts as zero.
NEGLIGIBLE = 1e-8
# Of the outputs of the steps that are taken at once.
_KEPT_BYTES = 1 << 26


class Piece(NamedTuple):
    """Some steps of the record: the state before them, the route that they took, and their outputs."""

    start: int
    stop: int
    first: SquareRootState
    route: str | None
    found: dict[str, Tensor]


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
        self.state = SquareRootState.of(rows, problem.series, diffuse, problem.scale, self.regression)
        self.of_state = identity(len(system.A) + len(problem.loading.cov), system.A)[: len(system.A)]
        self.width = len(system.A) + self.sequences.noise.shape[1]

    def pieces(
        self, readouts: Sequence[Tensor], wanted: Iterable[str], whole: bool = False
    ) -> Iterator[Piece]:
        """They are short while there is a diffuse part, which makes a step slow, unless one is `whole`."""
        problem, start, states = self.problem, 0, len(self.of_state)
        matrices = (None if x is self.of_state else both_copies(x, problem.groups) for x in readouts)
        self.sequences, self._wanted = self.sequences._replace(readouts=tuple(matrices)), tuple(wanted)
        per_step = 64 * problem.groups * self.width * (self.width + problem.series)
        longest = max(int(problem.steps**0.5), _KEPT_BYTES // per_step)
        while start < problem.steps:
            length = min(longest, max(start, states + 2)) if self.state.columns.diffuse else longest
            stop = problem.steps if whole else min(start + length, problem.steps)
            self.state, piece = self.taken(Piece(start, stop, self.state, None, {}))
            yield piece
            start = stop

    def taken(self, piece: Piece) -> tuple[SquareRootState, Piece]:
        """A piece that is taken again keeps its route, since another may rotate the factors differently."""
        start, stop, first, route, _ = piece
        wanted = [name for name in self._wanted if name != "_changes"]
        wanted += self._change_names(first) if "_changes" in self._wanted else []
        with watched(route) as routes:
            last, found = first.advanced(window(self.sequences, start, stop), stop - start, wanted)
        return last, Piece(start, stop, first, routes[0], found)

    def _change_names(self, state: SquareRootState) -> list[str]:
        sensors, diffuse = len(self.problem.system.C), state.columns.diffuse
        return [f"_change{i}" for i in range(sensors * (3 if diffuse else 1) + 2 * diffuse + 1)]

    def changes(self, piece: Piece) -> Changes:
        """Of a piece for which "_changes" were wanted."""
        matrices = (piece.found[name] for name in self._change_names(piece.first))
        sensors, states = self.problem.system.C.shape[:2]
        return Changes.laid_out(matrices, sensors, piece.first.columns.diffuse, states)

    def floor(self, readout: Tensor) -> Tensor | float:
        return NEGLIGIBLE * readout_floor(self.problem, readout) ** 0.5

    def solution(self, collected: Sequence[tuple[Collector, Tensor]], reverse: bool = False) -> Solution:
        """From each collector and its readout, once the filter has reached the record's end."""
        state, dtype = self.state, self.problem.like.dtype
        found = [collector.result(self.floor(readout), dtype, reverse) for collector, readout in collected]
        # Regressors that cancel to rounding may be collinear, or only too close for float64 to tell.
        collinear = (state.root.collinear > 0) & (state.root.volume.unresolved > 0) & self.regression
        overflowed = state.root.rows[:, state.columns.xi].square().sum((0, 1), keepdim=True).isinf()
        first, second = state.log_likelihood.masked_fill(overflowed, torch.nan).chunk(2, -1)
        contradicted, collinear = first_copy(state.root.contradicted > 0), first_copy(collinear)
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
        names, read = [f"readout{i}" for i in range(len(readouts))], list(readouts)
        if predictions:
            system, loading = self.problem.system, self.problem.loading
            parts = [
                x.abs().amax(TIME, keepdim=True).expand(-1, -1, 1, self.problem.groups)
                for x in (system.C, loading.feedthrough)
            ]
            readouts = [*readouts, self.of_state, torch.cat(parts, 1)]
            names += ["predicted", "innovation"]
        collectors = [Collector(name, full_cov) for name in names]
        for piece in self.pieces(read, [name for own in collectors for name in own.outputs]):
            for collector in collectors:
                collector.add(piece.found)
        return self.solution(list(zip(collectors, readouts, strict=True)))
