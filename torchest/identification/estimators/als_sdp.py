"""Autocovariance least squares with a semidefinite constraint."""

import torch
from torch import Tensor

from torchest.identification.estimators.estimate_noise import without_its_outliers
from torchest.identification.problem import NoiseProblem
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.least_squares import (
    LeastSquares,
    fit_autocovariances,
    record_single_fit,
    start_als,
)
from torchest.identification.solvers.semidefinite import fit_in_cone
from torchest.identification.structure import StructureOption
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, flag
from torchest.models.validation.labels import labelled

# The last barrier, and the one that is accepted if rounding stops the descent before it. Both are
# fractions of what it costs to move the worst-determined variance to zero.
_BARRIERS = (1e-7, 1e-13)


@labelled
def als_sdp(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int = 15,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    robust: bool = False,
) -> NoiseEstimate:
    """As `als`, but the best fit among positive semidefinite covariances.

    Where the plain fit is not definite this one is singular, and `.definite` is False.

    Parameters
    ----------
    model, y, u, lags, structure, pool, robust
        As for `als`.

    Returns
    -------
    NoiseEstimate

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> result = te.als_sdp(model, te.simulate(model, 20_000, seed=0).y)
    >>> round(result.Q.item()), round(result.R.item())
    (2, 1)

    References
    ----------
    M. R. Rajamani and J. B. Rawlings, "Estimation of the disturbance structure from data using semidefinite
    programming and optimal weighting", 2009.
    """
    if flag("robust", robust):
        return without_its_outliers(als_sdp, model, y, u, lags=lags, structure=structure, pool=pool)
    lags, progress = start_als(model, y, u, lags, structure, pool, "als_sdp")
    if len(runs := progress.active):
        problem = progress.problem.take(runs)
        fit = fit_autocovariances(problem, problem.prior, progress.time_varying[runs], lags, first=True)
        definite = problem.structure.is_definite(problem.structure.assemble(fit.theta))
        outside = (~definite & fit.theta.isfinite().all(-1)).nonzero()[:, 0]
        theta, solved = fit.theta.clone(), torch.ones_like(definite)
        if len(outside):
            part = LeastSquares(*(field[outside] for field in fit))
            theta[outside], solved[outside] = _constrain(
                problem.take(outside), part, progress.theta[runs[outside]]
            )
        progress.singular[runs[outside]] = True
        record_single_fit(progress, runs, theta, fit)
        progress.mark_unconverged(
            runs, "had a fit too ill-conditioned to constrain (use estimate_noise)", ~solved
        )
    return conclude(model, progress)


def _constrain(problem: NoiseProblem, fit: LeastSquares, inside: Tensor) -> tuple[Tensor, Tensor]:
    structure, normal = problem.structure, fit.factor.mT @ fit.factor
    spread = fit.inverse.square().sum(-1)
    variances = structure.assemble(fit.theta).diagonal(dim1=-2, dim2=-1)
    cost = ((variances[:, structure.rows] * variances[:, structure.cols]).abs() / spread).amin(-1)
    rough, fine = (cost * fraction for fraction in _BARRIERS)
    theta, solved = fit_in_cone(structure, normal, fit.theta, fine, inside)
    if not solved.all():
        solved |= fit_in_cone(structure, normal, fit.theta, rough, inside)[1]

    # The barrier stops just short of the boundary. A variance that only it keeps positive is zero.
    zero = structure.is_variance & (theta.square() < fine[:, None] * spread)
    emptied = structure.spread(zero).any(-1) & (structure.fixed == 0).all(-1)
    return theta.masked_fill(emptied[:, structure.rows] | emptied[:, structure.cols], 0), solved
