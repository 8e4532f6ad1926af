"""Climbs many likelihoods at once: Fisher scoring from afar, then Newton's method, both damped as
Levenberg and Marquardt's. A step may only go part of the way to a bound."""

import math
from dataclasses import dataclass, field, fields

import torch
from torch import Tensor

from torchest.display.meter import tick
from torchest.identification.fitting.differences import differentiate
from torchest.identification.fitting.objective import Objective
from torchest.identification.identifiability import correlations
from torchest.identification.solvers.scoring import with_secant
from torchest.linalg.routes import eigh, eigvalsh

# An eigenvalue of the information's correlations that multiplies a standard error by 1e4.
SINGULAR = 1e-8
# Below this one, differences of the likelihood are too coarse for the curvature, and the information serves.
ILL_CONDITIONED = 1e-5
# The gains in log-likelihood, still to be had, at which scoring hands over and Newton's method stops.
_HAND_OVER, _ENOUGH = 3e-4, 5e-5
_COARSELY_ENOUGH = 1e-3
# The square of a distance, in standard errors, within which two searches are on one hill.
_NEAR = 0.25
# Growth of a standard error that marks a plateau. A large gain can bring that about by itself.
_PLATEAU, _SMALL_GAIN = 30.0, 100.0
# A fall in log-likelihood that counts as none.
_ROUNDING = 1e-7
_MOST_SCORING_STEPS, _MOST_RETRIES, _MOST_DAMPING = 40, 12, 1e12


@dataclass
class Searches:
    """One row for each search. `theta` is its best point, and `proposal` the next one to try.

    A parameter that is `held` does not move. `on_bound` marks those whose last step a bound cut short.
    """

    runs: Tensor
    low: Tensor
    high: Tensor
    held: Tensor
    theta: Tensor
    proposal: Tensor
    unit: Tensor
    log_likelihood: Tensor
    score: Tensor
    information: Tensor
    curvature: Tensor
    on_bound: Tensor
    converged: Tensor
    iterations: Tensor
    rounding: Tensor
    path: list[Tensor] = field(default_factory=list, init=False)

    @staticmethod
    def at(theta: Tensor, runs: Tensor, low: Tensor, high: Tensor, unit: Tensor) -> "Searches":
        no = torch.zeros_like(theta, dtype=torch.bool)
        unset = torch.full_like(theta, math.nan)
        square = unset[..., None].expand(-1, -1, theta.shape[-1])
        parts = (
            no,
            theta,
            theta,
            unit,
            unset[:, 0],
            unset,
            square,
            square,
            no,
            no[:, 0],
            runs * 0,
            unset[:, 0],
        )
        return Searches(runs, low, high, *(part.clone() for part in parts))

    def put(self, rows: Tensor, other: "Searches", chosen: Tensor) -> None:
        for name in (each.name for each in fields(self) if each.name != "path"):
            getattr(self, name)[rows] = getattr(other, name)[chosen]


def maximise(objective: Objective, searches: Searches, max_iterations: int, wanted: Tensor) -> None:
    """Of the wanted searches. One that has converged leaves a last, small step in `proposal`."""
    if objective.checked:
        return _maximise(objective, searches, wanted, True, _COARSELY_ENOUGH, max_iterations)
    _maximise(objective, searches, wanted, False, _HAND_OVER, min(max_iterations - 1, _MOST_SCORING_STEPS))
    _maximise(objective, searches, wanted, True, _ENOUGH, max_iterations)


def maximise_roughly(
    objective: Objective,
    searches: Searches,
    max_iterations: int,
    enough: float,
    known: Searches | None = None,
) -> None:
    """Until about `enough` log-likelihood is left to gain, or the `known` maximum of the run is near."""
    everything = torch.ones_like(searches.converged)
    if objective.checked:
        return _maximise(objective, searches, everything, True, enough, max_iterations, known)
    _maximise(objective, searches, everything, False, enough, min(max_iterations, _MOST_SCORING_STEPS), known)
    unfinished = ~searches.converged & searches.log_likelihood.isfinite()
    _maximise(objective, searches, unfinished, True, enough, max_iterations, known)


