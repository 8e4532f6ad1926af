"""Autocovariance least squares: plain (Odelson) and with a semidefinite constraint (Rajamani)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError
from torchest.identification.passes import autocovariances
from torchest.identification.problem import NoiseProblem, read_lags, read_problem, select
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.screening import screen_for_als
from torchest.identification.semidefinite import fit_in_cone
from torchest.identification.structure import Structure, StructureOption
from torchest.models.arrays import ArrayLike
from torchest.models.linear import LinearModel

# A column of the design that is this close to the span of those before it is lost in rounding.
_DEPENDENT = 1e-11
# The last barrier, and the one that is accepted if rounding stops the descent before it. Both are
# fractions of what it costs to move the worst-determined variance to zero.
_BARRIERS = (1e-7, 1e-13)


class LeastSquares(NamedTuple):
    """Each run's unweighted fit. The normal matrix is `factor' factor`, and `inverse` inverts the factor."""

    theta: Tensor
    factor: Tensor
    inverse: Tensor
    condition: Tensor  # of the normal matrix
    stepwise: Tensor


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
        fit = fit_autocovariances(problem, problem.prior, progress.stepwise[runs], lags, first=True)
        _record_single_pass(progress, runs, fit.theta, fit)
    return conclude(model, progress)


def als_sdp(
    model: LinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int = 15,
    structure: StructureOption = "diagonal",
    pool: bool = False,
) -> NoiseEstimate:
    """As `als`, but the best fit among positive semidefinite covariances.

    Where the plain fit is not definite this one is singular, and `.definite` is False.
    """
    lags, progress = start_als(model, y, u, lags, structure, pool, "als_sdp")
    if len(runs := progress.active):
        problem = progress.problem.take(runs)
        fit = fit_autocovariances(problem, problem.prior, progress.stepwise[runs], lags, first=True)
        definite = problem.structure.is_definite(problem.structure.assemble(fit.theta))
        outside = (~definite & fit.theta.isfinite().all(-1)).nonzero()[:, 0]
        theta, solved = fit.theta.clone(), torch.ones_like(definite)
        if len(outside):
            part = LeastSquares(*(field[outside] for field in fit))
            theta[outside], solved[outside] = _constrain(
                problem.take(outside), part, progress.theta[runs[outside]]
            )
        progress.singular[runs[outside]] = True
        _record_single_pass(progress, runs, theta, fit)
        progress.doubt(runs[~solved], "had a fit too ill-conditioned to constrain (use estimate_noise)")
    return conclude(model, progress)


def start_als(
    model: LinearModel,
    y: ArrayLike,
    u: ArrayLike,
    lags: int,
    structure: StructureOption,
    pool: bool,
    caller: str,
) -> tuple[int, Progress]:
    lags = read_lags(lags)
    problem = read_problem(model, y, u, structure, pool, caller).with_unknown_start()
    return lags, screen_for_als(problem, lags, caller)


def fit_autocovariances(
    problem: NoiseProblem, W: Tensor, stepwise: Tensor, lags: int, first: bool
) -> LeastSquares:
    """One ALS pass with the gain for W. A singular design gives NaN, or at `first` raises if all are."""
    moments, stepwise = autocovariances(problem, W, stepwise, lags=lags)
    pairs = moments.pairs.clamp(min=1)
    design = (moments.design / pairs[:, None]).flatten(2)
    free, target = design[:, :-1], (moments.sums / pairs).flatten(1) - design[:, -1]

    # QR of [design, target], since the normal matrix would square the condition number.
    k = problem.structure.unknowns
    columns = torch.nn.functional.pad(torch.cat([free, target[:, None]], 1), (0, k))
    triangle = torch.linalg.qr(columns.mT, mode="r").R
    factor = triangle[:, :k, :k]
    independent = (factor.diagonal(dim1=-2, dim2=-1).abs() > _DEPENDENT * free.norm(dim=-1)).all(-1)
    if first and not independent.any() and factor.isfinite().all():
        raise IdentifiabilityError(
            f"With lags={lags} and this prior, the unweighted autocovariances do not determine the {k} "
            "unknowns. Give more lags, or use estimate_noise, which needs neither a prior nor similar units."
        )
    identity = torch.eye(k, dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=True)
    theta = inverse @ triangle[:, :k, k:]
    # QR spreads the rounding of a large sensor's rows over a small one's. One refinement takes it out.
    theta = theta + inverse @ (inverse.mT @ (free @ (target[..., None] - free.mT @ theta)))
    theta = torch.where(independent[:, None], theta[..., 0], math.nan)
    values = torch.linalg.svdvals(factor.nan_to_num(0.0, 0.0, 0.0))
    return LeastSquares(theta, factor, inverse, (values[:, 0] / values[:, -1]).square(), stepwise)


def relative_change(structure: Structure, theta: Tensor, previous: Tensor) -> Tensor:
    """Of all the entries together, or if larger the square of one entry's own, so that none hides."""
    deviations = structure.assemble(theta).diagonal(dim1=-2, dim2=-1).abs().sqrt()
    own = ((theta - previous) / (deviations[:, structure.rows] * deviations[:, structure.cols])).square()
    return torch.maximum(
        (theta - previous).norm(dim=-1) / theta.norm(dim=-1), own.nan_to_num(0.0, 0.0).amax(-1)
    )


def _record_single_pass(progress: Progress, runs: Tensor, theta: Tensor, fit: LeastSquares) -> None:
    structure = progress.problem.structure.take(runs)
    change = relative_change(structure, theta, structure.extract(select(progress.problem.prior, runs)))
    progress.record(runs, theta, change, fit.condition, fit.stepwise)
    progress.finish(runs)


def _constrain(problem: NoiseProblem, fit: LeastSquares, inside: Tensor) -> tuple[Tensor, Tensor]:
    structure, normal = problem.structure, fit.factor.mT @ fit.factor
    spread = fit.inverse.square().sum(-1)
    variances = structure.assemble(fit.theta).diagonal(dim1=-2, dim2=-1)
    cost = ((variances[:, structure.rows] * variances[:, structure.cols]).abs() / spread).amin(-1)
    rough, fine = (cost * fraction for fraction in _BARRIERS)
    theta, solved = fit_in_cone(structure, normal, fit.theta, fine, inside)
    if not solved.all():
        solved |= fit_in_cone(structure, normal, fit.theta, rough, inside)[1]

    # The barrier stops just short of the boundary. A variance that it alone holds up is exactly zero.
    zero = structure.is_variance & (theta.square() < fine[:, None] * spread)
    emptied = structure.spread(zero).any(-1) & (structure.held == 0).all(-1)
    return theta.masked_fill(emptied[:, structure.rows] | emptied[:, structure.cols], 0), solved
