"""Seeded models of the kinds that users have, with their units, offsets, gaps and sizes.

Each family gives matrices and a length. `draw` then simulates, and applies what any record may have.
"""

import numpy as np
import scipy.linalg
import scipy.signal
import torch
from flint import ctx

import torchest as te
from tests.precision import referee
from tests.precision.referee import FieldCase

FAMILIES = {}
FORECAST = 3


def family(make):
    FAMILIES[make.__name__] = make
    return make


def between(rng, low, high, size=None):
    """Evenly in the logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def sampled(A, G, Q, dt):
    step = te.discretize(A, Q, dt, G=G)
    A, Q = (getattr(M, "matrices", M).numpy() for M in (step.A, step.Q))
    return {"A": A, "Q": Q}


def integrators(order):
    return np.eye(order, k=1), np.eye(order)[:, -1:]


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def companion(roots):
    A = np.eye(len(roots), k=-1)
    A[0] = -np.poly(roots).real[1:]
    return A


def every(steps, interval, sensors=1):
    return np.repeat((np.arange(steps) % interval == 0)[:, None], sensors, 1)


@family
def sparse_fixes(rng):
    interval = rng.choice([10, 50, 100])
    steps = interval * rng.integers(8, 25)
    model = sampled(
        [[0, 1, 0], [0, 0, -1], [0, 0, 0]], [[0], [1], [0]], between(rng, 1e-6, 1), between(rng, 0.005, 0.1)
    )
    return model | {
        "C": [[1, 0, 0]],
        "R": [between(rng, 1e-4, 25)],
        "steps": steps,
        "seen": every(steps, interval),
    }


@family
def inertial(rng):
    """Position, speed, tilt, and accelerometer and gyroscope biases. Tilt and the first bias act alike."""
    A = np.zeros((5, 5))
    A[0, 1], A[1, 2], A[1, 3], A[2, 4], A[4, 4] = 1, -9.81, 1, 1, -rng.choice([0, 1e-2])
    dt = rng.choice([0.01, 0.1, 1])
    noise = np.diag([0, 1e-4, 1e-8, 1e-8 * rng.integers(2), 1e-12]) * dt
    start = np.diag([between(rng, 1, 1e12), 100, 1e-2, 1e-2, 1e-6]) if rng.random() < 0.7 else None
    model = {
        "A": np.eye(5) + A * dt,
        "Q": noise,
        "C": np.eye(2, 5),
        "R": [between(rng, 1e-4, 9), 0.01],
        "P0": start,
    }
    return model | {"steps": 600, "seen": every(600, rng.choice([1, 10]), 2)}


@family
def long_pause(rng):
    order, steps = rng.integers(2, 4), rng.integers(20, 60)
    dt = np.ones(steps) * between(rng, 0.01, 1)
    dt[rng.integers(5, steps - 8)] *= between(rng, 1e2, 1e5)
    model = sampled(*integrators(order), between(rng, 1e-4, 1), dt)
    return model | {"C": np.eye(1, order), "R": [between(rng, 0.01, 10)], "steps": steps}


@family
def uneven_times(rng):
    """A manoeuvring target, with bursts of samples and repeated times."""
    dt = between(rng, 1e-5, 1e2, 80) * (rng.random(80) > 0.05)
    A, G = integrators(3)
    A[2, 2] = -between(rng, 1e-3, 0.1)
    return sampled(A, G, between(rng, 1e-3, 10), dt) | {"C": np.eye(1, 3), "R": [1], "steps": 80}


@family
def exact_sensor(rng):
    order, gap = rng.integers(2, 4), int(between(rng, 30, 3000))
    seen = np.ones((gap + 33, 1), bool)
    seen[15 : 15 + gap] = False
    A, G = integrators(order)
    return {
        "A": np.eye(order) + A,
        "G": G,
        "Q": [1],
        "C": np.eye(1, order),
        "R": [0],
        "steps": gap + 33,
        "seen": seen,
    }


@family
def shaping_filter(rng):
    design = rng.choice([scipy.signal.butter, scipy.signal.bessel])
    A, B, C, _ = scipy.signal.tf2ss(*design(rng.integers(2, 6), between(rng, 0.005, 0.2)))
    return {
        "A": A,
        "G": B,
        "C": C,
        "Q": [1],
        "R": [between(rng, 1e-8, 1e-2)],
        "steps": 200,
        "stationary": True,
    }


@family
def repeated_roots(rng):
    order = rng.integers(2, 5)
    A = companion([1 - between(rng, 0.003, 0.1)] * order)
    return {
        "A": A,
        "G": np.eye(order, 1),
        "C": np.eye(1, order),
        "Q": [1],
        "R": [1],
        "steps": 80,
        "stationary": True,
    }


@family
def arima(rng):
    differences = rng.integers(3)
    A = companion([1] * differences + list(rng.choice([-0.75, -0.25, 0.5, 0.875], 2))).T
    G = np.array([[1, *rng.uniform(-0.45, 0.45, 2), *[0] * differences][: len(A)]]).T
    return {
        "A": A,
        "G": G,
        "C": np.eye(1, len(A)),
        "Q": [1],
        "R": [0],
        "steps": 120,
        "stationary": not differences,
    }


@family
def never_observed(rng):
    """A sensor's offset cannot be told from the position."""
    A = [[1, rng.choice([1, 0.1]), 0], [0, 1, 0], [0, 0, 1]]
    C = [[1, 0, rng.choice([1, 0.3])]]
    return {"A": A, "C": C, "Q": [0, between(rng, 1e-4, 1), 1e-6], "R": [1], "steps": 300}


