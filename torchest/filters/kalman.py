"""The Kalman filter's equations, which every filter in covariance form uses.

They work on the whitened innovation z = W e, whose covariance is the identity. A missing entry is then a zero
row of W, and no R^-1 is needed. The Kalman gain is K = U W, where U = cov(x, z).

Equation numbers are those of Qin and Dai, "The smoothing algorithms of the dynamic noise estimation".
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchest.engine.matrix import Matrix, sandwich, symmetric, where, whitener
from torchest.engine.protocol import CovarianceMap, Filter, MeanMap, Outputs, Sum

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Moments(NamedTuple):
    """The mean and the covariance of the state."""

    x: Any
    P: Any


class Affine(NamedTuple):
    """A function of the state about its estimate: `value + jacobian (the estimate's error) + noise`.

    `cov` is the noise's covariance. `cross` is G S, the covariance of the process noise with the measurement
    noise.
    """

    value: Matrix
    jacobian: Matrix
    cov: Matrix
    cross: Matrix | None = None


class Updated(NamedTuple):
    """All that a measurement update finds. x and P are filtered, and F is the innovation's covariance."""

    x: Matrix
    P: Matrix
    prior: Moments
    sensors: Affine
    innovation: Matrix
    F: Matrix
    W: Matrix
    U: Matrix
    z: Matrix


def rounding_floor(variances: Matrix, dtype: torch.dtype) -> Matrix:
    """What rounding can leave of these variances when all of them should cancel."""
    return abs(variances).detach() * (16 * variances.rows * torch.finfo(dtype).eps)


def measurement_update(
    prior: Moments,
    sensors: Affine,
    innovation: Matrix,
    observed: Matrix | None,
    noise_free: torch.dtype | None,
) -> Updated:
    """Condition on y = C x + v (2.13 to 2.15). The innovation must be finite, also where not `observed`.

    If R may be singular, `noise_free` is the dtype of the work. A measurement that is known already is then
    skipped, and a state that becomes known gets a variance of exactly zero.
    """
    (x, P), (_, C, R, _) = prior, sensors
    CP = C @ P
    F = C @ CP.T + R
    floor = None
    if noise_free:
        floor = rounding_floor(largest_variance(C, P.diagonal()) + R.diagonal(), noise_free)
    W = whitener(F, observed, floor)
    U, z = (W @ CP).T, W @ innovation
    filtered = P - U @ U.T
    # Joseph's form, as a correction that is zero but for the digits which the line above cancelled.
    K = (W.T @ U.T).T
    filtered = symmetric(filtered - K @ (C @ filtered - R @ K.T))
    if noise_free:
        known = filtered.diagonal() <= rounding_floor(P.diagonal(), noise_free)
        filtered = filtered - where(known | known.T, filtered.detach(), 0)
    return Updated(x + U @ z, filtered, prior, sensors, innovation, F, W, U, z)


def time_update(step: Any, dynamics: Affine) -> Moments:
    """The next prediction (2.8 to 2.12). With correlated noise, the innovation also tells of G w."""
    x, A, GQG, GS = dynamics
    P = sandwich(A, step.P) + GQG
    if GS is None:
        return Moments(x, P)
    noise_gain = GS @ step.W.T
    return Moments(x + noise_gain @ step.z, symmetric(P - (noise_gain + 2 * (A @ step.U)) @ noise_gain.T))


class ClosedLoop(NamedTuple):
    """The prediction's error e follows `e[k+1] = L e[k] + noise`, with L = A - K H, and z = H e + noise.

    L is the transpose of the paper's phi (4.4).
    """

    L: Matrix
    K: Matrix
    H: Matrix


def closed_loop(step: Updated, dynamics: Affine) -> ClosedLoop:
    K, H = dynamics.jacobian @ step.U, step.W @ step.sensors.jacobian
    K = K if dynamics.cross is None else K + dynamics.cross @ step.W.T
    return ClosedLoop(dynamics.jacobian - K @ H, K, H)


def log_normaliser(W: Matrix) -> Matrix:
    """Of one step's Gaussian density, over the sensors in use."""
    weights = W.diagonal()
    return where(weights.equals(0), 0, where(weights.equals(0), 1, weights).log() - LOG_ROOT_TWO_PI).sum(0)


def log_density(step: Updated) -> Matrix:
    return log_normaliser(step.W) - step.z.square().sum(0) / 2


def largest_variance(A: Matrix, variances: Matrix) -> Matrix:
    """The largest variance that A x can have, whatever x's correlations."""
    return (abs(A) @ abs(variances).sqrt()).square().detach()


class LinearInputs(NamedTuple):
    """`signal` stacks y - D u and any B u. `reference` is a prior covariance at which the update is regular.

    `floor` and `resolution` are columns of variances for the rounding check. `more` is for a subclass's
    inputs.
    """

    A: Any
    C: Any
    R: Any
    GQG: Any
    GS: Any
    observed: Any
    noise_free: torch.dtype | None
    signal: Any
    x0: Any
    P0: Any
    reference: Any = None
    floor: Any = 0.0
    resolution: Any = None
    more: Any = ()


@dataclass(frozen=True)
class KalmanFilter(Filter):
    """For `LinearInputs`. A nonlinear filter has its own `observe` and `propagate`."""

    def observe(self, prior: Moments, at: Any) -> tuple[Affine, Matrix]:
        """The measurement's function about the prediction, and the innovation."""
        expected = at.C @ prior.x
        return Affine(expected, at.C, at.R), at.signal[: at.C.rows] - expected

    def propagate(self, step: Updated, at: Any) -> Affine:
        """The next state's function about the filtered estimate."""
        x = at.A @ step.x
        return Affine(x + at.signal[at.C.rows :] if at.signal.rows > at.C.rows else x, at.A, at.GQG, at.GS)

    def init(self, at: Any) -> Moments:
        return Moments(at.x0, at.P0)

    def update(self, state: Moments, at: Any) -> Updated:
        return measurement_update(state, *self.observe(state, at), at.observed, at.noise_free)

    def predict(self, updated: Updated, at: Any) -> Moments:
        return time_update(updated, self.propagate(updated, at))

    def outputs(self, updated: Updated, at: Any) -> Outputs:
        step, loop = updated, closed_loop(updated, self.propagate(updated, at))
        return {
            "predicted": step.prior.x,
            "predicted_cov": step.prior.P,
            "filtered": step.x,
            "filtered_cov": step.P,
            "innovation": step.innovation,
            "innovation_cov": step.F,
            "z": step.z,
            "W": step.W,
            "gain": step.U @ step.W,
            "L": loop.L,
            "H": loop.H,
            "predictor_gain": loop.K @ step.W,
            "log_normaliser": Sum(log_normaliser(step.W)),
            "squared_innovations": Sum(step.z.square().sum(0)),
            **{
                f"{name}_variance": P.diagonal()
                for name, P in (("predicted", step.prior.P), ("filtered", step.P), ("innovation", step.F))
            },
        }

    def maps(self, updated: Updated, later: Any, at: Any) -> tuple[Any, Any]:
        L, _, H = closed_loop(updated, self.propagate(updated, at))
        return (MeanMap(L), CovarianceMap(L, H.T @ H, at.reference, at.GQG.diagonal())), ()
