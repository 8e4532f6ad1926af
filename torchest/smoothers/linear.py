"""The fixed-interval smoother of a linear model's state, in covariance form."""

import torch
from torch import Tensor

from torchest.filters.linear.adjoint import step_back, step_back_covariance
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import ForwardPass
from torchest.filters.linear.fused import StepResults, run_fused
from torchest.filters.linear.precision import Checked, shrinkage_of, with_groups_redone
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.rounding import ratio
from torchest.filters.square_root.record import Solution
from torchest.filters.square_root.rescaled import Estimate
from torchest.filters.updates import Update
from torchest.linalg.small import diagonal, product, subtract_product, transpose
from torchest.linalg.timeline import Outputs, add_to_head
from torchest.smoothers.backward import backward_covariances, backward_means, reduce_covariance
from torchest.smoothers.two_filter.combination import checked_by_rerun


def smooth_covariance_form(problem: LinearProblem) -> Solution:
    if (fused := run_fused(problem, _keep, _fused_step)) is None:
        return _one_recursion_at_a_time(problem)
    mean, cov = fused.outputs
    if fused.head is not None and (posterior := fused.head.forward.posterior) is not None:
        add_to_head(cov, posterior.variance_of(_smoothed_sensitivity(fused.head.forward))[0])
    solution = fused.solution._replace(estimates=(Estimate(mean, cov),))
    return (
        with_groups_redone(problem, solution, solution.ill_conditioned, _one_recursion_at_a_time)
        if solution.ill_conditioned.any()
        else solution
    )


def smooth_variances(problem: LinearProblem) -> Solution:
    return _one_recursion_at_a_time(problem, full_cov=False)


def _one_recursion_at_a_time(problem: LinearProblem, full_cov: bool = True) -> Solution:
    checked = Checked(problem)
    forward = checked.forward
    mean = backward_means(_mean_step, forward, forward.means.z, add_to=forward.means.filtered)
    cov = backward_covariances(_covariance_step if full_cov else _variance_step, forward)
    if forward.posterior is not None:
        mean, cov = add_diffuse_part(mean, cov, _smoothed_sensitivity(forward), forward.posterior)
    solution = checked.solution([(mean, cov)], shrinkage_of(forward.update.cov, cov, checked.rounding.floor))
    if not (
        full_cov
        and solution.ill_conditioned.any()
        and (subtracted := solution.ill_conditioned & ~checked.solution([]).ill_conditioned).any()
    ):
        return solution
    # Only the subtraction is ill-conditioned there, and the two-filter combination has none.
    return with_groups_redone(problem, solution, subtracted, lambda part: checked_by_rerun(part)[0])


def _smoothed_sensitivity(forward: ForwardPass) -> Tensor:
    assert forward.sensitivity is not None
    return backward_means(
        _mean_step, forward, forward.sensitivity.z, add_to=forward.sensitivity.filtered.clone()
    )


def _keep(step: StepResults) -> tuple[Outputs, tuple]:
    return (), (step.filtered, step.z, step.update)


def _fused_step(carry: Outputs, given: tuple) -> tuple[Outputs, Outputs]:
    (r, N, shrinkage), ((system, _, floor, _), (filtered, z, update)) = carry, given
    r, (correction,) = _mean_step(r, z, (system, update))
    N, (cov,) = _covariance_step(N, (system, update))
    shrinkage = torch.maximum(
        shrinkage, ratio(diagonal(update.cov), diagonal(cov).clamp(min=0) + floor).amax(0, keepdim=True)
    )
    return (r, N, shrinkage), (filtered + correction, cov)


def _mean_step(r: Tensor, z: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    correction = product(update.cov, product(transpose(system.A), r))
    if system.GS is not None:
        correction = subtract_product(
            correction, update.U, product(update.W, product(transpose(system.GS), r))
        )
    return step_back(r, z, system, update)[0], (correction,)


def _covariance_step(N: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    system, update = at
    D = product(update.cov, transpose(system.A))
    if system.GS is not None:
        D = subtract_product(D, update.U, product(update.W, transpose(system.GS)))
    return step_back_covariance(N, at), (reduce_covariance(update.cov, D, N),)


def _variance_step(N: Tensor, at: tuple[LinearSystem, Update]) -> tuple[Tensor, Outputs]:
    earlier, (cov,) = _covariance_step(N, at)
    return earlier, (diagonal(cov),)
