"""Maximises many likelihoods at once, by steps that are damped as Levenberg and Marquardt's.

Fisher scoring leads near the maximum. From there the BFGS method needs only the exact gradient, which costs
the same for any number of parameters. Newton's method ends the searches that it does not.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from torchest.display.meter import tick
from torchest.identification.fitting.derivatives import Derivatives, differentiate
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import Quadratic, Searches
from torchest.identification.solvers.scoring import with_secant

Method = Literal["scoring", "bfgs", "newton"]

# The gains in log-likelihood, still to be had, at which scoring hands over and Newton's method stops.
_HAND_OVER, _NEWTON_ENOUGH, _COARSELY_ENOUGH = 1e-2, 5e-5, 1e-3
# The gain that is left where the curvature changes little enough to be learnt from the steps.
_LEARNING = 0.5
# The square of a distance, in standard errors, within which two searches have the same maximum.
_NEAR = 0.5
# Growth of a standard error that marks a plateau. A large gain can bring that about by itself.
_PLATEAU, _SMALL_GAIN = 30.0, 100.0
# A fall in log-likelihood that counts as none.
_ROUNDING = 1e-7
_MOST_SCORING_STEPS, _MOST_RETRIES, _MOST_DAMPING = 40, 12, 1e12


def maximise(
    objective: Objective,
    s: Searches,
    wanted: Tensor,
    limit: int,
    enough: float,
    known: Searches | None = None,
) -> None:
    """Until `enough` log-likelihood is left to gain, or the `known` maximum of the run is near.

    A search that has converged leaves a last, small step in its `proposal`. None passes `limit` iterations.
    """
    if not objective.likelihood.checked:
        most = (s.iterations + _MOST_SCORING_STEPS).clamp(max=limit)
        _iterate(objective, s, wanted, "scoring", max(enough, _HAND_OVER), most, known)
        wanted = wanted & ~(s.converged & (enough >= _HAND_OVER))
    refine(objective, s, wanted, limit, enough, known)


def refine(
    objective: Objective,
    s: Searches,
    wanted: Tensor,
    limit: int,
    enough: float,
    known: Searches | None = None,
) -> None:
    """The part of `maximise` that follows Fisher scoring."""
    s.converged &= ~wanted
    if not objective.likelihood.checked:
        wanted = wanted & s.information.isfinite().all(-1).all(-1)
        if objective.differentiable:
            most = (s.iterations + 15 + 2 * s.theta.shape[-1]).clamp(max=limit)
            _iterate(objective, s, wanted, "bfgs", enough, most, known)
    newton(objective, s, wanted & ~s.converged, limit, enough, known)


def newton(
    objective: Objective,
    s: Searches,
    wanted: Tensor,
    limit: int,
    enough: float = 0.0,
    known: Searches | None = None,
) -> None:
    """As `maximise`. It leaves both kinds of information at theta."""
    enough = max(enough, _COARSELY_ENOUGH if objective.likelihood.checked else _NEWTON_ENOUGH)
    _iterate(objective, s, wanted, "newton", enough, torch.full_like(s.iterations, limit), known)


def _derivatives(
    objective: Objective, s: Searches, rows: Tensor, method: Method, learns: Tensor
) -> Derivatives:
    """A search that `learns` its curvature keeps the corrections of its earlier steps."""
    if method == "bfgs":
        values = objective(s.proposal[rows, None], s.runs[rows], gradient=True)
        score, kept = values.score[:, 0], (s.information[rows], s.curvature[rows], s.unit[rows])
        found = Derivatives(
            values.log_likelihood[:, 0], score, *kept, score.isfinite().all(-1), s.rounding[rows]
        )
    else:
        found = differentiate(objective, s, rows, observed=method == "newton")
    if method == "newton":
        return found
    moved, fall = s.proposal[rows] - s.theta[rows], s.score[rows] - found.score
    curvature = torch.where(learns[:, None, None], s.curvature[rows], found.curvature)
    return found._replace(curvature=with_secant(curvature, moved, fall))


def _iterate(
    objective: Objective,
    s: Searches,
    wanted: Tensor,
    method: Method,
    enough: float,
    limit: Tensor,
    known: Searches | None,
) -> None:
    going = wanted & (s.iterations < limit)
    s.converged &= ~going
    damping, promised = (torch.zeros_like(s.log_likelihood) for _ in range(2))
    retries, learns = torch.zeros_like(s.iterations), torch.zeros_like(going)
    reserve, reach = torch.full_like(s.theta, 0.1), torch.full_like(s.theta, math.inf)
    unbounded = s.low.isinf() & s.high.isinf() & (s.region.cone is None)
    fresh = going.clone()  # There are no derivatives of this method's kind at theta yet.
    while len(rows := going.nonzero()[:, 0]):
        tick(len(rows), len(going))
        found, point = _derivatives(objective, s, rows, method, learns[rows]), s.proposal[rows]
        gain, moved = found.log_likelihood - s.log_likelihood[rows], point - s.theta[rows]
        better = found.log_likelihood.isfinite() & (
            ~(gain < -_ROUNDING - s.rounding[rows]) | (moved == 0).all(-1)
        )
        # A step onto a plateau, such as a logarithm's far below zero, would leave no slope to come back by.
        levelled = (moved != 0) & (found.unit.abs() > _PLATEAU * (s.unit[rows].abs() + moved.abs()))
        better &= ~(levelled.any(-1) & (gain < _SMALL_GAIN) & ~fresh[rows])
        chosen = rows[better]
        s.unit[chosen], s.rounding[chosen] = found.unit[better], found.rounding[better]
        s.theta[chosen], s.log_likelihood[chosen] = point[better], found.log_likelihood[better]

        # After moves of the wrong size, the same point is tried again. So is theta, if it has no derivatives.
        again = torch.where(better, ~found.sound, fresh[rows])
        retries[rows] = torch.where(again, retries[rows] + 1, 0)
        s.proposal[rows] = s.theta[rows]
        going[rows] = (retries[rows] <= _MOST_RETRIES) & s.log_likelihood[rows].isfinite()
        taken = better & ~again
        chosen = rows[taken]
        s.score[chosen], s.information[chosen] = found.score[taken], found.information[taken]
        s.curvature[chosen] = found.curvature[taken]
        rows, taken, gain, moved = (x[~again] for x in (rows, taken, gain, moved))
        if len(rows) == 0:
            continue

        theta, ratio = s.theta[rows], torch.where(fresh[rows], 1.0, gain / promised[rows]).nan_to_num(-1.0)
        fresh[rows] = False
        model = Quadratic(s, rows, method == "newton")
        left = model.gain(model.step(torch.zeros_like(gain), torch.zeros_like(theta))[0])
        # The share of the distance to a bound that a step must leave falls while it keeps pushing there.
        staged = torch.where(s.on_bound[rows] & taken[:, None], reserve[rows].square(), 0.1)
        reserve[rows] = torch.fmin(staged, left[:, None] / 10).clamp(min=1e-4)
        along = model.bend(moved * model.scale) / (moved * model.scale).square().sum(-1)
        # A parameter with little effect is sent far, out of the valid models. Damping would stall the others.
        size = theta.abs().maximum(objective.start[s.runs[rows]].abs())
        too_far = (moved.abs() > 0.99 * size.minimum(reach[rows])) & (size > 0) & unbounded[rows]
        too_far &= (gain.isnan() & ~taken)[:, None]
        reach[rows] = torch.where(too_far, moved.abs().minimum(size) / 4, reach[rows] * (1 + taken[:, None]))
        # Rounding hides how well a tiny gain was foreseen.
        ratio = torch.where(promised[rows] < _ROUNDING, 1.0, ratio)
        damping[rows] = torch.where(
            taken,
            damping[rows] * torch.where(ratio > 0.5, 0.1, torch.where(ratio > 0.2, 1.0, 3.0)),
            torch.where(too_far.any(-1), damping[rows], 4 * damping[rows] + 2 * along.nan_to_num(1.0)),
        )
        done = left < enough + s.rounding[rows] ** (2 if method == "bfgs" else 1)
        if known is not None:
            runs = s.runs[rows]
            apart = (theta - known.theta[runs])[..., None]
            both = (known.information[runs], s.information[rows])
            near = torch.maximum(*((apart * own * apart.mT).sum((1, 2)) for own in both)) < _NEAR
            behind = known.log_likelihood[runs] - s.log_likelihood[rows]
            done |= near & (behind > 0) & (left < behind + _NEAR)
        step, s.on_bound[rows] = model.step(damping[rows] * ~done, reserve[rows], reach[rows])
        s.proposal[rows], promised[rows] = theta + step / model.scale, model.gain(step)
        notes = torch.stack([model.bend(step).sqrt(), model.condition], -1)
        s.rounds.append((rows, s.iterations[rows], torch.cat([theta, notes], -1)))
        s.iterations[rows] += 1
        s.converged[rows] = done & ~model.saddle
        # Scoring crawls where the information is not the curvature, as on a short record.
        learns[rows] = (left < _LEARNING) & (learns[rows] | ((ratio - 1).abs() > 0.5))
        stop = done | (s.iterations[rows] >= limit[rows])
        going[rows] = ~stop & (damping[rows] < _MOST_DAMPING) & ~left.isnan()
