"""The gate on a linear model. It decides what is left out and restarted, and the exact filter does the rest.

The gate runs in covariance form from a finite start. Wherever its innovations are not the exact filter's, as
while the start is unknown, it is given those and runs again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, where
from torchest.engine.matrix import identity as identity_matrix
from torchest.engine.run import run
from torchest.errors import silently, warn
from torchest.filters.failures import name_series
from torchest.filters.gate import GATE, Gate, Gated, distance_of, wide_start, widest, without
from torchest.filters.kalman import KalmanFilter, Updated
from torchest.filters.linear.diffuse import mark_unknown
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Estimate, Solution
from torchest.linalg.layout import Layout
from torchest.linalg.memory import require_memory
from torchest.linalg.small import diagonal, identity
from torchest.linalg.timeline import TIME, aligned, map_tensors, stretch
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike

_MOST_PASSES = 50
# In standard deviations: a difference between the two filters that is too small to matter to the gate.
_ALIKE = 1e-3


@dataclass(frozen=True)
class ExactlyGated(Gated):
    """`at.more` is whether to judge another innovation in place of the step's own, that one, and its F."""

    def compared(self, trial: Updated, at: Any) -> tuple[Matrix, Matrix, Matrix]:
        given, innovation, F = at.more
        F = where(given, F, trial.F)
        known = F.diagonal() < math.inf
        return (
            where(known, where(given, innovation, trial.innovation), 0),
            where(known & known.T, F, identity_matrix(F.rows, F)),
            known,
        )


def solve_with_gate(
    model: LinearModel, y: Tensor, u: ArrayLike, gate: Gate, solve: Callable[[LinearProblem], Solution]
) -> tuple[LinearProblem, Solution, Tensor]:
    """The problem without its outliers, its solution, and their marks. `solve` gives the innovation last."""
    problem, filter = prepare(model, y, u, "kalman_filter", apart=True), ExactlyGated(KalmanFilter(), gate)
    layout, steps, sensors = problem.layout, problem.steps, len(problem.system.C)
    each = 8 * steps * problem.groups
    work = f"Leaving outliers out of {problem.groups:,} series of {steps:,} steps"
    require_memory(4 * each * (sensors**2 + len(problem.system.A)), problem.signal.device, work)
    at = problem.inputs()._replace(signal=problem.signal, x0=problem.prior.mean, P0=_finite_start(problem))
    measured = layout.pack_vectors(~y.isnan()).to(problem.signal.device)
    with silently(), torch.no_grad():
        shared = prepare(model, y, u, "kalman_filter")
        plain = [_apart(x, shared.layout, layout) for x in solve(shared).estimates]
    innovation, F = _at_every_step(plain[-1])
    given, last = diagonal(F).isinf().any(0, keepdim=True), None
    for _ in range(_MOST_PASSES):
        at = at._replace(more=(given, innovation, F))
        with torch.no_grad():
            found = run(filter, at, steps, ["outliers", "restarted", "distance"])
        outliers, restarted, distance = (
            stretch(found[x], steps) for x in ("outliers", "restarted", "distance")
        )
        marks, restarted = layout.unpack_vectors(outliers > 0).to(y.device), restarted > 0
        with silently():
            kept = prepare(model, without(y, marks), u, "kalman_filter", apart=True)
        if restarted.any():
            require_memory(4 * each * len(problem.system.A) ** 2, problem.signal.device, work)
            priors = run(filter, at, steps, ["prior", "prior_cov"])
            kept = _restarted_at(kept, restarted, priors["prior"], priors["prior_cov"])
        solution = solve(kept)
        # At an outlier, the exact filter's innovation is that of a reading of zero.
        exact, cov = _at_every_step(solution.estimates[-1])
        exact = exact + (problem.signal[:sensors] - kept.signal[:sensors]).detach()
        error = distance_of(exact, diagonal(cov).sqrt()).clamp(max=2 * GATE) - distance.clamp(max=2 * GATE)
        differs = (measured & exact.isfinite() & ~(error.abs() < _ALIKE)).any(0, keepdim=True) & ~restarted
        if not differs.any() or (last and torch.equal(last[0], marks) and torch.equal(last[1], restarted)):
            break
        given, last = given | differs, (marks, restarted)
        innovation, F = torch.where(restarted, innovation, exact), torch.where(restarted, F, cov)
    else:
        unsettled = name_series(layout.unpack_numbers(differs.any(TIME, keepdim=True)))
        warn(f"{unsettled} lost digits to rounding, so the outliers may be wrong. Centre large regressors.")
    if restarted.any():
        # A restart is finite, but tells nothing of a state that no reading has reached.
        covs = (
            aligned((x.cov, own.variance.isinf())) for x, own in zip(solution.estimates, plain, strict=True)
        )
        estimates = (
            x._replace(cov=mark_unknown(*cov)) for x, cov in zip(solution.estimates, covs, strict=True)
        )
        solution = solution._replace(estimates=tuple(estimates))
    return kept, solution, marks


def _finite_start(problem: LinearProblem) -> Tensor:
    prior, start, scale = problem.prior, problem.start, problem.scale
    too_wide = ((diagonal(prior.cov) > widest(scale.dtype) * scale) & (scale > 0)).any(0, keepdim=True)
    return torch.where(
        too_wide, wide_start(start.cov, start.basis, scale), wide_start(prior.cov, prior.unknown, scale)
    )


def _at_every_step(estimate: Estimate) -> tuple[Tensor, Tensor]:
    """The mean and a whole covariance, even if only the variances were asked for."""
    mean, cov = estimate.mean.detach(), stretch(estimate.cov.detach(), estimate.mean.shape[TIME])
    return mean, cov if cov.shape[1] == len(cov) else torch.where(identity(len(cov), cov) > 0, cov, 0.0)


def _apart(estimate: Estimate, shared: Layout, layout: Layout) -> Estimate:
    """With each series as a group of its own."""
    cov = layout.pack_matrices(shared.unpack_matrices(estimate.cov))
    return Estimate(layout.pack_vectors(shared.unpack_vectors(estimate.mean)), cov)


def _restarted_at(problem: LinearProblem, restarted: Tensor, x: Tensor, P: Tensor) -> LinearProblem:
    """The step before each restart forgets the state, and gives it that prediction as input and noise."""
    system, steps, sensors = problem.system, problem.steps, len(problem.system.C)
    before = restarted.roll(-1, TIME)

    def replaced(own: Tensor, new: Tensor | None = None) -> Tensor:
        return torch.where(
            before, 0.0 if new is None else stretch(new, steps).roll(-1, TIME), stretch(own, steps)
        )

    A, GQG, GS = replaced(system.A), replaced(system.GQG, P), map_tensors(replaced, system.GS)
    y, input_term = problem.signal[:sensors], problem.signal[sensors:]
    signal = torch.cat([y, replaced(input_term if len(input_term) else torch.zeros_like(x), x)])
    noise = {"G": identity(len(A), A), "Q": GQG} | ({} if GS is None else {"S": GS})
    return replace(problem, system=system._replace(A=A, GQG=GQG, GS=GS), noise=noise, signal=signal)
