"""Maximum-likelihood estimates of the noise covariances."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchest.identification.fitting.noise import fit_noise
from torchest.identification.fitting.parameters import MAX_PARAMETERS
from torchest.identification.innovations.evaluation import likelihood, weighted_fit
from torchest.identification.innovations.moments import Scoring
from torchest.identification.problem import positive_number, read_problem
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.robust import fit_robustly
from torchest.identification.solvers.maximum import (
    at_its_operating_point,
    at_the_end,
    better_starts,
    log_likelihoods_at,
    profile_bounds,
)
from torchest.identification.solvers.preconditions import LEAST_STEPS, begin, measured_steps
from torchest.identification.solvers.profile import read_level
from torchest.identification.solvers.scoring import error_bars, iterate
from torchest.identification.solvers.verification import SPOILT, verified_likelihood
from torchest.identification.structure import StructureOption
from torchest.models.base import Model
from torchest.models.descriptor import DescriptorModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, flag, whole_number
from torchest.models.validation.labels import labelled

# The start need only be within a fraction of a standard error.
_START_ITERATIONS, _START_TOLERANCE = 10, 0.3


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
) -> NoiseEstimate:
    """The noise covariances that maximise the filter's log-likelihood, with standard errors or intervals.

    Use it for short records, time-varying A, C or G, or a known start: x0 and P0 count here. Each run starts
    from the answer of `estimate_noise` where that applies, or from the model's own values if they are more
    likely. On a short record, further starts are tried.

    Parameters
    ----------
    model : Model
        Of any kind. For a nonlinear or a descriptor model, the search starts from its Q and R.
    y, u, structure, pool, robust, max_iterations, tolerance
        As for `estimate_noise`.
    intervals : float, optional
        The coverage, such as 0.95, of a profile-likelihood interval for each entry.

    Returns
    -------
    NoiseEstimate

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
        plain = partial(maximum_likelihood, model, u=u, pool=pool, **options)
        return fit_robustly(
            partial(plain, intervals=level), y, u, plain, alike=not (pool or model.batch_shape)
        )
    if isinstance(model, NonlinearModel | DescriptorModel):
        return fit_noise(model, y, u, structure, pool, level, max_iterations, caller)
    progress = begin(read_problem(model, y, u, structure, pool, caller))
    guess, progress.theta = progress.theta, _starting_point(progress)
    final = at_the_end(progress, iterate(progress, likelihood, max_iterations, tolerance))

    def maximise_again(runs: Tensor, theta: Tensor) -> Scoring:
        if not runs.any():
            return final
        progress.theta = theta
        progress.resume(runs)
        last = iterate(progress, likelihood, max_iterations, tolerance, steadied=False)
        return at_the_end(progress, last)

    before, progress.problem = progress.problem, at_its_operating_point(progress.problem, progress.theta)
    if before.steady is not None:
        moved = (before.x0 != progress.problem.x0).any(-1).expand(len(before.y))
        final = maximise_again(before.per_run(moved) > 0, progress.theta)
    final = maximise_again(*better_starts(progress, final, max_iterations))
    log_likelihood = verified_likelihood(model, y, u, progress, final.log_likelihood, caller)
    none = torch.zeros_like(progress.failed)
    lost = progress.unconverged.get(SPOILT, none) | progress.faults.get(Progress.DIVERGED, none)
    if guess.shape[-1] <= MAX_PARAMETERS and lost.all():
        return fit_noise(model, y, u, structure, pool, level, max_iterations, caller, guess)
    ends = {} if level is None else profile_bounds(progress, final, level, max_iterations)
    return conclude(model, progress, log_likelihood, **error_bars(progress, final.information), **ends)


def _starting_point(progress: Progress) -> Tensor:
    problem, start = progress.problem, progress.theta
    if not problem.varies:
        trial = Progress(problem.with_unknown_start(), start)
        trial.stopped |= progress.stopped | (measured_steps(problem) < LEAST_STEPS)
        iterate(trial, partial(weighted_fit, lags=None), _START_ITERATIONS, _START_TOLERANCE)
        start = torch.where(trial.converged[:, None], trial.theta, start)

    progress.problem = at_its_operating_point(problem, start)
    told = problem.structure.extract(problem.prior).expand_as(start)
    contested = problem.structure.is_definite(problem.structure.assemble(told)) & ~progress.failed
    ours, theirs = (log_likelihoods_at(progress, theta, contested) for theta in (start, told))
    return torch.where((theirs > ours)[:, None], told, start)
