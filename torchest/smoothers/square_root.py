"""The smoothers in square-root form. The fixed-interval one undoes the filter's changes of coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.matrix import Matrix, hstack, where
from torchest.engine.program import evaluate
from torchest.engine.protocol import Filter, Outputs
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.coordinates import Change, Changes, Columns, widened
from torchest.filters.square_root.filter import take_steps
from torchest.filters.square_root.record import SquareRootRun
from torchest.filters.square_root.rescaled import Collector
from torchest.filters.square_root.step import moments
from torchest.linalg.small import identity
from torchest.linalg.timeline import TIME, reverse_time, window


class _Taken(NamedTuple):
    """What a step of the filter did.

    `columns` are those of its rows, and `final` those at the record's end.
    """

    changes: Changes
    readouts: tuple
    columns: Columns
    final: Columns
    noise_free: bool


@dataclass(frozen=True)
class _Undoing(Filter):
    """From the last step to the first. Its state is the coordinates of the next step's rows."""

    def update(self, state: Matrix, at: _Taken) -> Matrix:
        return _undone(at.changes.by_time, state, at)

    def predict(self, updated: Matrix, at: _Taken) -> Matrix:
        earlier = _undone(at.changes.by_measurement, updated, at)
        return at.final.squared(earlier[: at.columns.diffuse + at.changes.kept])

    def outputs(self, updated: Matrix, at: _Taken) -> Outputs:
        found: Outputs = {}
        for i, filtered in enumerate(at.readouts):
            rows = at.final.substituted(filtered, updated)
            rows = at.final.without_known(rows, at.columns.deviation(filtered)) if at.noise_free else rows
            found |= moments(f"readout{i}", rows, at.final)
        return found


def _undone(changes: Sequence[Change], coordinates: Matrix, at: _Taken) -> Matrix:
    final = at.final
    for change in reversed(changes):
        coordinates = change.backward(coordinates, final, at.columns.diffuse)
    if not final.diffuse:
        return coordinates
    # Only the directions that stay unknown matter, and their lengths would leave the range of float64.
    size = abs(coordinates[:, final.d]).max(0)
    unknown = coordinates[:, final.d] / where(size.equals(0), 1, size)
    return hstack(coordinates[:, : final.series], unknown, coordinates[:, final.xi])


def smooth_square_root(
    problem: LinearProblem, readouts: Sequence[Tensor] | None = None, full_cov: bool = True
) -> Solution:
    """Each readout, by default the state, given the whole record."""
    run, states = SquareRootRun(problem), len(problem.system.A)
    readouts = [run.of_state] if readouts is None else readouts
    names, pieces = [f"_readout{i}" for i in range(len(readouts))], []
    for piece in run.pieces(readouts, [*names, "_changes"]):
        # A long record's outputs would not fit in memory, so it is filtered again from these checkpoints.
        pieces.append(
            piece if piece.stop == problem.steps or piece.stop <= states + 2 else piece._replace(found={})
        )
    unknown = pieces[0].first.columns.diffuse if run.state.root.volume.unresolved.any() else 0
    final, like = run.state.columns._replace(diffuse=unknown), run.state.root.rows
    coordinates = pad(identity(states, like), (0, 0, 0, 0, final.xi.start, 0))
    collectors = [Collector(name[1:], full_cov) for name in names]
    wanted = [name for collector in collectors for name in collector.outputs]
    while pieces:
        piece = pieces.pop()
        piece, columns = piece if piece.found else run.taken(piece)[1], piece.first.columns
        if len(coordinates) < states + columns.diffuse:
            # The entries of d that are not measured by the end of this piece stay unknown.
            coordinates = pad(coordinates, (0, 0, 0, 0, 0, columns.diffuse, columns.diffuse, 0))
            coordinates[:unknown, final.d] += identity(unknown, like)
        rows = tuple(piece.found[name] for name in names)
        at = reverse_time(_Taken(run.changes(piece), rows, columns, final, problem.system.noise_free))
        coordinates, found = take_steps(
            _Undoing(), coordinates, at, piece.stop - piece.start, wanted, run.width
        )
        for collector in collectors:
            collector.add(found)
    return run.solution(list(zip(collectors, readouts, strict=True)), reverse=True)


@dataclass(frozen=True)
class _Following(Filter):
    """Takes a readout's rows through a step's time update and the next measurement, whose changes are given.

    What the state stops depending on is set aside as a covariance.
    """

    def predict(self, updated: tuple[Matrix, Matrix], at: tuple[Changes, Columns]) -> tuple[Matrix, Matrix]:
        (rows, aside), (changes, columns) = updated, at
        for change in changes.by_time:
            rows = change.forward(rows, columns)
        kept = columns.xi.start + changes.kept
        rows, dropped = widened(rows[:, :kept], rows.shape[1]), rows[:, kept:]
        for change in changes.by_measurement:
            rows = change.forward(rows, columns)
        return rows, aside + dropped @ dropped.T

    def outputs(self, updated: tuple[Matrix, Matrix], at: tuple[Changes, Columns]) -> Outputs:
        found = moments("noise", updated[0], at[1])
        return {**found, "noise_cov": found["noise_cov"] + updated[1]}


def follow_noise_square_root(
    problem: LinearProblem, readout: Tensor, *, lag: int = 0, step: int | None = None
) -> Solution:
    """A readout of the noise given `lag` later steps; or that of one `step`, given each later one in turn."""
    run, collector, steps = SquareRootRun(problem), Collector("noise"), problem.steps
    (piece,) = run.pieces([readout], ["_readout0", "_changes"], whole=True)
    (by_measurement, by_time), columns, rows = (
        run.changes(piece),
        piece.first.columns,
        piece.found["_readout0"],
    )
    state = rows, rows.new_zeros(len(rows), len(rows), *rows.shape[TIME:])

    def later(first: int) -> tuple[Changes, Columns]:
        return Changes(window(by_measurement, first + 1, steps + 1), window(by_time, first, steps)), columns

    if step is not None:
        first = window(state, step, step + 1)
        collector.add(
            take_steps(_Following(), first, later(step), steps - step, collector.outputs, run.width)[1]
        )
        return run.solution([(collector, readout)])
    for first in range(min(lag, steps - 1)):
        # All steps at once. The last ones have had all their later measurements.
        count = steps - 1 - first
        moved = evaluate(_Following().predict, *window((state, later(first)), 0, count))
        state = tuple(
            torch.cat([new, old[:, :, count:]], TIME) for new, old in zip(moved, state, strict=True)
        )  # type: ignore[assignment]
    collector.add(dict(evaluate(lambda *given: tuple(_Following().outputs(*given).items()), state, later(0))))
    return run.solution([(collector, readout)])
