"""What follows the climb to a maximum of the likelihood: other starts, a check of rounding, and intervals."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchest.filters.linear.preparation import at_operating_point
from torchest.identification.fitting.restarts import HOPELESS, is_weak, other_starts
from torchest.identification.innovations.evaluation import likelihood, log_likelihood_at
from torchest.identification.innovations.moments import Scoring
from torchest.identification.innovations.time_varying import laid_out
from torchest.identification.problem import NoiseProblem
from torchest.identification.progress import Progress
from torchest.identification.solvers.preconditions import measured_steps
from torchest.identification.solvers.profile import interval_ends
from torchest.identification.solvers.scoring import iterate
from torchest.identification.solvers.semidefinite import invert_definite
from torchest.identification.structure import Structure

# Measured steps for each unknown, past which a record is too long to be worth other starts.
_SHORT = 100
_BETTER = 1e-3
# In standard errors. It leaves the log-likelihood within 1e-3 of its maximum.
_ROUGH = 0.04
_MOST_WIDENINGS = 60


def log_likelihoods_at(progress: Progress, theta: Tensor, wanted: Tensor) -> Tensor:
    """The log-likelihood at theta for the wanted runs, and NaN for the others."""
    result = torch.full_like(theta[:, 0], math.nan)
    if len(runs := wanted.nonzero()[:, 0]):
        problem = progress.problem.take(runs)
        result[runs] = log_likelihood_at(
            problem, problem.structure.assemble(theta[runs]), progress.time_varying[runs]
        )
    return result


def at_the_end(progress: Progress, last: Scoring) -> Scoring:
    """The fit at each run's theta, which is one step past the `last` one."""
    if len(runs := (~progress.failed).nonzero()[:, 0]):
        problem = progress.problem.take(runs)
        W = problem.structure.assemble(progress.theta[runs])
        fit, _ = likelihood(problem, W, progress.time_varying[runs])
        last = Scoring(*(whole.index_copy(0, runs, part) for whole, part in zip(last, fit, strict=True)))
    return last._replace(log_likelihood=last.log_likelihood.masked_fill(progress.failed, math.nan))


def at_its_operating_point(problem: NoiseProblem, theta: Tensor) -> NoiseProblem:
    """With the default x0 that the filter takes when it is tuned to theta."""
    if problem.steady is None or problem.u is None:
        return problem
    at_rest = replace(problem, x0=problem.y.new_zeros(1, problem.states))
    laid = at_operating_point(laid_out(at_rest, problem.structure.assemble(theta)), problem.steady, problem.u)
    return replace(problem, x0=laid.layout.unpack_vectors(laid.prior.mean)[:, 0])


def _limits(structure: Structure, theta: Tensor) -> tuple[Tensor, Tensor]:
    high = torch.full_like(theta, math.inf)
    return torch.where(structure.is_variance, 0.0, -high), high


def _stderr(information: Tensor) -> Tensor:
    return invert_definite(information).diagonal(dim1=-2, dim2=-1).sqrt()


def _maximised(
    problem: NoiseProblem, theta: Tensor, max_iterations: int, least: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The maximum and its height, from each start that is a covariance and more likely than `least`."""
    trial = Progress(problem, theta)
    wanted = problem.structure.is_definite(problem.structure.assemble(theta))
    if least is not None:
        wanted &= log_likelihoods_at(trial, theta, wanted) > least
    trial.stopped |= ~wanted
    iterate(trial, likelihood, max_iterations, _ROUGH, steadied=False)
    return trial.theta, log_likelihoods_at(trial, trial.theta, wanted & ~trial.failed)


def better_starts(progress: Progress, found: Scoring, max_iterations: int) -> tuple[Tensor, Tensor]:
    """The runs for which another start leads higher, and theta with those higher points."""
    problem, theta = progress.problem, progress.theta.clone()
    structure, stderr, best = problem.structure, _stderr(found.information), found.log_likelihood.clone()
    limits = _limits(structure, theta)
    weak = is_weak(theta, stderr, *limits) & (measured_steps(problem) <= _SHORT * structure.unknowns)
    if len(runs := (weak & ~progress.failed).nonzero()[:, 0]) and structure.is_variance.sum() > 1:
        starts = other_starts(theta[runs], stderr[runs], *(x[runs] for x in limits)) * structure.is_variance
        least = best[runs] - HOPELESS
        if problem.pooled:
            maxima = [_maximised(problem, start, max_iterations, least) for start in starts.unbind(1)]
        else:
            count = starts.shape[1]
            together = problem.repeated(runs.repeat(count)), starts.transpose(0, 1).flatten(0, 1)
            ends = _maximised(*together, max_iterations, least.repeat(count))
            maxima = list(zip(*(x.chunk(count) for x in ends), strict=True))
        for rival, reached in maxima:
            higher = reached > best[runs] + _BETTER
            theta[runs[higher]], best[runs[higher]] = rival[higher], reached[higher]
    return best > found.log_likelihood, theta


def profile_bounds(
    progress: Progress, found: Scoring, level: float, max_iterations: int
) -> dict[str, Tensor]:
    """The ends of an interval for each entry of W. A fixed entry has its value."""
    structure, theta = progress.problem.structure, progress.theta
    stderr = _stderr(found.information)
    ends = {}
    for name, sign, limit in zip(("low", "high"), (-1, 1), _limits(structure, theta), strict=True):
        columns = [
            interval_ends(
                _Profile(progress, i, max_iterations),
                theta[:, i],
                sign * stderr[:, i],
                limit[:, i],
                found.log_likelihood,
                level,
            )
            for i in range(structure.unknowns)
        ]
        ends[name] = structure.assemble(torch.stack(columns, -1))
    return ends


class _Profile:
    """The most log-likelihood that a value of one unknown allows."""

    def __init__(self, progress: Progress, unknown: int, max_iterations: int) -> None:
        self.problem, self.unknown, self.max_iterations = progress.problem, unknown, max_iterations
        self.others = [i for i in range(progress.theta.shape[-1]) if i != unknown]
        self.latest = progress.theta[:, self.others]

    def __call__(self, runs: Tensor, values: Tensor) -> Tensor:
        problem = self.problem.take(runs)
        structure = problem.structure
        if not self.others:
            theta = values[:, None]
            return log_likelihoods_at(
                Progress(problem, theta), theta, structure.is_definite(structure.assemble(theta))
            )
        structure, theta = structure.holding(self.unknown, values), self.latest[runs]
        for _ in range(_MOST_WIDENINGS):
            if (definite := structure.is_definite(structure.assemble(theta))).all():
                break
            theta = torch.where(
                definite[:, None], theta, theta * torch.where(structure.is_variance, 1.5, 0.5)
            )
        theta, best = _maximised(replace(problem, structure=structure), theta, self.max_iterations)
        self.latest[runs[best.isfinite()]] = theta[best.isfinite()]
        return best
