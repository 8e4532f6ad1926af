"""Evaluates a fit: sends each run to the steady or the time-varying filter, in bounded chunks."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.innovations.moments import Autocovariances, Scoring, weigh
from torchest.identification.innovations.steady import (
    LEAST_MEMORIES,
    LIKELIHOOD_MEMORIES,
    SteadyFilter,
    plain_autocovariances,
    steady_filter,
    steady_information,
    whitened_autocovariances,
)
from torchest.identification.innovations.time_varying import (
    time_varying_autocovariances,
    time_varying_likelihood,
)
from torchest.identification.problem import NoiseProblem, select
from torchest.linalg.routes import entries_at_once, on_accelerator, read
from torchest.linalg.timeline import map_tensors

# The two filters give slightly different fits. From this iteration on a run that needs the time-varying
# one keeps it, so that it cannot alternate between them for ever.
SETTLING_ITERATIONS = 6
# Numbers held for one record (8 bytes each), above which it is refused.
MAX_ENTRIES = 400_000_000
_STEADY_CHUNK = 1 << 24
_TIME_VARYING_CHUNK = 1 << 26

OnSteady = Callable[[NoiseProblem, SteadyFilter, Tensor], Sequence[Tensor]]
OnTimeVarying = Callable[[NoiseProblem, Tensor], Sequence[Tensor]]


def autocovariances(
    problem: NoiseProblem, W: Tensor, time_varying: Tensor, *, lags: int, whiten: bool = False
) -> tuple[Autocovariances, Tensor]:
    """Of the filter tuned to W (runs, d, d).

    Each evaluation takes the runs that must have the time-varying filter, and returns those that did.
    """
    on_steady = whitened_autocovariances if whiten else plain_autocovariances
    fields, time_varying = _run(
        problem,
        W,
        time_varying,
        lambda part, steady, _: on_steady(part, steady, lags),
        lambda part, W: time_varying_autocovariances(part, W, lags, whiten),
        lags,
    )
    return Autocovariances(*fields), time_varying


def weighted_fit(
    problem: NoiseProblem, W: Tensor, time_varying: Tensor, *, lags: int | None
) -> tuple[Scoring, Tensor]:
    """Whitened ALS. Without `lags` the steady filter takes its memory, and the time-varying one every lag."""
    extract = problem.structure.extract
    if lags is not None:
        moments, time_varying = autocovariances(problem, W, time_varying, lags=lags, whiten=True)
        return weigh(moments, extract(W)), time_varying

    def within_memory(part: NoiseProblem, steady: SteadyFilter, W: Tensor) -> Scoring:
        taper = steady.taper()
        moments = whitened_autocovariances(part, steady, taper.shape[1])
        return weigh(moments, extract(W), taper[..., None, None])

    fields, time_varying = _run(problem, W, time_varying, within_memory, time_varying_likelihood)
    return Scoring(*fields), time_varying


def fisher_information(problem: NoiseProblem, W: Tensor, time_varying: Tensor, memories: int = 1) -> Tensor:
    """(runs, k, k). It depends on where the gaps are, but not on the measured values."""
    (information,), _ = _run(
        problem,
        W,
        time_varying,
        lambda part, steady, _: [steady_information(part, steady, memories)],
        lambda part, W: [time_varying_likelihood(part, W).information],
    )
    return information


def _run(
    problem: NoiseProblem,
    W: Tensor,
    time_varying: Tensor,
    on_steady: OnSteady,
    on_time_varying: OnTimeVarying,
    lags: int = 0,
) -> tuple[list[Tensor], Tensor]:
    unsuited = time_varying | ~problem.gapless | problem.varies
    jobs = []
    memory = torch.zeros_like(W[0, 0, 0])
    if not problem.varies and (on_accelerator(W) or not unsuited.all()):
        steady = steady_filter(problem, problem.structure.for_filter(W)[:, 0])
        unsuited = unsuited | ~(LEAST_MEMORIES * steady.memory <= problem.lengths)
        memory = torch.where(unsuited, 0.0, steady.memory).max()
    unsuited = unsuited.any().expand_as(unsuited) if problem.pooled else unsuited
    others, longest = read(unsuited.sum(), memory)
    suited = len(unsuited) - int(others)
    by_route = unsuited.int().argsort(stable=True)

    def keep(index: Tensor, fields: Sequence[Tensor]) -> None:
        jobs.append([problem.per_run(field.expand(len(index), *field.shape[1:])) for field in fields])

    if suited:
        steady = steady._replace(longest=longest) if on_accelerator(W) else steady
        size = _steady_chunk(problem, max(lags, math.ceil(LIKELIHOOD_MEMORIES * longest)))
        for index in by_route[:suited].split(size):
            keep(index, on_steady(problem.records(index), _select_all(steady, index), select(W, index)))
    if others:
        for index in by_route[suited:].split(_time_varying_chunk(problem, lags)):
            keep(index, on_time_varying(problem.records(index), select(W, index)))

    fields = [torch.cat(parts) for parts in zip(*jobs, strict=True)]
    if problem.pooled:
        return [problem.per_run(field) for field in fields], unsuited[:1]
    if not (suited and others):
        return fields, unsuited
    order = by_route.argsort()
    return [field[order] for field in fields], unsuited


def _select_all(steady: SteadyFilter, index: Tensor) -> SteadyFilter:
    return map_tensors(lambda values: select(values, index), steady)


def _steady_chunk(problem: NoiseProblem, lags: int) -> int:
    n, m, k = problem.states, problem.y.shape[-1], problem.structure.unknowns
    entries = problem.steps * m * m + (k + 1) * (lags * m * (m + n) + 4 * (n + m) ** 2)
    _require_memory(problem, 3 * entries)
    return max(1, entries_at_once(problem.y, _STEADY_CHUNK, 8) // entries)


def _time_varying_chunk(problem: NoiseProblem, lags: int) -> int:
    n, m, k = problem.states, problem.y.shape[-1], problem.structure.unknowns
    d = problem.structure.noises + m
    design = lags * m * m * (k + 1)
    # Only the lag sums need every step's covariance of z at once.
    per_step = k * m * (2 * n + (m if lags else 0)) + 6 * n * (n + d) + 4 * m * d
    _require_memory(problem, problem.steps * per_step + design)
    at_once = entries_at_once(problem.y, _TIME_VARYING_CHUNK, 4)
    return max(1, at_once // (problem.steps * 2 * (n + m) ** 2 + design))


def _require_memory(problem: NoiseProblem, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"One record of {problem.steps} steps, with {problem.states} states, {problem.y.shape[-1]} "
            f"sensors and {problem.structure.unknowns} unknown entries, needs {entries * 8e-9:.1f} GB, but "
            f"the limit is {MAX_ENTRIES * 8e-9:.1f} GB. Cut y into shorter records and pass pool=True, or "
            "estimate fewer entries with `structure`."
        )
