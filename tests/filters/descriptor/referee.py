"""Descriptor systems whose true solution is known, and dense conditioning on it. NumPy only.

A system is written in Weierstrass form and then scrambled, so nothing here has to split a pencil.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, null_space, solve_discrete_lyapunov

import torchest as te


def at(matrix, k):
    return matrix if matrix.ndim == 2 else matrix[min(k, len(matrix) - 1)]


def random_covariance(rng, size, steps=None):
    factor = rng.normal(size=(size, size) if steps is None else (steps, size, size))
    return factor @ factor.swapaxes(-1, -2) / size + 0.2 * np.eye(size)


def scrambler(rng, size, spread):
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    return left * spread ** rng.uniform(-0.5, 0.5, size) @ right


@dataclass(frozen=True)
class System:
    """E = left diag(I, N) right^-1 and A = left diag(J, I) right^-1. Three axes mean a matrix per step."""

    J: np.ndarray
    N: np.ndarray
    left: np.ndarray
    right: np.ndarray
    C: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    B: np.ndarray
    D: np.ndarray
    x0: np.ndarray
    P0: np.ndarray | None

    but = replace

    @property
    def E(self):
        return self.left @ block_diag(np.eye(len(self.J)), self.N) @ np.linalg.inv(self.right)

    @property
    def A(self):
        return self.left @ block_diag(self.J, np.eye(len(self.N))) @ np.linalg.inv(self.right)

    def fields(self):
        fields = {name: getattr(self, name) for name in ("E", "A", "C", "G", "Q", "R", "B", "D", "x0", "P0")}
        return {name: value for name, value in fields.items() if value is not None}

    def model(self, **changes):
        fields = {
            name: te.PerStep(value) if value.ndim == 3 else value for name, value in self.fields().items()
        }
        return te.DescriptorModel(**fields | changes)


def random_system(seed, chains, *, finite=2, sensors=2, noises=None, steps=None, spread=10.0):
    """`chains` are the sizes of the nilpotent blocks. With `steps`, all but E and A change with time."""
    rng = np.random.default_rng(seed)
    states, lead = finite + sum(chains), () if steps is None else (steps,)
    noises = noises or states
    J = rng.normal(size=(finite, finite))
    return System(
        J=0.9 * J / np.abs(np.linalg.eigvals(J)).max() if finite else J,
        N=block_diag(np.zeros((0, 0)), *(np.eye(size, k=1) for size in chains)),
        left=scrambler(rng, states, spread),
        right=scrambler(rng, states, spread),
        C=rng.normal(size=(*lead, sensors, states)),
        G=rng.normal(size=(*lead, states, noises)),
        Q=random_covariance(rng, noises, steps),
        R=random_covariance(rng, sensors, steps),
        B=rng.normal(size=(*lead, states, 2)),
        D=rng.normal(size=(*lead, sensors, 2)),
        x0=rng.normal(size=states),
        P0=random_covariance(rng, states),
    )


def random_record(seed, system, steps, gaps=0.0, batch=()):
    rng = np.random.default_rng([seed, 1])
    y = 3 * rng.normal(size=(*batch, steps, system.C.shape[-2]))
    y[rng.random(y.shape) < gaps] = np.nan
    return y, rng.normal(size=(*batch, steps, 2))


def finite_start(system):
    """The finite part's mean and covariance, and a basis of its unknown directions."""
    size = len(system.J)
    project = np.linalg.inv(system.right)[:size]
    if system.P0 is not None:
        unknown = np.isinf(np.diag(system.P0))
        directions = null_space(null_space(project[:, unknown].T).T) if unknown.any() else np.zeros((size, 0))
        return project @ system.x0, project @ np.nan_to_num(system.P0, posinf=0) @ project.T, directions
    if size and np.abs(np.linalg.eigvals(system.J)).max() < 1 - 1e-6:
        G = np.linalg.solve(system.left, at(system.G, 0))[:size]
        cov = solve_discrete_lyapunov(system.J, G @ at(system.Q, 0) @ G.T)
        return project @ system.x0, cov, np.zeros((size, 0))
    return project @ system.x0, np.zeros((size, size)), np.eye(size)


@dataclass(frozen=True)
class Truth:
    """x, w, v and y, each `(T, size, 1 + sources)`: a constant, then the weights on the random sources.

    The sources have covariance `cov`, but for the first `unknown`, of which nothing is known.
    """

    x: np.ndarray
    w: np.ndarray
    v: np.ndarray
    y: np.ndarray
    cov: np.ndarray
    unknown: int


def true_solution(system, u):
    steps, size, reach = len(u), len(system.J), len(system.N)
    mean, start_cov, directions = finite_start(system)
    blocks = [np.zeros((1, 1)), np.zeros((directions.shape[1],) * 2), start_cov]
    blocks += [at(system.Q, k) for k in range(steps + reach)] + [at(system.R, k) for k in range(steps)]
    edges = np.cumsum([len(block) for block in blocks])
    one, d, f, *noise = np.split(np.eye(edges[-1]), edges[:-1])
    w, v = np.array(noise[: steps + reach]), np.array(noise[steps + reach :])
    pushes = [
        at(system.G, k) @ w[k] + at(system.B, k) @ u[min(k, steps - 1), :, None] * one for k in range(len(w))
    ]
    pushes = np.linalg.solve(system.left, np.array(pushes))
    f, x = f + mean[:, None] * one + directions @ d, []
    for k in range(steps):
        infinite = np.zeros((reach, edges[-1]))
        for j in range(reach):
            infinite -= np.linalg.matrix_power(system.N, j) @ pushes[k + j, size:]
        x.append(system.right @ np.vstack([f, infinite]))
        f = system.J @ f + pushes[k, :size]
    y = [at(system.C, k) @ x[k] + at(system.D, k) @ u[k, :, None] * one + v[k] for k in range(steps)]
    return Truth(np.array(x), w[:steps], v, np.array(y), block_diag(*blocks[1:]), directions.shape[1])


