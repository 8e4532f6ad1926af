"""Estimates the rounding error of the fast path, so that only the series in doubt are computed again.

Each step rounds the entries of a covariance P by about eps times their deviations. That matters as far as P
is ill-conditioned. A bound from the noise alone clears most models at almost no cost. For the others the
rounding is followed through the record, as the covariance E of one more noise.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.filters.linear.diffuse import Posterior
from torchest.filters.linear.forward import ForwardPass
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.start import reach_of, resolution
from torchest.filters.updates import Update, error_dynamics
from torchest.linalg.covariance import CovarianceRecursion, run_covariances
from torchest.linalg.scan import RiccatiMap
from torchest.linalg.small import (
    add_product,
    diagonal,
    identity,
    product,
    subtract_product,
    transpose,
    whitener,
)
from torchest.linalg.timeline import TIME, Outputs, window
from torchest.models.linear import Prior

EPS = torch.finfo(torch.float64).eps
# Of a variance, or of a mean in standard deviations.
_RIGHT, ALLOWED = 1e-2, 1e-5
_SAMPLED_STEPS = 32
# The condition of what is known, up to which it can be told from what is not.
_SHARP = 1e6
# Where a variance can be zero, errors count against at least this share of one step's noise.
LEAST_SHARE = 1e-7


def sampled(values: Tensor, steps: int) -> Tensor:
    """Some steps from all over the record, with the last."""
    if values.shape[TIME] == 1:
        return values
    sample = torch.arange(steps - 1, -1, -max(1, steps // _SAMPLED_STEPS), device=values.device)
    return values[:, :, sample.clamp_(max=values.shape[TIME] - 1)]


def largest(values: Tensor) -> Tensor:
    """Over the rows and the steps."""
    return values.amax((0, TIME), keepdim=True)


def ratio(error: Tensor, size: Tensor) -> Tensor:
    return error / (size.abs() + torch.finfo(size.dtype).tiny)


def variance_floor(system: LinearSystem) -> Tensor | float:
    """For each state, if a sensor or S can make it exactly known, the noise that first reaches it."""
    if not system.noise_free and system.GS is None:
        return 0.0
    floor = diagonal(system.GQG.detach()).amax(TIME, keepdim=True)
    spread = system.A.detach().square().amax(TIME, keepdim=True)
    for _ in range(len(floor) - 1):
        floor = torch.where(floor > 0, floor, product(spread, floor))
    return floor


@torch.no_grad()
def readout_floor(problem: LinearProblem, readout: Tensor) -> Tensor | float:
    """The same for a combination of the state and the step's noise."""
    if isinstance(of_state := variance_floor(problem.system), float):
        return 0.0
    variances = of_state, diagonal(problem.loading.cov).amax(TIME, keepdim=True)
    both = torch.cat([part.expand(-1, -1, -1, problem.groups) for part in variances])
    return spread_of(readout.abs().amax(TIME, keepdim=True), both)


class Sizes(NamedTuple):
    """The squares of how many deviations from zero the means are, and the measurements."""

    offset: Tensor
    data: Tensor


def sizes_of(x: Tensor, variance: Tensor, y: Tensor, C: Tensor, W: Tensor, least: Tensor) -> Sizes:
    """At each step, since a mean is rounded relative to its size. Variances count as at least `least`."""
    resolved = torch.maximum(variance, least)
    of_state = torch.where(resolved > 0, x.square() / resolved, 0.0).amax(0, keepdim=True)
    of_innovation = product(W.abs(), add_product(y.abs(), C.abs(), x.abs())).amax(0, keepdim=True)
    return Sizes(
        torch.maximum(of_state, of_innovation.square()), (y * diagonal(W)).square().amax(0, keepdim=True)
    )


def nis_of(problem: LinearProblem, squared_innovations: Tensor) -> Tensor:
    """The mean NIS per measurement, but at least 1. Its root multiplies the effect of an error in a gain."""
    return (squared_innovations.detach() / (problem.steps * len(problem.system.C))).clamp(min=1)


def is_ill_conditioned(
    errors: Sequence[Tensor | float],
    offset: Tensor,
    nis: Tensor,
    shrinkage: Tensor | float,
    condition: Tensor | float = 1.0,
) -> Tensor:
    """`errors` are the one that later results magnify, and that of the filtered variances themselves."""
    error = errors[0] * shrinkage
    of_means = (EPS * condition * error * (1 + offset)) ** 0.5
    return ~((error + EPS * condition) * nis.sqrt() + errors[1] + of_means < ALLOWED)