def _maximise(
    objective: Objective,
    s: Searches,
    wanted: Tensor,
    newton: bool,
    enough: float,
    limit: int,
    known: Searches | None = None,
) -> None:
    going = wanted & (s.iterations < limit)
    s.converged &= ~going
    damping, promised = (torch.zeros_like(s.log_likelihood) for _ in range(2))
    retries, misses = torch.zeros_like(s.iterations), torch.zeros_like(s.iterations)
    reserve = torch.full_like(s.theta, 0.1)
    fresh = going.clone()  # There are no derivatives of this method's kind at theta yet.
    while len(rows := going.nonzero()[:, 0]):
        tick(len(rows), len(going))
        point, low, high = s.proposal[rows], s.low[rows], s.high[rows]
        found = differentiate(
            objective, point, s.runs[rows], s.unit[rows], low, high, s.rounding[rows], newton
        )
        gain = found.log_likelihood - s.log_likelihood[rows]
        better = found.log_likelihood.isfinite() & (
            ~(gain < -_ROUNDING - s.rounding[rows]) | (point == s.theta[rows]).all(-1)
        )
        moved, fall = point - s.theta[rows], s.score[rows] - found.score
        # A step onto a plateau, such as a logarithm's far below zero, would leave no slope to come back by.
        levelled = (moved != 0) & (found.unit.abs() > _PLATEAU * (s.unit[rows].abs() + moved.abs()))
        better &= ~(levelled.any(-1) & (gain < _SMALL_GAIN) & ~fresh[rows])
        if not newton:
            found = found._replace(curvature=with_secant(found.information, moved, fall))
        s.unit[rows[better]], s.rounding[rows[better]] = found.unit[better], found.rounding[better]
        s.theta[rows[better]], s.log_likelihood[rows[better]] = point[better], found.log_likelihood[better]

        # With differences of the wrong size, the same point is tried again. So is theta, if it has none.
        again = torch.where(better, ~found.sound, fresh[rows])
        retries[rows] = torch.where(again, retries[rows] + 1, 0)
        s.proposal[rows[again]] = s.theta[rows[again]]
        going[rows[again & ((retries[rows] > _MOST_RETRIES) | s.log_likelihood[rows].isnan())]] = False
        taken = better & ~again
        s.score[rows[taken]], s.information[rows[taken]] = found.score[taken], found.information[taken]
        s.curvature[rows[taken]] = found.curvature[taken]
        rows, taken, gain, point = rows[~again], taken[~again], gain[~again], point[~again]
        if len(rows) == 0:
            continue

        theta, ratio = s.theta[rows], torch.where(fresh[rows], 1.0, gain / promised[rows]).nan_to_num(-1.0)
        fresh[rows] = False
        model = _Quadratic(s, rows, newton)
        left = model.gain(model.step(torch.zeros_like(gain), torch.zeros_like(theta))[0])
        # The share of the distance to a bound that a step must leave falls while it keeps pushing there.
        staged = torch.where(s.on_bound[rows] & taken[:, None], reserve[rows].square(), 0.1)
        reserve[rows] = torch.fmin(staged, left[:, None] / 10).clamp(min=1e-4)
        failed = (point - theta) * model.scale
        along = model.bend(failed) / failed.square().sum(-1)
        damping[rows] = torch.where(
            taken,
            damping[rows] * torch.where(ratio > 0.5, 0.1, torch.where(ratio > 0.2, 1.0, 3.0)),
            4 * damping[rows] + 2 * along.nan_to_num(1.0),
        )
        done = left < enough + s.rounding[rows]
        if known is not None:
            runs = s.runs[rows]
            apart = (theta - known.theta[runs])[..., None]
            near = (apart * known.information[runs] * apart.mT).sum((1, 2)) < _NEAR
            done |= near & (s.log_likelihood[rows] < known.log_likelihood[runs])
        step, s.on_bound[rows] = model.step(damping[rows] * ~done, reserve[rows])
        s.proposal[rows], promised[rows] = theta + step / model.scale, model.gain(step)
        s.iterations[rows] += 1
        s.converged[rows] = done & ~model.saddle
        stop = done | (s.iterations[rows] >= limit) | ~(damping[rows] < _MOST_DAMPING) | left.isnan()
        if not newton:
            # Scoring crawls where the information is not the curvature, as on a short record.
            misses[rows] += ((ratio - 1).abs() > 0.5) & (left < 3)
            stop |= misses[rows] >= 3
        going[rows[stop]] = False
        s.path.append(s.theta.clone())