@family
def late_sensor(rng):
    wait = int(between(rng, 20, 700))
    seen = np.ones((wait + 30, 2), bool)
    seen[:wait, 1] = False
    A = np.array([[1, 0], [rng.choice([0, 0.1]), rng.uniform(0.4, 0.99)]])
    return {"A": A, "C": np.eye(2), "Q": [1, 1], "R": [1, 1], "steps": wait + 30, "seen": seen}


@family
def wide_prior(rng):
    order, noise = rng.integers(2, 4), between(rng, 1e-10, 1)
    seen = np.arange(40)[:, None] >= rng.integers(5)
    model = {
        "A": np.eye(order) + np.eye(order, k=1),
        "C": np.eye(1, order),
        "Q": [noise] * order,
        "R": [noise],
    }
    return model | {"P0": np.eye(order) * between(rng, 1e2, 1e12), "steps": 40, "seen": seen}


@family
def regression(rng):
    """On Unix time, or a polynomial in the year or the Julian day."""
    first, step, degree = [
        (1.7e9, 60, 1),
        (1.7e9, 1, 1),
        (1950, 1, 2),
        (2000, 1 / 12, 2),
        (1900, 1, 3),
        (2.46e6, 1, 2),
    ][rng.integers(6)]
    C = (first + step * np.arange(70.0))[:, None, None] ** np.arange(degree + 1)
    start = rng.normal(size=degree + 1) / C[0, 0]
    drift = np.eye(1, degree + 1)[0] * rng.choice([0, 0.01])
    return {"A": np.eye(degree + 1), "C": C, "Q": drift, "R": [1], "steps": 70, "start": start}


@family
def nearly_equal_sensors(rng):
    d = between(rng, 1e-9, 1e-3)
    model = {"A": np.eye(3), "C": [[1, 1, 1], [1, 1, 1 + d]], "Q": [0.01] * 3, "R": [d * d] * 2}
    return model | {"P0": np.eye(3), "steps": 15}


@family
def large_offset(rng):
    order = rng.integers(1, 3)
    model = sampled(*integrators(order), between(rng, 1e-8, 1), between(rng, 1e-3, 1))
    start = np.eye(1, order)[0] * between(rng, 1e2, 1e7)
    return model | {"C": np.eye(1, order), "R": [between(rng, 1e-4, 1)], "steps": 1500, "start": start}


@family
def season(rng):
    period = rng.choice([4, 7, 12])
    dummies = np.eye(period - 1, k=-1)
    dummies[0] = -1
    A = scipy.linalg.block_diag([[1, 1], [0, 1]], dummies)
    C = np.eye(1, period + 1) + np.eye(1, period + 1, 2)
    Q = between(rng, 1e-8, 1, 3) * (rng.random(3) > 0.3)
    return {"A": A, "G": np.eye(period + 1, 3), "C": C, "Q": Q, "R": [1], "steps": 150}


