"""Maximum-likelihood estimates of the noise covariances."""

from functools import partial

import torch
from torch import Tensor

from torchest.identification.innovations.evaluation import likelihood, weighted_fit
from torchest.identification.innovations.moments import Scoring, unset_scoring
from torchest.identification.problem import positive_number, read_problem
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.preconditions import LEAST_STEPS, begin, measured_steps
from torchest.identification.solvers.scoring import error_bars, iterate
from torchest.identification.structure import StructureOption
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, whole_number

# The start need only be within a fraction of a standard error.
_START_ITERATIONS, _START_TOLERANCE = 10, 0.3


def maximum_likelihood(
    model: LinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    max_iterations: int = 200,
    tolerance: float = 1e-4,
) -> NoiseEstimate:
    """The noise covariances that maximise `kalman_filter`'s log-likelihood, with standard errors.

    Use it for short records, time-varying A, C or G, or a known start: x0 and P0 count here. y is
    `(..., T, m)` with NaN for gaps and padding, and u is `(..., T, q)`. The options are those of
    `estimate_noise`. Each run starts from that estimator's answer where it applies, or from the model's own
    values if they are more likely.
    """
    max_iterations, tolerance = (
        whole_number("max_iterations", max_iterations, 1),
        positive_number("tolerance", tolerance),
    )
    progress = begin(read_problem(model, y, u, structure, pool, "maximum_likelihood"))
    progress.theta = _starting_point(progress)
    iterate(progress, likelihood, max_iterations, tolerance)
    final = _evaluate(progress, progress.theta, ~progress.failed)
    bars = error_bars(progress, final.information)
    return conclude(model, progress, log_likelihood=final.log_likelihood, **bars)


def _starting_point(progress: Progress) -> Tensor:
    problem, start = progress.problem, progress.theta
    if not problem.varying_matrices:
        trial = Progress(problem.with_unknown_start(), start)
        trial.stopped |= progress.stopped | (measured_steps(problem) < LEAST_STEPS)
        iterate(trial, partial(weighted_fit, lags=None), _START_ITERATIONS, _START_TOLERANCE)
        start = torch.where(trial.converged[:, None], trial.theta, start)

    told = problem.structure.extract(problem.prior).expand_as(start)
    contested = problem.structure.is_definite(problem.structure.assemble(told)) & ~progress.failed
    ours, theirs = (_evaluate(progress, theta, contested).log_likelihood for theta in (start, told))
    return torch.where((theirs > ours)[:, None], told, start)


def _evaluate(progress: Progress, theta: Tensor, wanted: Tensor) -> Scoring:
    """At theta for the wanted runs, and NaN for the others."""
    result = unset_scoring(theta)
    if len(runs := wanted.nonzero()[:, 0]):
        problem = progress.problem.take(runs)
        fit, _ = likelihood(problem, problem.structure.assemble(theta[runs]), progress.time_varying[runs])
        for whole, part in zip(result, fit, strict=True):
            whole[runs] = part
    return result