def condition(target, data, values, cov, unknown):
    """The target's mean and covariance given data = values; NaN while an unknown source is undetermined."""
    (offset, weights), (data_offset, data_weights) = ((x[:, 0], x[:, 1:]) for x in (target, data))
    flat = data_weights[:, :unknown]
    if unknown and (not len(flat) or np.linalg.matrix_rank(flat, 1e-9) < unknown):
        return np.full(len(target), np.nan), np.full((len(target),) * 2, np.nan)
    bordered = np.block([[data_weights @ cov @ data_weights.T, flat], [flat.T, np.zeros((unknown, unknown))]])
    sides = np.vstack([data_weights @ cov @ weights.T, weights[:, :unknown].T])
    gain = np.linalg.solve(bordered, sides)[: len(data)].T
    error = weights - gain @ data_weights
    return offset + gain @ (values - data_offset), error @ cov @ error.T


def _by_output(system, estimates):
    means, covs = (np.array(part) for part in zip(*estimates, strict=True))
    edges = np.cumsum([0, *system.G.shape[-2:], system.C.shape[-2]])
    return [(means[:, a:b], covs[:, a:b, a:b]) for a, b in pairwise(edges)]


def conditional_means(system, y, u):
    """(means, covariances) of x[k], w[k] and v[k], given y up to each step k."""
    truth, estimates = true_solution(system, u), []
    for k in range(len(y)):
        seen = ~np.isnan(y[: k + 1])
        target = np.vstack([truth.x[k], truth.w[k], truth.v[k]])
        estimates.append(
            condition(target, truth.y[: k + 1][seen], y[: k + 1][seen], truth.cov, truth.unknown)
        )
    return _by_output(system, estimates)


def best_without_later_equations(system, y, u):
    """What the paper's filter aims at: the best unbiased estimate from the start, and the equations and
    measurements up to step k, as one least-squares problem. NaN where they leave x[k] undetermined."""
    mean, start_cov, directions = finite_start(system)
    assert not directions.size
    (states, noises), sensors, size = system.G.shape[-2:], system.C.shape[-2], len(mean)
    estimates = []
    for k in range(len(y)):
        blocks = [np.zeros((states, states))] * (k + 2) + [start_cov]
        blocks += [at(system.Q, j) for j in range(k + 1)] + [at(system.R, j) for j in range(k + 1)]
        edges = np.cumsum([len(block) for block in blocks])
        parts = np.split(np.eye(edges[-1]), edges[:-1])
        x, error, w, v = parts[: k + 2], parts[k + 2], parts[k + 3 : 2 * k + 4], parts[2 * k + 4 :]
        rows, values = [np.linalg.inv(system.right)[:size] @ x[0] - error], [mean]
        for j in range(k + 1):
            seen = ~np.isnan(y[j])
            rows += [system.E @ x[j + 1] - system.A @ x[j] - at(system.G, j) @ w[j]]
            rows += [(at(system.C, j) @ x[j] + v[j])[seen]]
            values += [at(system.B, j) @ u[j], (y[j] - at(system.D, j) @ u[j])[seen]]
        data, target, flat = np.vstack(rows), np.vstack([x[k], w[k], v[k]]), states * (k + 2)
        free = null_space(data[:, :flat], 1e-9)
        if np.abs(x[k][:, :flat] @ free).max(initial=0) > 1e-7:
            total = states + noises + sensors
            estimates.append((np.full(total, np.nan), np.full((total, total), np.nan)))
            continue
        fixed = null_space(free.T) if free.size else np.eye(flat)
        sources = block_diag(np.zeros((0, 1)), fixed, np.eye(edges[-1] - flat))
        cov = block_diag(np.zeros((fixed.shape[1],) * 2), *blocks[k + 2 :])
        estimates.append(
            condition(target @ sources, data @ sources, np.concatenate(values), cov, fixed.shape[1])
        )
    return _by_output(system, estimates)


def svd_method(system, y, u):
    """The paper's estimate where there is one, and the conditional mean elsewhere."""
    pairs = zip(best_without_later_equations(system, y, u), conditional_means(system, y, u), strict=True)
    return [[np.where(np.isnan(a), b, a) for a, b in zip(*pair, strict=True)] for pair in pairs]


REFEREES = {"exact": conditional_means, "svd": svd_method}


def moments(result, index=()):
    estimates = result.filtered, result.process, result.measurement
    return [[part[index].detach().numpy() for part in (e.mean, e.cov)] for e in estimates]


def distance(result, expected, index=()):
    """The largest difference in x, w and v, relative to the largest mean or covariance if that is above 1.

    Steps where `expected` is NaN are left out.
    """
    worst = 0.0
    for pair in zip(moments(result, index), expected, strict=True):
        for got, wanted in zip(*pair, strict=True):
            known = ~np.isnan(wanted)
            worst = np.maximum(
                worst, np.abs(got - wanted)[known].max() / np.abs(wanted[known]).max(initial=1)
            )
    return worst
