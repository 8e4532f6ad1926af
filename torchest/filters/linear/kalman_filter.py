"""The Kalman filter."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.likelihood import assess
from torchest.filters.linear.problem import prepare
from torchest.linalg.timeline import TIME, window
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike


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


def kalman_filter(model: LinearModel, y: ArrayLike, u: ArrayLike = None) -> FilterResult:
    """Estimate each state from the measurements up to its step.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. Results are on y's device, in its dtype and
    in the model's units, and are differentiable with respect to the model and the data.
    """
    problem = prepare(model, y, u, "kalman_filter")
    forward = forward_pass(problem, predictions=True)
    log_likelihood, failed = assess(forward)
    predicted, innovation = zip(forward.means.predictions, forward.prediction_covs, strict=True)
    if (sensitivity := forward.sensitivity) is not None:
        before = window(forward.running_posterior, 0, sensitivity.z.shape[TIME])
        predicted = add_diffuse_part(*predicted, sensitivity.predictions[0], before)
        innovation = add_diffuse_part(*innovation, sensitivity.predictions[1], before)
    residual = problem.estimate(*innovation, failed)
    if (observed := problem.record.observed) is not None:
        residual = Gaussian(residual.mean.masked_fill(~observed, math.nan), residual.cov)
    filtered = problem.estimate(*forward.filtered(), failed)
    return FilterResult(problem.estimate(*predicted, failed), filtered, residual, log_likelihood, failed)
