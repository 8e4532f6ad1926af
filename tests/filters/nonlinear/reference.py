"""Test systems, and plain NumPy filters that share no code with the library."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torchest as te
from torchest.models import examples

# For tests of the arithmetic, whose data have jumps that the model is not told of.
MISMATCHED = pytest.mark.filterwarnings("ignore:.*innovations too large:torchest.EstimationWarning")


def vector_f(xp, x, b, u, k):
    return xp.stack(
        [
            0.8 * x[0] + 0.3 * xp.sin(x[1]) + 0.2 * b[0] * u[0],
            0.7 * x[1] - 0.1 * x[0] * xp.tanh(x[2]) + 0.1 * xp.cos(0.3 * k),
            0.5 * x[2] + 0.3 * b[0] - 0.1 * b[1] + u[1],
        ]
    )


def vector_h(xp, x, b, u, k):
    return xp.stack([x[0] + 0.1 * x[1] ** 2 + b[1], x[2] + 0.2 * xp.sin(x[0]) + 0.1 * u[0] + 0.01 * k])


def vector_G(xp, x, k):
    one = 1 + 0 * x[0]
    return xp.stack([xp.stack([one, 0.2 * xp.cos(x[1])]), xp.stack([0.1 * x[0], one]), xp.stack([one, -one])])


VECTOR_FUNCTIONS = {"f": vector_f, "h": vector_h, "G": vector_G}
VECTOR_NUMBERS = {
    "Q": [[0.004, 0.001], [0.001, 0.002]],
    "R": [[0.01, 0.002], [0.002, 0.03]],
    "S": [[0.003, -0.002], [0.001, 0.003]],
    "w_mean": [0.02, -0.01],
    "v_mean": [-0.1, 0.05],
    "x0": [0.3, -0.2, 0.1],
    "P0": [[0.2, 0.05, 0.0], [0.05, 0.1, 0.0], [0.0, 0.0, 0.3]],
    "b0": [0.1, -0.1],
    "Pb0": [[0.05, 0.01], [0.01, 0.02]],
}


def vector_model(**changes):
    """Three states, two sensors and two biases, the first of which enters only the dynamics."""
    functions = {name: partial(function, torch) for name, function in VECTOR_FUNCTIONS.items()}
    return te.NonlinearModel(**functions | VECTOR_NUMBERS | changes)


def vector_data(steps=30, runs=None, seed=0, missing=0.0):
    """y and u from that model, with biases that jump halfway."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(0.5, 1.5, (steps, 2))
    bias = np.where(np.arange(steps)[:, None] < steps // 2, [0.1, -0.1], [1.5, 0.8])
    y = te.simulate(vector_model(), steps, u, runs=runs, seed=seed, bias=bias).y
    return y.masked_fill(torch.from_numpy(rng.random(y.shape) < missing), np.nan), torch.from_numpy(u)


def paper_model(**changes):
    noise = {"G": 0.1, "Q": 5e-4, "R": 1e-3, "S": 3.2e-4, "w_mean": 0.02, "v_mean": -0.06}
    start = {"x0": -0.05, "P0": 1.0, "b0": 0.01, "Pb0": 0.1}
    return te.NonlinearModel(
        **{"f": examples.zhou_wang_f, "h": examples.zhou_wang_h} | noise | start | changes
    )


def jacobian(function, point):
    """By complex steps, which are exact to rounding."""
    return np.stack([function(point + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(point))], 1)


def appended_filter(y, u, *, walk=0.0, weakening=None, forgetting=0.95, Q=None, R=None):
    """The textbook EKF on [x; b] of the vector model. Q and R may hold a matrix for each step.

    With `weakening`, fading widens the part of the joint covariance that the bias's error explains.
    """
    y, u = np.asarray(y), np.asarray(u)
    given = {name: np.array(value) for name, value in VECTOR_NUMBERS.items()}
    Q, R = (np.broadcast_to(given[n] if M is None else M, (len(y), 2, 2)) for n, M in (("Q", Q), ("R", R)))
    mean = np.r_[given["x0"], given["b0"]]
    P = np.block([[given["P0"], np.zeros((3, 2))], [np.zeros((2, 3)), given["Pb0"]]])
    power, rows = np.full(2, np.nan), []
    for k, seen in enumerate(~np.isnan(y)):

        def f(z, k=k):
            return np.r_[vector_f(np, z[:3], z[3:], u[k], k), z[3:]]

        def h(z, k=k):
            return vector_h(np, z[:3], z[3:], u[k], k)

        e, H, factor = y[k] - h(mean) - given["v_mean"], jacobian(h, mean), 1.0
        if weakening is not None:
            smoothed = np.where(np.isnan(power), e**2, (forgetting * power + e**2) / (1 + forgetting))
            power = np.where(seen, smoothed, power)
            Pb = P[3:, 3:]
            regression = np.r_[P[:3, 3:] @ np.linalg.inv(Pb), np.eye(2)]
            effect = np.c_[(H @ regression)[:, 0], H[:, 4]][seen]
            variances = np.diag(R[k])[seen]
            explained = np.sum(np.diag(effect @ Pb @ effect.T) / variances)
            if explained > 0:
                factor = max(1.0, np.sum(power[seen] / variances - weakening) / explained)
            scale = np.where(effect.any(0), np.sqrt(factor), 1.0)
            P = P + regression @ (Pb * np.outer(scale, scale) - Pb) @ regression.T
        cov = H @ P @ H.T + R[k]
        inverse = np.linalg.inv(cov[seen][:, seen])
        K = P @ H[seen].T @ inverse
        mean, P = mean + K @ e[seen], P - K @ H[seen] @ P
        P = (P + P.T) / 2
        rows.append((mean[:3], P[:3, :3], mean[3:], P[3:, 3:], e, cov, factor))

        A, G = jacobian(f, mean), np.r_[vector_G(np, mean[:3], k), np.zeros((2, 2))]
        S = given["S"][:, seen]
        mean = f(mean) + G @ (given["w_mean"] + S @ inverse @ e[seen])
        cross = A @ K @ S.T @ G.T
        P = A @ P @ A.T + G @ (Q[k] - S @ inverse @ S.T) @ G.T - cross - cross.T
        P[3:, 3:] += walk
    return [np.array(column) for column in zip(*rows, strict=True)]


def printed_filter(y, f, H, D, G, Q, R, S, w_mean, v_mean, x, P, b, Pb, weakening, forgetting):
    """The paper's equations (9) to (14) in their own order, for a linear h. Returns x, b and lambda."""
    inv, rows = np.linalg.inv, []
    U, J = np.zeros((len(x), len(b))), G @ S @ inv(R)
    V0 = None
    for measured in y:
        gamma = measured - H @ x - D @ b - v_mean
        square = np.outer(gamma, gamma)
        V0 = square if V0 is None else (forgetting * V0 + square) / (1 + forgetting)
        factor = max(1.0, np.trace(V0 - weakening * R) / np.trace(D @ Pb @ D.T))
        C, inverse = H @ U + D, inv(H @ P @ H.T + R)
        Ko = P @ H.T @ inverse
        P, V = P - Ko @ H @ P, U - Ko @ H @ U - Ko @ D
        Pb = inv(inv(factor * Pb) + C.T @ inverse @ C)
        Kb = Pb @ (H @ V + D).T @ inv(R)
        x, b = x + (Ko + V @ Kb) @ gamma, b + Kb @ gamma
        rows.append((x, b, factor))

        A, B = jacobian(partial(f, b=b), x) - J @ H, jacobian(partial(f, x), b) - J @ D
        x = f(x, b) + G @ w_mean + J @ (measured - H @ x - D @ b - v_mean)
        P, U = A @ P @ A.T + G @ Q @ G.T - J @ R @ J.T, A @ V + B
    return [np.array(column) for column in zip(*rows, strict=True)]


def fields(result):
    """The means and covariances of the state, the bias and the innovation."""
    estimates = [part for part in (result.state, result.bias, result.innovation) if part is not None]
    return [values for part in estimates for values in (part.mean, part.cov)]


def assert_same(actual, expected, tolerance=1e-9):
    """Each array agrees to this share of its largest entry."""
    for got, wanted in zip(actual, expected, strict=True):
        got, wanted = (torch.as_tensor(a, device="cpu").detach().double() for a in (got, wanted))
        scale = wanted.nan_to_num(0, 0, 0).abs().max().item()
        torch.testing.assert_close(got, wanted, rtol=0, atol=tolerance * scale, equal_nan=True)


def textbook(y, u, *, points=None, walk=0.0):
    """The filter and the Rauch-Tung-Striebel smoother of [x; b] of the vector model, as weighted sums.

    `points` is (alpha, beta, kappa), or None for Jacobians. Gives the filtered and the smoothed means and
    covariances, the predicted measurements' too, and the log-likelihood.
    """
    y, u = np.asarray(y), np.asarray(u)
    given = {name: np.array(value) for name, value in VECTOR_NUMBERS.items()}

    def sigma(mean, cov):
        alpha, beta, kappa = points
        size = alpha**2 * (5 + kappa)
        offsets = np.sqrt(size) * np.linalg.cholesky(cov).T
        weights = np.array([1 - 5 / size] + [0.5 / size] * 10)
        of_cov = weights + np.eye(11)[0] * (1 - alpha**2 + beta)
        return np.vstack([mean, mean + offsets, mean - offsets]), weights, of_cov

    def moments(function, mean, cov):
        """Of the function's value, and the covariance of the argument with it."""
        if points is None:
            slope = jacobian(function, mean)
            return function(mean), slope @ cov @ slope.T, cov @ slope.T
        at, weights, of_cov = sigma(mean, cov)
        values = np.array([function(point) for point in at])
        deviations = values - weights @ values
        return weights @ values, deviations.T * of_cov @ deviations, (at - mean).T * of_cov @ deviations

    mean, cov = np.concatenate([given["x0"], given["b0"]]), block_diag(given["P0"], given["Pb0"])
    filtered, predicted, measured, log_likelihood = [], [], [], 0.0
    for k, seen in enumerate(~np.isnan(y)):

        def loading(s, k=k):
            return np.vstack([vector_G(np, s[:3], k), np.zeros((2, 2))])

        def f(s, k=k):
            pushed = loading(s if points else s.real) @ given["w_mean"]
            return np.concatenate([vector_f(np, s[:3], s[3:], u[k], k), s[3:]]) + pushed

        expected, spread, cross = moments(lambda s, k=k: vector_h(np, s[:3], s[3:], u[k], k), mean, cov)
        measured.append((expected + given["v_mean"], spread + given["R"]))
        e, V = (y[k] - measured[-1][0])[seen], measured[-1][1][np.ix_(seen, seen)]
        weight = np.linalg.inv(V)
        log_likelihood -= (np.linalg.slogdet(2 * np.pi * V)[1] + e @ weight @ e) / 2
        gain = cross[:, seen] @ weight
        mean, cov = mean + gain @ e, cov - gain @ V @ gain.T
        filtered.append((mean, cov))

        at, weights = ([mean], [1]) if points is None else sigma(mean, cov)[:2]
        GS = sum(w * loading(s) for s, w in zip(at, weights, strict=True)) @ given["S"][:, seen]
        GQG = sum(w * loading(s) @ given["Q"] @ loading(s).T for s, w in zip(at, weights, strict=True))
        following, spread, cross = moments(f, mean, cov)
        with_noise = -gain @ GS.T
        overlap = np.linalg.solve(cov, cross).T @ with_noise
        cov = spread + GQG - GS @ weight @ GS.T + overlap + overlap.T + np.diag([0, 0, 0, walk, walk])
        mean = following + GS @ weight @ e
        predicted.append((mean, cov, cross + with_noise))

    smoothed = [filtered[-1]]
    for (mean, cov), (ahead, spread, cross) in zip(filtered[-2::-1], predicted[-2::-1], strict=True):
        gain, (later, error) = cross @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (mean + gain @ (later - ahead), cov + gain @ (error - spread) @ gain.T))
    paths = (filtered, smoothed, measured)
    return *([np.array(part) for part in zip(*pairs, strict=True)] for pairs in paths), log_likelihood


def as_nonlinear(case):
    """The linear system of a referee's case, written as functions."""
    at = {name: torch.from_numpy(case.matrices[name][0].copy()) for name in "ABCD"}
    return te.NonlinearModel(
        f=lambda x, b, u, k: at["A"].to(x) @ x + at["B"].to(x) @ u,
        h=lambda x, b, u, k: at["C"].to(x) @ x + at["D"].to(x) @ u,
        **{name: getattr(case.model, name) for name in ("G", "Q", "R", "S", "x0", "P0")},
    )
