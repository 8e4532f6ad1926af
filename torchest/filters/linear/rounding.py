"""Estimates the rounding error of the covariance form, to find the series that are ill-conditioned.

Each step rounds the entries of a covariance P by about eps times their deviations. That matters as far as P
is ill-conditioned. The rounding is followed through the record, as the covariance E of one more noise.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, identity, maximum, sandwich, vstack, where
from torchest.engine.plan import SCAN_ERROR
from torchest.engine.protocol import CovarianceMap, Filter, Largest, Outputs
from torchest.errors import warn
from torchest.filters.kalman import Affine, KalmanFilter, LinearInputs, Updated, closed_loop, largest_variance
from torchest.filters.linear.diffuse import Posterior
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.start import reach_of, resolution
from torchest.linalg import small
from torchest.linalg.small import diagonal, product, transpose
from torchest.linalg.timeline import TIME, window
from torchest.models.linear import Prior

if TYPE_CHECKING:
    from torchest.filters.linear.forward import FilterPass

EPS, _TINY = torch.finfo(torch.float64).eps, torch.finfo(torch.float64).tiny
# Of a variance, or of a mean in standard deviations.
_RIGHT, ALLOWED = 1e-2, 1e-5
# The condition of what is known, up to which it can be told from what is not.
_SHARP = 1e6
# Where a variance can be zero, errors count against at least this share of one step's noise.
LEAST_SHARE = 1e-7
ROUNDING_OUTPUTS = ["errors", "sizes"]


def largest(values: Tensor) -> Tensor:
    """Over the rows and the steps."""
    return values.amax((0, TIME), keepdim=True)


def ratio(error: Any, size: Any) -> Any:
    return error / (abs(size) + _TINY)


def shrinkage_of(before: Matrix, after: Matrix, floor: Matrix | float) -> Largest:
    """The most by which a variance is below the one that it was subtracted from."""
    after = maximum(after, 0) + LEAST_SHARE * floor
    return Largest(maximum(ratio(abs(before), after).max(0), 1))


@dataclass(frozen=True)
class RoundingChecked(Filter):
    """A linear filter or smoother, with E as a further part of its state. E is in multiples of eps."""

    inner: KalmanFilter

    def init(self, at: LinearInputs) -> Any:
        return self.inner.init(at), (identity(at.P0.rows, at.P0) * abs(at.P0)).detach()

    def update(self, state: Any, at: LinearInputs) -> tuple[Updated, Matrix]:
        return self.inner.update(state[0], at), state[1]

    def predict(self, updated: tuple[Updated, Matrix], at: LinearInputs) -> Any:
        step, E = updated
        following = predicted_rounding(step, self.inner.propagate(step, at), E, step.prior.P.diagonal())
        return self.inner.predict(step, at), following

    def outputs(self, updated: tuple[Updated, Matrix], at: LinearInputs) -> Outputs:
        step, E = updated
        return self.inner.outputs(step, at) | {"errors": _errors(step, E, at), "sizes": _sizes(step, at)}

    def init_backward(self, state: Any, at: LinearInputs) -> Any:
        return self.inner.init_backward(state[0], at)

    def backward(self, later: Any, updated: tuple[Updated, Matrix], at: LinearInputs) -> tuple[Any, Outputs]:
        return self.inner.backward(later, updated[0], at)

    def maps(self, updated: tuple[Updated, Matrix], later: Any, at: LinearInputs) -> tuple[Any, Any]:
        forward, backward = self.inner.maps(updated[0], later, at)
        return (forward, CovarianceMap(forward[0].F, precision=1e-3)), backward


def predicted_rounding(step: Updated, dynamics: Affine, E: Matrix, rounded: Matrix) -> Matrix:
    """The next step's E, where the update has left the rounding of the variances `rounded`."""
    new = largest_variance(dynamics.jacobian, rounded) + dynamics.cov.diagonal()
    return (sandwich(closed_loop(step, dynamics).L, E) + identity(E.rows, E) * new).detach()


def updated_rounding(step: Updated, E: Matrix) -> tuple[Matrix, Matrix]:
    """The relative error of the innovation's covariance, and the diagonal of (I - U H) E (I - U H)'."""
    _, C, R, _ = step.sensors
    HE = (H := step.W @ C) @ E
    own = step.W.square() @ (largest_variance(C, step.prior.P.diagonal()) + R.diagonal())
    filtered = E.diagonal() - (step.U.T * (2 * HE - (H @ HE.T) @ step.U.T)).sum(0).T
    return (abs((HE * H).sum(1)) + own).sum(0), abs(filtered)