@family
def slow_harmonics(rng):
    period, count = rng.choice([24, 52.18, 365.25]), rng.integers(1, 3)
    A = scipy.linalg.block_diag([[1]], *(rotation(2 * np.pi * j / period) for j in range(1, count + 1)))
    Q = [between(rng, 1e-6, 0.1)] + [rng.choice([0, 1e-6])] * 2 * count
    return {"A": A, "C": [[1] + [1, 0] * count], "Q": Q, "R": [1], "steps": 400}


@family
def unstable(rng):
    """An inverted pendulum that a controller keeps upright, with a gap in the record."""
    model = sampled([[0, 1], [between(rng, 1, 20), -0.1]], [[0], [1]], between(rng, 1e-4, 1), 0.02)
    seen = np.ones((300, 1), bool)
    seen[50 : 50 + rng.integers(10, 200)] = False
    return model | {
        "C": [[1, 0]],
        "R": [1e-4],
        "B": [[0], [0.02]],
        "feedback": [[-60, -12]],
        "steps": 300,
        "seen": seen,
    }


@family
def clock(rng):
    model = sampled(
        np.eye(3, k=1), np.eye(3), [1e-22, between(rng, 1e-34, 1e-26), 1e-44], between(rng, 1, 1e4)
    )
    return model | {
        "C": np.eye(1, 3),
        "R": [between(rng, 1e-24, 1e-17)],
        "steps": 300,
        "start": [1e-4, 1e-11, 0],
    }


@family
def stiff(rng):
    """Heat along a rod, with time constants far apart, driven at one end and measured at the other."""
    size = rng.integers(3, 7)
    A = (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) * between(rng, 1e-4, 1, (size, 1))
    model = {"A": scipy.linalg.expm(A), "G": np.eye(size, 1), "Q": [1], "C": np.eye(size)[-1:]}
    return model | {"R": [between(rng, 1e-10, 1e-2)], "steps": 200, "stationary": True}


@family
def innovation_form(rng):
    """One noise drives both the state and the sensor, as subspace identification gives it."""
    A = scipy.linalg.block_diag(0.95 * rotation(rng.uniform(0.02, 1)), [[0.99]])
    C = rng.normal(size=(1, 3))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(3), 1)
    gain = A @ P @ C.T / (C @ P @ C.T + 1)
    return {"A": A, "C": C, "G": gain, "Q": [1], "R": [1], "S": [[1]], "steps": 200, "stationary": True}


@family
def constraint(rng):
    """Flows whose sum a sensor without noise holds, and two meters."""
    C = np.array([[1, 1, -1], [1, 0, 0], [0, 0, 1]])
    G = np.array([[1, 0], [0, 1], [1, 1]]) if rng.random() < 0.5 else np.eye(3)
    start = None if rng.random() < 0.5 else between(rng, 1, 1e8) * np.eye(3)
    return {"A": np.eye(3), "C": C, "G": G, "Q": [1] * G.shape[1], "R": [0, 1, 4], "P0": start, "steps": 100}


@family
def common_mode(rng):
    """Satellite ranges with a receiver clock, far better known in differences than alone."""
    lines = rng.normal(size=(5, 2)) * [1, between(rng, 1e-3, 1)]
    Q = [between(rng, 1e-6, 1)] * 2 + [between(rng, 1, 1e10)]
    model = {
        "A": np.eye(3),
        "C": np.column_stack([lines, np.ones(5)]),
        "Q": Q,
        "R": [between(rng, 1e-6, 1)] * 5,
    }
    return model | {"steps": 60, "start": [4e6, 3e6, 1e5]}


@family
def delay_line(rng):
    """A level seen some steps late, through a lag without noise. A is singular."""
    size = rng.integers(3, 7)
    A = np.eye(size, k=-1)
    A[0, 0], A[-1, -1] = 1, rng.choice([0, 0.5, 0.9])
    return {
        "A": A,
        "G": np.eye(size, 1),
        "C": np.eye(size)[-1:],
        "Q": [1],
        "R": [between(rng, 1e-8, 1)],
        "steps": 80,
    }


@family
def orbit(rng):
    """Motion relative to a circular orbit, almost without noise, tracked in short passes."""
    rate = 1.1e-3
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
    model = sampled(A, np.eye(4)[:, 2:], between(rng, 1e-18, 1e-8), 30.0)
    seen = (np.arange(600) % 190 < 12)[:, None]
    return model | {
        "C": [[0.6, 0.8, 0, 0]],
        "R": [between(rng, 1e-4, 1)],
        "P0": np.diag([1e8, 1e8, 1e2, 1e2]),
        "steps": 600,
        "seen": seen,
    }


