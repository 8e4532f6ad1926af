"""The stages of every fit: the search, other starts, a check of rounding, and a verdict."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.identification.fitting.maximiser import maximise, newton, refine
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import SINGULAR, Region, Searches
from torchest.identification.fitting.slow_modes import note_slow_modes
from torchest.identification.fitting.uncertainty import expected_covariance
from torchest.identification.identifiability import correlations
from torchest.identification.progress import Progress
from torchest.identification.structure import Structure
from torchest.linalg.routes import eigh, eigvalsh

TOLERANCE = 1e-4
# A search that has not settled after these, or a third of its iterations, yields to the other starts.
_FIRST_ITERATIONS = 40
# Standard errors from a bound within which a parameter is weakly determined.
_WEAK = 2.5
# The factor on a standard error by which the other parameters confound one.
_CONFOUNDED = 4.0
# Gains in log-likelihood: one that no other start makes up, one that ends its search, and one that counts.
_HOPELESS, _ROUGH, _BETTER = 30.0, 1e-2, 1e-3
# By how much a log-likelihood may differ from its checked value before the search is done again, with checks.
_AGREED, _COARSELY_AGREED = 1e-3, 3e-2
# The share of the expected fall that shows a likelihood to be flat.
_FLAT = 1e-2
# The noise in a log-likelihood at which moves of a whole standard error barely give its curvature.
_TOO_NOISY = 1e-2
# An eigenvalue of a correlation matrix that no search can resolve.
_ALL_BUT_ZERO = 1e-8


def find_maximum(
    objective: Objective,
    region: Region,
    progress: Progress,
    max_iterations: int,
    tolerance: float = TOLERANCE,
    observed: bool = True,
    restarts: Tensor | bool = True,
    names: Sequence[str] = (),
) -> Searches:
    """From the theta of `progress`, which gets the verdict on each run.

    The searches end with the `observed` information, if that is wanted. `restarts` marks the runs that may be
    worth other starts. `names` are those of the parameters, where these may change A.
    """
    y, enough = objective.y, (tolerance / 10) ** 2 / 2

    def in_any(marks: Tensor) -> Tensor:
        """From marks of each series' sensors."""
        return marks.any(-1).expand(objective.batch).reshape(len(objective.runs), -1).any(-1)

    progress.fail(in_any(y.isinf().any(-2)), Progress.INFINITE)
    progress.fail(~in_any(~y.isnan().all(-2)), "had no measurement")
    progress.fail(~objective.at_start.isfinite(), "diverged at the start (check the model and its values)")
    wanted, best = ~progress.failed, Searches(region, progress.theta, objective.runs)
    limit = max(max_iterations - observed, 1)
    first_limit = min(limit, max(limit // 3, _FIRST_ITERATIONS))
    maximise(objective, best, wanted, first_limit, max(enough, _ROUGH))
    _try_other_starts(objective, best, wanted & restarts, first_limit)
    refine(objective, best, wanted, limit, enough)
    newton(objective, best, wanted & observed, max_iterations)

    objective.likelihood = objective.likelihood._replace(checked=True)
    spoilt = _finish(objective, best, wanted, _AGREED) & ~(best.rounding > _TOO_NOISY)
    # A time constant that runs away has no maximum for a more careful search to find.
    away = note_slow_modes(objective, best, progress, names)
    best.converged &= ~(spoilt & away)
    if (spoilt := spoilt & ~away).any():
        best.restart(spoilt, best.theta[spoilt], Searches(region, best.theta, best.runs).unit[spoilt])
        newton(objective, best, spoilt, int(best.iterations.max()) + first_limit)
        best.converged &= ~_finish(objective, best, spoilt, _COARSELY_AGREED)
    # A search in square-root form that ends without curvature has run into rounding in its turn.
    degenerate = spoilt & (eigvalsh(correlations(best.information))[:, 0] < SINGULAR)
    noisy = (best.rounding > _TOO_NOISY) | degenerate
    if region.cone:
        noisy |= _rises_to_singular(objective, region.cone, best)
    objective.likelihood = objective.likelihood._replace(checked=bool(spoilt.any()))

    # The likelihood of a stuck sensor grows without bound as its variance goes to zero.
    stuck = y.nan_to_num(-math.inf).amax(-2) == y.nan_to_num(math.inf).amin(-2)
    progress.fail(in_any(stuck) & (noisy | ~best.converged), Progress.STUCK)
    progress.theta, progress.iterations = best.theta, best.iterations
    progress.finish(best.converged)
    progress.mark_unconverged(
        noisy,
        "had measurements that the model fits to within rounding, so that the likelihood shows no maximum "
        "(subtract their offset, leave out a sensor that repeats another, or bound its noise above zero)",
    )
    return best


def _rises_to_singular(objective: Objective, cone: Structure, best: Searches) -> Tensor:
    """Whether the likelihood grows with the logarithm of W's least eigenvalue, which is all but zero."""
    W = cone.cone(cone.assemble(best.theta))
    values, vectors = eigh(correlations(W))
    if not (rises := values[:, 0] < _ALL_BUT_ZERO).any():
        return rises
    least = vectors[..., :1] * W.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    # A hundred times the eigenvalue costs log(100) / 2 for each reading that is fitted exactly.
    inside = best.theta + 100 * values[:, :1].clamp(min=1e-15) * cone.extract(least @ least.mT)
    return rises & (objective(inside[:, None], best.runs).log_likelihood[:, 0] < best.log_likelihood - 2)


def _try_other_starts(objective: Objective, best: Searches, wanted: Tensor, limit: int) -> None:
    """Restarts the searches that another start improves on.

    Where the data leave open which of several noises is at work, as on a short trend, the likelihood has a
    maximum for each. So in turn each bounded parameter starts far from its bound and the others near theirs,
    and then the reverse.
    """
    theta, low, high, k = best.theta, best.low, best.high, best.theta.shape[-1]
    stderr = expected_covariance(best.information).diagonal(dim1=-2, dim2=-1).sqrt()
    bound = torch.where(theta - low <= high - theta, low, high)
    gap, inwards = (theta - bound).abs(), torch.where(bound == low, 1.0, -1.0)
    if len(rows := (wanted & (gap < _WEAK * stderr).any(-1)).nonzero()[:, 0]) == 0 or k == 1:
        return
    # On or near its bound, a variance's standard error is far less than it is anywhere else.
    distance = gap + stderr * torch.where(gap < stderr / 4, 10, 2)
    # Variances that stand in for each other have vast errors. Each is tried as the only noise.
    alone = best.information.diagonal(dim1=-2, dim2=-1).rsqrt()
    whole = alone * math.sqrt(objective.measurements / 2)
    distance = torch.where(stderr > _CONFOUNDED * alone, distance.minimum(whole), distance)
    distance = distance.minimum((high - low) / 2)
    usable, others = bound.isfinite() & distance.isfinite(), theta * (best.region.cone is None)
    far, near = (torch.where(usable, bound + inwards * distance * x, others)[rows, None] for x in (1, 0.01))
    if len(own := torch.eye(k, dtype=torch.bool, device=theta.device)[usable[rows].any(0)]) == 0:
        return
    starts = torch.where(torch.cat([own, ~own]) if len(own) > 2 else own, far, near)
    # A variance of zero can switch a parameter off, whose value then says nothing of a start's prospects.
    idle = (bound.isinf() & (alone > 10 * theta.abs().maximum(objective.start.abs()))).any(-1)
    least = (best.log_likelihood - _HOPELESS).masked_fill(idle, -math.inf)
    hopeful = objective(starts, rows).log_likelihood > least[rows, None]
    if len(runs := rows[hopeful.nonzero()[:, 0]]) == 0:
        return
    rivals = Searches(best.region, starts[hopeful], runs, best.unit[runs])
    maximise(objective, rivals, ~rivals.converged, limit, _ROUGH, best)
    reached = torch.full_like(starts[..., 0], -math.inf).masked_scatter(hopeful, rivals.log_likelihood)
    highest, choice = reached.nan_to_num(-math.inf).max(1)
    won = highest > best.log_likelihood[rows] + _BETTER
    winners = (hopeful.flatten().cumsum(0).view_as(hopeful) - 1).gather(1, choice[:, None])[won, 0]
    best.adopt(rows[won], rivals, winners)


def _finish(objective: Objective, best: Searches, wanted: Tensor, slack: float) -> Tensor:
    """Take the last step. Returns the runs whose search turns out to have been spoilt by rounding.

    Either their likelihood was wrong, or its noise passed for curvature, so that it is still flat a standard
    error away.
    """
    spoilt = torch.zeros_like(wanted)
    above, below = best.high - best.theta, best.theta - best.low
    aside = torch.where(above > below, 1, -1) * torch.minimum(best.unit.abs(), above.maximum(below) / 2)
    fall = (aside[:, :, None] * best.information * aside[:, None]).sum((1, 2)) / 2
    for last_step in (best.converged, torch.zeros_like(wanted)):
        if len(rows := wanted.nonzero()[:, 0]) == 0:
            break
        theta = torch.where(last_step[:, None], best.proposal, best.theta)[rows]
        checked, away = objective(torch.stack([theta, theta + aside[rows]], 1), rows).log_likelihood.unbind(1)
        agreed = (checked - best.log_likelihood[rows]).abs() < slack + 10 * best.rounding[rows]
        flat = ((checked - away).abs() < _FLAT * fall[rows]) & (fall[rows] > _FLAT)
        best.theta[rows[agreed]], best.log_likelihood[rows[agreed]] = theta[agreed], checked[agreed]
        spoilt[rows] = ~agreed | flat
        wanted = spoilt & last_step
    return spoilt
