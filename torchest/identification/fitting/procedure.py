"""The stages of every fit: the search, other starts, a check of rounding, and a verdict."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.identification.fitting.maximiser import maximise, newton
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import Region, Searches
from torchest.identification.fitting.slow_modes import note_slow_modes
from torchest.identification.fitting.uncertainty import expected_covariance
from torchest.identification.progress import Progress

TOLERANCE = 1e-4
# Standard errors from a bound within which a parameter is weakly determined.
_WEAK = 2.5
# Gains in log-likelihood: one that no other start makes up, one that ends its search, and one that counts.
_HOPELESS, _ROUGH, _BETTER = 30.0, 1e-2, 1e-3
# By how much a log-likelihood may differ from its checked value before the search is done again, with checks.
_AGREED, _COARSELY_AGREED = 1e-3, 3e-2
# The share of the expected fall that shows a likelihood to be flat.
_FLAT = 1e-2
# The noise in a log-likelihood at which moves of a whole standard error barely give its curvature.
_TOO_NOISY = 1e-2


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
    maximise(objective, best, wanted, limit, enough)
    improved = _try_other_starts(objective, best, wanted & restarts, limit)
    maximise(objective, best, improved, limit, enough)
    newton(objective, best, wanted & observed, max_iterations)

    objective.likelihood = objective.likelihood._replace(checked=True)
    spoilt = _finish(objective, best, wanted, _AGREED) & ~(best.rounding > _TOO_NOISY)
    # A time constant that runs away has no maximum for a more careful search to find.
    away = note_slow_modes(objective, best, progress, names)
    best.converged &= ~(spoilt & away)
    if (spoilt := spoilt & ~away).any():
        best.restart(spoilt, best.theta[spoilt], Searches(region, best.theta, best.runs).unit[spoilt])
        newton(objective, best, spoilt, int(best.iterations.max()) + max_iterations)
        best.converged &= ~_finish(objective, best, spoilt, _COARSELY_AGREED)
    objective.likelihood = objective.likelihood._replace(checked=bool(spoilt.any()))

    noisy = best.rounding > _TOO_NOISY
    # The likelihood of a stuck sensor grows without bound as its variance goes to zero.
    stuck = y.nan_to_num(-math.inf).amax(-2) == y.nan_to_num(math.inf).amin(-2)
    progress.fail(in_any(stuck) & (noisy | ~best.converged), Progress.STUCK)
    progress.theta, progress.iterations = best.theta, best.iterations
    progress.finish(best.converged)
    progress.mark_unconverged(
        noisy,
        "had measurements so large beside their noise that rounding spoils the fit (subtract their offset)",
    )
    return best


def _try_other_starts(objective: Objective, best: Searches, wanted: Tensor, limit: int) -> Tensor:
    """Restarts the searches that another start improves on, and marks them.

    Where the data leave open which of several noises is at work, as on a short trend, the likelihood has a
    maximum for each. So in turn each bounded parameter starts far from its bound and the others near theirs,
    and then the reverse.
    """
    theta, low, high, none = best.theta, best.low, best.high, torch.zeros_like(wanted)
    stderr = expected_covariance(best.information).diagonal(dim1=-2, dim2=-1).sqrt()
    bound = torch.where(theta - low <= high - theta, low, high)
    gap, inwards = (theta - bound).abs(), torch.where(bound == low, 1.0, -1.0)
    if len(rows := (wanted & (gap < _WEAK * stderr).any(-1)).nonzero()[:, 0]) == 0 or theta.shape[-1] == 1:
        return none
    # On its bound, a variance's standard error is far less than it is anywhere else.
    distance = torch.minimum(gap + stderr * torch.where(gap < stderr / 10, 10, 2), (high - low) / 2)
    usable, others = bound.isfinite() & distance.isfinite(), theta * (best.region.cone is None)
    far, near = (torch.where(usable, bound + inwards * distance * x, others)[rows, None] for x in (1, 0.01))
    if (
        len(own := torch.eye(theta.shape[-1], dtype=torch.bool, device=theta.device)[usable[rows].any(0)])
        == 0
    ):
        return none
    starts = torch.where(torch.cat([own, ~own]) if len(own) > 2 else own, far, near)
    hopeful = objective(starts, rows).log_likelihood > best.log_likelihood[rows, None] - _HOPELESS
    if len(runs := rows[hopeful.nonzero()[:, 0]]) == 0:
        return none
    rivals = Searches(best.region, starts[hopeful], runs, best.unit[runs])
    maximise(objective, rivals, ~rivals.converged, limit, _ROUGH, best)
    reached = torch.full_like(starts[..., 0], -math.inf).masked_scatter(hopeful, rivals.log_likelihood)
    highest, choice = reached.nan_to_num(-math.inf).max(1)
    won = highest > best.log_likelihood[rows] + _BETTER
    winners = (hopeful.flatten().cumsum(0).view_as(hopeful) - 1).gather(1, choice[:, None])[won, 0]
    best.restart(rows[won], rivals.theta[winners], rivals.unit[winners])
    best.log_likelihood[rows[won]] = highest[won]
    return none.index_fill(0, rows[won], True)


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