class _Quadratic:
    """The likelihood about some searches' points, over steps that are in multiples of 1 / `scale`."""

    def __init__(self, s: Searches, rows: Tensor, newton: bool) -> None:
        information, curvature, theta = s.information[rows], s.curvature[rows], s.theta[rows]
        strength = torch.maximum(*(x.diagonal(dim1=-2, dim2=-1).abs() for x in (information, curvature)))
        moving = (strength > 0) & ~s.held[rows]
        self.scale = torch.where(moving, strength, 1.0).sqrt()
        self.slope = s.score[rows] / self.scale * moving
        self.down, self.up = ((bound[rows] - theta) * self.scale for bound in (s.low, s.high))
        # A parameter that rests on its bound has no say in whether the others are at a maximum.
        resting = torch.where(self.slope < 0, -self.down, self.up) < 1e-2 * self.slope.abs().clamp(max=1)
        units = self.scale[:, :, None] * self.scale[:, None]
        free, trusted = moving & ~resting, torch.ones_like(moving[:, 0])
        if newton:
            trusted = eigvalsh(among(correlations(information), free))[:, 0] > ILL_CONDITIONED
        values, vectors = eigh(
            among(torch.where(trusted[:, None, None], curvature, information) / units, free)
        )
        self.saddle = values[:, 0] < -1e-3
        # Along a direction that the data do not determine, the slope is only rounding.
        values = torch.where(values.abs() < SINGULAR / 100, 1.0, values.abs())
        self.curvature = (vectors * values[:, None]) @ vectors.mT

    def bend(self, step: Tensor) -> Tensor:
        return (step[:, :, None] * self.curvature * step[:, None]).sum((1, 2))

    def gain(self, step: Tensor) -> Tensor:
        return (self.slope * step).sum(-1) - self.bend(step) / 2

    def step(self, damping: Tensor, reserve: Tensor) -> tuple[Tensor, Tensor]:
        """The best step within the bounds, by an active-set method, and which parameters they stop."""
        down, up = self.down * (1 - reserve), self.up * (1 - reserve)
        k = down.shape[-1]
        matrix = self.curvature + damping[:, None, None] * torch.eye(k, dtype=down.dtype, device=down.device)
        step, stopped = torch.zeros_like(down), torch.zeros_like(down, dtype=torch.bool)
        for _ in range(4 * k):
            slope = self.slope - (matrix @ step[..., None])[..., 0]
            move = torch.linalg.solve_ex(among(matrix, ~stopped), slope * ~stopped).result
            edge = torch.where(move < 0, down, up)
            reach = torch.where(stopped | (move == 0), math.inf, (edge - step) / move)
            length = reach.amin(-1, keepdim=True).clamp(max=1)
            hit = (reach <= length) & (length < 1)
            step = torch.where(hit, edge, step + length * move)
            slope = self.slope - (matrix @ step[..., None])[..., 0]
            inwards = torch.where(step <= down, slope, -slope) * stopped * (length == 1)
            freed = (inwards > 0) & (inwards == inwards.amax(-1, keepdim=True))
            stopped = (stopped | hit) & ~freed
            if not (hit | freed).any():
                break
        return step, stopped


def among(matrix: Tensor, chosen: Tensor) -> Tensor:
    """With the identity in place of the other rows and columns."""
    identity = torch.eye(chosen.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(chosen[:, :, None] & chosen[:, None], matrix.nan_to_num(0.0, 0.0, 0.0), identity)
