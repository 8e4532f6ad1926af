"""Fisher scoring inside the cone of covariances, which is the iteration of `estimate_noise`.

Each step is a weighted least-squares fit plus a barrier, `mu log det W`. The fit is in units of
log-likelihood, so mu has no units: mu = 1 keeps a variance about one standard error from zero, which steadies
the first steps, and the last mu only keeps it from being zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchest.display.meter import tick
from torchest.identification.identifiability import condition_number
from torchest.identification.innovations.moments import Scoring, unset_scoring
from torchest.identification.problem import NoiseProblem
from torchest.identification.progress import Progress
from torchest.identification.solvers.semidefinite import fit_in_cone, invert_definite
from torchest.identification.structure import Structure

Evaluate = Callable[[NoiseProblem, Tensor, Tensor], tuple[Scoring, Tensor]]

# In float32 a nearly singular result has to stay definite when it is rounded.
LAST_BARRIER = {torch.float64: 1e-7, torch.float32: 1e-3}
# Steps shorter than this many standard errors measure the local curvature.
_LOCAL = 2.0
_RETREAT = 0.3
# A fall in log-likelihood that counts as none. Rounding reaches it where y is 1e12 times its noise.
_SLACK = 1e-2


@dataclass
class _Accepted:
    """Each run's last accepted point, and the step that was taken from it."""

    theta: Tensor
    score: Tensor
    information: Tensor
    log_likelihood: Tensor
    barrier: Tensor
    change: Tensor

    @staticmethod
    def nothing(like: Tensor) -> "_Accepted":
        change = torch.full_like(like[:, 0], math.nan)
        return _Accepted(
            torch.full_like(like, math.nan), *unset_scoring(like), torch.ones_like(change), change
        )

    def take(self, runs: Tensor) -> "_Accepted":
        return _Accepted(*(getattr(self, field.name)[runs] for field in fields(self)))

    def put(self, runs: Tensor, chosen: Tensor, values: "_Accepted") -> None:
        for field in fields(self):
            kept, new = getattr(self, field.name), getattr(values, field.name)
            kept[runs] = torch.where(chosen.view(-1, *[1] * (new.ndim - 1)), new, kept[runs])


def iterate(progress: Progress, evaluate: Evaluate, max_iterations: int, tolerance: float) -> Scoring:
    """Step each run until it moves by less than `tolerance` standard errors. Returns its last fit.

    Where `evaluate` gives a log-likelihood, a step that lowers it is shortened.
    """
    least = LAST_BARRIER[progress.problem.like.dtype]
    accepted = _Accepted.nothing(progress.theta)
    for iteration in range(max_iterations):
        if len(runs := progress.active) == 0:
            break
        tick(len(runs), len(progress.theta))
        problem, theta, last = progress.problem.take(runs), progress.theta[runs], accepted.take(runs)
        structure = problem.structure
        fit, time_varying = evaluate(problem, structure.assemble(theta), progress.time_varying[runs])

        plain_step = (invert_definite(fit.information) @ fit.score[..., None])[..., 0]
        usable = plain_step.isfinite().all(-1) & ~(_gain(structure, fit, theta, last) < -_SLACK)
        distance = torch.fmin(_length(plain_step, fit.information), last.change)
        # The barrier falls as the run closes in, and from the sixth iteration whether it does or not.
        barrier = (
            torch.minimum(last.barrier, (distance / 30) ** 4)
            .clamp(max=10.0 ** (5 - iteration))
            .clamp(min=least)
        )

        curvature = with_secant(fit.information, theta - last.theta, last.score - fit.score)
        centre = theta + (invert_definite(curvature) @ fit.score[..., None])[..., 0]
        target, solved = fit_in_cone(
            structure, curvature, centre, barrier * _shrinkage(fit, theta, barrier > least), theta
        )
        change = _length(target - theta, fit.information)
        accepted.put(runs, usable, _Accepted(theta, *fit, barrier, change))

        target = torch.where(usable[:, None], target, torch.lerp(last.theta, theta, _RETREAT))
        change = torch.where(usable, change, _length(target - theta, last.information))
        progress.record(runs, target, change, condition_number(fit.information), time_varying)
        progress.finish(runs, usable & solved & (barrier == least) & (change < tolerance))
    return Scoring(accepted.score, accepted.information, accepted.log_likelihood)


