"""The benchmark's models and data, as NumPy arrays that every contender can take."""

from types import ModuleType
from typing import Any

import numpy as np
import torch

import torchest as te

Problem = dict[str, np.ndarray]
PARTICLES = 1000


def _with_data(matrices: Problem, series: int, steps: int, missing: float = 0.0) -> Problem:
    model = te.LinearModel(**matrices)
    y = te.simulate(model, steps, runs=None if model.batch_shape else series).y.numpy().copy()
    if missing:
        y[np.random.default_rng(0).random(y.shape) < missing] = np.nan
    return matrices | {"y": y}


def tracking(series: int, steps: int, *, own_q: bool = False, missing: float = 0.0) -> Problem:
    """Planar constant velocity: dt = 0.1, white acceleration of intensity 1, R = 0.5 I."""
    dt, plane = 0.1, np.eye(2)
    A, Q = np.kron([[1, dt], [0, 1]], plane), np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], plane)
    if own_q:
        Q = np.linspace(0.5, 2, series)[:, None, None] * Q
    return _with_data(
        {"A": A, "C": np.eye(2, 4), "Q": Q, "R": 0.5 * plane, "P0": np.eye(4)}, series, steps, missing
    )


def dropped_readings(series: int, steps: int) -> Problem:
    """The same, with a tenth of the steps unmeasured, so that the gain never settles."""
    problem = tracking(series, steps)
    problem["y"][np.random.default_rng(0).random((series, steps)) < 0.1] = np.nan
    return problem


def forty_states(series: int, steps: int, *, missing: float = 0.0) -> Problem:
    """A random rotation, damped by 0.95 a step and seen by ten sensors."""
    rng = np.random.default_rng(0)
    A, C = 0.95 * np.linalg.qr(rng.normal(size=(40, 40))).Q, rng.normal(size=(10, 40)) / 6
    matrices = {"A": A, "C": C, "Q": 0.1 * np.eye(40), "R": np.eye(10), "P0": np.eye(40)}
    return _with_data(matrices, series, steps, missing)


def luo_lin_zhou(series: int, steps: int) -> Problem:
    """The IALS paper's system, with its biased prior in place of the true Q and R."""
    system = {"A": np.array([[0.732, -0.086], [0.172, 0.990]]), "G": np.diag([1, 0.2]), "C": np.eye(2)}
    problem = _with_data(system | {"Q": np.diag([0.5, 0.2]), "R": np.diag([1.0, 2])}, series, steps)
    return problem | {"Q": np.diag([50.0, 20]), "R": np.diag([0.01, 0.01])}


def zhou_wang_model(**changes: object) -> "te.NonlinearModel":
    from torchest.models.examples import zhou_wang_f, zhou_wang_h

    noise = {"G": 0.1, "Q": 0.0005, "R": 0.001, "S": 0.00032, "w_mean": 0.02, "v_mean": -0.06}
    start = {"x0": -0.05, "P0": 1.0, "b0": 0.01, "Pb0": 0.1}
    return te.NonlinearModel(f=zhou_wang_f, h=zhou_wang_h, **noise | start | changes)


def zhou_wang(series: int, steps: int) -> Problem:
    """The separate-bias paper's example."""
    from torchest.models.examples import zhou_wang_bias

    u = np.ones((steps, 1))
    truth = zhou_wang_model(x0=0.0, P0=0.0)
    return {
        "y": te.simulate(truth, steps, u, runs=series, bias=zhou_wang_bias(steps)).y.numpy().copy(),
        "u": u,
    }


def manoeuvres(series: int, steps: int) -> Problem:
    """The tracking model, and a second mode whose Q is 100 times as large."""
    return tracking(series, steps) | {"transition": np.array([[0.97, 0.03], [0.1, 0.9]])}


def radar_functions(xp: ModuleType) -> tuple:
    """f and h of a target at constant velocity, seen in range and bearing. `xp` is torch or jax.numpy."""

    def f(x: Any, u: Any) -> Any:
        return xp.concatenate([x[:2] + x[2:], x[2:]])

    def h(x: Any, u: Any) -> Any:
        return xp.stack([xp.sqrt(x[0] ** 2 + x[1] ** 2), xp.arctan2(x[1], x[0])])

    return f, h


def inertial_functions(xp: ModuleType) -> tuple:
    """The states are position, velocity, Euler angles and the biases of u: specific force and body rates."""

    def f(x: Any, u: Any) -> Any:
        (a, b, c), (p, q, r) = u[:3] - x[9:12], u[3:] - x[12:]
        (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = xp.sin(x[6:9]), xp.cos(x[6:9])
        b, c = cos_roll * b - sin_roll * c, sin_roll * b + cos_roll * c
        a, c = cos_pitch * a + sin_pitch * c, cos_pitch * c - sin_pitch * a
        acceleration = xp.stack([cos_yaw * a - sin_yaw * b, sin_yaw * a + cos_yaw * b, c + 9.81])
        turn = (sin_roll * q + cos_roll * r) / cos_pitch
        rates = xp.stack([p + sin_pitch * turn, cos_roll * q - sin_roll * r, turn])
        return xp.concatenate([x[:9] + 0.02 * xp.concatenate([x[3:6], acceleration, rates]), x[9:]])

    return f, lambda x, u: x[:6]


def functions_of(problem: Problem, xp: ModuleType) -> tuple:
    return (inertial_functions if "u" in problem else radar_functions)(xp)


def nonlinear_model(problem: Problem) -> "te.NonlinearModel":
    f, h = functions_of(problem, torch)
    matrices = {name: problem[name] for name in ("Q", "R", "x0", "P0")}
    return te.NonlinearModel(f=lambda x, b, u, k: f(x, u), h=lambda x, b, u, k: h(x, u), **matrices)


def _with_nonlinear_data(problem: Problem, series: int, steps: int) -> Problem:
    y = te.simulate(nonlinear_model(problem), steps, problem.get("u"), runs=series).y
    return problem | {"y": y.numpy().copy()}


def radar(series: int, steps: int) -> Problem:
    """The target keeps well away from a bearing of half a turn, since dynamax does not wrap."""
    G = np.kron([[0.5], [1]], np.eye(2))
    start = {"x0": np.array([2000.0, -300, 1, 0.5]), "P0": np.diag([100, 100, 0.01, 0.01])}
    return _with_nonlinear_data({"Q": 1e-4 * G @ G.T, "R": np.diag([1, 1e-4])} | start, series, steps)


def noisy_radar(series: int, steps: int) -> Problem:
    """With a start and a sensor that a particle filter can follow."""
    return _with_nonlinear_data(
        radar(1, 1) | {"Q": 0.1 * np.eye(4), "R": np.diag([100, 1e-4])}, series, steps
    )


def inertial(series: int, steps: int) -> Problem:
    """A vehicle that weaves, with a fix of position and velocity at each step."""
    wave = np.sin(0.01 * np.arange(steps))[:, None]
    problem = {
        "u": np.array([0, 0, -9.81, 0, 0, 0]) + wave * np.array([0.5, 1, 0, 0.01, 0.01, 0.2]),
        "Q": np.diag(np.repeat([1e-6, 1e-4, 1e-7, 1e-8, 1e-10], 3)),
        "R": np.diag(np.repeat([1, 0.01], 3)),
        "x0": np.zeros(15),
        "P0": np.diag(np.repeat([1, 0.1, 1e-3, 1e-3, 1e-6], 3)),
    }
    return _with_nonlinear_data(problem, series, steps)
