"""Right, or says so: the square-root fallback that every linear estimator has.

The covariance form runs first, and marks the series that are ill-conditioned. Those are computed again in
square-root form. If that may have lost its digits too, there is a warning.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.errors import InputError, silently, warn
from torchest.filters.failures import blank, flag_failures, name_series
from torchest.filters.linear.diffuse import mark_unknown
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import largest
from torchest.filters.linear.solution import Estimate, Solution
from torchest.filters.linear.start import noise_scales
from torchest.linalg.boundary import just_inside, lost_by_factor, with_gradient_of
from torchest.linalg.memory import memory_for
from torchest.linalg.timeline import (
    TIME,
    aligned,
    constant_from,
    map_tensors,
    needs_gradient,
    stretch,
    tensors,
)
from torchest.models.base import Model
from torchest.models.gaussian import Gaussian, Marginals
from torchest.models.validation.arrays import follow

Method = Callable[[LinearProblem], Solution]

# What the covariance form may hold at once where only variances are asked for.
_VARIANCES_ONLY_BYTES = 1 << 30


class Solved(NamedTuple):
    """In the caller's batch shape, device and dtype."""

    estimates: tuple[Gaussian, ...]
    log_likelihood: Tensor
    failed: Tensor


def best_solution(
    problem: LinearProblem,
    covariance_form: Method,
    square_root_form: Method,
    sizes: Sequence[int],
    full_cov: bool = True,
) -> Solution:
    """`sizes` are those of the estimates. Unless `full_cov`, a method may give only their variances."""
    at_once = _groups_at_once(problem, sizes, full_cov)
    square_root_form = partial(_with_one_sided_gradient, square_root_form)
    if at_once == 0 and (full_cov or problem.readouts or not _is_soon_steady(problem)):
        return square_root_form(problem)
    if at_once == 0 or at_once >= problem.groups:
        return _with_fallback(problem, covariance_form, square_root_form, full_cov)
    parts = (problem.take(slice(first, first + at_once)) for first in range(0, problem.groups, at_once))
    return _joined([_with_fallback(part, covariance_form, square_root_form, full_cov) for part in parts])


def _with_one_sided_gradient(method: Method, problem: LinearProblem) -> Solution:
    """For a method that factors Q, R and P0."""
    covs = problem.noise["Q"], problem.system.R, problem.prior.cov
    lost = [lost_by_factor(cov) for cov in covs]
    if all(part is None for part in lost):
        return method(problem)

    def solved(problem: LinearProblem, Q: Tensor, R: Tensor, P0: Tensor) -> Solution:
        system, prior = problem.system._replace(R=R), problem.prior._replace(cov=P0)
        return method(replace(problem, noise={**problem.noise, "Q": Q}, system=system, prior=prior))

    scales = noise_scales(problem.noise["G"], problem.system.C, problem.scale, problem.steps)
    on_boundary = (cov if part is None else cov - part for cov, part in zip(covs, lost, strict=True))
    inside = (
        cov.detach() if part is None else just_inside(cov.detach() + part, scale)
        for cov, part, scale in zip(covs, lost, (*scales, problem.scale), strict=True)
    )
    with silently():
        near = tensors(solved(problem.with_tensors(map_tensors(Tensor.detach, problem.tensors)), *inside))
    return map_tensors(lambda values: with_gradient_of(values, next(near)), solved(problem, *on_boundary))


def _groups_at_once(problem: LinearProblem, sizes: Sequence[int], full_cov: bool) -> int:
    """How many the covariance form has the memory for.

    The square-root form holds no more than its results.
    """
    states, sensors, per_step = len(problem.system.A), len(problem.system.C), 8 * problem.steps
    copies = 2 if problem.start.basis is None else 12
    working = per_step * (copies * (states**2 + sensors**2) + 2 * (states + sensors) * problem.series)
    results = (
        per_step * problem.groups * sum(size * (problem.series + (size if full_cov else 1)) for size in sizes)
    )
    memory = memory_for(results + working * problem.groups, problem.signal.device)
    if 2 * results > memory:
        cure = "Pass full_cov=False to kalman_filter or smooth, for means and standard deviations only"
        raise InputError(
            f"The results for {problem.groups * problem.series:,} series of {problem.steps:,} steps with "
            f"{states} states need about {2 * results / 1e9:,.1f} GB, and there are {memory / 1e9:,.1f} GB. "
            f"{cure if full_cov else 'Give fewer series at a time'}, or split the record."
        )
    spare = min(
        memory / 2 - results / 2,
        math.inf if full_cov else _VARIANCES_ONLY_BYTES + 2 * results / problem.groups,
    )
    # With few unknown states, as in a regression, a long series needs far less than that bound.
    has_few_unknown = problem.start.without_idle_columns() is not problem.start
    least = int(has_few_unknown and working < memory - results)
    return max(int(min(spare / working, problem.groups)), least)


def _is_soon_steady(problem: LinearProblem) -> bool:
    """Within the steps that fit in memory, and with its start forgotten."""
    steps = _VARIANCES_ONLY_BYTES // (8 * 12 * problem.groups * len(problem.system.A) ** 2)
    if 2 * constant_from(problem.system) >= steps or needs_gradient(problem.tensors):
        return False
    head = filter_pass(problem.head(steps), others=["filtered_variance"], checked=False)
    decayed = head.sensitivity is None or head.sensitivity["z"].shape[TIME] < steps
    return decayed and head.found["filtered_variance"].shape[TIME] < steps


