"""The extended and the unscented filter, on the state with any bias appended.

They are the Kalman filter, and differ only in how they make f and h affine about the estimate.
"""

from dataclasses import dataclass
from typing import Any

from torchest.engine.matrix import Matrix, identity, placed, vstack
from torchest.engine.protocol import Outputs, Sum
from torchest.filters.kalman import Affine, KalmanFilter, Moments, Updated, closed_loop, log_density
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.filters.nonlinear.sigma_points import SigmaPoints


@dataclass(frozen=True)
class GaussianFilter(KalmanFilter):
    """Without sigma `points`, by Jacobians."""

    points: SigmaPoints | None = None

    def observe(self, prior: Moments, at: NonlinearInputs) -> tuple[Affine, Matrix]:
        sensors = (
            Affine(*at.linearized(at.h, prior.x), at.R)
            if self.points is None
            else self.points.observe(*prior, at)
        )
        return sensors, at.innovation(sensors.value)

    def propagate(self, step: Updated, at: NonlinearInputs) -> Affine:
        dynamics = (
            tangent_of_f(step.x, step.P, at)
            if self.points is None
            else self.points.propagate(step.x, step.P, at)
        )
        if not at.biases:
            return dynamics
        # The bias keeps its value, but for its random walk.
        (value, A, GQG, GS), size = dynamics, step.x.rows
        return Affine(
            vstack(value, step.x[value.rows :]),
            vstack(A, identity(size, A)[value.rows :]),
            placed(GQG, 0, 0, (size, size)) + placed(at.walk, value.rows, value.rows, (size, size)),
            None if GS is None else placed(GS, 0, 0, (size, at.y.rows)),
        )

    def outputs(self, updated: Updated, at: NonlinearInputs) -> Outputs:
        """Besides the estimates: the linear, time-varying model that the errors of the predictions obey."""
        step, dynamics, states = updated, self.propagate(updated, at), updated.x.rows - at.biases
        found = estimates(step, step.x[:states], step.P[:states, :states], log_density(step))
        if at.biases:
            found |= {"bias": step.x[states:], "bias_cov": step.P[states:, states:]}
        found |= {
            "A": dynamics.jacobian,
            "C": step.sensors.jacobian,
            "R": step.sensors.cov,
            "GQG": dynamics.cov,
        }
        found |= {} if dynamics.cross is None else {"GS": dynamics.cross}
        signal = vstack(step.innovation, -(closed_loop(step, dynamics).K @ step.z))
        return found | {
            "signal": signal,
            "predicted": step.prior.x,
            "expected": step.sensors.value,
            "next": dynamics.value,
        }

    def maps(self, updated: Updated, later: Any, at: NonlinearInputs) -> tuple[Any, Any]:
        return None, None


def tangent_of_f(point: Matrix, P: Matrix, at: NonlinearInputs) -> Affine:
    if at.interval is not None:
        return Affine(*at.integrated(point, P))
    (value, jacobian), noise = at.linearized(at.f, point), at.noise_at(point)
    return Affine(value if noise.mean is None else value + noise.mean, jacobian, noise.cov, noise.cross)


def estimates(step: Updated, x: Matrix, P: Matrix, density: Matrix) -> Outputs:
    """The outputs that every nonlinear filter has. One with a bias also has "bias" and "bias_cov"."""
    return {
        "state": x,
        "state_cov": P,
        "innovation": step.innovation,
        "innovation_cov": step.F,
        "log_likelihood": Sum(density),
        "squares": step.z.square(),
        "used": ~step.W.diagonal().equals(0),
    }
