"""Dense Gaussian conditioning in NumPy: the referee, which shares no code with the linear estimators."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from hypothesis import strategies as st

import torchest as te


@dataclass
class Case:
    """One series. Matrices are (T, rows, cols); those not in `varying` are the same at every step."""

    matrices: dict
    varying: tuple
    x0: np.ndarray
    P0: np.ndarray
    y: np.ndarray
    u: np.ndarray

    @property
    def model(self):
        given = {name: te.PerStep(M) if name in self.varying else M[0] for name, M in self.matrices.items()}
        return te.LinearModel(**given, x0=self.x0, P0=self.P0)

    @property
    def arguments(self):
        return self.model, self.y, self.u


def stacked(cases):
    """The arguments for a batch in which each series has its own model."""
    given = {name: np.stack([case.matrices[name] for case in cases]) for name in cases[0].matrices}
    given = {name: te.PerStep(M) if name in cases[0].varying else M[:, 0] for name, M in given.items()}
    x0, P0, y, u = (np.stack([getattr(case, name) for case in cases]) for name in ("x0", "P0", "y", "u"))
    return te.LinearModel(**given, x0=x0, P0=P0), y, u


def random_covariance(rng, *shape):
    factor = rng.normal(size=(*shape, shape[-1] + 2))
    return factor @ factor.swapaxes(-1, -2) / factor.shape[-1]


def random_case(seed, *, n=3, m=2, p=2, steps=12, varying=(), gaps=0.2, start="known", exact=False):
    """S is not zero, A is singular, and the prior mean is far from zero. `exact` makes R singular."""
    rng = np.random.default_rng(seed)

    def draw(name, *shape):
        return np.broadcast_to(
            rng.normal(size=(steps if name in varying else 1, *shape)), (steps, *shape)
        ).copy()

    A = draw("A", n, n)
    if n > 1:
        A[:, :, 0] = A[:, :, 1]
    A *= 0.95 / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    factor = draw("Q", p + m, p + m + 2) / 2
    if exact:
        factor[:, -1] = 0
    joint = factor @ factor.swapaxes(1, 2)
    matrices = {"A": A, "Q": joint[:, :p, :p], "R": joint[:, p:, p:], "S": joint[:, :p, p:]}
    matrices |= {"C": draw("C", m, n), "G": draw("G", n, p), "B": draw("B", n, 2), "D": draw("D", m, 2)}
    P0 = random_covariance(rng, n) * (1e5 if start == "wide" else 1)
    for state in {"unknown": range(n), "partly": range(1)}.get(start, ()):
        P0[state], P0[:, state], P0[state, state] = 0, 0, np.inf
    y = 3 * rng.normal(size=(steps, m))
    y[rng.random(y.shape) < gaps] = np.nan
    varying = (*varying, "R", "S") if "Q" in varying else varying
    return Case(matrices, varying, 50 + rng.normal(size=n), P0, y, rng.normal(size=(steps, 2)))


def cases(**fixed):
    options = {
        "n": st.integers(1, 4),
        "m": st.integers(1, 3),
        "p": st.integers(1, 3),
        "steps": st.sampled_from([1, 2, 3, 9, 20]),
        "varying": st.sets(st.sampled_from("ABCDGQ")).map(sorted).map(tuple),
        "gaps": st.sampled_from([0, 0.3]),
    }
    options |= {name: st.just(value) for name, value in fixed.items()}
    return st.builds(random_case, st.integers(0, 10**6), **options)


class Dense:
    """Writes x, w, v and y as linear in [1, start error, w0, v0, w1, v1, ...], and conditions on y."""

    def __init__(self, case):
        at, (steps, m), n = case.matrices, case.y.shape, len(case.x0)
        p = at["Q"].shape[-1]
        joint = [np.block([[Q, S], [S.T, R]]) for Q, R, S in zip(at["Q"], at["R"], at["S"], strict=True)]
        self.cov = scipy.linalg.block_diag(0, np.where(np.isinf(case.P0), 0, case.P0), *joint)
        self.unknown = 1 + np.flatnonzero(np.isinf(case.P0.diagonal()))
        self.data = case.y
        unit = np.eye(len(self.cov))
        noise = unit[1 + n :].reshape(steps, p + m, -1)
        self.w, self.v, self.x, self.y = noise[:, :p], noise[:, p:], [], []
        x = np.outer(case.x0, unit[0]) + unit[1 : 1 + n]
        for k in range(steps):
            self.x.append(x)
            self.y.append(at["C"][k] @ x + np.outer(at["D"][k] @ case.u[k], unit[0]) + self.v[k])
            x = at["A"][k] @ x + np.outer(at["B"][k] @ case.u[k], unit[0]) + at["G"][k] @ self.w[k]

    def _measured(self, first, last):
        seen = ~np.isnan(self.data)
        seen[:first], seen[last + 1 :] = False, False
        Y = np.array(self.y)[seen]
        return Y, self.data[seen] - Y[:, 0], Y @ self.cov @ Y.T, Y[:, self.unknown]

    def given(self, target, last, first=0):
        """Mean and covariance given y[first..last]; unknown start states by generalised least squares."""
        Y, residual, V, X = self._measured(first, last)
        cross = target @ self.cov @ Y.T
        system = np.block([[V, X], [X.T, np.zeros((X.shape[1],) * 2)]])
        right = np.hstack([cross, target[:, self.unknown]])
        weights = np.linalg.solve(system, right.T).T
        # One refinement, since a wide start beside a noise-free sensor makes the system ill-conditioned.
        error = target - weights[:, : len(Y)] @ Y
        shortfall = np.hstack([error @ self.cov @ Y.T - weights[:, len(Y) :] @ X.T, error[:, self.unknown]])
        weights = weights + np.linalg.solve(system, shortfall.T).T
        error = target - weights[:, : len(Y)] @ Y
        return target[:, 0] + weights[:, : len(Y)] @ residual, error @ self.cov @ error.T

    def path(self, targets, lag=None, steps=slice(None)):
        """Each step's target given y up to `lag` steps later, or given all of y."""
        lag = len(self.data) if lag is None else lag
        pairs = [self.given(targets[k], k + lag) for k in range(len(self.data))[steps]]
        return [np.array(part) for part in zip(*pairs, strict=True)]

    def log_likelihood(self):
        _, residual, V, X = self._measured(0, len(self.data))
        system = np.block([[V, X], [X.T, np.zeros((X.shape[1],) * 2)]])
        padded = np.concatenate([residual, np.zeros(X.shape[1])])
        squared_innovations = padded @ np.linalg.solve(system, padded)
        return -(len(V) * np.log(2 * np.pi) + np.linalg.slogdet(system)[1] + squared_innovations) / 2


