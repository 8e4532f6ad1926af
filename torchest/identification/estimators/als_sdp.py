"""Autocovariance least squares with a semidefinite constraint."""

from functools import partial

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError
from torchest.identification.estimators.estimate_noise import without_its_outliers
from torchest.identification.estimators.trace_penalty import penalised_als, read_penalties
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
    trace_penalty: ArrayLike | str = 0,
) -> NoiseEstimate:
    """As `als`, but the best fit among positive semidefinite covariances.

    It minimises the squared error of Luo, Lin and Zhou's equation (5), plus `trace_penalty * trace(Q)`. Where
    the plain fit (7) is not definite this one is singular, and `.definite` is False.

    Parameters
    ----------
    model, y, u, lags, structure, pool, robust
        As for `als`.
    trace_penalty : float, list or "auto"
        Favours a Q of low rank, and gives one answer where the data cannot determine all of Q. Its unit is
        that of y to the fourth power, over that of Q. A list is a leading batch axis of the result, whose
        `.corner` is the recommended one. "auto" picks 25 penalties from the data, and first retunes the gain
        twice with the corner, so that the prior matters little.

    Returns
    -------
    NoiseEstimate
        With a penalty it also has `.trace_penalty`, `.fit_error` and `.log_likelihood`.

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
    penalties = read_penalties(trace_penalty)
    is_plain = penalties is not None and penalties.ndim == 0 and bool(penalties == 0)
    if flag("robust", robust):
        estimate = partial(als_sdp, lags=lags, trace_penalty=trace_penalty)
        if is_plain:
            return without_its_outliers(estimate, model, y, u, structure=structure, pool=pool)
        # The outliers are found by estimate_noise, which needs a structure that the data determine.
        return without_its_outliers(
            lambda *data, **_: estimate(*data, structure=structure, pool=pool),
            model,
            y,
            u,
            structure="diagonal",
            pool=pool,
        )
    try:
        lags, progress = start_als(model, y, u, lags, structure, pool, "als_sdp", unique=is_plain)
    except IdentifiabilityError as error:
        raise IdentifiabilityError(f'{error} Or find a Q of low rank, with trace_penalty="auto".') from None
    if not is_plain:
        return penalised_als(model, y, u, progress, lags, penalties)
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
