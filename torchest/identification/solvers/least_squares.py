"""The unweighted fit to autocovariances, which ALS, ALS-SDP and IALS share.

Equation numbers are those of Luo, Lin and Zhou, "An improved algorithm for autocovariance least-squares noise
estimation", 2012. docs/als.md lists the corrections.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError
from torchest.identification.innovations.evaluation import autocovariances
from torchest.identification.problem import (
    NoiseProblem,
    read_lags,
    read_problem,
    require_constant_system,
    select,
)
from torchest.identification.progress import Progress
from torchest.identification.solvers.preconditions import begin_als
from torchest.identification.structure import Structure, StructureOption
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike

# A column of the design that is this close to the span of those before it is lost in rounding.
_DEPENDENT = 1e-11


class LeastSquares(NamedTuple):
    """Each run's unweighted fit. The normal matrix is `factor' factor`, and `inverse` inverts the factor."""

    theta: Tensor
    factor: Tensor
    inverse: Tensor
    condition: Tensor  # of the normal matrix
    time_varying: Tensor


def start_als(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike,
    lags: int,
    structure: StructureOption,
    pool: bool,
    caller: str,
    unique: bool = True,
) -> tuple[int, Progress]:
    lags = read_lags(lags)
    problem = read_problem(model, y, u, structure, pool, caller, unknown_start=True)
    require_constant_system(model, caller)
    return lags, begin_als(problem, lags, caller, unique)


def design_and_sample(
    problem: NoiseProblem, W: Tensor, time_varying: Tensor, lags: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For the gain of W: the transposed design matrix of (5), the sample autocovariances of (6), and which
    runs had the time-varying filter. What the fixed entries explain is taken from the sample.

    A column of (5) is the autocovariances (4) of the error system (2) under one unknown's basis matrix. So it
    takes one Lyapunov equation (3), and no Kronecker product.
    """
    moments, time_varying = autocovariances(problem, W, time_varying, lags=lags)
    pairs = moments.pairs.clamp(min=1)
    design = (moments.design / pairs[:, None]).flatten(2)
    return design[:, :-1], (moments.sums / pairs).flatten(1) - design[:, -1], time_varying


def fit_autocovariances(
    problem: NoiseProblem, W: Tensor, time_varying: Tensor, lags: int, first: bool
) -> LeastSquares:
    """The estimate (7), with the gain for W. A singular design gives NaN, or at `first` raises if all are."""
    free, target, time_varying = design_and_sample(problem, W, time_varying, lags)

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
    return LeastSquares(theta, factor, inverse, (values[:, 0] / values[:, -1]).square(), time_varying)


def relative_change(structure: Structure, theta: Tensor, previous: Tensor) -> Tensor:
    """Of all the entries together, or if larger the square of one entry's own, so that none hides."""
    deviations = structure.assemble(theta).diagonal(dim1=-2, dim2=-1).abs().sqrt()
    own = ((theta - previous) / (deviations[:, structure.rows] * deviations[:, structure.cols])).square()
    return torch.maximum(
        (theta - previous).norm(dim=-1) / theta.norm(dim=-1), own.nan_to_num(0.0, 0.0).amax(-1)
    )


def record_single_fit(progress: Progress, runs: Tensor, theta: Tensor, fit: LeastSquares) -> None:
    structure = progress.problem.structure.take(runs)
    change = relative_change(structure, theta, structure.extract(select(progress.problem.prior, runs)))
    progress.record(runs, theta, change, fit.condition, fit.time_varying)
    progress.finish(runs)