def assert_close(actual, expected, tolerance=1e-9, *, scale=0.0, gaps=False):
    """Relative to the largest finite expected entry. Infinities must match.

    Where the true values are zero, give the `scale` of the terms that cancel. NaN is an error unless the test
    expects `gaps`, and then it must be in the same places.
    """
    actual, expected = (
        np.asarray(x.detach() if isinstance(x, torch.Tensor) else x) for x in (actual, expected)
    )
    size = np.abs(expected[np.isfinite(expected)]).max(initial=scale)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=gaps)


def assert_gaussian(actual, expected, tolerance=1e-9, at=slice(None), *, scale=0.0, gaps=False):
    """`scale` is in the units of the mean. Only the mean may have `gaps`."""
    mean, cov = (expected.mean, expected.cov) if isinstance(expected, te.Gaussian) else expected
    assert_close(actual.mean[at], mean, tolerance, scale=scale, gaps=gaps)
    assert_close(actual.cov[at], cov, tolerance, scale=scale**2)


def plain_smoother(case):
    """The textbook recursions, for records too long for dense conditioning. The start must be known."""
    at, x, P, log_likelihood = case.matrices, case.x0, case.P0, 0.0
    steps = []
    for k, y in enumerate(case.y):
        seen = ~np.isnan(y)
        A, G, C, R = at["A"][k], at["G"][k], at["C"][k][seen], at["R"][k][np.ix_(seen, seen)]
        e = (y - at["D"][k] @ case.u[k])[seen] - C @ x
        weight = np.linalg.inv(C @ P @ C.T + R)
        log_likelihood -= (seen.sum() * np.log(2 * np.pi) - np.linalg.slogdet(weight)[1] + e @ weight @ e) / 2
        cross = A @ P @ C.T + G @ at["S"][k][:, seen]
        steps.append((x, P, A - cross @ weight @ C, C.T @ weight @ e, C.T @ weight @ C))
        x = A @ x + at["B"][k] @ case.u[k] + cross @ weight @ e
        P = A @ P @ A.T + G @ at["Q"][k] @ G.T - cross @ weight @ cross.T
        P = (P + P.T) / 2
    filtered = [(x + P @ score, P - P @ information @ P) for x, P, _, score, information in steps]
    r, N, smoothed = np.zeros_like(x), np.zeros_like(P), []
    for x, P, L, score, information in reversed(steps):
        r, N = score + L.T @ r, information + L.T @ N @ L
        smoothed.append((x + P @ r, P - P @ N @ P))
    filtered, smoothed = (
        [np.array(part) for part in zip(*pairs, strict=True)] for pairs in (filtered, smoothed[::-1])
    )
    return filtered, smoothed, log_likelihood


def constant_velocity(dt=0.1, **changes):
    """Planar, with white acceleration of intensity 1."""
    A, Q = np.array([[1, dt], [0, 1]]), np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    given = {"A": np.kron(A, np.eye(2)), "Q": np.kron(Q, np.eye(2)), "C": np.eye(2, 4), "R": 0.5, "P0": 1.0}
    return te.LinearModel(**given | changes)
