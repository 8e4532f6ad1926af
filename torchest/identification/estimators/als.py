"""Autocovariance least squares."""

from torchest.identification.estimators.estimate_noise import without_its_outliers
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.least_squares import fit_autocovariances, record_single_fit, start_als
from torchest.identification.structure import StructureOption
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.labels import labelled


@labelled
def als(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int = 15,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    robust: bool = False,
) -> NoiseEstimate:
    """Fit Q and R to the autocovariances of the innovations of the model's filter.

    This is equation (7) of Luo, Lin and Zhou. The estimate is unbiased but need not be a valid covariance:
    see `.definite`. It depends on the sensors' relative units.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
        Its Q and R are the prior, which sets the gain.
    y, u, structure, pool, robust
        As for `estimate_noise`.
    lags : int
        Lags 0 to `lags` - 1 are fitted.

    Returns
    -------
    NoiseEstimate

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> result = te.als(model, te.simulate(model, 20_000, seed=0).y)
    >>> round(result.Q.item()), round(result.R.item())
    (2, 1)

    References
    ----------
    B. J. Odelson, M. R. Rajamani and J. B. Rawlings, "A new autocovariance least-squares method for
    estimating noise covariances", 2006.
    Z. Luo, X. Lin and B. Zhou, "An improved algorithm for autocovariance least-squares noise estimation",
    2012.
    """
    if flag("robust", robust):
        return without_its_outliers(als, model, y, u, lags=lags, structure=structure, pool=pool)
    lags, progress = start_als(model, y, u, lags, structure, pool, "als")
    if len(runs := progress.active):
        problem = progress.problem.take(runs)
        fit = fit_autocovariances(problem, problem.prior, progress.time_varying[runs], lags, first=True)
        record_single_fit(progress, runs, fit.theta, fit)
    return conclude(model, progress)
