"""The adaptive filter's step: a Kalman filter, and a recursive prediction-error method for its noise.

The joint noise covariance is W = M W0 M', where W0 is the model's own. So it is valid whatever the unknowns
theta in M are, and they have no units. Each step moves theta by a Gauss-Newton step on the log-likelihood,
in which the past has geometrically falling weights (Ljung and Söderström, 1983).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchest.engine.matrix import (
    Matrix,
    hstack,
    identity,
    maximum,
    minimum,
    sandwich,
    symmetric,
    vstack,
    where,
    whitener,
    zeros,
)
from torchest.engine.protocol import Filter, Largest, Outputs, Sum
from torchest.filters.adaptive.diffuse import Diffuse, diffuse_update
from torchest.filters.kalman import (
    KalmanFilter,
    LinearInputs,
    Moments,
    Updated,
    log_density,
    log_normaliser,
    measurement_update,
    time_update,
)

ESTIMATES = "predicted", "filtered", "innovation"
# In logarithms of a variance: the longest step, and the furthest that one moves from the model's.
_LONGEST_STEP, _FURTHEST = 0.5, math.log(1e12)
# With less information on its logarithm, a variance cannot be told from zero. One reading adds at most this.
_LITTLE_INFORMATION = 0.5
# With less, an unknown has a share of about 1e-12 in the innovations, which may be rounding. It stays still.
_ROUNDING_INFORMATION = 1e-24
# While a sensor's mean NIS over the recent steps is off by more than this factor, the past is soon forgotten.
_MISTUNED, _RECENT, _QUICK_FORGETTING = 3.0, 20, 0.8
# A step whose NIS is larger than this for each sensor has its weight lowered in proportion.
_LARGEST_NIS = 16.0
# The factor on the rounding of P at which an innovation's variance may be wrong by a few parts in 1000.
_ILL_CONDITIONED = 1e13


class Noise(NamedTuple):
    """The `more` of the filter's `LinearInputs`. W is the model's joint covariance of w and v.

    A continuous model's Q is an intensity, and `effects` has the G Q G' of a step for each entry of its lower
    triangle. X has the start's unknown directions, or is None.
    """

    G: Any
    W: Any
    effects: Any
    X: Any
    forgetting: Any


class State(NamedTuple):
    """dx and dP are the derivatives of the prediction by theta: a column, and a matrix, for each unknown.

    `rounding` is the error that earlier steps have left in P, in multiples of the machine epsilon.
    """

    prediction: Moments
    X: Any
    theta: Any
    information: Any
    nis: Any
    rounding: Any
    dx: Any
    dP: tuple


class Step(NamedTuple):
    """`judged` is the update as a gate should see it, in which a sensor without a prediction agrees."""

    judged: Updated
    update: Updated
    diffuse: Diffuse | None
    before: State


@dataclass(frozen=True)
class AdaptiveFilter(Filter):
    """Each of the `factors` lists the rows of W whose variances share an unknown logarithm.

    Each of the `couplings` (i, j) is an unknown share of noise j in noise i.
    """

    factors: tuple[tuple[int, ...], ...]
    couplings: tuple[tuple[int, int], ...]
    correlated: bool

    def noise(self, theta: Matrix, at: LinearInputs) -> tuple[Matrix, list[Matrix]]:
        """W, and its derivative by each unknown."""
        W0, size = at.more.W, at.more.W.rows
        members = np.array([[i in rows for rows in self.factors] for i in range(size)])
        D = (theta.like(members) @ theta[: len(self.factors)] / 2).apply("exp")
        deviations = W0.diagonal().detach().sqrt()
        units = deviations / where(deviations > 0, deviations, math.inf).T
        places = [units * theta.like(np.outer(*np.eye(size)[[i, j]])) for i, j in self.couplings]
        M = identity(size, theta)
        for k, place in enumerate(places, len(self.factors)):
            M = M + theta[k] * place
        W = (sandwich(M, W0) if places else W0) * (D * D.T)
        dW = [W * theta.like(own[:, None] / 2 + own / 2) for own in members.T]
        return W, dW + [2 * symmetric(place @ W0 @ M.T) * (D * D.T) for place in places]

    def with_noise(self, W: Matrix, at: LinearInputs) -> LinearInputs:
        G, p = at.more.G, W.rows - at.C.rows
        if at.more.effects is None:
            GQG = sandwich(G, W[:p, :p])
        else:
            terms = [
                W[i, j] * effect for (i, j), effect in zip(lower_entries(p), at.more.effects, strict=True)
            ]
            GQG = sum(terms[1:], terms[0])
        return at._replace(GQG=GQG, R=W[p:, p:], GS=G @ W[:p, p:] if self.correlated else None)

    def init(self, at: LinearInputs) -> State:
        n, k, like = at.x0.rows, len(self.factors) + len(self.couplings), at.x0
        return State(
            prediction=Moments(at.x0, at.P0),
            X=at.more.X,
            theta=zeros(k, 1, like),
            information=zeros(k, k, like),
            nis=zeros(at.C.rows, 1, like) + 1,
            rounding=zeros(n, n, like),
            dx=zeros(n, k, like),
            dP=(zeros(n, n, like),) * k,
        )

    def update(self, state: State, at: LinearInputs) -> Step:
        at = self.with_noise(self.noise(state.theta, at)[0], at)
        measured = (*KalmanFilter().observe(state.prediction, at), at.observed, at.noise_free)
        if state.X is None:
            step = measurement_update(state.prediction, *measured)
            return Step(step, step, None, state)
        step, diffuse = diffuse_update(state.prediction, state.X, *measured)
        apart = (diffuse.sensors | diffuse.sensors.T) & identity(step.F.rows, step.F).equals(0)
        innovation, F = where(diffuse.sensors, 0, step.innovation), where(apart, 0, step.F)
        return Step(step._replace(innovation=innovation, F=F), step, diffuse, state)

    def adapted(self, updated: Step, at: LinearInputs) -> State:
        """With theta after this reading's Gauss-Newton step."""
        step, state, C = updated.update, updated.before, at.C
        z, used = step.z, ~step.W.diagonal().equals(0)
        # The derivatives of -z and of F, in the units in which F is the identity.
        dz = step.W @ C @ state.dx
        dR = (self.with_noise(dW, at).R for dW in self.noise(state.theta, at)[1])
        pairs = zip(state.dP, dR, strict=True)
        dF = hstack(*(_stacked(sandwich(step.W, sandwich(C, dP) + own)) for dP, own in pairs))
        score = dz.T @ z + dF.T @ _stacked(z @ z.T - identity(z.rows, z)) / 2

        nis = where(used, state.nis + (minimum(z.square(), _LARGEST_NIS) - state.nis) / _RECENT, state.nis)
        mistuned = (used & ((nis > _MISTUNED) | (nis < 1 / _MISTUNED))).any()
        quick = minimum(_MISTUNED / where(used, nis, 1).max(), _QUICK_FORGETTING)
        kept = minimum(at.more.forgetting, where(mistuned, quick, 1))
        weight = 1 / maximum(z.square().sum(0) / (_LARGEST_NIS * z.rows), 1)
        information = where(used.any(), kept, 1) * state.information + weight * (dz.T @ dz + dF.T @ dF / 2)
        move = self._move(information, weight * score)
        theta = minimum(maximum(state.theta + move, -_FURTHEST), _FURTHEST)
        return state._replace(theta=theta, information=information, nis=nis)

    def _move(self, information: Matrix, score: Matrix) -> Matrix:
        own, k = information.diagonal(), score.rows
        felt = own > _ROUNDING_INFORMATION
        # The damping falls as the score does, so a variance that is far too small still grows quickly.
        root = whitener(information + where(felt, own, 1).sqrt() * identity(k, score), felt)
        move = root.T @ (root @ score)
        move = move / (1 + move.square().sum(0) / _LONGEST_STEP**2).sqrt()
        # A variance that sank far below what the data can show would be slow to come back.
        is_logarithm = score.like(np.arange(k)[:, None] < len(self.factors)) > 0
        return where(is_logarithm & (move < 0), move * minimum(own / _LITTLE_INFORMATION, 1), move)

    def predict(self, updated: Step, at: LinearInputs) -> State:
        """With the noise that the update had, so that S fits both Q and R."""
        step, diffuse, state = updated.update, updated.diffuse, updated.before
        W, dW = self.noise(state.theta, at)
        dynamics = KalmanFilter().propagate(step, self.with_noise(W, at))
        (_, A, GQG, GS), C, X = dynamics, at.C, None
        K = (A @ step.U if GS is None else A @ step.U + GS @ step.W.T) @ step.W
        if diffuse is not None:
            K, X = K + A @ diffuse.gain, A @ diffuse.X
            if GS is not None:
                dynamics = dynamics._replace(cov=GQG - 2 * symmetric(A @ diffuse.gain @ GS.T))

        # The predictor gain K is optimal, so its own change does not move P. The derivatives are forgotten
        # too, since they were found at earlier values of theta.
        L, weighted, kept = A - K @ C, step.W.T @ step.z, at.more.forgetting
        dP, moves = [], []
        for earlier, own in zip(state.dP, (self.with_noise(x, at) for x in dW), strict=True):
            following = kept * sandwich(L, earlier) + own.GQG + sandwich(K, own.R)
            move = L @ (earlier @ (C.T @ weighted)) - K @ (own.R @ weighted)
            dP.append(following if GS is None else following - 2 * symmetric(own.GS @ K.T))
            moves.append(move if GS is None else move + own.GS @ weighted)
        return self.adapted(updated, at)._replace(
            prediction=time_update(step, dynamics),
            X=X,
            rounding=sandwich(L, _rounding(state)).detach(),
            dx=kept * (L @ state.dx) + hstack(*moves),
            dP=tuple(dP),
        )

    def outputs(self, updated: Step, at: LinearInputs) -> Outputs:
        step, diffuse, density = updated.update, updated.diffuse, log_density(updated.update)
        covs = [step.prior.P, step.P, step.F]
        if diffuse is not None:
            unknown = updated.before.X.any(1), diffuse.X.any(1), diffuse.sensors
            covs = [_mark_unknown(cov, marks) for cov, marks in zip(covs, unknown, strict=True)]
            density = density + log_normaliser(diffuse.W)
        theta = self.adapted(updated, at).theta
        W, p = self.noise(theta, at)[0], at.more.W.rows - at.C.rows
        condition = sandwich(step.W @ at.C, _rounding(updated.before)).diagonal()
        found: Outputs = {
            "Q": W[:p, :p],
            "R": W[p:, p:],
            "log_likelihood": Sum(density),
            "ill_conditioned": Largest(where((condition > _ILL_CONDITIONED).any(), 1, 0)),
            "at_limit": Largest(where((abs(theta) >= _FURTHEST).any(), 1, 0)),
        }
        for name, mean, cov in zip(ESTIMATES, (step.prior.x, step.x, step.innovation), covs, strict=True):
            found |= {name: mean, f"{name}_cov": cov}
        return found


def lower_entries(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _rounding(state: State) -> Matrix:
    P = state.prediction.P
    return state.rounding + abs(P) * identity(P.rows, P)


def _stacked(matrix: Matrix) -> Matrix:
    return vstack(*(matrix[:, j] for j in range(matrix.shape[1])))


def _mark_unknown(cov: Matrix, unknown: Matrix) -> Matrix:
    return where(unknown | unknown.T, where(identity(cov.rows, cov), math.inf, 0), cov)
