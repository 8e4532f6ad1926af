"""The backward filter in square-root form.

The measurements from step k on are kept as n equations `H x[k] + noise + constant = 0`, which are rows whose
diffuse part is x[k] itself. Unlike an information matrix, these can be noise-free.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, hstack, vstack, where
from torchest.engine.orthogonal import largest_entry
from torchest.engine.protocol import Filter, Outputs
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import EPS
from torchest.filters.linear.solution import Estimate
from torchest.filters.square_root.coordinates import Projection, widened
from torchest.filters.square_root.filter import SquareRootState, take_steps
from torchest.filters.square_root.record import SquareRootRun
from torchest.filters.square_root.rescaled import Collector
from torchest.filters.square_root.step import REDUNDANT, Factored
from torchest.linalg.small import batch_first, identity
from torchest.linalg.steady import spectral_radius
from torchest.linalg.timeline import TIME, map_tensors, reverse_time, window
from torchest.smoothers.two_filter.backward_filter import without_measurements

# Variances, in units of what a measurement resolves. The first is as good as infinite beside the second.
_VAST, _MEASURED = 1e16, 1e8


def backward_square_root(problem: LinearProblem) -> tuple[Estimate, Tensor]:
    """x[k] given y from k on, and the ill-conditioned series."""
    run, scale = SquareRootRun(problem), problem.scale
    equations = _equations(run)
    growth = spectral_radius(batch_first(problem.system.A)).log().sum(0) / problem.system.A.shape[TIME]
    if not ((2 * problem.steps * growth > math.log(_VAST)).any() and (scale > 0).all()):
        estimate, ill_conditioned = _with_prior(run, equations, without_measurements(problem))
        return estimate, ill_conditioned.any(TIME, keepdim=True)
    estimate, ill_conditioned = _with_prior(run, equations, _with_bounded_prior(problem))
    offset = estimate.mean.detach().square().amax(1, keepdim=True) / _MEASURED
    if (bound_matters := ~(estimate.variance + offset < _MEASURED * scale).all(0, keepdim=True)).any():
        unbounded, also_ill_conditioned = _with_prior(run, equations, without_measurements(problem))
        estimate = Estimate(
            *(torch.where(bound_matters, *pair) for pair in zip(unbounded, estimate, strict=True))
        )
        ill_conditioned = torch.where(bound_matters, also_ill_conditioned, ill_conditioned)
    return estimate, ill_conditioned.any(TIME, keepdim=True)


def _with_bounded_prior(problem: LinearProblem) -> LinearProblem:
    """For unstable A, bound the prior covariance with zero pseudo-measurements of large variance."""
    system, eye = problem.system, identity(len(problem.scale), problem.scale)
    zeros = problem.signal.new_zeros(len(eye), *problem.signal.shape[1:])
    return replace(
        problem,
        system=system._replace(
            C=eye, R=eye * _VAST * problem.scale, GS=None, observed=None, noise_free=False
        ),
        noise={name: problem.noise[name] for name in "GQ"},
        signal=torch.cat([zeros, problem.signal[len(system.C) :]]),
    )


def _with_prior(run: SquareRootRun, later: Tensor, unmeasured: LinearProblem) -> tuple[Estimate, Tensor]:
    """Also marks the steps at which the two copies differ."""
    problem, prior = run.problem, SquareRootRun(unmeasured)
    states, series, groups, steps = len(problem.system.A), problem.series, problem.groups, problem.steps
    (piece,) = prior.pieces([], ["_predicted"], whole=True)

    def all_steps(rows: Tensor) -> Tensor:
        """Every step as a group of its own, with the two copies still in two halves."""
        return rows.unflatten(-1, (2, groups)).transpose(2, 3).flatten(2).unsqueeze(TIME)

    constant, H, noise = all_steps(later).split([series, states, states], 1)
    scale = problem.scale.expand(-1, -1, -1, groups).repeat(1, 1, 1, steps)
    rows, diffuse = all_steps(piece.found["_predicted"]), piece.first.columns.diffuse
    sense, observed = torch.cat([H, identity(states, H).expand_as(H)], 1), H.any(1, keepdim=True)
    noise_free = observed if problem.system.noise_free else None
    at = Factored(
        sense, identity(2 * states, H)[:states], noise, noise_free, observed, -constant, None, (None,)
    )
    collector = Collector("readout0")
    combined = SquareRootState.of(rows, series, diffuse, scale, run.regression)
    collector.add(combined.advanced(at, 1, collector.outputs)[1])
    floor = run.floor(run.of_state)
    estimate, ill_conditioned = collector.result(
        floor if isinstance(floor, float) else floor.repeat(1, 1, 1, steps), problem.like.dtype
    )
    return map_tensors(lambda x: x[:, :, 0].unflatten(-1, (steps, groups)), (estimate, ill_conditioned))


def _equations(run: SquareRootRun) -> Tensor:
    """For each step."""
    states, steps, at = len(run.problem.system.A), run.problem.steps, run.state.inputs(run.sequences)
    at = reverse_time(window(at._replace(columns=at.columns._replace(diffuse=states)), 0, steps))
    nothing = at.y.new_zeros(states, run.problem.series + 2 * states, 1, 1)
    return reverse_time(take_steps(_Equations(), nothing, at, steps, ["_rows"], run.width)[1]["_rows"])


@dataclass(frozen=True)
class _Equations(Filter):
    """From the last step to the first."""

    def update(self, state: Matrix, at: Factored) -> Matrix:
        columns, width = at.columns, state.shape[1]
        joint = at.with_noise(state.like(np.eye(state.rows, width, columns.series)))
        without_state = hstack(widened(state[:, : columns.series], columns.xi.start), state[:, columns.xi])
        later = columns.product(
            state[:, columns.d], at.following(joint), widened(without_state, joint.shape[1])
        )
        now = at.residuals(joint) if at.observed is None else where(at.observed, at.residuals(joint), 0)
        return columns.squared(_eliminate(vstack(now, later), at))

    def predict(self, updated: Matrix, at: Factored) -> Matrix:
        return updated

    def outputs(self, updated: Matrix, at: Factored) -> Outputs:
        return {"_rows": updated}


def _eliminate(rows: Matrix, at: Factored) -> Matrix:
    """One equation for each state. The others are freed of the state, and so constrain only the noise."""
    columns = at.columns
    size = abs(rows[:, columns.d] / at.weight.T).max(1) + columns.deviation(rows)
    rows = rows / where(size.equals(0), 1, size)
    spare, terms, picks = rows.like(np.ones((rows.rows, 1))), columns.deviation(rows), []
    for j in range(columns.series, columns.xi.start):
        picks.append(place := largest_entry(abs(rows[:, j]) * spare / (columns.deviation(rows) + EPS**2)))
        spare, pivot = spare - place, where(place, rows, 0).sum(0)
        factors = rows[:, j] * spare / where(place.any(), pivot[:, j], math.inf)
        terms = terms + abs(factors).detach() * columns.deviation(pivot)
        rows = columns.product(-factors, pivot, rows)
    floor = REDUNDANT * columns.rounding * terms * (at.noise_free is not None)
    for i in range(rows.rows):
        variance = rows[i, columns.xi].square().sum()
        row = rows[i] * where(spare[i] & (variance > floor[i].square()), variance, math.inf).apply("rsqrt")
        rows = Projection(row).forward(rows, columns)
    return hstack(*picks).T @ (rows if at.noise_free is None else columns.without_known(rows, terms))
