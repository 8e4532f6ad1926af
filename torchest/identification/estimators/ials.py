"""IALS: Luo, Lin and Zhou, "An improved algorithm for autocovariance least-squares noise estimation"."""

import torch
from torch import Tensor

from torchest.display.meter import tick
from torchest.identification.estimators.estimate_noise import without_its_outliers
from torchest.identification.problem import positive_number
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.least_squares import (
    LeastSquares,
    fit_autocovariances,
    relative_change,
    start_als,
)
from torchest.identification.structure import Structure, StructureOption
from torchest.linalg.routes import eigh
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, flag, whole_number
from torchest.models.validation.labels import labelled

_STILL_CONSTRAINED = "ended with an ill-conditioned fit, which the constraint biases (use estimate_noise)"
_NOT_DEFINITE = "ended with an estimate that is not positive definite (use estimate_noise)"


@labelled
def ials(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int = 15,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    robust: bool = False,
    max_iterations: int = 50,
    tolerance: float = 1e-4,
    max_condition: float = 1e3,
) -> NoiseEstimate:
    """Repeat `als`, each run with the gain of its own last estimate, and keep the estimates definite.

    The estimate depends on the sensors' relative units.

    Parameters
    ----------
    model, y, u, lags, structure, pool, robust
        As for `als`.
    max_iterations : int
        A run that reaches it keeps its last estimate, and has not `converged`.
    tolerance : float
        A run stops when its entries change by less than this share of their norm.
    max_condition : float
        A fit whose normal matrix has a higher condition number is constrained. A run that ends so has not
        found the covariances, and `.converged` is False.

    Returns
    -------
    NoiseEstimate

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> result = te.ials(model, te.simulate(model, 20_000, seed=0).y)
    >>> round(result.Q.item()), round(result.R.item())
    (2, 1)

    References
    ----------
    Z. Luo, X. Lin and B. Zhou, "An improved algorithm for autocovariance least-squares noise estimation",
    2012.
    """
    max_iterations = whole_number("max_iterations", max_iterations, 1)
    tolerance, max_condition = (
        positive_number("tolerance", tolerance),
        positive_number("max_condition", max_condition),
    )
    if flag("robust", robust):
        limits = {"max_iterations": max_iterations, "tolerance": tolerance, "max_condition": max_condition}
        return without_its_outliers(ials, model, y, u, lags=lags, structure=structure, pool=pool, **limits)
    lags, progress = start_als(model, y, u, lags, structure, pool, "ials")
    tuning = progress.problem.prior.expand(progress.problem.runs, -1, -1).clone()

    for iteration in range(max_iterations):
        if len(runs := progress.active) == 0:
            break
        tick(len(runs), len(progress.theta))
        problem = progress.problem.take(runs)
        unknowns = problem.structure
        W = tuning[runs] if iteration else problem.prior
        # Steps 2 to 4 of the paper: the estimate (7), or (11) if the normal matrix is ill-conditioned.
        fit = fit_autocovariances(problem, W, progress.time_varying[runs], lags, first=iteration == 0)
        constrained = fit.condition > max_condition
        estimate = torch.where(constrained[:, None], _constrain(fit, fit.theta), fit.theta)
        # Steps 5 and 6.
        tuning[runs] = _absolute(unknowns.assemble(estimate), unknowns.is_diagonal)
        theta = unknowns.extract(tuning[runs])
        change = relative_change(unknowns, theta, unknowns.extract(W))
        settled = change < tolerance
        # Step 7.
        theta = torch.where(settled[:, None], _definite_result(unknowns, fit, estimate, theta), theta)

        progress.record(runs, theta, change, fit.condition, fit.time_varying)
        progress.finish(runs, settled)
        ended = settled | (iteration + 1 == max_iterations)
        progress.mark_unconverged(runs, _STILL_CONSTRAINED, ended & constrained)
        progress.mark_unconverged(
            runs, _NOT_DEFINITE, settled & ~unknowns.is_definite(unknowns.assemble(theta))
        )
    progress.mark_unconverged(
        ~progress.stopped, "did not converge (use estimate_noise, or raise max_iterations)"
    )
    return conclude(model, progress)


def _constrain(fit: LeastSquares, theta: Tensor) -> Tensor:
    """The best fit under the constraint (8), g' theta = 0, where N g is a multiple of all ones (9).

    It solves (10), and equals (11), but is written as a correction to the unconstrained fit.
    """
    covariance = fit.inverse @ fit.inverse.mT
    g = covariance.sum(-1, keepdim=True)
    g = g / g.abs().amax(-2, keepdim=True)
    direction = covariance @ g
    return theta - (direction * (g.mT @ theta[..., None]) / (g.mT @ direction))[..., 0]


def _absolute(W: Tensor, is_diagonal: bool) -> Tensor:
    """W with the absolute values of its eigenvalues, which for a diagonal W are those of its entries."""
    if is_diagonal:
        return W.abs()
    diagonal = W.eq(W.diagonal(dim1=-2, dim2=-1).diag_embed()).all(-1).all(-1)
    result = torch.where(diagonal[:, None, None], W.abs(), W)
    needed = ~diagonal & (torch.linalg.cholesky_ex(W).info != 0) & W.isfinite().all(-1).all(-1)
    index = needed.nonzero()[:, 0]
    values, vectors = eigh(W[index])
    result[index] -= 2 * (vectors * values.clamp(max=0)[:, None]) @ vectors.mT
    return result


def _definite_result(structure: Structure, fit: LeastSquares, estimate: Tensor, absolute: Tensor) -> Tensor:
    """The fit if it is definite, else a constrained correction to the absolute iterate, else that iterate."""
    result = absolute
    for candidate in (absolute + _constrain(fit, fit.theta - absolute), estimate):
        result = torch.where(structure.is_definite(structure.assemble(candidate))[:, None], candidate, result)
    return result
