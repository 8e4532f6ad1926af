"""The state of a linear model's online filter. A step gives a new state, and leaves the old one as it was.

It is in covariance form while that is well-conditioned, and in square-root form otherwise, as it is until an
unknown start has been resolved. Each series is its own group, as each may get its own gaps.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.matrix import Matrix, where, whitener
from torchest.engine.program import evaluate
from torchest.engine.protocol import Filter, Outputs
from torchest.engine.stepper import run_step
from torchest.filters.gate import wide_start
from torchest.filters.kalman import KalmanFilter, LinearInputs, Moments, largest_variance, log_density
from torchest.filters.linear.problem import LinearSystem, loading_of
from torchest.filters.linear.rounding import warn_of_coarse_start
from torchest.filters.linear.solution import Estimate
from torchest.filters.linear.start import resolution
from torchest.filters.square_root.filter import SquareRootState, factored, root_of, start_rows
from torchest.filters.square_root.record import NEGLIGIBLE
from torchest.filters.square_root.rescaled import Collector, both_copies, first_copy
from torchest.linalg.small import diagonal, product, square_root, transpose
from torchest.linalg.timeline import tensors
from torchest.models.linear import Prior

# Of a covariance, below which the covariance form is taken up again.
_WELL_CONDITIONED = 1e5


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


@dataclass(frozen=True)
class CovarianceStep(Filter):
    """The Kalman filter, with the log-likelihood so far as a further part of its state.

    Its output "condition" is by how much the step can magnify the rounding of the covariance.
    """

    LIMIT = 1e8

    def update(self, state: Any, at: LinearInputs) -> Any:
        return KalmanFilter().update(state[0], at), state[1]

    def predict(self, updated: Any, at: LinearInputs) -> Any:
        step, total = updated
        return KalmanFilter().predict(step, at), total + log_density(step)

    def outputs(self, updated: Any, at: LinearInputs) -> Outputs:
        step, variances = updated[0], updated[0].prior.P.diagonal()
        terms = largest_variance(at.A, variances) + at.GQG.diagonal()
        of_sensors = (step.W.square() @ (largest_variance(at.C, variances) + at.R.diagonal())).sum(0)
        innovation = (
            step.innovation if at.observed is None else where(at.observed, step.innovation, torch.nan)
        )
        condition = condition_of(self.predict(updated, at)[0].P, terms) + of_sensors
        return KalmanFilter().outputs(step, at) | {"innovation": innovation, "condition": condition.detach()}


def condition_of(P: Matrix, terms: Matrix) -> Matrix:
    """Of a covariance whose variances are rounded as `terms` would be. NaN or infinite if it is singular."""
    return (whitener(P, terms > 0).square() @ terms).sum(0)


def _is_well_conditioned(P: Tensor) -> bool:
    return bool((evaluate(condition_of, P, diagonal(P)) < _WELL_CONDITIONED).all())


@dataclass(frozen=True)
class CovarianceForm:
    x: Tensor
    P: Tensor
    log_likelihood: Tensor
    scale: Tensor

    def shifted(self, shift: Tensor) -> "CovarianceForm":
        return replace(self, x=self.x + shift)

    def moments(self) -> Moments:
        return Moments(self.x, self.P)

    def restarted(self, series: Tensor, prior: Moments) -> "CovarianceForm":
        return replace(self, x=torch.where(series, prior.x, self.x), P=torch.where(series, prior.P, self.P))

    def step(self, dynamics: Dynamics, signal: Tensor, dtype: torch.dtype) -> "tuple[Form, Reading]":
        if not dynamics.system.noise_free:
            # Series that share their covariance are the columns of one group.
            axis = 1 if all(x.shape[-1] == 1 for x in tensors((self.P, dynamics.system))) else 3
            x, total, columns = (
                part.expand(-1, -1, -1, signal.shape[-1]).transpose(axis, 3)
                for part in (self.x, self.log_likelihood, signal)
            )
            at = LinearInputs(*dynamics.system[:-1], None, columns, None, None)
            wanted = "filtered", "filtered_cov", "innovation", "innovation_cov", "condition"
            ((x, P), total), found = run_step(CovarianceStep(), (Moments(x, self.P), total), at, wanted)
            if (found["condition"] < CovarianceStep.LIMIT).all():
                x, total, filtered, innovation = (
                    part.transpose(axis, 3) for part in (x, total, found["filtered"], found["innovation"])
                )
                reading = Reading(
                    Estimate(filtered, found["filtered_cov"]), Estimate(innovation, found["innovation_cov"])
                )
                return CovarianceForm(x, P, total, self.scale), reading
        start = square_root_form(Prior(self.x, self.P), self.scale, signal.shape[-1])
        return replace(start, earlier=self.log_likelihood).step(dynamics, signal, dtype)


@dataclass(frozen=True)
class SquareRootForm:
    """`earlier` is the log-likelihood of the steps before this form was taken up."""

    filter: SquareRootState
    scale: Tensor
    earlier: Tensor | float = 0.0

    @property
    def log_likelihood(self) -> Tensor:
        return self.earlier + first_copy(self.filter.log_likelihood)

    def shifted(self, shift: Tensor) -> "SquareRootForm":
        rows = self.filter.root.rows
        rows = rows + pad(both_copies(shift, rows.shape[-1] // 2, 1), (0, 0, 0, 0, 0, rows.shape[1] - 1))
        return replace(self, filter=replace(self.filter, root=self.filter.root._replace(rows=rows)))

    def _parts(self) -> tuple[Tensor, Tensor | None, Tensor]:
        """The prediction's mean, its unknown directions, and the factor of its covariance."""
        rows, columns = first_copy(self.filter.root.rows), self.filter.columns
        return rows[:, :1], rows[:, columns.d] if columns.diffuse else None, rows[:, columns.xi]

    def moments(self) -> Moments:
        """With a wide covariance along the unknown directions."""
        x, unknown, root = self._parts()
        return Moments(x, wide_start(product(root, transpose(root)), unknown, self.scale))

    def restarted(self, series: Tensor, prior: Moments) -> "SquareRootForm":
        x, unknown, root = self._parts()
        root = torch.cat([root * ~series, torch.where(series, square_root(prior.P), 0.0)], 1)
        start = Prior(torch.where(series, prior.x, x), prior.P, unknown)
        return replace(square_root_form(start, self.scale, x.shape[-1], root), earlier=self.log_likelihood)

    def step(self, dynamics: Dynamics, signal: Tensor, dtype: torch.dtype) -> "tuple[Form, Reading]":
        system, filtered, innovation = dynamics.system, Collector("readout0"), Collector("innovation")
        at = factored(system, loading_of(dynamics.noise, system.R), signal)._replace(readouts=(None,))
        state, found = self.filter.advanced(at, 1, [*filtered.outputs, *innovation.outputs])
        filtered.add(found)
        innovation.add(found)
        estimate, ill_conditioned = filtered.result(NEGLIGIBLE * system.variance_floor() ** 0.5, dtype)
        reading = Reading(
            estimate,
            innovation.result(0.0, dtype)[0],
            ill_conditioned,
            first_copy(state.root.contradicted > 0),
        )
        following = replace(self, filter=state)
        if not (state.columns.diffuse or system.noise_free or ill_conditioned.any()):
            rows = first_copy(state.root.rows)
            P = product(rows[:, 1:], transpose(rows[:, 1:]))
            if _is_well_conditioned(P):
                return CovarianceForm(rows[:, :1], P, following.log_likelihood, self.scale), reading
        return following, reading


Form = CovarianceForm | SquareRootForm


def square_root_form(prior: Prior, scale: Tensor, groups: int, root: Tensor | None = None) -> SquareRootForm:
    rows, diffuse = start_rows(prior, groups, root)
    return SquareRootForm(SquareRootState.of(rows, 1, diffuse, scale), scale)


def first_form(prior: Prior, dynamics: Dynamics, groups: int) -> Form:
    system = dynamics.system
    scale = resolution(system.A, system.C, system.GQG, system.R)
    warn_of_coarse_start(prior, scale)
    if prior.unknown is None and (prior.stationary is None or _is_well_conditioned(prior.cov)):
        return CovarianceForm(prior.mean, prior.cov, prior.mean.new_zeros(1, 1, 1, groups), scale)
    return square_root_form(prior, scale, groups, root_of(prior, system, dynamics.noise))