def _errors(step: Updated, E: Matrix, at: LinearInputs) -> Largest:
    """The relative error that later results magnify, and that of the filtered variances themselves.

    A third entry is 1 if a noise-free sensor was skipped. Only twice the digits can show that it said nothing
    new.
    """
    predicted, variance, floor = abs(step.prior.P.diagonal()), step.P.diagonal(), at.floor
    of_innovation, filtered = updated_rounding(step, E)
    filtered = filtered + predicted
    relative = maximum(ratio(abs(E.diagonal()), predicted + floor), ratio(filtered, variance + floor)).max(0)
    skipped = step.W.diagonal().equals(0) if at.noise_free else E.like(0)
    skipped = skipped if at.observed is None else skipped & at.observed
    of_variances = ratio(filtered, variance + LEAST_SHARE * floor).max(0)
    return Largest(vstack(maximum(of_innovation, relative), of_variances, skipped.max(0)).detach())


def _sizes(step: Updated, at: LinearInputs) -> Largest:
    """The squares of how many deviations from zero the means are, and the measurements.

    Rounding is relative to them.
    """
    x, y = abs(step.x), abs(at.signal[: at.C.rows])
    variance = maximum(step.P.diagonal(), at.resolution + LEAST_SHARE * at.floor)
    weights = where(variance > 0, variance.apply("rsqrt"), 0)
    offset = maximum((x * weights).max(0), (abs(step.W) @ (y + abs(at.C) @ x)).max(0))
    return Largest(vstack(offset, (y * step.W.diagonal()).max(0)).square())


@torch.no_grad()
def is_ill_conditioned(result: "FilterPass", shrinkage: Tensor | float, running: bool) -> Tensor:
    """For each series, as `FilterPass.solution` describes it."""
    problem, final = result.problem, result.posterior
    magnified, of_variances, skipped = result.found["errors"].split(1)
    unit, offset = result.found[SCAN_ERROR] + EPS, result.found["sizes"][:1]
    # An error in a gain counts as much as the innovations are large.
    nis = (result.squared_innovations / (problem.steps * len(problem.system.C))).clamp_(min=1).sqrt_()
    posterior = result.running_posterior if running and final is not None else final
    condition = EPS if posterior is None else EPS * largest(posterior.condition())
    offset = offset if posterior is None else offset + largest((posterior.mean / posterior.unit).square())
    error = unit * magnified * shrinkage
    of_means = (condition * error * (1 + offset)).sqrt_()
    marks = ~((error + condition) * nis + unit * of_variances + of_means + skipped < ALLOWED)
    if posterior is None or final is None:
        return marks
    marks = (
        marks
        | _rank_is_unclear(result, final)
        | ~(start_error(problem.prior.cov, problem.scale) * nis < ALLOWED)
    )
    return marks if posterior is final else marks | _rank_is_unclear(result, posterior)


@torch.no_grad()
def readout_floor(problem: LinearProblem, readout: Tensor) -> Tensor | float:
    """As `LinearSystem.variance_floor`, for a combination of the state and the step's noise."""
    if isinstance(of_state := problem.system.variance_floor(), float):
        return 0.0
    variances = of_state, diagonal(problem.loading.cov).amax(TIME, keepdim=True)
    deviations = torch.cat([part.expand(-1, -1, -1, problem.groups) for part in variances]).abs().sqrt()
    return product(readout.abs().amax(TIME, keepdim=True), deviations).square()


def _precision(cov: Tensor) -> Tensor:
    """The diagonal of the inverse, at its largest over the steps. Not finite if there is none."""
    return transpose(small.whitener(cov).square().sum(0, keepdim=True).amax(TIME, keepdim=True))


def start_error(cov: Tensor, scale: Tensor) -> Tensor:
    """A wide start of closely correlated states has its narrow directions in its last digits."""
    variance = diagonal(cov)
    error = EPS * torch.where(scale > 0, variance / scale, 0.0).sum(0, keepdim=True)
    if (error < ALLOWED).all():
        return error
    # What is narrower than a measurement resolves needs no digits, nor does a state that none sees.
    blurred = cov + small.identity(len(cov), cov) * torch.where(scale > 0, scale, variance + (variance == 0))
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


def _rank_is_unclear(forward: "FilterPass", posterior: Posterior) -> Tensor:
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
        size = sensitivity["filtered"].abs()
        vanishing = largest((size > 0) & (size < EPS**8))
        ill_conditioned = ill_conditioned | (transpose(final.unobserved) & (visible | vanishing)).any(
            1, keepdim=True
        )
    if not (partial := posterior.unobservable.any((0, 1, 3)).nonzero()).numel():
        return ill_conditioned
    steps = sensitivity["z"].shape[TIME]
    steps = steps if posterior is final else min(int(partial[-1]) + 1, steps)
    before, after = window(posterior, 0, steps), window(posterior, 1, steps + 1)
    z = window(sensitivity["z"], 0, steps)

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
    for name in {"filtered", "predicted", "innovation"}.intersection(sensitivity):
        rows, known = window(sensitivity[name], 0, steps), after if name == "filtered" else before
        least = 0.0 if name == "innovation" else EPS * problem.scale
        unclear = (known.leak_of(rows) > rounding(known)) & (
            known.leak_of(rows, least) < 1e3 * known.tolerance
        )
        ill_conditioned = ill_conditioned | largest(unclear)
    return ill_conditioned
