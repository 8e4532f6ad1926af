"""Autocovariance least squares."""

from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.least_squares import fit_autocovariances, record_single_fit, start_als
from torchest.identification.structure import StructureOption
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike


def als(
    model: LinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int = 15,
    structure: StructureOption = "diagonal",
    pool: bool = False,
) -> NoiseEstimate:
    """Fit Q and R to the autocovariances, at lags 0 to `lags` - 1, of the innovations of the model's filter.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. The model's Q and R are the prior, which
    sets the gain. The estimate is unbiased but need not be a valid covariance: see `.definite`. It depends
    on the sensors' relative units. `structure` and `pool` are as for `estimate_noise`.
    """
    lags, progress = start_als(model, y, u, lags, structure, pool, "als")
    if len(runs := progress.active):
        problem = progress.problem.take(runs)
        fit = fit_autocovariances(problem, problem.prior, progress.time_varying[runs], lags, first=True)
        record_single_fit(progress, runs, fit.theta, fit)
    return conclude(model, progress)
