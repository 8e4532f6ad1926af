"""The two-filter smoother, after Pan, "A recursive update method of two-filter smoothed estimates"."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchest.filters.failures import warn
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import ForwardPass, forward_pass
from torchest.filters.linear.likelihood import assess
from torchest.filters.linear.problem import prepare
from torchest.linalg.small import diagonal, product
from torchest.linalg.timeline import TIME, stretch
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.smoothers.two_filter.backward_filter import backward_filter
from torchest.smoothers.two_filter.error_model import ErrorModel, smoothing_error, starts_too_wide
from torchest.smoothers.two_filter.information import Information, backward_information, combine, is_spoilt


@dataclass(frozen=True, eq=False)
class TwoFilterResult:
    """x[k] given all of y (`state`), given y up to k (`forward`), and given y from k on (`backward`)."""

    state: Gaussian
    forward: Gaussian
    backward: Gaussian
    log_likelihood: Tensor
    failed: Tensor
    _error: ErrorModel = field(repr=False)


def smooth_two_filter(model: LinearModel, y: ArrayLike, u: ArrayLike = None) -> TwoFilterResult:
    """Estimate each state by combining a forward and a backward filter; `add_channel` can extend the result.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. The estimates are `(..., T, n)`, in the
    model's units, and differentiable. `.state` equals that of `smooth`.
    """
    problem = prepare(model, y, u, "smooth_two_filter")
    forward = forward_pass(problem, predictions=True)
    log_likelihood, failed = assess(forward)
    later = backward_information(forward)
    mean, cov, error = combine_filters(forward, later)
    return TwoFilterResult(
        state=problem.estimate(mean, cov, failed),
        forward=problem.estimate(*forward.filtered(), failed),
        backward=problem.estimate(*backward_filter(problem, later), failed),
        log_likelihood=log_likelihood,
        failed=failed,
        _error=replace(error, spoilt=starts_too_wide(problem, cov)),
    )


def combine_filters(forward: ForwardPass, later: Information) -> tuple[Tensor, Tensor, ErrorModel]:
    """The smoothed mean and covariance, and the model of their error."""
    weights = combine(stretch(forward.prediction_covs[0], forward.problem.steps), later.N, later.reference)
    mean, cov = weights.mean(forward.means.predictions[0], later.r), weights.cov
    spoilt = is_spoilt(weights.gain, later.N, diagonal(cov + later.reference))
    if (spoilt & forward.update.cov[:, :, -1:].isfinite().all(0).all(0)).any():
        warn(
            "Rounding has spoilt the backward filter, as it can when an unstable state has no noise. "
            "Pass the data as float64, or use smooth."
        )
    if forward.sensitivity is None or forward.posterior is None:
        return mean, cov, smoothing_error(forward, later, cov, None)
    predicted = forward.sensitivity.predictions[0]
    sensitivity = product(weights.keep[:, :, : predicted.shape[TIME]], predicted)
    error = smoothing_error(forward, later, cov, sensitivity)
    return *add_diffuse_part(mean, cov, sensitivity, forward.posterior), error
