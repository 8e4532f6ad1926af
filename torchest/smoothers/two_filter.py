"""The two-filter smoother, after Pan, "A recursive update method of two-filter smoothed estimates"."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchest.filters.failures import warn
from torchest.filters.forward import ForwardPass, forward_pass
from torchest.filters.likelihood import assess
from torchest.filters.problem import Problem, prepare
from torchest.filters.vague import add_vague_part, infer
from torchest.linalg.small import diagonal, identity, precise, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, stretch, window
from torchest.models.arrays import ArrayLike
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.smoothers.error_model import ErrorModel, smoothing_error
from torchest.smoothers.information import Information, backward_information, combine, is_spoilt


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
    *state, error = combine_filters(forward, later)
    estimates = state, forward.filtered(), _backward_filter(problem, later)
    return TwoFilterResult(*(problem.estimate(*x, failed) for x in estimates), log_likelihood, failed, error)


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
    if forward.response is None or forward.belief is None:
        return mean, cov, smoothing_error(forward, later, cov, None)
    predicted = forward.response.predictions[0]
    response = product(weights.keep[:, :, : predicted.shape[TIME]], predicted)
    error = smoothing_error(forward, later, cov, response)
    return *add_vague_part(mean, cov, response, forward.belief), error


def _backward_filter(problem: Problem, later: Information) -> tuple[Tensor, Tensor]:
    """Combine the later measurements with the prior, which is the forward filter run on no measurements."""
    N, r, reference = later
    unmeasured = problem.system._replace(
        observed=torch.zeros_like(diagonal(problem.system.R[:, :, :1]), dtype=torch.bool)
    )
    prior = forward_pass(replace(problem, system=unmeasured), predictions=True)
    x, P = prior.means.predictions[0], stretch(prior.prediction_covs[0], problem.steps)
    weights = combine(P, N, reference)
    # An unstable A blows the prior up until it has no digits left. From there on the filter does without it.
    dropped = is_spoilt(weights.keep, P, diagonal(weights.cov + reference)).cummax(TIME).values
    drops = bool(dropped.any())
    if drops:
        x, P = torch.where(dropped, 0.0, x), torch.where(dropped, reference, P)
        weights = combine(P, N, reference)
    mean = weights.mean(x, r)
    if prior.response is None and not drops:
        return mean, weights.cov

    eye = identity(len(P), P)
    basis, known = torch.zeros_like(eye), eye
    if prior.response is not None and problem.start.information is not None:
        basis, known = prior.response.predictions[0], problem.start.information
        basis = window(torch.cat([basis, torch.zeros_like(basis[:, :, :1])], TIME), 0, problem.steps)
    basis, known = torch.where(dropped, eye, basis), known * ~dropped
    seen = precise(transpose(product(weights.spread, basis)))
    information = precise(known) + product(seen, precise(product(N, basis)))
    # N itself has the data's rounding, not that of a sum of squares.
    belief = infer(information, product(seen, precise(subtract_product(r, N, x))), N.dtype, squared=False)
    return add_vague_part(mean, weights.cov, product(weights.keep, basis), belief)
