"""Further starts, for runs whose maximum may be only a local one.

That happens where the data leave open which of several noises is at work, as on a short trend: the likelihood
then has a maximum for each of them.
"""

import torch
from torch import Tensor

from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.search import Searches, maximise, maximise_roughly

# Standard errors from a bound within which a parameter is weakly determined.
WEAK = 2.5
# A start whose log-likelihood is this far below the maximum lies in no rival's reach.
HOPELESS = 30.0
_ROUGH, _BETTER = 1e-2, 1e-3


def other_starts(theta: Tensor, stderr: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """(runs, starts, k). In turn each bounded parameter is far from its bound and the others near theirs, and
    then the reverse."""
    bound = torch.where(theta - low <= high - theta, low, high)
    bounded, inwards = bound.isfinite(), torch.where(bound == low, 1.0, -1.0)
    # On its bound, a variance's standard error is far less than it is anywhere else.
    gap = (theta - bound).abs()
    distance = torch.minimum(gap + stderr * torch.where(gap < stderr / 10, 10, 2), (high - low) / 2)
    usable = bounded & distance.isfinite()
    far, near = (torch.where(usable, bound + inwards * distance * share, theta) for share in (1, 0.01))
    own = torch.eye(theta.shape[-1], dtype=torch.bool, device=theta.device)[usable.any(0)]
    own = torch.cat([own, ~own]) if len(own) > 2 else own
    return torch.where(own, far[:, None], near[:, None])


def is_weak(theta: Tensor, stderr: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return (torch.minimum(theta - low, high - theta) < WEAK * stderr).any(-1)


def try_other_starts(objective: Objective, best: Searches, stderr: Tensor, max_iterations: int) -> None:
    """Replaces the searches that another start improves on."""
    weak = is_weak(best.theta, stderr, best.low, best.high) & best.log_likelihood.isfinite()
    if len(rows := weak.nonzero()[:, 0]) == 0 or best.theta.shape[-1] == 1:
        return
    starts = other_starts(best.theta[rows], stderr[rows], best.low[rows], best.high[rows])
    if starts.shape[1] == 0:
        return
    hopeful = objective(starts, rows).log_likelihood > best.log_likelihood[rows, None] - HOPELESS
    if len(runs := rows[hopeful.nonzero()[:, 0]]) == 0:
        return
    rivals = Searches.at(starts[hopeful], runs, best.low[runs], best.high[runs], best.unit[runs])
    maximise_roughly(objective, rivals, max_iterations, _ROUGH, best)
    reached = rivals.log_likelihood.nan_to_num(-torch.inf)
    highest = best.log_likelihood.scatter_reduce(0, runs, reached, "amax")
    winners = (reached == highest[runs]) & (reached > best.log_likelihood[runs] + _BETTER)
    if not winners.any():
        return
    # Of equal rivals, the first.
    order = torch.arange(len(runs), device=runs.device)
    first = torch.full_like(best.runs, len(runs)).scatter_reduce(0, runs[winners], order[winners], "amin")
    winners &= order == first[runs]
    rivals.iterations.zero_()
    maximise(objective, rivals, max_iterations, winners)
    rivals.iterations += best.iterations[runs]
    best.put(runs[winners], rivals, winners)
