"""The state of a linear model's online filter. A step gives a new state, and leaves the old one as it was.

It is in covariance form while that is well-conditioned, and in square-root form otherwise, as it is until an
unknown start has been resolved. Each series is its own group, as each may get its own gaps.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.forward import covariance_step, mean_step
from torchest.filters.linear.likelihood import log_normaliser
from torchest.filters.linear.problem import LinearSystem, loading_of
from torchest.filters.linear.rounding import spread_of, variance_floor, warn_of_coarse_start
from torchest.filters.linear.start import resolution
from torchest.filters.square_root.filter import SquareRootFilter, at_step, factored, root_of, start_rows
from torchest.filters.square_root.record import NEGLIGIBLE
from torchest.filters.square_root.rescaled import Collector, Estimate, both_copies, first_copy
from torchest.filters.updates import Update
from torchest.linalg.compiled import run_once
from torchest.linalg.small import diagonal, product, transpose, whitener
from torchest.linalg.timeline import Outputs
from torchest.models.linear import Prior

# Of one step. The covariance form is left above the first, and taken up again below the second.
_ILL_CONDITIONED, _WELL_CONDITIONED = 1e8, 1e5


class Dynamics(NamedTuple):
    """One step's matrices, with `inputs` in the caller's layout."""

    system: LinearSystem
    noise: Mapping[str, Tensor]
    inputs: Mapping[str, Tensor]


class Reading(NamedTuple):
    """What one step found. The last two mark series, and are None in covariance form."""

    filtered: Estimate
    innovation: Estimate
    ill_conditioned: Tensor | None = None
    contradicted: Tensor | None = None


def filter_step(
    carry: tuple[Tensor, ...], at: tuple[LinearSystem, Tensor]
) -> tuple[tuple[Tensor, ...], Outputs]:
    """Also records by how much the step can magnify the rounding of the covariance."""
    (x, P, log_likelihood), (system, signal) = carry, at
    following, (cov, U, W, _, innovation_cov) = covariance_step(P, system)
    x, (filtered, z, _, innovation) = mean_step(x, signal, (system, Update(cov, U, W)))
    log_likelihood = log_likelihood + log_normaliser(W) - z.square().sum(0, keepdim=True) / 2
    terms = spread_of(system.A, diagonal(P)) + diagonal(system.GQG)
    of_sensors = product(W.square(), spread_of(system.C, diagonal(P)) + diagonal(system.R))
    condition = _condition(following, terms) + of_sensors.sum(0, keepdim=True)
    return (x, following, log_likelihood), (filtered, cov, innovation, innovation_cov, condition)


def _condition(P: Tensor, terms: Tensor) -> Tensor:
    """Of a covariance whose variances are rounded as `terms` would be. NaN or infinite if it is singular."""
    return product(whitener(P, terms > 0).square(), terms).sum(0, keepdim=True)


@dataclass(frozen=True)
class CovarianceForm:
    x: Tensor
    P: Tensor
    log_likelihood: Tensor
    scale: Tensor

    def shifted(self, shift: Tensor) -> "CovarianceForm":
        return replace(self, x=self.x + shift)

    def step(self, dynamics: Dynamics, signal: Tensor, dtype: torch.dtype) -> "tuple[Form, Reading]":
        if not dynamics.system.noise_free:
            carry, outputs = run_once(
                filter_step, (self.x, self.P, self.log_likelihood), (dynamics.system, signal)
            )
            if (outputs[-1] < _ILL_CONDITIONED).all():
                reading = Reading(Estimate(*outputs[:2]), Estimate(*outputs[2:4]))
                return CovarianceForm(*carry, self.scale), reading  # type: ignore[call-arg]
        start = square_root_form(Prior(self.x, self.P), self.scale, signal.shape[-1])
        return replace(start, earlier=self.log_likelihood).step(dynamics, signal, dtype)


@dataclass(frozen=True)
class SquareRootForm:
    """`earlier` is the log-likelihood of the steps before this form was taken up."""

    filter: SquareRootFilter
    scale: Tensor
    earlier: Tensor | float = 0.0

    @property
    def log_likelihood(self) -> Tensor:
        return self.earlier + first_copy(self.filter.log_likelihood)

    def shifted(self, shift: Tensor) -> "SquareRootForm":
        moved = copy.copy(self.filter)
        moved.rows = moved.rows + pad(
            both_copies(shift, len(moved.rows) // 2, 1)[0], (0, moved.rows.shape[-1] - 1)
        )
        return replace(self, filter=moved)

    def step(self, dynamics: Dynamics, signal: Tensor, dtype: torch.dtype) -> "tuple[Form, Reading]":
        system, state = dynamics.system, copy.copy(self.filter)
        at, columns = (
            at_step(factored(system, loading_of(dynamics.noise, system.R), signal), 0),
            state.columns,
        )
        joint, residuals = state.with_noise(at)
        joint = state.measure(joint, residuals, at, [])
        state.advance(joint, at, [])
        filtered, innovation = Collector(True), Collector(True)
        filtered.add(joint[:, : len(system.A)], columns)
        innovation.add(-residuals, columns)
        estimate, ill_conditioned = filtered.result(NEGLIGIBLE * variance_floor(system) ** 0.5, dtype)
        reading = Reading(
            estimate, innovation.result(0.0, dtype)[0], ill_conditioned, first_copy(state.contradicted)
        )
        following = replace(self, filter=state)
        if not (state.columns.diffuse or system.noise_free or ill_conditioned.any()):
            rows = first_copy(state.rows)
            P = product(rows[:, 1:], transpose(rows[:, 1:]))
            if (_condition(P, diagonal(P)) < _WELL_CONDITIONED).all():
                return CovarianceForm(rows[:, :1], P, following.log_likelihood, self.scale), reading
        return following, reading


Form = CovarianceForm | SquareRootForm


def square_root_form(prior: Prior, scale: Tensor, groups: int, root: Tensor | None = None) -> SquareRootForm:
    rows, diffuse = start_rows(prior, groups, root)
    return SquareRootForm(SquareRootFilter(rows, 1, diffuse, scale), scale)


def first_form(prior: Prior, dynamics: Dynamics, groups: int) -> Form:
    system = dynamics.system
    scale = resolution(system.A, system.C, system.GQG, system.R)
    warn_of_coarse_start(prior, scale)
    if prior.unknown is None and (
        prior.stationary is None or (_condition(prior.cov, diagonal(prior.cov)) < _WELL_CONDITIONED).all()
    ):
        return CovarianceForm(prior.mean, prior.cov, prior.mean.new_zeros(1, 1, 1, groups), scale)
    return square_root_form(prior, scale, groups, root_of(prior, system, dynamics.noise))
