"""The textbook filter and smoother in arithmetic of a hundred digits or more. Shares no code with torchest.

An unknown start is a finite variance so large that its limit is reached to every float64 digit.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from flint import arb, arb_mat, ctx

# No model here has a variance above this, unless it comes from the unknown start.
HUGE = 1e60


@dataclass
class FieldCase:
    """One series. A matrix with three axes changes with time. P0 is None for the default start."""

    matrices: dict
    y: np.ndarray
    u: np.ndarray | None = None
    x0: np.ndarray | None = None
    P0: np.ndarray | None = None
    stationary: bool = False
    notes: dict = field(default_factory=dict)

    def at(self, name, k):
        matrix = self.matrices[name]
        return matrix if matrix.ndim == 2 else matrix[k]


def exact(values):
    values = np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    return arb_mat(*values.shape, values.ravel().tolist())


def column(matrix):
    return [float(entry) for entry in matrix.entries()]


def variances(matrix):
    return [float(matrix[i, i]) for i in range(matrix.nrows())]


def stationary_covariance(A, noise):
    """By doubling, until the power of A is gone."""
    while max(abs(entry) for entry in A.entries()) > 1e-80:
        noise, A = (noise + A * noise * A.transpose()).mid(), (A * A).mid()
    return noise


def _digits_of_decay(case):
    """How far the dynamics can shrink or stretch a variance over the record."""
    A = case.matrices["A"]
    sizes = np.abs(np.linalg.eigvals(A))
    per_step = np.abs(np.log10(np.where(sizes > 1e-4, sizes, 1))).max(-1)
    return math.ceil(2 * np.broadcast_to(per_step, len(case.y)).sum())


def _start(case, width):
    states = case.at("A", 0).shape[0]
    if case.stationary:
        G = exact(case.at("G", 0))
        return stationary_covariance(exact(case.at("A", 0)), G * exact(case.at("Q", 0)) * G.transpose())
    given = np.diag(np.full(states, np.inf)) if case.P0 is None else case.P0
    P = exact(np.where(np.isinf(given), 0, given))
    for i in np.flatnonzero(np.isinf(given.diagonal())).tolist():
        P[i, i] = width
    return P


def _independent(F, seen, zero):
    """The sensors that tell something new, one after the other, and their variances given those before."""
    F, used, pivots = F.tolist(), [], []
    for j in seen:
        if F[j][j] > zero:
            used.append(j)
            pivots.append(F[j][j])
            F = [[(a - row[j] * b / F[j][j]).mid() for a, b in zip(row, F[j], strict=True)] for row in F]
    return used, pivots


def solve(case):
    """Each estimate as (means, variances), by name, and the log-likelihood."""
    unknown = not case.stationary and (case.P0 is None or np.isinf(case.P0).any())
    decay = (
        _digits_of_decay(case) if unknown or np.abs(np.linalg.eigvals(case.at("A", 0))).max() > 1.001 else 0
    )
    exponent = 130 + decay if unknown else decay
    ctx.dps = 3 * exponent + 200
    width, zero = arb(10) ** exponent, arb(10) ** -(exponent + 130)
    constant = {name: exact(matrix) for name, matrix in case.matrices.items() if matrix.ndim == 2}
    sensors, states = case.at("C", 0).shape
    x, P = exact(np.zeros(states) if case.x0 is None else case.x0), _start(case, width)
    found = {name: [] for name in ("predicted", "filtered", "innovation", "state", "process", "measurement")}
    steps, log_likelihood = [], arb(0)

    for k, y in enumerate(case.y):
        at = {name: constant[name] if name in constant else exact(M[k]) for name, M in case.matrices.items()}
        A, C, G, Q, R = (at[name] for name in "ACGQR")
        S = at.get("S", arb_mat(Q.nrows(), sensors))
        e, F = exact(np.nan_to_num(y)) - C * x, (C * P * C.transpose() + R).mid()
        used, pivots = _independent(F, np.flatnonzero(~np.isnan(y)).tolist(), zero)
        weight = arb_mat(sensors, sensors)
        if used:
            pick = exact(np.eye(sensors)[used])
            weight = (
                pick.transpose() * (pick * F * pick.transpose()).mid().solve(pick, algorithm="approx")
            ).mid()
        log_likelihood -= (e.transpose() * weight * e)[0, 0] / 2
        for pivot in pivots:
            log_likelihood -= (
                2 * arb.pi() * (pivot / width if unknown and pivot > HUGE else pivot)
            ).log() / 2
        gain = P * C.transpose() * weight
        K = (A * gain + G * S * weight).mid()
        found["predicted"].append((column(x), variances(P)))
        found["innovation"].append((np.where(np.isnan(y), np.nan, column(e)), variances(F)))
        found["filtered"].append((column(x + gain * e), variances(P - gain * C * P)))
        steps.append((x, P, e, weight, K, (A - K * C).mid(), C, G, Q, R, S))
        x = (A * x + K * e + (at["B"] * exact(case.u[k]) if "B" in at else arb_mat(states, 1))).mid()
        P = A * P * A.transpose() + G * Q * G.transpose() - K * F * K.transpose()
        P = ((P + P.transpose()) / 2).mid()

    r, N = arb_mat(states, 1), arb_mat(states, states)
    for x, P, e, weight, K, L, C, G, Q, R, S in reversed(steps):
        for name, cov, with_w, with_v in (("process", Q, Q, S), ("measurement", R, S.transpose(), R)):
            D = with_w * G.transpose() - with_v * K.transpose()
            left = cov - with_v * weight * with_v.transpose() - D * N * D.transpose()
            found[name].append((column(with_v * weight * e + D * r), variances(left)))
        r = (C.transpose() * weight * e + L.transpose() * r).mid()
        N = (C.transpose() * weight * C + L.transpose() * N * L).mid()
        found["state"].append((column(x + P * r), variances(P - P * N * P)))
    for name in ("state", "process", "measurement"):
        found[name].reverse()
    estimates = {
        name: tuple(np.array(part) for part in zip(*pairs, strict=True)) for name, pairs in found.items()
    }
    return estimates, float(log_likelihood)
