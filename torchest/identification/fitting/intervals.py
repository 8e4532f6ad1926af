"""Profile-likelihood intervals of fitted parameters. Both ends of all of them are found in one batch."""

import math
import numbers
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.fitting.maximiser import maximise
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import Searches

# From the indices of some ends, and a value for each, to the most log-likelihood that the value allows.
Profile = Callable[[Tensor, Tensor], Tensor]

_MOST_STEPS = 40
# The log-likelihood that a search may leave to gain.
_ENOUGH = 1e-8
# In standard deviations of the likelihood ratio's root. The last secant step leaves far less.
_CLOSE = 1e-4
# An interval that is still open this many standard errors away has no end.
_ENDLESS = 1e8


def read_level(intervals: Any) -> float | None:
    if intervals is None:
        return None
    if isinstance(intervals, bool) or not isinstance(intervals, numbers.Real) or not 0 < float(intervals) < 1:
        raise InputError(f"intervals must be a probability, such as 0.95, or None, but is {intervals!r}.")
    return float(intervals)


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
        candidates = [ahead, before, best.theta[runs[rows]]]
        if cone := best.region.cone:
            # Larger variances and smaller covariances make room for the value that is held.
            candidates += [before * torch.where(cone.is_variance, x, 1 / x) for x in (2, 30, 1e6)]
        guesses = torch.where(held[:, None], values[:, None, None], torch.stack(candidates, 1))
        choice = objective(guesses, runs[rows]).log_likelihood.nan_to_num(-torch.inf).argmax(1)
        start = guesses[torch.arange(len(rows), device=rows.device), choice]
        searches = Searches(best.region, start, runs[rows], unit[rows])
        searches.held = held
        maximise(objective, searches, ~searches.converged, max_iterations, _ENOUGH)
        found = searches.log_likelihood.isfinite()
        moved = (searches.theta - before) / (values - before[held])[:, None]
        trend[rows[found]] = moved[found].nan_to_num(0.0, 0.0, 0.0)
        latest[rows[found]], unit[rows[found]] = searches.theta[found], searches.unit[found]
        return searches.log_likelihood

    reach = variance.sqrt() * torch.where(upper, 1, -1)
    limit = torch.where(upper, best.high[runs, own], best.low[runs, own])
    found = _interval_ends(profile, best.theta[runs, own], reach, limit, best.log_likelihood[runs], level)
    return found[~upper].view(count, k), found[upper].view(count, k)


def _interval_ends(
    profile: Profile, estimate: Tensor, reach: Tensor, limit: Tensor, peak: Tensor, level: float
) -> Tensor:
    """Where each profile has fallen from its `peak` by half the chi-square quantile, or else the `limit`.

    All are (ends,). `reach` is a standard error, signed towards the limit. The root of twice the fall is
    nearly linear in the value, so secants on it take few steps. A value without a likelihood counts as
    outside. NaN where the peak is, or where no end was found.
    """
    target = NormalDist().inv_cdf((1 + level) / 2)
    room = (limit - estimate) / reach
    inner, outer = torch.zeros_like(room), torch.full_like(room, math.inf)
    last, last_root = torch.zeros_like(room), torch.zeros_like(room)
    trial = torch.minimum(torch.full_like(room, target), 0.7 * room)
    ends = torch.where(peak.isfinite() & ((room < 1e-4) | reach.isinf()), limit, math.nan)
    going = peak.isfinite() & ends.isnan() & room.isnan().logical_not()
    for step in range(_MOST_STEPS):
        if len(rows := going.nonzero()[:, 0]) == 0:
            break
        at, edge = trial[rows], room[rows]
        root = (2 * (peak[rows] - profile(rows, estimate[rows] + at * reach[rows]))).clamp(min=0).sqrt()
        inside = root < target
        inner[rows], outer[rows] = torch.where(inside, at, inner[rows]), torch.where(inside, outer[rows], at)
        near, far = inner[rows], outer[rows]
        secant = at + (target - root) * (at - last[rows]) / (root - last_root[rows])
        last[rows], last_root[rows] = at, root

        # Towards a limit, the distance that is left is the natural scale, as it is for a variance.
        left = edge - near
        farthest = torch.fmin(near * (4 + step**2), edge - left * torch.where(left < edge / 10, 1e-3, 0.03))
        between = torch.where(edge - far < left / 10, edge - (left * (edge - far)).sqrt(), (near + far) / 2)
        ceiling = torch.where(far.isinf(), farthest, far)
        usable = (secant > near) & (secant < ceiling) & ((step < 6) | (step % 2 == 0) | far.isinf())
        trial[rows] = torch.where(usable, secant, torch.where(far.isinf(), farthest, between))

        met = (root - target).abs() < _CLOSE
        narrow = far - near < 1e-5 * torch.minimum(near, edge - near)
        unbounded = inside & ((left < 1e-6 * edge.clamp(max=1)) | (at > _ENDLESS))
        value = estimate[rows] + torch.where(usable & met, secant, at) * reach[rows]
        ends[rows] = torch.where(unbounded, limit[rows], torch.where(met | narrow, value, math.nan))
        going[rows] = ~(met | narrow | unbounded)
    return ends
