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
from torchest.linalg.small import identity
from torchest.linalg.timeline import map_tensors


class GateMemory(NamedTuple):
    """All of a `GateState` but the filter's own estimate.

    `counts` has a column for each field of `Counts`. Its keys are the flattened pattern of a step's own C, or
    () for the model's sensors.
    """

    second: Moments | None
    misfit: Tensor | None
    counts: dict[tuple, Tensor]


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
    misfit = x.new_zeros(1, 1, 1, 1) if memory.misfit is None else memory.misfit
    state = GateState(prediction, memory.second or prediction, misfit, counts)
    state, found = run_step(gated, state, at, ["outliers", "restarted", "prior", "prior_cov"])
    columns = [column.expand(-1, -1, -1, x.shape[-1]) for column in state.counts]
    own, *rest = torch.cat(columns, 1).detach().split(sizes)
    # Other sensors are forgotten once they are back inside the gate, so that the memory stays constant.
    kept = {key: x for key, x in zip(others, rest, strict=True) if x[:, 0].any()} | {sensors: own}
    restarted = found["restarted"] > 0
    prior = Moments(found["prior"], found["prior_cov"]) if restarted.any() else None
    return Verdict(
        GateMemory(state.second, state.misfit, kept), found["outliers"][: sizes[0]] > 0, restarted, prior
    )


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
    size, extra = len(system.C), sum(len(own) for key, own in memory.counts.items() if key != sensors)

    def padded(values: Tensor, rows: int = extra, cols: int = 0) -> Tensor:
        return pad(values, (0, 0, 0, 0, 0, cols, 0, rows))

    def padded_cov(cov: Tensor) -> Tensor:
        return padded(cov - identity(size, cov), extra, extra) + identity(size + extra, cov) if extra else cov

    observed = torch.ones_like(signal[:size]) > 0 if system.observed is None else system.observed
    signal = torch.cat([padded(signal[:size]), signal[size:]])
    C, R, GS = padded(system.C), padded_cov(system.R), map_tensors(lambda x: padded(x, 0, extra), system.GS)
    noise_free = torch.float64 if system.noise_free else None
    at = LinearInputs(system.A, C, R, system.GQG, GS, padded(observed), noise_free, signal, None, None)
    gate = gate if len(gate.instruments) == size else gate._replace(instruments=())
    if exact is None:
        return judge(Gated(KalmanFilter(), gate), prediction, memory, at, sensors)
    at = at._replace(more=(signal.new_ones(1, 1, 1, 1) > 0, padded(exact.mean), padded_cov(exact.cov)))
    return judge(ExactlyGated(KalmanFilter(), gate), prediction, memory, at, sensors)
