"""Iterated, whitened autocovariance least squares."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchest.errors import IdentifiabilityError, InputError, silently
from torchest.filters.gate import warn_if_overused, without
from torchest.identification.fitting.likelihoods import Likelihood
from torchest.identification.fitting.noise import fit_noise
from torchest.identification.identifiability import is_identifiable
from torchest.identification.innovations.evaluation import weighted_fit
from torchest.identification.innovations.time_varying import time_varying_log_likelihood
from torchest.identification.problem import positive_number, read_lags, read_problem, require_constant_system
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude, with_noise
from torchest.identification.robust import fit_robustly
from torchest.identification.solvers.preconditions import begin_als
from torchest.identification.solvers.scoring import error_bars, iterate
from torchest.identification.solvers.semidefinite import invert_definite
from torchest.identification.structure import StructureOption
from torchest.identification.unknowns import model_terms
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.descriptor import DescriptorModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, flag, whole_number
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series


@labelled
def estimate_noise(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int | None = None,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    robust: bool = False,
    max_iterations: int = 100,
    tolerance: float = 1e-3,
    method: str = "extended",
) -> NoiseEstimate:
    """Estimate the noise covariances of a constant model, with standard errors. This is the one to try first.

    The estimate is positive definite. It does not depend on units, on x0 and P0, or on the model's values
    of the estimated entries. A nonlinear or a descriptor model gets the estimate of `maximum_likelihood`.

    Parameters
    ----------
    model : Model
        For a `ContinuousModel`, Q is the intensity, and the times may be uneven.
    y : array_like
        `(..., T, m)`, with NaN for gaps and padding.
    u : array_like, optional
        `(..., T, q)`.
    lags : int, optional
        By default, each run's own filter memory.
    structure : str or dict
        "diagonal" or "full"; or for each of "Q", "R" and "S" one of those, "fixed", or a boolean mask of the
        entries to estimate, with the others at the model's values. For Q and R, "scale" estimates one factor
        on the model's matrix, which may be a `PerStep`.
    pool : bool
        One estimate from all the records.
    robust : bool
        Leave out each reading that is more than four standard deviations from what all the others say under
        the estimate, or nearly three where outliers are frequent. It costs a few fits.
    max_iterations : int
        A run that reaches it keeps its last estimate, and has not `converged`.
    tolerance : float
        A run stops when a step moves it by less than this many standard errors.
    method : "extended", "unscented" or "quadrature"
        The filter whose likelihood a nonlinear model gets. There is a warning if a later one in this list
        would move an estimate by more than its standard error.

    Returns
    -------
    NoiseEstimate

    Examples
    --------
    >>> import torchest as te
    >>> truth = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> y = te.simulate(truth, 20_000, seed=0).y
    >>> result = te.estimate_noise(truth.replace(Q=50, R=50), y)
    >>> round(result.Q.item()), round(result.R.item())
    (2, 1)

    References
    ----------
    B. J. Odelson, M. R. Rajamani and J. B. Rawlings, "A new autocovariance least-squares method for
    estimating noise covariances", 2006.
    """
    if flag("robust", robust):
        options: Any = {"structure": structure, "max_iterations": max_iterations, "tolerance": tolerance}
        plain = partial(estimate_noise, model, u=u, lags=lags, pool=pool, method=method, **options)
        return fit_robustly(plain, y, u, unknown_start=True, alike=not (pool or model.batch_shape))
    lags, likelihood = None if lags is None else read_lags(lags), Likelihood.by(method)
    max_iterations, tolerance = (
        whole_number("max_iterations", max_iterations, 1),
        positive_number("tolerance", tolerance),
    )
    if isinstance(model, NonlinearModel | DescriptorModel):
        if lags is not None:
            raise InputError(f"Leave out lags: for a {type(model).__name__} the likelihood is maximised.")
        return fit_noise(
            model, y, u, structure, pool, None, max_iterations, tolerance, "estimate_noise", likelihood
        )
    problem = read_problem(model, y, u, structure, pool, "estimate_noise", unknown_start=True)
    require_constant_system(model, "estimate_noise")
    progress = begin_als(problem, lags, "estimate_noise")
    if lags is not None:
        _require_enough_lags(progress, lags)
    last = iterate(progress, partial(weighted_fit, lags=lags), max_iterations, tolerance)
    _check_rounding(model, y, u, progress)
    return conclude(model, progress, **error_bars(progress, invert_definite(last.information)))


@torch.no_grad()
def _check_rounding(model: Model, y: ArrayLike, u: ArrayLike, progress: Progress) -> None:
    """Of the time-varying filter. The steady one is used only where it is well conditioned."""
    problem = progress.problem
    W = problem.structure.assemble(progress.theta)
    wanted = progress.time_varying | problem.varies | (problem.per_run(~problem.gapless) > 0)
    if not (wanted := wanted & problem.structure.is_definite(W) & ~progress.failed).any():
        return
    W = torch.where(wanted[:, None, None], W, problem.prior)
    terms = model_terms(
        problem.structure, {x: getattr(model, x) for x in "QR"}, W.view(*problem.batch, *W.shape[1:])
    )
    with silently():
        tuned = with_noise(model, **terms).replace(P0=math.inf)
        checked = Likelihood(checked=True)(tuned, precise(as_tensor("y", y)), u).log_likelihood
    claimed = problem.per_run(time_varying_log_likelihood(problem, W))
    agreed = (problem.per_run(checked.flatten()) - claimed).abs() < 1e-2 + 1e-7 * claimed.abs()
    progress.mark_unconverged(wanted & ~agreed, "lost digits to rounding (use maximum_likelihood)")


def _require_enough_lags(progress: Progress, lags: int) -> None:
    if len(runs := progress.active) == 0:
        return
    problem = progress.problem.take(runs)
    W = problem.structure.assemble(progress.theta[runs])
    fit, _ = weighted_fit(problem, W, progress.time_varying[runs], lags=lags)
    enough = is_identifiable(problem.structure, fit.information, W)
    if not enough.any():
        raise IdentifiabilityError(
            f"lags={lags} is too few to tell {', '.join(problem.structure.names)} apart. "
            "Give more, or leave lags out."
        )
    progress.fail(runs[~enough], "had too few lags to determine every entry (leave lags out)")


def without_its_outliers(
    estimate: Callable[..., NoiseEstimate], model: Model, y: ArrayLike, u: ArrayLike, **options: Any
) -> NoiseEstimate:
    """For the estimators whose own covariances may be invalid, and so cannot judge a reading."""
    shared = {name: options[name] for name in ("structure", "pool")}
    with silently():
        outliers = estimate_noise(model, y, u, robust=True, **shared).outliers
    assert outliers is not None
    y = read_series("y", y, None, "sensors")
    warn_if_overused(outliers, y)
    return replace(estimate(model, without(y, outliers), u, **options), outliers=outliers)
