"""The fixed-interval state smoother."""

from dataclasses import dataclass

from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.filters.gate import warn_if_overused, without
from torchest.filters.linear.precision import finalise
from torchest.filters.nonlinear.options import FilterOptions
from torchest.models.base import Model
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series
from torchest.smoothers.nonlinear import read_iterations, smooth_nonlinear
from torchest.smoothers.outliers import find_outliers
from torchest.smoothers.state_problem import StateProblem


@dataclass(frozen=True, eq=False, repr=False)
class SmootherResult(OverTime):
    """What `smooth` returns.

    Attributes
    ----------
    state : Gaussian
        x[k] given the whole record, `(..., T, n)`.
    log_likelihood : (...)
        The filter's. For a nonlinear model it is approximate.
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.
    bias : Gaussian or None
        b[k] given the whole record, `(..., T, r)`, for a nonlinear model that has one.
    outliers : (..., T, m) or None
        With `robust=True`, marks the readings that were left out.
    inconsistent : (...) or None
        For a nonlinear model, as in `NonlinearResult`. With `iterations` it is of the last pass.
    converged : (...) or None
        With `iterations`, marks the series that the last pass no longer moved.

    Examples
    --------
    >>> import torchest as te
    >>> te.smooth(te.LinearModel(A=1, C=1, Q=1, R=1), [0, 3]).state.std[:, 0].numpy().round(3)
    array([0.816, 0.816])
    """

    state: Gaussian
    log_likelihood: Tensor
    failed: Tensor
    bias: Gaussian | None = None
    outliers: Tensor | None = None
    inconsistent: Tensor | None = None
    converged: Tensor | None = None


@labelled
def smooth(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    full_cov: bool = True,
    robust: bool = False,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
    iterations: int | str = 1,
) -> SmootherResult:
    """Estimate each state from the whole record.

    This is the conditional mean, but for a nonlinear model, where it is the extended or the unscented
    Rauch-Tung-Striebel smoother.

    Parameters
    ----------
    model : LinearModel, ContinuousModel, DescriptorModel or NonlinearModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    full_cov : bool
        If False, the estimates have only `.mean` and `.std`, which saves memory.
    robust : bool
        Leave out each reading that is more than four standard deviations from what all the others say.
    method : "extended", "unscented" or "quadrature"
        The filter for a nonlinear model. For the other models all are exact, and the same.
    alpha, beta, kappa, bias_variance
        As in `unscented_kalman_filter`. The first three need `method="unscented"`.
    iterations : int or "auto"
        The most passes for a nonlinear model, each of which makes f and h affine about the last one's path.
        "auto" goes on until the path stops moving, and warns if 100 passes are too few. With the extended
        method the limit is a most probable path.

    Returns
    -------
    SmootherResult
        `.state`, `.log_likelihood`, `.failed` and `.bias`, in the model's units, and differentiable with
        respect to the model and the data.

    Examples
    --------
    >>> import torchest as te
    >>> te.smooth(te.LinearModel(A=1, C=1, Q=1, R=1), [0, float("nan"), 4]).state.mean[:, 0].numpy().round(3)
    array([1., 2., 3.])

    References
    ----------
    Rauch, Tung and Striebel, Maximum likelihood estimates of linear dynamic systems, 1965.
    Särkkä, Unscented Rauch-Tung-Striebel smoother, 2008.
    Bell, The iterated Kalman smoother as a Gauss-Newton method, 1994.
    """
    options, full_cov = FilterOptions(method, alpha, beta, kappa, bias_variance), flag("full_cov", full_cov)
    outliers = None
    if flag("robust", robust):
        y = read_series("y", y, None, "sensors")
        outliers = find_outliers(model, y.detach(), u, "smooth", options, iterations=iterations)
        warn_if_overused(outliers, y)
        y = without(y, outliers)
    if isinstance(model, NonlinearModel):
        state, bias, filtered, converged = smooth_nonlinear(model, y, u, options, full_cov, iterations)
        assert filtered.log_likelihood is not None
        flags = filtered.inconsistent, converged
        return SmootherResult(state, filtered.log_likelihood, filtered.failed, bias, outliers, *flags)
    task = StateProblem.of(model, y, u, "smooth")
    options.read(model)
    (state,), log_likelihood, failed = finalise(task.problem, task.smoothed(full_cov), full_cov)
    converged = None if read_iterations(iterations) == 1 else ~failed
    return SmootherResult(state, log_likelihood, failed, outliers=outliers, converged=converged)
