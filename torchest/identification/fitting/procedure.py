"""The stages of a fit: the search, other starts, a check of rounding, a verdict, and intervals."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError, warn
from torchest.filters.failures import name_series
from torchest.identification.fitting.intervals import profile_intervals
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.restarts import try_other_starts
from torchest.identification.fitting.search import Searches, maximise, maximise_roughly
from torchest.identification.fitting.uncertainty import (
    correct_information,
    covariance_of,
    describe_undetermined,
    undetermined,
)

# By how much a log-likelihood may differ from its checked value before the search is done again, with checks.
_AGREED, _COARSELY_AGREED = 1e-3, 3e-2
# The share of the expected fall that shows a likelihood to be flat.
_FLAT = 1e-2
# The noise in a log-likelihood at which differences of a whole standard error barely give its curvature.
_TOO_NOISY = 1e-2


class Maximum(NamedTuple):
    """`cov` (runs, k, k) is that of the estimates, and `ends` are those of their intervals."""

    searches: Searches
    cov: Tensor
    failed: Tensor
    ends: tuple[Tensor, Tensor] | None


def find_maximum(
    objective: Objective, low: Tensor, high: Tensor, level: float | None, max_iterations: int
) -> Maximum:
    faults = _faults(objective)
    failed = torch.stack(list(faults.values())).any(0)
    best = _search(objective, _above_zero(objective, low), high, failed, max_iterations)
    correct_information(objective, best)
    cov = covariance_of(best)
    _report(objective, best, faults, failed)
    ends = None if level is None else profile_intervals(objective, best, cov, level, max_iterations)
    return Maximum(best, cov, failed, ends)


def _faults(objective: Objective) -> dict[str, Tensor]:
    """The runs that cannot be fitted, by cause."""
    infinite, measured = (
        marks.flatten(-2).any(-1).expand(objective.batch).reshape(len(objective.runs), -1).any(-1)
        for marks in (objective.y.isinf(), ~objective.y.isnan())
    )
    unusable = ~objective.hold_kind_of_start().isfinite()
    return {
        "held an infinite measurement (mark a gap with NaN)": infinite,
        "had no measurement": ~measured,
        "had no finite likelihood at the start (give other values)": unusable & measured & ~infinite,
    }


def _above_zero(objective: Objective, low: Tensor) -> Tensor:
    """The lower bounds, raised to zero for the parameters that make no model when they are just negative."""
    start = objective.start
    own = torch.eye(start.shape[-1], dtype=torch.bool, device=start.device)
    candidate = (low < 0) & (start >= 0)
    negative = torch.where(candidate, -1e-6 * torch.where(start > 0, start, 1e-30), start)
    valid = objective.is_valid(torch.where(own, negative[:, None], start[:, None]))
    return low.masked_fill(candidate & ~valid, 0)


def _searches(objective: Objective, theta: Tensor, low: Tensor, high: Tensor) -> Searches:
    size = torch.where(theta != 0, theta.abs(), (high - low).nan_to_num(posinf=1.0))
    return Searches.at(theta, objective.runs.clone(), low.clone(), high.clone(), size / 10)


def _search(objective: Objective, low: Tensor, high: Tensor, failed: Tensor, max_iterations: int) -> Searches:
    best = _searches(objective, objective.start, low, high)
    maximise(objective, best, max_iterations, ~failed)
    try_other_starts(objective, best, covariance_of(best).diagonal(dim1=-2, dim2=-1).sqrt(), max_iterations)
    objective.checked = True
    if (spoilt := _finish(objective, best, ~failed, _AGREED)).any():
        again = _searches(objective, best.theta, low, high)
        maximise(objective, again, max_iterations, spoilt)
        again.converged &= ~_finish(objective, again, spoilt, _COARSELY_AGREED)
        best.put(spoilt, again, spoilt)
    objective.checked = bool(spoilt.any())
    return best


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


def _report(objective: Objective, best: Searches, faults: dict[str, Tensor], failed: Tensor) -> None:
    """One warning for all the runs that need care, or an error if the model itself is at fault."""
    vague = undetermined(best.information).any(-1) & best.information.isfinite().all(-1).all(-1)
    if vague.any():
        run = int(vague.nonzero()[0])
        fault = describe_undetermined(objective.names, best.information[run])
        if (vague | failed).all():
            at_start = _searches(objective, objective.start, best.low, best.high)
            maximise_roughly(objective, at_start, 1, math.inf)
            if undetermined(at_start.information)[~failed].any(-1).all():
                raise IdentifiabilityError(
                    f"The data {fault}. Fix the value of one, or fit a combination of them."
                )

    def series(marked: Tensor) -> str:
        return "The pooled fit" if objective.pooled else name_series(marked.view(objective.batch))

    sentences = []
    if listed := "; ".join(f"{series(marked)} {cause}" for cause, marked in faults.items() if marked.any()):
        sentences.append(f"{listed}. Such results are NaN, and marked in `.failed`.")
    if (noisy := (best.rounding > _TOO_NOISY) & ~failed).any():
        best.converged &= ~noisy
        sentences.append(
            f"{series(noisy)} had measurements so large beside their noise that rounding spoils the fit "
            "(subtract their offset, and check that they change). Such results are False in `.converged`."
        )
    if (unfinished := ~best.converged & ~failed & ~noisy).any():
        sentences.append(
            f"{series(unfinished)} did not converge (give a start nearer the answer, and bounds that keep "
            "the model valid). Such results are False in `.converged`."
        )
    if vague.any():
        sentences.append(f"{series(vague)} ended where the data {fault}. Such standard errors are inf.")
    if sentences:
        warn(" ".join(sentences))
