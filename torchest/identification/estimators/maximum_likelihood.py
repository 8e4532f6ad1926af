"""Maximum-likelihood estimates of the noise covariances."""

from functools import partial
from typing import Any

from torchest.identification.fitting.intervals import read_level
from torchest.identification.fitting.likelihoods import Likelihood
from torchest.identification.fitting.noise import fit_noise
from torchest.identification.problem import positive_number
from torchest.identification.result import NoiseEstimate
from torchest.identification.robust import fit_robustly
from torchest.identification.structure import StructureOption
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, flag, whole_number
from torchest.models.validation.labels import labelled


@labelled
def maximum_likelihood(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    robust: bool = False,
    intervals: float | None = None,
    max_iterations: int = 200,
    tolerance: float = 1e-4,
    method: str = "extended",
) -> NoiseEstimate:
    """The noise covariances that maximise the filter's log-likelihood, with standard errors or intervals.

    Use it for short records, time-varying A, C or G, or a known start: x0 and P0 count here. Each run starts
    from a guess that the data give, or from the model's own values if they are more likely. On a short
    record, further starts are tried.

    Parameters
    ----------
    model : Model
        Of any kind. For a nonlinear or a descriptor model, the search starts from its Q and R.
    y, u, structure, pool, robust, max_iterations, tolerance, method
        As for `estimate_noise`.
    intervals : float, optional
        The coverage, such as 0.95, of a profile-likelihood interval for each entry.

    Returns
    -------
    NoiseEstimate
        Standard errors come from the expected information; a nonlinear or descriptor model has `fit`'s.

    Examples
    --------
    >>> import torchest as te
    >>> constant = te.LinearModel(A=1, C=1, Q=0, R=1)
    >>> result = te.maximum_likelihood(constant, [1, 3, 2, 5, 4], structure={"Q": "fixed"}, intervals=0.95)
    >>> [round(x.item(), 1) for x in (result.R_low, result.R, result.R_high)]
    [0.8, 2.5, 15.0]

    References
    ----------
    J. Durbin and S. J. Koopman, "Time Series Analysis by State Space Methods", 2012.
    """
    max_iterations, tolerance = (
        whole_number("max_iterations", max_iterations, 1),
        positive_number("tolerance", tolerance),
    )
    level, caller = read_level(intervals), "maximum_likelihood"
    if flag("robust", robust):
        options: Any = {"structure": structure, "max_iterations": max_iterations, "tolerance": tolerance}
        plain = partial(maximum_likelihood, model, u=u, pool=pool, method=method, **options)
        return fit_robustly(
            partial(plain, intervals=level), y, u, plain, alike=not (pool or model.batch_shape)
        )
    return fit_noise(
        model, y, u, structure, pool, level, max_iterations, tolerance, caller, Likelihood.by(method)
    )
