"""The gate's verdict on one step of an online filter, which then takes the step without the outliers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.stepper import run_step
from torchest.filters.gate import Counts, Gate, Gated, GateState
from torchest.filters.kalman import KalmanFilter, LinearInputs, Moments
from torchest.filters.linear.problem import LinearSystem
from torchest.filters.linear.robust import ExactlyGated
from torchest.filters.linear.solution import Estimate
from torchest.linalg.small import diagonal, identity
from torchest.linalg.timeline import map_tensors

# Of the patterns of C that steps have brought, so that the memory stays constant.
_MOST_REMEMBERED = 16


class GateMemory(NamedTuple):
    """All of a `GateState` but the filter's own estimate.

    `counts` has a column for each field of `Counts`. Its keys are the flattened pattern of a step's own C,
    ("h", m) for its own h, or () for the model's sensors. `rows` has, by the same keys, the last C and
    beside it the diagonal of R.
    """

    second: Moments | None = None
    reserve: Moments | None = None
    extra_squares: Tensor | None = None
    counts: dict[tuple, Tensor] = {}  # noqa: RUF012
    rows: dict[tuple, Tensor] = {}  # noqa: RUF012


class Verdict(NamedTuple):
    """`prior` is the prediction to go on from, and None if no series has restarted."""

    memory: GateMemory
    outliers: Tensor
    restarted: Tensor
    prior: Moments | None


def judge(gated: Gated, prediction: Moments, memory: GateMemory, at: Any, sensors: tuple = ()) -> Verdict:
    """The step's inputs have rows for the `sensors` first, and then for the others in `memory`."""
    x = prediction.x
    others = {key: own for key, own in memory.counts.items() if key != sensors}
    sizes = [len(at.observed) - sum(map(len, others.values())), *map(len, others.values())]
    own = memory.counts.get(sensors, x.new_zeros(sizes[0], len(Counts._fields), 1, x.shape[-1]))
    counts = Counts(*torch.cat([own, *others.values()]).split(1, 1))
    extra_squares = x.new_zeros(1, 1, 1, 1) if memory.extra_squares is None else memory.extra_squares
    state = GateState(
        prediction, memory.second or prediction, memory.reserve or prediction, extra_squares, counts
    )
    state, found = run_step(gated, state, at, ["outliers", "restarted", "prior", "prior_cov"])
    columns = [column.expand(-1, -1, -1, x.shape[-1]) for column in state.counts]
    own, *rest = torch.cat(columns, 1).detach().split(sizes)
    kept = dict([*zip(others, rest, strict=True), (sensors, own)][-_MOST_REMEMBERED:])
    restarted = found["restarted"] > 0
    prior = Moments(found["prior"], found["prior_cov"]) if restarted.any() else None
    rows = {key: own for key, own in memory.rows.items() if key in kept}
    memory = GateMemory(state.second, state.reserve, state.extra_squares, kept, rows)
    return Verdict(memory, found["outliers"][: sizes[0]] > 0, restarted, prior)


def judge_linear(
    gate: Gate,
    prediction: Moments,
    memory: GateMemory,
    system: LinearSystem,
    signal: Tensor,
    exact: Estimate | None,
    sensors: tuple,
) -> Verdict:
    """`exact` is the innovation, where the prediction's covariance is too wide or too rounded to give it."""
    size, groups = len(system.C), prediction.x.shape[-1]
    own = torch.cat([x.detach().expand(-1, -1, -1, groups) for x in (system.C, diagonal(system.R))], 1)
    # Sensors that have no reading at this step may still have to be heard before a restart.
    others = [
        memory.rows.get(key, own.new_ones(len(counts), *own.shape[1:]))
        for key, counts in memory.counts.items()
        if key != sensors
    ]
    absent, memory = torch.cat([own[:0], *others]), memory._replace(rows=memory.rows | {sensors: own})
    extra = len(absent)

    def padded(values: Tensor, rows: int = extra, cols: int = 0) -> Tensor:
        return pad(values, (0, 0, 0, 0, 0, cols, 0, rows))

    def padded_cov(cov: Tensor) -> Tensor:
        variances = torch.cat([torch.zeros_like(own[:, -1:]), absent[:, -1:]])
        return padded(cov, extra, extra) + identity(size + extra, cov) * variances if extra else cov

    observed = torch.ones_like(signal[:size]) > 0 if system.observed is None else system.observed
    signal = torch.cat([padded(signal[:size]), signal[size:]])
    C = torch.cat([system.C.expand(-1, -1, -1, groups), absent[:, :-1]]) if extra else system.C
    R, GS = padded_cov(system.R), map_tensors(lambda x: padded(x, 0, extra), system.GS)
    noise_free = torch.float64 if system.noise_free else None
    at = LinearInputs(system.A, C, R, system.GQG, GS, padded(observed), noise_free, signal, None, None)
    gate = gate if len(gate.instruments) == size else gate._replace(instruments=())
    if exact is None:
        return judge(Gated(KalmanFilter(), gate), prediction, memory, at, sensors)
    at = at._replace(more=(signal.new_ones(1, 1, 1, 1) > 0, padded(exact.mean), padded_cov(exact.cov)))
    return judge(ExactlyGated(KalmanFilter(), gate), prediction, memory, at, sensors)
