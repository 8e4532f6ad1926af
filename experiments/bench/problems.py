"""The benchmark's models and data, as NumPy arrays that every contender can take."""

import numpy as np

import torchest as te

Problem = dict[str, np.ndarray]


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
