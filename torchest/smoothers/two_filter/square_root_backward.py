"""The backward filter in square-root form.

The measurements from step k on are kept as n equations `H x[k] + noise + constant = 0`, which are rows whose
diffuse part is x[k] itself. Unlike an information matrix, these can be noise-free.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import EPS
from torchest.filters.linear.solution import Estimate
from torchest.filters.square_root.coordinates import Columns, Projection
from torchest.filters.square_root.filter import Factored, SquareRootFilter, at_step
from torchest.filters.square_root.record import SquareRootRun
from torchest.filters.square_root.rescaled import Collector
from torchest.linalg.pencil import eye_like
from torchest.linalg.precise.factors import narrowed
from torchest.linalg.small import batch_first, identity
from torchest.linalg.steady import spectral_radius
from torchest.linalg.timeline import TIME, map_tensors
from torchest.smoothers.two_filter.backward_filter import without_measurements

# Variances, in units of what a measurement resolves. The first is as good as infinite beside the second.
_VAST, _MEASURED = 1e16, 1e8


def backward_square_root(problem: LinearProblem) -> tuple[Estimate, Tensor]:
    """x[k] given y from k on, and the ill-conditioned series."""
    run, scale = SquareRootRun(problem), problem.scale
    equations = _equations(run)[::-1]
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


def _with_prior(
    run: SquareRootRun, later: list[Tensor], unmeasured: LinearProblem
) -> tuple[Estimate, Tensor]:
    """Also marks the steps at which the two copies differ."""
    problem, prior = run.problem, SquareRootRun(unmeasured)
    states, series, groups, steps = len(problem.system.A), problem.series, problem.groups, problem.steps
    diffuse = prior.filter.columns.diffuse
    priors = []
    for step in prior.steps():
        rows, columns = step.predicted[:, :states], step.columns
        parts = (
            pad(rows[..., : columns.xi.start], (0, diffuse - columns.diffuse)),
            _square(rows[..., columns.xi]),
        )
        priors.append(torch.cat(parts, -1))

    def all_steps(rows: list[Tensor]) -> Tensor:
        """Every step as a group of its own, with the two copies still in two halves."""
        return torch.stack(rows).unflatten(1, (2, groups)).transpose(0, 1).flatten(0, 2)

    equations = all_steps(later)
    constant, H, noise = equations.split([series, states, states], -1)
    scale = problem.scale.expand(-1, -1, -1, groups).repeat(1, 1, 1, steps)
    combined = SquareRootFilter(all_steps(priors), series, diffuse, scale, run.regression)
    sense = torch.cat([H, eye_like(H).expand_as(H)], -1)
    observed = H.any(-1, keepdim=True)
    at = Factored(
        sense, sense, noise, observed if problem.system.noise_free else None, observed, -constant, None
    )
    collector = Collector(True)
    collector.add(combined.measure(*combined.with_noise(at), at, [])[:, :states], combined.columns)
    floor = run.floor(run.of_state)
    estimate, ill_conditioned = collector.result(
        floor if isinstance(floor, float) else floor.repeat(1, 1, 1, steps), problem.like.dtype
    )
    return map_tensors(lambda x: x[:, :, 0].unflatten(-1, (steps, groups)), (estimate, ill_conditioned))


def _square(factor: Tensor) -> Tensor:
    factor = narrowed(factor)
    return pad(factor, (0, factor.shape[-2] - factor.shape[-1]))


def _equations(run: SquareRootRun) -> list[Tensor]:
    """For each step, from the last to the first."""
    states, series = len(run.problem.system.A), run.problem.series
    columns, weight = run.filter.columns._replace(diffuse=states), run.filter.weight
    rows, found = run.filter.rows.new_zeros(len(weight), states, series + 2 * states), []
    state = pad(eye_like(rows[..., :states]), (series, states)).expand_as(rows)
    for k in range(run.problem.steps - 1, -1, -1):
        at = at_step(run.sequences, k)
        width, noises = rows.shape[-1], at.noise.shape[-1]
        joint = torch.cat([pad(state, (0, noises)), pad(at.noise, (width, 0))], -2)
        input_term = None if at.input_term is None else pad(at.input_term, (0, width + noises - series))
        without_state = pad(
            torch.cat([rows[..., :series], 0 * rows[..., columns.d], rows[..., columns.xi]], -1), (0, noises)
        )
        later = columns.product(
            rows[..., columns.d], columns.product(at.advance, joint, input_term), without_state
        )
        now = columns.product(at.sense, joint, pad(-at.y, (0, width + noises - series)))
        rows = _eliminate(
            torch.cat([now if at.observed is None else now * at.observed, later], -2),
            columns,
            weight,
            at.noise_free is not None,
        )
        rows = torch.cat([rows[..., : columns.xi.start], _square(rows[..., columns.xi])], -1)
        found.append(rows)
    return found


def _eliminate(rows: Tensor, columns: Columns, weight: Tensor, noise_free: bool) -> Tensor:
    """One equation for each state. The others are freed of the state, and so constrain only the noise."""
    size = (rows.detach()[..., columns.d] / weight.mT).abs().amax(-1, keepdim=True) + columns.deviation(rows)
    rows = rows / (size + (size == 0))
    spare, terms, picks = torch.ones_like(size, dtype=torch.bool), columns.deviation(rows), []
    for j in range(columns.series, columns.xi.start):
        entries = rows[..., j, None]
        strength = entries.detach().abs() * spare / (columns.deviation(rows) + EPS**2)
        strongest, place = strength.max(-2, keepdim=True)
        picks.append(torch.zeros_like(spare).scatter(-2, place, strongest > 0))
        spare, pivot = spare & ~picks[-1], rows.take_along_dim(place, -2)
        factors = entries * spare / torch.where(strongest > 0, pivot[..., j, None], torch.inf)
        terms = terms + factors.detach().abs() * columns.deviation(pivot)
        rows = columns.product(-factors, pivot, rows)
    floor = 256 * columns.rounding * terms * noise_free
    for i in (spare & (terms > 0)).any(0)[:, 0].nonzero()[:, 0].tolist():
        row = rows[:, i, None]
        variance = row[..., columns.xi].square().sum(-1, keepdim=True)
        row = (
            row
            * torch.where(
                spare[:, i, None] & (variance > floor[:, i, None].square()), variance, torch.inf
            ).rsqrt()
        )
        rows = Projection(row, pad(row[..., columns.xi], (columns.xi.start, 0)).mT).forward(rows, columns)
    rows = columns.without_known(rows, terms) if noise_free else rows
    return torch.cat(picks, -1).mT.to(rows.dtype) @ rows
