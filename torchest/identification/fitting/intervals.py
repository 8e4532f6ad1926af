"""Profile-likelihood intervals of fitted parameters. Both ends of all of them are found in one batch."""

import torch
from torch import Tensor

from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.search import Searches, maximise_roughly
from torchest.identification.solvers.profile import interval_ends

_ENOUGH = 1e-3


def profile_intervals(
    objective: Objective, best: Searches, cov: Tensor, level: float, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The lower and upper ends (runs, k). `cov` (runs, k, k) is that of the estimates."""
    count, k = best.theta.shape
    ends = torch.arange(2 * count * k, device=cov.device)
    upper, runs, own = ends >= count * k, ends // k % count, ends % k
    variance = cov[runs, own, own]
    # Where the others go as one parameter moves, at first by the covariance and then as they last did.
    trend = (cov[runs, own] / variance[:, None]).nan_to_num(0.0, 0.0, 0.0)
    latest, unit = best.theta[runs], best.unit[runs]

    def profile(rows: Tensor, values: Tensor) -> Tensor:
        held = torch.nn.functional.one_hot(own[rows], k).bool()
        low, high, before = best.low[runs[rows]], best.high[runs[rows]], latest[rows]
        ahead = before + trend[rows] * (values - before[held])[:, None]
        ahead = ahead.clamp(before - 0.9 * (before - low), before + 0.9 * (high - before))
        guesses = torch.stack([ahead, before, best.theta[runs[rows]]], 1)
        guesses = torch.where(held[:, None], values[:, None, None], guesses)
        choice = objective(guesses, runs[rows]).log_likelihood.nan_to_num(-torch.inf).argmax(1)
        start = guesses[torch.arange(len(rows), device=rows.device), choice]
        searches = Searches.at(start, runs[rows], low, high, unit[rows])
        searches.held = held
        maximise_roughly(objective, searches, max_iterations, _ENOUGH)
        found = searches.log_likelihood.isfinite()
        moved = (searches.theta - before) / (values - before[held])[:, None]
        trend[rows[found]] = moved[found].nan_to_num(0.0, 0.0, 0.0)
        latest[rows[found]], unit[rows[found]] = searches.theta[found], searches.unit[found]
        return searches.log_likelihood

    reach = variance.sqrt() * torch.where(upper, 1, -1)
    limit = torch.where(upper, best.high[runs, own], best.low[runs, own])
    found = interval_ends(profile, best.theta[runs, own], reach, limit, best.log_likelihood[runs], level)
    return found[~upper].view(count, k), found[upper].view(count, k)
