"""One pass over the data: sends each run to the steady or the time-varying filter, in bounded chunks."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.moments import Autocovariances, Scoring, weigh
from torchest.identification.problem import NoiseProblem, select
from torchest.identification.steady import (
    LEAST_MEMORIES,
    LIKELIHOOD_MEMORIES,
    SteadyFilter,
    plain_autocovariances,
    steady_filter,
    steady_information,
    steady_likelihood,
    whitened_autocovariances,
)
from torchest.identification.stepwise import stepwise_autocovariances, stepwise_likelihood
from torchest.linalg.timeline import map_tensors

# The two filters give slightly different fits. From this iteration on a run that needs the time-varying
# one keeps it, so that it cannot alternate between them for ever.
SETTLING_ITERATIONS = 6
# Numbers held for one record (8 bytes each), above which it is refused.
MAX_ENTRIES = 400_000_000
_STEADY_CHUNK = 1 << 24
_STEPWISE_CHUNK = 1 << 26

OnSteady = Callable[[NoiseProblem, SteadyFilter, Tensor], Sequence[Tensor]]
OnStepwise = Callable[[NoiseProblem, Tensor], Sequence[Tensor]]


def autocovariances(
    problem: NoiseProblem, W: Tensor, stepwise: Tensor, *, lags: int, whiten: bool = False
) -> tuple[Autocovariances, Tensor]:
    """Of the filter tuned to W (runs, d, d).

    Like every pass, this takes the runs that must have the time-varying filter, and returns those that did.
    """
    on_steady = whitened_autocovariances if whiten else plain_autocovariances
    fields, stepwise = _run(
        problem,
        W,
        stepwise,
        lambda part, steady, _: on_steady(part, steady, lags),
        lambda part, W: stepwise_autocovariances(part, W, lags, whiten),
        lags,
    )
    return Autocovariances(*fields), stepwise


def weighted_fit(
    problem: NoiseProblem, W: Tensor, stepwise: Tensor, *, lags: int | None
) -> tuple[Scoring, Tensor]:
    """Whitened ALS. Without `lags` the steady filter takes its memory, and the time-varying one every lag."""
    extract = problem.structure.extract
    if lags is not None:
        moments, stepwise = autocovariances(problem, W, stepwise, lags=lags, whiten=True)
        return weigh(moments, extract(W)), stepwise

    def within_memory(part: NoiseProblem, steady: SteadyFilter, W: Tensor) -> Scoring:
        taper = steady.taper()
        moments = whitened_autocovariances(part, steady, taper.shape[1])
        return weigh(moments, extract(W), taper[..., None, None])

    fields, stepwise = _run(problem, W, stepwise, within_memory, stepwise_likelihood)
    return Scoring(*fields), stepwise


def likelihood(problem: NoiseProblem, W: Tensor, stepwise: Tensor) -> tuple[Scoring, Tensor]:
    fields, stepwise = _run(problem, W, stepwise, steady_likelihood, stepwise_likelihood)
    return Scoring(*fields), stepwise


def fisher_information(problem: NoiseProblem, W: Tensor, stepwise: Tensor) -> Tensor:
    """(runs, k, k). It depends on where the gaps are, but not on the measured values."""
    (information,), _ = _run(
        problem,
        W,
        stepwise,
        lambda part, steady, _: [steady_information(part, steady)],
        lambda part, W: [stepwise_likelihood(part, W).information],
    )
    return information


def _run(
    problem: NoiseProblem,
    W: Tensor,
    stepwise: Tensor,
    on_steady: OnSteady,
    on_stepwise: OnStepwise,
    lags: int = 0,
) -> tuple[list[Tensor], Tensor]:
    unsuited = stepwise | ~problem.gapless | bool(problem.time_varying)
    jobs = []
    if not unsuited.all():
        steady = steady_filter(problem, W)
        unsuited = unsuited | ~(LEAST_MEMORIES * steady.memory <= problem.lengths)
    unsuited = unsuited.any().expand_as(unsuited) if problem.pooled else unsuited

    def keep(index: Tensor, fields: Sequence[Tensor]) -> None:
        jobs.append(
            (index, [problem.per_run(field.expand(len(index), *field.shape[1:])) for field in fields])
        )

    if not unsuited.all():
        memory = steady.memory.expand_as(unsuited)[~unsuited].max()
        size = _steady_chunk(problem, max(lags, math.ceil(LIKELIHOOD_MEMORIES * memory)))
        for index in (~unsuited).nonzero()[:, 0].split(size):
            keep(index, on_steady(problem.records(index), _select_all(steady, index), select(W, index)))
    if unsuited.any():
        for index in unsuited.nonzero()[:, 0].split(_stepwise_chunk(problem, lags)):
            keep(index, on_stepwise(problem.records(index), select(W, index)))

    fields = [torch.cat(parts) for parts in zip(*(fields for _, fields in jobs), strict=True)]
    if problem.pooled:
        return [problem.per_run(field) for field in fields], unsuited[:1]
    order = torch.cat([index for index, _ in jobs]).argsort()
    return [field[order] for field in fields], unsuited


def _select_all(steady: SteadyFilter, index: Tensor) -> SteadyFilter:
    return map_tensors(lambda values: select(values, index), steady)


def _steady_chunk(problem: NoiseProblem, lags: int) -> int:
    n, m, k = problem.states, problem.y.shape[-1], problem.structure.unknowns
    entries = problem.steps * m * m + (k + 1) * (lags * m * (m + n) + 4 * (n + m) ** 2)
    _require_room(problem, 3 * entries)
    return max(1, _STEADY_CHUNK // entries)


def _stepwise_chunk(problem: NoiseProblem, lags: int) -> int:
    n, m, k = problem.states, problem.y.shape[-1], problem.structure.unknowns
    d = problem.prior.shape[-1]
    design = lags * m * m * (k + 1)
    _require_room(problem, problem.steps * (k * m * (2 * n + m) + 6 * n * (n + d)) + design)
    return max(1, _STEPWISE_CHUNK // (problem.steps * 2 * (n + m) ** 2 + design))


def _require_room(problem: NoiseProblem, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"One record of {problem.steps} steps, with {problem.states} states, {problem.y.shape[-1]} "
            f"sensors and {problem.structure.unknowns} unknown entries, needs {entries * 8e-9:.1f} GB, but "
            f"the limit is {MAX_ENTRIES * 8e-9:.1f} GB. Cut y into shorter records and pass pool=True, or "
            "estimate fewer entries with `structure`."
        )
