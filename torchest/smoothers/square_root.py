"""The smoothers in square-root form. The fixed-interval one undoes the filter's changes of coordinates."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.coordinates import Change, Columns, Resolved
from torchest.filters.square_root.record import FilterStep, SquareRootRun
from torchest.filters.square_root.rescaled import Collector
from torchest.linalg.timeline import spans

# Of the forward steps that are kept at once. A longer record is filtered again from checkpoints.
_KEPT_BYTES, _KEPT_STEPS = 1 << 28, 20_000


def smooth_square_root(
    problem: LinearProblem, readouts: Sequence[Tensor] | None = None, full_cov: bool = True
) -> Solution:
    """Each readout, by default the state, given the whole record."""
    run = SquareRootRun(problem)
    readouts = [run.of_state] if readouts is None else readouts
    width = run.sequences.advance.shape[-1]
    per_step = 16 * problem.groups * 2 * width * (3 * width + problem.series)
    pieces = spans(0, problem.steps, max(int(problem.steps**0.5), min(_KEPT_BYTES // per_step, _KEPT_STEPS)))
    checkpoints = []
    steps: list[FilterStep] = []
    for piece in pieces:
        checkpoints.append(copy.copy(run.filter))
        steps.clear()
        steps += run.steps(*piece)
    last = run.filter

    unknown = checkpoints[0].columns.diffuse if last.volume.unresolved.any() else 0
    columns = last.columns._replace(diffuse=unknown)
    noises = last.rows.shape[-1] - last.columns.xi.start
    eye = torch.eye(noises, dtype=last.rows.dtype, device=last.rows.device).expand(len(last.rows), -1, -1)
    coordinates = Resolved(last.columns.diffuse).backward(pad(eye, (columns.xi.start, 0)), columns)
    readers, collectors = [run.reader(x) for x in readouts], [Collector(full_cov) for _ in readouts]
    for (start, stop), checkpoint in zip(pieces[::-1], checkpoints[::-1], strict=True):
        if not steps:
            run.filter = checkpoint
            steps += run.steps(start, stop)
        for k in range(stop - 1, start - 1, -1):
            step = steps.pop()
            coordinates = _undone(step.by_time, coordinates, columns)
            for read, collector in zip(readers, collectors, strict=True):
                filtered = read(k, step.filtered, step.columns)
                rows = columns.substituted(filtered, coordinates)
                if problem.system.noise_free:
                    rows = columns.without_known(rows, step.columns.deviation(filtered))
                collector.add(rows, columns)
            coordinates = _undone(step.by_measurement, coordinates, columns)
            coordinates = coordinates[:, : coordinates.shape[1] - run.sequences.noise.shape[-1]]
    run.filter = last
    return run.solution(list(zip(collectors, readouts, strict=True)), reverse=True)


def _undone(changes: list[Change], coordinates: Tensor, columns: Columns) -> Tensor:
    for change in reversed(changes):
        coordinates = change.backward(coordinates, columns)
    if not (changes and columns.diffuse):
        return coordinates
    # Only the directions that stay unknown matter, and their lengths would leave the range of float64.
    size = coordinates.detach()[..., columns.d].abs().amax(-2, keepdim=True)
    return coordinates / pad(
        size + (size == 0), (columns.series, coordinates.shape[-1] - columns.xi.start), value=1
    )


def follow_noise_square_root(
    problem: LinearProblem, readout: Tensor, *, lag: int = 0, step: int | None = None
) -> Solution:
    """A readout of the noise given `lag` later steps; or that of one `step`, given each later one in turn.

    Its rows go forwards with the state's. What the state stops depending on is set aside as a covariance.
    """
    run, collector, size = SquareRootRun(problem), Collector(True), len(readout)
    read, rows = run.reader(readout), run.filter.rows[:, :0]
    aside = rows.new_zeros(len(rows), 0, size, size)

    def emit(index: int, columns: Columns) -> None:
        own = rows[:, index * size : (index + 1) * size]
        collector.add(own, columns, aside[:, index])

    for k, forward in enumerate(run.steps()):
        columns = forward.columns
        rows = pad(rows, (0, forward.filtered.shape[-1] - rows.shape[-1]))
        for change in forward.by_measurement:
            rows = change.forward(rows, columns)
        if step in (None, k):
            rows, aside = (
                torch.cat([rows, read(k, forward.filtered, columns)], 1),
                pad(aside, (0, 0, 0, 0, 0, 1)),
            )
        if aside.shape[1] > lag:
            emit(0, columns)
            if step is None:
                rows, aside = rows[:, size:], aside[:, 1:]
        for change in forward.by_time:
            rows = change.forward(rows, columns)
        width = run.filter.rows.shape[-1]
        rows, dropped = rows[..., :width], rows[..., width:].unflatten(1, (aside.shape[1], size))
        aside = aside + dropped @ dropped.mT
    for index in range(aside.shape[1] if step is None else 0):
        emit(index, run.filter.columns)
    return run.solution([(collector, readout)])