def _simulate(rng, case, given):
    """Fills y and u. The start is drawn in high precision, as it may be nearly singular."""
    states = case.at("A", 0).shape[0]
    x = np.asarray(given.get("start", rng.normal(size=states) * np.sqrt(case.at("R", 0).max())), float)
    if case.stationary:
        ctx.dps = 200
        G = referee.exact(case.at("G", 0))
        P = referee.stationary_covariance(
            referee.exact(case.at("A", 0)), G * referee.exact(case.at("Q", 0)) * G.transpose()
        )
        x = np.zeros(states)
        for j in range(states):
            if P[j, j] > 1e-100:
                unit = referee.exact(np.eye(states)[j])
                root = (P * unit / P[j, j].sqrt()).mid()
                x, P = x + rng.normal() * np.array(referee.column(root)), (P - root * root.transpose()).mid()
    for k in range(len(case.y)):
        w, v = (_noise(rng, case.at(name, k)) for name in "QR")
        v = w if "S" in case.matrices else v
        case.y[k] = case.at("C", k) @ x + v
        following = case.at("A", k) @ x + case.at("G", k) @ w
        if case.u is not None:
            case.u[k] = given["feedback"] @ x
            following += case.at("B", k) @ case.u[k]
        x = following


def _noise(rng, cov):
    deviation = np.sqrt(cov.diagonal())
    unit = np.where(deviation > 0, deviation, 1)
    values, vectors = np.linalg.eigh(cov / unit / unit[:, None])
    return deviation * (vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=len(cov))))


def _in_other_units(rng, case):
    """Powers of two keep the model exactly what it was, with its unit roots and exact relations."""
    sensors, states = case.at("C", 0).shape
    x, y = (2.0 ** rng.integers(-14, 15, (size, 1)) for size in (states, sensors))
    factors = {"A": x / x.T, "G": x, "B": x, "C": y / x.T, "R": y * y.T, "S": y.T, "Q": 1}
    case.matrices = {name: matrix * factors[name] for name, matrix in case.matrices.items()}
    case.y, case.P0 = case.y * y.T, None if case.P0 is None else case.P0 * x * x.T


def draw(name, seed, dtype=np.float64):
    """The data are rounded to `dtype`. The record ends with some unmeasured steps, for a forecast."""
    rng = np.random.default_rng([seed, *name.encode()])
    given = FAMILIES[name](rng)
    matrices = {key: np.asarray(given[key], float) for key in "ABCGQRS" if key in given}
    matrices = {key: np.diag(M) if M.ndim == 1 else M for key, M in matrices.items()}
    matrices.setdefault("G", np.eye(matrices["A"].shape[-1]))
    steps, sensors = given["steps"], matrices["C"].shape[-2]
    u = np.zeros((steps, 1)) if "B" in given else None
    case = FieldCase(
        matrices, np.zeros((steps, sensors)), u, None, given.get("P0"), given.get("stationary", False)
    )
    _simulate(rng, case, given)
    seen = given.get("seen", np.ones_like(case.y, bool)) & (
        rng.random(case.y.shape) >= rng.choice([0, 0, 0.2])
    )
    if rng.random() < 0.2:
        seen[: rng.integers(steps // 3)] = False
    seen[-FORECAST:] = False
    case.y[~seen] = np.nan
    if rng.random() < 0.5:
        _in_other_units(rng, case)
    case.y, case.u = (None if x is None else x.astype(dtype).astype(float) for x in (case.y, case.u))
    return case


def arguments(case, dtype=torch.float64):
    matrices = {name: te.PerStep(M) if M.ndim == 3 else M for name, M in case.matrices.items()}
    y, u = (None if x is None else torch.tensor(x, dtype=dtype) for x in (case.y, case.u))
    return te.LinearModel(**matrices, x0=case.x0, P0=case.P0), y, u


def case_of(model, y):
    """For a constant model without inputs, whose default start would be unknown."""
    matrices = {name: getattr(model, name).numpy() for name in "ACGQR"}
    return FieldCase(matrices, y.double().numpy(), P0=None if model.P0 is None else model.P0.numpy())