def _with_fallback(
    problem: LinearProblem, covariance_form: Method, square_root_form: Method, full_cov: bool
) -> Solution:
    solution = covariance_form(problem)
    if not full_cov and any(estimate.cov.shape[1] > 1 for estimate in solution.estimates):
        variances = (Estimate(estimate.mean, estimate.variance.clone()) for estimate in solution.estimates)
        solution = solution._replace(estimates=tuple(variances))
    if not solution.ill_conditioned.any():
        return solution
    if needs_gradient(solution) and not (marked := solution.ill_conditioned.any(1).flatten()).all():
        # Whatever is not finite in the discarded groups would reach the gradients of shared matrices.
        trusted = _with_fallback(
            problem.take((~marked).nonzero()[:, 0]), covariance_form, square_root_form, full_cov
        )
        return with_groups_redone(problem, solution, solution.ill_conditioned, square_root_form, trusted)
    return with_groups_redone(problem, solution, solution.ill_conditioned, square_root_form)


def with_groups_redone(
    problem: LinearProblem, solution: Solution, marks: Tensor, method: Method, others: Solution | None = None
) -> Solution:
    """By `method` for each group that has a marked series. The `others` default to those of the solution."""
    marked = marks.any(1).flatten()
    if marked.all():
        return method(problem)._replace(data_size=solution.data_size)
    again, kept = marked.nonzero()[:, 0], (~marked).nonzero()[:, 0]
    if others is None:
        others = map_tensors(lambda x: x if x.shape[-1] == 1 else x[..., kept], solution)
    assert solution.data_size is not None
    redone = method(problem.take(again))._replace(data_size=solution.data_size[..., again])
    order = torch.cat([kept, again]).argsort()
    return map_tensors(lambda x: x[..., order], _joined([others, redone]))


def _joined(parts: list[Solution]) -> Solution:
    """Side by side, along the groups."""

    def join(pieces: Sequence[Any]) -> Any:
        if pieces[0] is None:
            return None
        if isinstance(pieces[0], tuple):
            return getattr(type(pieces[0]), "_make", tuple)(map(join, zip(*pieces, strict=True)))
        steps = max(piece.shape[TIME] for piece in pieces)
        widths = (part.log_likelihood.shape[-1] for part in parts)
        return torch.cat(
            [stretch(x, steps).expand(-1, -1, -1, n) for x, n in zip(pieces, widths, strict=True)], -1
        )

    return join(parts)


def finalise(problem: LinearProblem, solution: Solution, full_cov: bool = True) -> Solved:
    """Flags the series that failed, and warns of those that may be wrong."""
    layout, like = problem.layout, problem.like
    log_likelihood = layout.unpack_numbers(solution.log_likelihood)
    ill_conditioned = layout.unpack_numbers(solution.ill_conditioned)
    diverged = ill_conditioned
    if any_ill_conditioned := bool(ill_conditioned.any()):
        broken = (
            largest(~estimate.mean.isfinite() | estimate.variance.isnan()) for estimate in solution.estimates
        )
        diverged = ill_conditioned & layout.unpack_numbers(
            reduce(torch.logical_or, broken, ~solution.log_likelihood.isfinite())
        )
    failed = flag_failures(diverged, problem.record.corrupt)
    if any_ill_conditioned or problem.system.noise_free:
        impossible = layout.unpack_numbers(solution.contradicted) & ~failed
        warn_if_ill_conditioned(ill_conditioned & ~failed, impossible)
        log_likelihood = log_likelihood.masked_fill(impossible, -math.inf)
    if solution.data_size is not None:
        warn_of_coarse_data(solution.data_size, like.dtype)

    estimates = tuple(as_gaussian(problem, estimate, failed, full_cov) for estimate in solution.estimates)
    return Solved(estimates, follow(blank(log_likelihood, failed), like), failed.to(like.device))


def as_gaussian(
    problem: LinearProblem, estimate: Estimate, failed: Tensor, full_cov: bool = True
) -> Gaussian:
    layout, like = problem.layout, problem.like
    mean = blank(follow(layout.unpack_vectors(estimate.mean), like), failed.to(like.device))
    cov = layout.unpack_covariances(follow(estimate.cov, like), estimate.mean.shape[TIME])
    return Gaussian(mean, cov) if full_cov else Marginals(mean, cov.squeeze(-1))


def of_sensors(
    model: Model, problem: LinearProblem, estimate: Estimate, steps: slice = slice(None)
) -> Estimate:
    """A sensor that R switches off has no finite variance."""
    if (off := getattr(model, "_off", None)) is None:
        return estimate
    off = problem.layout.pack_matrices(off.unsqueeze(-1).to(estimate.cov.device))
    off = off if off.shape[TIME] == 1 else off[:, :, steps]
    return Estimate(estimate.mean, mark_unknown(*aligned((estimate.cov, off))))


def warn_if_ill_conditioned(ill_conditioned: Tensor, impossible: Tensor) -> None:
    if ill_conditioned.any():
        warn(
            f"{name_series(ill_conditioned)} may have lost digits to rounding, even in square-root form. "
            "Centre large offsets and regressors, leave out states or sensors that repeat others, and split "
            "the record at a very long gap."
        )
    if impossible.any():
        warn(
            f"{name_series(impossible)} had a measurement that differs from what the model fixes "
            "exactly. It was ignored, and the log-likelihood is -inf. Give that sensor some noise in R."
        )


def coarsest_data(dtype: torch.dtype) -> float:
    return (0.25 / torch.finfo(dtype).eps) ** 2


def warn_of_coarse_data(size: Tensor, dtype: torch.dtype) -> None:
    """`size` is a measurement's square over its innovation's variance, which the dtype must resolve."""
    if ((size > coarsest_data(dtype)) & (size < math.inf)).any():
        warn(
            "The measurements are so large beside their noise that rounding has spoilt the estimates. "
            + ("Pass the data as float64, or subtract" if dtype == torch.float32 else "Subtract")
            + " a constant offset from them."
        )
