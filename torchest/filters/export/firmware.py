"""Any filter as firmware runs it: from raw readings, and with a status in place of warnings."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchest.engine.matrix import (
    Matrix,
    hstack,
    identity,
    sandwich,
    symmetric,
    vstack,
    where,
    zeros,
    zeros_like,
)
from torchest.engine.program import leaves
from torchest.engine.protocol import Filter, Outputs
from torchest.filters.adaptive import step as adaptive
from torchest.filters.gate import GATE, GateStep
from torchest.filters.kalman import KalmanFilter, LinearInputs, Moments, Updated
from torchest.filters.linear.rounding import predicted_rounding, updated_rounding
from torchest.filters.nonlinear.inputs import Noise, NonlinearInputs
from torchest.models.discretize import Rates, exponential

# What counts as right: the error of a mean in standard deviations, and the relative error of a variance.
ALLOWED = {torch.float64: (0.01, 0.02), torch.float32: (0.5, 0.1)}
# The bits of the status, from the lowest.
FAULTS = {
    "NOT_FINITE": "The estimate is no longer finite.",
    "PRECISION_LOST": "Rounding has spoilt the estimate. Use double, a smaller P0, or a nearer origin.",
    "START_TOO_FAR": "The first readings were so far from x0 that the stand-in for P0 biased the estimate.",
    "BAD_INTERVAL": "dt was negative, or too long for one step.",
    "OUT_OF_ORDER": "A second update in one step was ignored.",
}


class Given(NamedTuple):
    """One step's arguments, and the model's constants. `off` marks the sensors that R switches off.

    With `dt`, the matrices are in continuous time, and `rate` is as in `Rates`. Variances below `floor` need
    no digits. `stand_in` has the variances of the states that start unknown, and is infinite for the others.
    """

    y: Any
    u: Any = None
    k: Any = None
    dt: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    G: Any = None
    Q: Any = None
    R: Any = None
    S: Any = None
    w_mean: Any = None
    v_mean: Any = None
    off: Any = None
    rate: Any = None
    floor: Any = 0.0
    stand_in: Any = None


class Inputs(NamedTuple):
    """`own` are the inner filter's inputs, of which each step fills in those that follow from `given`."""

    given: Given
    own: Any


