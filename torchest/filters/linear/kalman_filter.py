"""The Kalman filter."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.filters.gate import gate, warn_if_overused, without
from torchest.filters.linear.forward import Given, estimates_of
from torchest.filters.linear.precision import as_gaussian, best_solution, finalise, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Estimate, Solution
from torchest.filters.square_root.record import SquareRootRun
from torchest.linalg.timeline import window
from torchest.models.continuous import ContinuousModel, as_linear
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series, without_sensors_off


@dataclass(frozen=True, eq=False, repr=False)
class FilterResult(OverTime):
    """What `kalman_filter` returns.

    Attributes
    ----------
    predicted, filtered : Gaussian
        x[k] given y up to k - 1, and up to k: `(..., T, n)`.
    innovation : Gaussian
        y[k] less its prediction, `(..., T, m)`. The mean is NaN at gaps and outliers.
    log_likelihood : (...)
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.
    outliers : (..., T, m) or None
        With `robust=True`, marks the readings that were left out.

    Examples
    --------
    >>> import torchest as te
    >>> te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1, P0=3), [2]).innovation.std.item()
    2.0
    """

    predicted: Gaussian
    filtered: Gaussian
    innovation: Gaussian
    log_likelihood: Tensor
    failed: Tensor
    outliers: Tensor | None = None


@labelled
def kalman_filter(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    full_cov: bool = True,
    robust: bool = False,
) -> FilterResult:
    """Estimate each state from the measurements up to its step.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    full_cov : bool
        If False, the estimates have only `.mean` and `.std`, which saves memory.
    robust : bool
        Leave out each reading that is more than four standard deviations from its prediction. A sensor's
        fourth such reading in a row is believed, as are those after it, so the filter follows a true jump.

    Returns
    -------
    FilterResult
        In the model's units, and differentiable with respect to the model and the data.

    Examples
    --------
    >>> import torchest as te
    >>> result = te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1), [3, 6, 99], robust=True)
    >>> result.filtered.mean[:, 0].numpy().round(3), result.outliers[:, 0].tolist()
    (array([3., 5., 5.]), [False, False, True])

    References
    ----------
    Kalman, A new approach to linear filtering and prediction problems, 1960.
    de Jong, The diffuse Kalman filter, 1991.
    """
    outliers, full_cov = None, flag("full_cov", full_cov)
    if flag("robust", robust):
        model = as_linear(model, "kalman_filter")
        y = without_sensors_off(model, read_series("y", y, model.sensors, "sensors"))
        outliers = gate(lambda kept: _innovation(prepare(model, kept, u, "kalman_filter")), y)
        warn_if_overused(outliers, y)
        y = without(y, outliers)
    problem = prepare(model, y, u, "kalman_filter")
    solution = filter_solution(problem, full_cov)
    *states, (residual, cov) = solution.estimates
    if (observed := problem.system.observed) is not None:
        residual = residual.masked_fill(~window(observed, 0, problem.steps), math.nan)
    (filtered, predicted), log_likelihood, failed = finalise(
        problem, solution._replace(estimates=tuple(states)), full_cov
    )
    innovation = as_gaussian(problem, of_sensors(model, problem, Estimate(residual, cov)), failed, full_cov)
    return FilterResult(predicted, filtered, innovation, log_likelihood, failed, outliers)


def _innovation(problem: LinearProblem) -> Gaussian:
    estimate = filter_solution(problem, False).estimates[-1]
    return as_gaussian(problem, estimate, problem.like.new_zeros((), dtype=torch.bool), False)


def filter_solution(problem: LinearProblem, full_cov: bool = True) -> Solution:
    """The filtered and the predicted state, and the innovation. At a gap, that is as if y were zero."""
    wanted: dict[str, Given] = {"filtered": "current", "predicted": "earlier", "innovation": "earlier"}

    def square_root_form(part: LinearProblem) -> Solution:
        run = SquareRootRun(part)
        return run.filtered([run.of_state], full_cov, predictions=True)

    sizes = [len(problem.system.A)] * 2 + [len(problem.system.C)]
    return best_solution(
        problem, partial(estimates_of, wanted=wanted, full_cov=full_cov), square_root_form, sizes, full_cov
    )
