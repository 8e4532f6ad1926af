"""The Kalman filter."""

import math
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchest.filters.linear.adjoint import without_tape
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.fused import StepResults, run_fused
from torchest.filters.linear.precision import Checked, as_gaussian, best_solution, deliver, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.square_root.record import Solution, SquareRootRun
from torchest.filters.square_root.twins import Estimate
from torchest.linalg.timeline import TIME, Outputs, stretch, tensors, window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, flag


@dataclass(frozen=True, eq=False)
class FilterResult:
    """x[k] given y up to k - 1 (`predicted`) and up to k (`filtered`), and y[k] less its prediction.

    The innovation's mean is NaN at gaps. `log_likelihood` and `failed` have the batch shape.
    """

    predicted: Gaussian
    filtered: Gaussian
    innovation: Gaussian
    log_likelihood: Tensor
    failed: Tensor


def kalman_filter(
    model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, full_cov: bool = True
) -> FilterResult:
    """Estimate each state from the measurements up to its step.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. Results are on y's device, in its dtype and
    in the model's units, and are differentiable with respect to the model and the data.
    """
    problem = prepare(model, y, u, "kalman_filter")
    solution = filter_solution(problem, flag("full_cov", full_cov))
    *states, (residual, cov) = solution.estimates
    if (observed := problem.system.observed) is not None:
        residual = residual.masked_fill(~window(observed, 0, problem.steps), math.nan)
    (filtered, predicted), log_likelihood, failed = deliver(
        problem, solution._replace(estimates=tuple(states)), full_cov
    )
    innovation = as_gaussian(problem, of_sensors(model, problem, Estimate(residual, cov)), failed, full_cov)
    return FilterResult(predicted, filtered, innovation, log_likelihood, failed)


def filter_solution(problem: LinearProblem, full_cov: bool = True) -> Solution:
    """The filtered and the predicted state, and the innovation. At a gap, that is as if y were zero."""
    sizes = [len(problem.system.A)] * 2 + [len(problem.system.C)]
    return best_solution(problem, without_tape(_fast), partial(_stable, full_cov=full_cov), sizes, full_cov)


def _fast(problem: LinearProblem) -> Solution:
    if (fused := run_fused(problem, _record, predictions=True)) is None:
        return _filtered(Checked(problem, predictions=True))
    solution = fused.solution
    if fused.head is not None:
        first = _filtered(fused.head)
        for whole, part in zip(fused.outputs, tensors(first.estimates), strict=True):
            whole[:, :, : fused.head.forward.problem.steps] = stretch(part, fused.head.forward.problem.steps)
        solution = solution._replace(doubt=solution.doubt | first.doubt)
    return solution._replace(estimates=tuple(map(Estimate, fused.outputs[::2], fused.outputs[1::2])))


def _record(step: StepResults) -> tuple[Outputs, None]:
    return (
        step.filtered,
        step.update.cov,
        step.predicted,
        step.predicted_cov,
        step.innovation,
        step.innovation_cov,
    ), None


def _filtered(checked: Checked) -> Solution:
    forward = checked.forward
    predicted, innovation = zip(forward.means.predictions, forward.prediction_covs, strict=True)
    if (sensitivity := forward.sensitivity) is not None:
        before = window(forward.running_posterior, 0, sensitivity.z.shape[TIME])
        predicted = add_diffuse_part(*predicted, sensitivity.predictions[0], before)
        innovation = add_diffuse_part(*innovation, sensitivity.predictions[1], before)
    solution = checked.solution([], running=True)
    return solution._replace(
        estimates=tuple(Estimate(*x) for x in (forward.filtered(), predicted, innovation))
    )


def _stable(problem: LinearProblem, full_cov: bool) -> Solution:
    run = SquareRootRun(problem)
    return run.filtered([run.of_state], full_cov, predictions=True)