@dataclass(frozen=True)
class Firmware(Filter):
    """The `inner` filter must meet the conditions of `Gated`.

    The further part of the state is the covariance E of the rounding errors, as in `RoundingChecked`.
    """

    inner: Filter
    dtype: torch.dtype
    doublings: int = 0

    def inputs(self, at: Inputs) -> Any:
        given, own = at
        R, observed = given.R, (abs(given.y) < math.inf) & (given.R.diagonal() < math.inf)
        observed = observed if given.off is None else observed & given.off.equals(0)
        y = where(observed, given.y if given.v_mean is None else given.y - given.v_mean, 0)
        # A caller need not give the variance of a reading that is missing.
        own = own._replace(observed=observed, R=where(abs(R) < math.inf, R, identity(R.rows, R)))
        noise = Noise(given.w_mean, given.Q, given.S)
        noise = noise if given.G is None else noise.through(given.G)
        if isinstance(own, NonlinearInputs):
            return own._replace(y=y, u=given.u, k=given.k, noise=noise)
        A, GQG, B = self._sampled(given, noise.cov)
        y = y if given.D is None else y - given.D @ given.u
        own = own._replace(
            A=A, C=given.C, GQG=GQG, GS=noise.cross, signal=y if B is None else vstack(y, B @ given.u)
        )
        return own._replace(more=self._to_adapt(given, own)) if own.more else own

    def _sampled(self, given: Given, GQG: Matrix) -> tuple[Any, ...]:
        """A, G Q G' and B of one step."""
        if given.dt is None:
            return given.A, GQG, given.B
        return exponential(Rates(given.A, GQG, given.B, given.rate), given.dt, self.doublings)

    def _to_adapt(self, given: Given, own: LinearInputs) -> adaptive.Noise:
        G, p = given.G, given.Q.rows
        S = zeros(p, own.R.rows, G) if given.S is None else given.S
        units = (symmetric(G[:, i] @ G[:, j].T) * (1 + (i != j)) for i, j in adaptive.lower_entries(p))
        effects = None if given.dt is None else tuple(self._sampled(given, unit)[1] for unit in units)
        return own.more._replace(G=G, W=vstack(hstack(given.Q, S), hstack(S.T, own.R)), effects=effects)

    def init(self, at: Inputs) -> Any:
        first = self.inner.init(self.inputs(at))
        return first, zeros_like(next(leaves(first, Moments)).P)

    def update(self, state: Any, at: Inputs) -> Any:
        """With E, and the variances whose rounding the update leaves."""
        updated = self.inner.update(state[0], self.inputs(at))
        step, (of_mean, of_variance) = next(leaves(updated, Updated)), ALLOWED[self.dtype]
        eye, deviations = identity(step.x.rows, step.x), abs(step.prior.P.diagonal()).sqrt()
        # Joseph's correction multiplies the error by I - K C.
        left = abs(eye - step.U @ step.W @ step.sensors.jacobian) @ deviations * deviations
        # A mean's rounding goes the same way as a covariance's, and is scaled to the same limit.
        of_x = step.x.square() * (torch.finfo(self.dtype).eps * of_variance / of_mean**2)
        of_x = where(deviations > 0, of_x, 0)  # The update leaves a state that is known exactly as it is.
        E = where(eye.like(np.tri(eye.rows)), state[1], state[1].T)
        return updated, E + eye * step.prior.P, left + of_x

    def predict(self, updated: Any, at: Inputs) -> Any:
        (inner, E, rounded), own, base = updated, self.inputs(at), self.inner
        while hasattr(base, "inner"):
            base = base.inner
        step = next(leaves(inner, Updated))
        dynamics = getattr(base, "propagate", KalmanFilter().propagate)(step, own)._replace(cov=zeros_like(E))
        return self.inner.predict(inner, own), predicted_rounding(step, dynamics, E, rounded)

    def outputs(self, updated: Any, at: Inputs) -> Outputs:
        """Besides the inner filter's: the `FAULTS` of the update, and those of the time update."""
        own, step = self.inputs(at), next(leaves(updated, Updated))
        found: Any = self.inner.outputs(updated[0], own)
        faults = [
            _is_not_finite(step),
            self._is_rounded(step, updated[1], updated[2], at),
            self._is_biased(step, at.given),
        ]
        if "faults" in found:
            not_finite, rounded, close, inconsistent = (found["faults"].term[i] for i in range(4))
            faults[:2] = faults[0] | not_finite, faults[1] | rounded | close
            found["inconsistent"] = inconsistent
        if "at_limit" in found:
            found["at_limit"] = found["at_limit"].term
        # The gate judges a reading before any restart, and keeps the innovation of one that it leaves out.
        judged = next(leaves(updated, (GateStep, Updated)))
        return found | {
            "x": step.x,
            "P": step.P,
            "innovation": where(own.observed, judged.innovation, math.nan),
            "innovation_variance": judged.F.diagonal(),
            "status": faults[0] + 2 * faults[1] + 4 * faults[2],
            "later_status": self.later_status(self.predict(updated, at), at),
        }

    def later_status(self, following: Any, at: Inputs) -> Matrix:
        status, dt = 1 * _is_not_finite(next(leaves(following, Moments))), at.given.dt
        return (
            status
            if dt is None
            else status + 8 * ~((dt >= 0) & (2 * at.given.rate * dt <= 2**self.doublings))
        )

    def _is_rounded(self, step: Updated, E: Matrix, rounded: Matrix, at: Inputs) -> Matrix:
        (of_mean, of_variance), eps = ALLOWED[self.dtype], torch.finfo(self.dtype).eps
        of_gain, filtered = updated_rounding(step, E)
        variances = step.P.diagonal() + floor_of(at.given, self.dtype)
        spoilt = (filtered + rounded) * (eps / of_variance) > variances
        spoilt = spoilt | (((step.x - step.prior.x) * (of_gain * (eps / of_mean))).square() > variances)
        if at.own.noise_free:
            # The update may have taken a small variance for zero, but none is below that of K v.
            spoilt = spoilt | (sandwich(step.U @ step.W, step.sensors.cov).diagonal() > 2 * variances)
        of_readings = (abs(step.W) @ abs(step.sensors.value)).sum(0)
        return spoilt.any() | (of_gain > of_variance / eps) | (of_readings > of_mean / eps)

    def _is_biased(self, step: Updated, given: Given) -> Matrix:
        """A prior keeps the share P+ / P- of its error, which is none for a start that is truly unknown."""
        if given.stand_in is None:
            return step.x.like(0) > 0
        before, after, change = step.prior.P.diagonal(), step.P.diagonal(), step.x - step.prior.x
        moved = change.square() / before
        biased = (moved > GATE**2) & (moved * after > ALLOWED[self.dtype][0] ** 2 * before)
        return (biased & (2 * before > given.stand_in)).any()


def floor_of(given: Given, dtype: torch.dtype) -> Any:
    return given.floor * math.sqrt(torch.finfo(dtype).eps)


def _is_not_finite(estimate: Any) -> Matrix:
    return ~(abs(estimate.x + estimate.P.diagonal()).sum(0) < math.inf)