class Rounding:
    """Make it before the means of the pass are changed."""

    @torch.no_grad()
    def __init__(self, forward: ForwardPass, squared_innovations: Tensor) -> None:
        self.forward, problem = forward, forward.problem
        system, steps = problem.system, problem.steps
        self.floor = LEAST_SHARE * variance_floor(system)
        self.unit = forward.rounding + EPS
        at = (
            forward.means.filtered,
            diagonal(forward.update.cov),
            problem.signal[: len(system.C)],
            system.C,
            forward.update.W,
        )
        x, variance, y, C, W = (sampled(values, steps) for values in at)
        self.sizes = Sizes(*map(largest, sizes_of(x, variance, y, C, W, problem.scale / steps + self.floor)))
        self.nis = nis_of(problem, squared_innovations)

    @torch.no_grad()
    def ill_conditioned(self, shrinkage: Tensor | float = 1.0, posterior: Posterior | None = None) -> Tensor:
        """Per series. `shrinkage` is how far below the filter's variances a result found by subtraction is.

        `posterior` is the running one, if the results use it.
        """
        forward = self.forward
        posterior = forward.posterior if posterior is None else posterior
        condition: Tensor | float = 1.0
        offset = self.sizes.offset
        if posterior is not None:
            condition = largest(posterior.condition())
            offset = offset + largest((posterior.mean / posterior.unit).square())
        rest = offset, self.nis, shrinkage, condition
        ill_conditioned = None if self._bound is None else is_ill_conditioned((self._bound, 0.0), *rest)
        if ill_conditioned is None or ill_conditioned.any():
            ill_conditioned = is_ill_conditioned(self._followed, *rest)
        if posterior is not None and forward.posterior is not None:
            ill_conditioned = ill_conditioned | _rank_is_unclear(forward, forward.posterior)
            of_start = start_error(forward.problem.prior.cov, forward.problem.scale)
            ill_conditioned = ill_conditioned | ~(of_start * self.nis.sqrt() < ALLOWED)
            ill_conditioned = (
                ill_conditioned
                if posterior is forward.posterior
                else ill_conditioned | _rank_is_unclear(forward, posterior)
            )
        return ill_conditioned

    @cached_property
    def _bound(self) -> Tensor | None:
        """No predicted covariance is below the process noise's, and no innovation's below R."""
        problem = self.forward.problem
        system = problem.system
        if system.noise_free or system.GS is not None:
            return None
        A, C, process, sensor = (
            values.abs().amax(TIME, keepdim=True)
            for values in (system.A, system.C, diagonal(system.GQG), diagonal(system.R))
        )
        filtered = diagonal(self.forward.update.cov).amax(TIME, keepdim=True).abs()
        predicted = torch.maximum(spread_of(A, filtered) + process, diagonal(problem.start.cov))
        condition = (spread_of(A, predicted) + process) * _precision(system.GQG)
        condition = condition.sum(0, keepdim=True) + (
            (spread_of(C, predicted) + sensor) * _precision(system.R)
        ).sum(0)
        return self.unit * condition * condition.clamp(max=problem.steps)

    @cached_property
    def _followed(self) -> Outputs:
        forward = self.forward
        problem = forward.problem
        floor = self.floor + torch.zeros_like(problem.scale)
        recursion = CovarianceRecursion(error_step, _as_error_map, precision=1e-3)
        errors, _ = run_covariances(
            recursion, first_error(problem), (problem.system, forward.update, floor), problem.steps
        )
        return tuple(self.unit * largest(values) for values in errors)


def spread_of(matrix: Tensor, variance: Tensor) -> Tensor:
    """The largest variance that `matrix x` can have, whatever x's correlations."""
    return product(matrix.abs(), variance.abs().sqrt()).square()


def _precision(cov: Tensor) -> Tensor:
    """The diagonal of the inverse, at its largest over the steps. Not finite if there is none."""
    return transpose(whitener(cov).square().sum(0, keepdim=True).amax(TIME, keepdim=True))


def start_error(cov: Tensor, scale: Tensor) -> Tensor:
    """A wide start of closely correlated states has its narrow directions in its last digits."""
    variance = diagonal(cov)
    error = EPS * torch.where(scale > 0, variance / scale, 0.0).sum(0, keepdim=True)
    if (error < ALLOWED).all():
        return error
    # What is narrower than a measurement resolves needs no digits, nor does a state that none sees.
    blurred = cov + identity(len(cov), cov) * torch.where(scale > 0, scale, variance + (variance == 0))
    return EPS * (variance * _precision(blurred)).sum(0, keepdim=True)


@torch.no_grad()
def warn_of_coarse_start(prior: Prior, scale: Tensor) -> None:
    """A stationary start is factored from the model. Any other has only the digits of its covariance."""
    coarse = ~(start_error(prior.cov, scale) < _RIGHT)
    if (coarse if prior.stationary is None else coarse & ~prior.stationary).any():
        warn(
            "The start's covariance is so wide and so nearly singular that its last digits decide the "
            "result. Leave P0 out for a stationary start, or give inf on its diagonal for an unknown one."
        )