def error_bars(progress: Progress, cov: Tensor) -> dict[str, Tensor]:
    """The standard error and boundary flag of each entry of W. Fixed entries have zero and False."""
    structure = progress.problem.structure
    W = structure.assemble(progress.theta)
    stderr = structure.spread(cov.diagonal(dim1=-2, dim2=-1).sqrt())

    # The barrier alone holds up a noise whose variance, given the others, is under sqrt(mu) standard errors.
    unexplained = 1 / invert_definite(structure.cone(W)).diagonal(dim1=-2, dim2=-1)
    own_error, variance = (matrix.diagonal(dim1=-2, dim2=-1) for matrix in (stderr, W))
    margin = math.sqrt(LAST_BARRIER[progress.problem.like.dtype]) * torch.where(
        own_error > 0, own_error, variance
    )
    pinned = (unexplained < margin) & structure.coupled & ~progress.failed[:, None]
    free = structure.spread(torch.ones_like(structure.rows, dtype=torch.bool))
    emptied = pinned & (variance < margin)
    on_boundary = free & (pinned[:, :, None] & pinned[:, None] | emptied[:, :, None] | emptied[:, None])
    return {"stderr": stderr, "on_boundary": on_boundary}


def standard_errors(structure: Structure, information: Tensor) -> Tensor:
    """Of each entry of W, (runs, d, d)."""
    return structure.spread(invert_definite(information).diagonal(dim1=-2, dim2=-1).sqrt())


def _length(step: Tensor, information: Tensor) -> Tensor:
    """In standard errors. No entry moves by more than this many of its own."""
    return torch.einsum("bi,bij,bj->b", step, information, step).clamp(min=0).sqrt()


def _gain(structure: Structure, fit: Scoring, theta: Tensor, last: _Accepted) -> Tensor:
    """By how much the last step raised the log-likelihood, with or without the barrier; NaN at the first."""

    def volume(theta: Tensor) -> Tensor:
        if structure.is_diagonal:
            return theta.log().sum(-1)
        factor = torch.linalg.cholesky_ex(structure.cone(structure.assemble(theta))).L
        return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    return (
        fit.log_likelihood
        - last.log_likelihood
        + last.barrier * (volume(theta) - volume(last.theta)).clamp(min=0)
    )


def _shrinkage(fit: Scoring, theta: Tensor, early: Tensor) -> Tensor:
    """Where W is far too large as a whole, so are its standard errors, and the barrier must be smaller."""
    level = 1 + (fit.score * theta).sum(-1) / _length(theta, fit.information).square()
    return torch.where(early, level.square().clamp(1e-24, 1), 1.0)


def with_secant(information: Tensor, step: Tensor, fall: Tensor) -> Tensor:
    """The information, corrected along the last step by the `fall` in the score that it really caused.

    One damped BFGS update. Without it, scoring crawls or oscillates on short records and wrong models.
    """
    expected = (information @ step[..., None])[..., 0]
    predicted, found = (step * expected).sum(-1), (step * fall).sum(-1)
    trust = torch.where(found < 0.2 * predicted, 0.8 * predicted / (predicted - found), 1.0)
    fall = torch.lerp(expected, fall, trust[:, None])

    def outer(vector: Tensor) -> Tensor:
        return vector[:, :, None] * vector[:, None] / (step * vector).sum(-1)[:, None, None]

    corrected = information - outer(expected) + outer(fall)
    local = (predicted < _LOCAL**2) & (torch.linalg.cholesky_ex(corrected).info == 0) & (predicted > 0)
    return torch.where(local[:, None, None], corrected, information)
