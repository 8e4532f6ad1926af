"""The two-filter combination, which subtracts no covariance."""

from dataclasses import replace
from typing import Any

import torch

from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import ALLOWED
from torchest.filters.linear.solution import Estimate, Solution
from torchest.filters.linear.start import Start
from torchest.filters.square_root.rescaled import OTHER_UNITS, disagree
from torchest.linalg.small import product
from torchest.linalg.timeline import TIME, aligned, map_tensors, stretch
from torchest.smoothers.two_filter.backward_filter import backward_filter
from torchest.smoothers.two_filter.error_model import ErrorModel, smoothing_error
from torchest.smoothers.two_filter.information import backward_information, combine


def checked_by_rerun(problem: LinearProblem, with_filters: bool = False) -> tuple[Solution, ErrorModel]:
    """The backward filter's rounding is judged by running everything again in other units."""
    solution, chain = _combine_filters(problem, with_filters)
    with torch.no_grad():
        rerun, _ = _combine_filters(_in_other_units(problem), with_filters)
    ill_conditioned, floor = solution.ill_conditioned, (1e-12 * problem.system.variance_floor()) ** 0.5
    for own, other in zip(solution.estimates, rerun.estimates, strict=True):
        other = Estimate(other.mean / OTHER_UNITS, other.variance / OTHER_UNITS**2)
        own, other = aligned((own, other))
        ill_conditioned = ill_conditioned | disagree(own, other, floor, (ALLOWED / 10, ALLOWED / 10))
    return solution._replace(ill_conditioned=ill_conditioned), chain


def _in_other_units(problem: LinearProblem) -> LinearProblem:
    def scaled(tree: Any, power: int) -> Any:
        return map_tensors(lambda values: values * OTHER_UNITS**power, tree)

    system, (cov, basis, information) = problem.system, problem.start
    R, GQG, GS = scaled((system.R, system.GQG, system.GS), 2)
    return replace(
        problem,
        system=system._replace(R=R, GQG=GQG, GS=GS),
        prior=problem.prior._replace(mean=scaled(problem.prior.mean, 1)),
        start=Start(scaled(cov, 2), scaled(basis, 1), information),
        signal=scaled(problem.signal, 1),
        scale=scaled(problem.scale, 2),
    )


def _combine_filters(problem: LinearProblem, with_filters: bool) -> tuple[Solution, ErrorModel]:
    others = ["predicted_cov", "W", *["filtered_cov"] * with_filters]
    forward = filter_pass(problem, ["predicted", "innovation", *["filtered"] * with_filters], others)
    later = backward_information(forward)
    weights = combine(stretch(forward.found["predicted_cov"], problem.steps), later.N, later.reference)
    mean, cov = weights.mean(forward.found["predicted"], later.r), weights.cov
    if forward.sensitivity is None or forward.posterior is None:
        chain = smoothing_error(forward, later, cov, None)
    else:
        predicted = forward.sensitivity["predicted"]
        sensitivity = product(weights.keep[:, :, : predicted.shape[TIME]], predicted)
        chain = smoothing_error(forward, later, cov, sensitivity)
        mean, cov = add_diffuse_part(mean, cov, sensitivity, forward.posterior)
    solution = forward.solution([Estimate(mean, cov)], running=with_filters)
    if not with_filters:
        return solution, chain
    backward, ill_conditioned = backward_filter(problem, later)
    estimates = (*solution.estimates, forward.estimate("filtered", "current"), backward)
    return solution._replace(
        estimates=estimates, ill_conditioned=solution.ill_conditioned | ill_conditioned
    ), chain