def first_error(problem: LinearProblem) -> Tensor:
    return identity(len(problem.scale), problem.scale) * problem.start.cov.detach().abs()


def _predicted_variance(update: Update) -> Tensor:
    return diagonal(update.cov).abs() + update.U.square().sum(1, keepdim=True)


def _as_error_map(at: tuple[LinearSystem, Update, Tensor]) -> RiccatiMap:
    system, update, _ = at
    closed_loop, _, _ = error_dynamics(update, system.A, system.C, system.GS)
    rounded = spread_of(system.A, _predicted_variance(update)) + diagonal(system.GQG)
    return RiccatiMap(closed_loop, identity(len(closed_loop), closed_loop) * rounded)


def error_step(E: Tensor, at: tuple[LinearSystem, Update, Tensor]) -> tuple[Tensor, Outputs]:
    """Records the errors of the innovation's covariance and of the variances, each relative to its size."""
    system, update, floor = at
    predicted, H = _predicted_variance(update), product(update.W, system.C)
    HE = product(H, E)
    own = product(update.W.square(), spread_of(system.C, predicted) + diagonal(system.R))
    of_innovation = ((HE * H).sum(1, keepdim=True).abs() + own).sum(0, keepdim=True)
    kept = subtract_product(E, update.U, HE)
    filtered = diagonal(kept) - (product(kept, transpose(H)) * update.U).sum(1, keepdim=True)
    filtered, variance = filtered.abs() + predicted, diagonal(update.cov)
    relative = torch.maximum(
        ratio(diagonal(E), predicted + floor / LEAST_SHARE), ratio(filtered, variance + floor / LEAST_SHARE)
    )
    errors = (
        torch.maximum(of_innovation, relative.amax(0, keepdim=True)),
        ratio(filtered, variance + floor).amax(0, keepdim=True),
    )
    return _as_error_map(at)(E), errors


def _rank_is_unclear(forward: ForwardPass, posterior: Posterior) -> Tensor:
    """Per group: might rounding have decided what is known of the diffuse part?"""
    problem, sensitivity, final = forward.problem, forward.sensitivity, forward.posterior
    _, basis, prior = problem.start
    assert sensitivity is not None and final is not None and basis is not None and prior is not None
    # What looks like a little information may be what is left of a sum that cancels, or a mode that decayed.
    faint = ~posterior.unobserved & (posterior.unit * transpose(reach_of(basis, problem.scale)) > EPS**-0.5)
    ill_conditioned = largest(faint & (diagonal(prior) == 0))
    if final.unobserved.any():
        system = problem.system
        used = system.C if system.observed is None else system.C * system.observed.any(TIME, keepdim=True)
        visible = reach_of(basis, resolution(system.A, used, system.GQG, system.R)) > 0
        size = sensitivity.filtered.abs()
        vanishing = largest((size > 0) & (size < EPS**8))
        ill_conditioned = ill_conditioned | (transpose(final.unobserved) & (visible | vanishing)).any(
            1, keepdim=True
        )
    if not (partial := posterior.unobservable.any((0, 1, 3)).nonzero()).numel():
        return ill_conditioned
    steps = (
        sensitivity.z.shape[TIME]
        if posterior is final
        else min(int(partial[-1]) + 1, sensitivity.z.shape[TIME])
    )
    before, after = window(posterior, 0, steps), window(posterior, 1, steps + 1)
    z, filtered, *predictions = window(
        (sensitivity.z, sensitivity.filtered, *sensitivity.predictions), 0, steps
    )

    def rounding(known: Posterior) -> Tensor:
        return (256 * EPS * known.condition()).square()

    # The information is a square, which halves the digits. The sensitivities have them all.
    seen = product(z * transpose(after.unit), after.unobservable).square().sum(1, keepdim=True)
    proper = product(transpose(diagonal(prior) * after.unit.square()), after.unobservable.square())
    blurred = after.unobservable.any((0, 1), keepdim=True) & (after.condition() > _SHARP)
    ill_conditioned = ill_conditioned | largest(
        (seen > rounding(after) / after.condition()) | (proper > 0).any(1, keepdim=True) | blurred
    )
    if problem.system.C.shape[TIME] > 1:
        ill_conditioned = ill_conditioned | final.unobservable.any((0, 1), keepdim=True)
    for index, rows in enumerate((filtered, *predictions)):
        known = before if index else after
        least = EPS * problem.scale if index < 2 else 0.0
        unclear = (known.leak_of(rows) > rounding(known)) & (
            known.leak_of(rows, least) < 1e3 * known.tolerance
        )
        ill_conditioned = ill_conditioned | largest(unclear)
    return ill_conditioned
