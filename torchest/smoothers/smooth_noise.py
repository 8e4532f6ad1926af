"""Smoothers of the noise, after Qin and Dai, "The smoothing algorithms of the dynamic noise estimation".

w and v are estimated together, as one vector with covariance [[Q, S], [S', R]].
"""

from dataclasses import dataclass

from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.filters.innovations import linear_problem
from torchest.filters.linear.precision import (
    Method,
    best_solution,
    finalise,
    of_sensors,
)
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Estimate, Solution
from torchest.models.base import Model
from torchest.models.gaussian import Gaussian
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.labels import labelled
from torchest.smoothers.readout import noise_readout, smooth_noise_with_lag, smooth_readout
from torchest.smoothers.square_root import follow_noise_square_root, smooth_square_root


@dataclass(frozen=True, eq=False, repr=False)
class NoiseResult(OverTime):
    """What the noise smoothers return.

    Attributes
    ----------
    process, measurement : Gaussian
        The estimates of w `(..., T, p)` and v `(..., T, m)`, with the covariances of their errors.
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.

    Examples
    --------
    >>> import torchest as te
    >>> te.smooth_noise(te.LinearModel(A=1, C=1, Q=1, R=1), [0, 3]).measurement.mean.numpy().round(3)
    array([[-1.],
           [ 1.]])
    """

    process: Gaussian
    measurement: Gaussian
    failed: Tensor


@labelled
def smooth_noise(model: Model, y: ArrayLike, u: ArrayLike = None, *, lag: int | None = None) -> NoiseResult:
    """Estimate the noises w[k] and v[k] from the whole record, or from the measurements up to k + lag.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or DescriptorModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    lag : int, optional
        0 gives the filtered noise. Near the end of the record the lag shrinks to the steps that remain.

    Returns
    -------
    NoiseResult
        `.process` and `.measurement`, in the model's units, and `.failed`.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=1, C=1, Q=1, R=0.01)
    >>> te.smooth_noise(model, [0, 0, 5, 5]).process.mean[:, 0].numpy().round(1)
    array([0. , 4.9, 0. , 0. ])

    References
    ----------
    Qin and Dai, The smoothing algorithms of the dynamic noise estimation.
    Mendel, White-noise estimators for seismic data processing in oil exploration, 1977.
    """
    lag = None if lag is None else whole_number("lag", lag, 0)
    problem = linear_problem(model, y, u, "smooth_noise")
    lag = None if lag is None or lag >= problem.steps - 1 else lag

    def covariance_form(problem: LinearProblem) -> Solution:
        if lag is None:
            return smooth_readout(problem, noise_readout(problem), is_noise=True)
        return smooth_noise_with_lag(problem, lag)

    def square_root_form(problem: LinearProblem) -> Solution:
        if lag is None:
            return smooth_square_root(problem, [noise_readout(problem)])
        return follow_noise_square_root(problem, noise_readout(problem), lag=lag)

    return solve_for_noise(model, problem, covariance_form, square_root_form)


def solve_for_noise(
    model: Model,
    problem: LinearProblem,
    covariance_form: Method,
    square_root_form: Method,
    steps: slice = slice(None),
) -> NoiseResult:
    """From methods that estimate [w; v] at these steps."""
    solution = best_solution(problem, covariance_form, square_root_form, [len(noise_readout(problem))])
    ((mean, cov),) = solution.estimates
    w, v = slice(-model.sensors), slice(-model.sensors, None)
    estimates = Estimate(mean[w], cov[w, w]), of_sensors(model, problem, Estimate(mean[v], cov[v, v]), steps)
    (process, measurement), _, failed = finalise(problem, solution._replace(estimates=estimates))
    return NoiseResult(process, measurement, failed)
