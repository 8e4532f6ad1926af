"""The Kalman filter."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.filters.gate import PATIENCE, read_gate, warn_if_overused
from torchest.filters.linear.forward import Given, estimates_of
from torchest.filters.linear.precision import as_gaussian, best_solution, finalise, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.robust import solve_with_gate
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
    patience: int | None = PATIENCE,
    together: Sequence[Sequence[int]] | None = None,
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
        Leave out each reading that is more than four standard deviations from its prediction.
    patience : int or None
        How many of a sensor's readings in a row are left out before the filter asks whether it is itself
        wrong. If they agree with each other and no other sensor contradicts them, it then restarts what that
        sensor observes, and so follows a true jump. With None it never does.
    together : list of lists of int, optional
        The entries of y that come from one instrument, such as `[[3, 4, 5]]`. They are judged and left out as
        one.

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
    outliers, full_cov, model = None, flag("full_cov", full_cov), as_linear(model, "kalman_filter")
    if (gate := read_gate(robust, patience, together, model.sensors)) is None:
        problem = prepare(model, y, u, "kalman_filter")
        solution = filter_solution(problem, full_cov)
    else:
        y = without_sensors_off(model, read_series("y", y, model.sensors, "sensors"))
        problem, solution, outliers = solve_with_gate(
            model, y, u, gate, partial(filter_solution, full_cov=full_cov)
        )
        warn_if_overused(outliers, y)
    *states, (residual, cov) = solution.estimates
    if (observed := problem.system.observed) is not None:
        residual = residual.masked_fill(~window(observed, 0, problem.steps), math.nan)
    (filtered, predicted), log_likelihood, failed = finalise(
        problem, solution._replace(estimates=tuple(states)), full_cov
    )
    innovation = as_gaussian(problem, of_sensors(model, problem, Estimate(residual, cov)), failed, full_cov)
    return FilterResult(predicted, filtered, innovation, log_likelihood, failed, outliers)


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
