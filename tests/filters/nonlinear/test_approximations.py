"""Where a Gaussian filter is wrong it says so, and a better approximation mends it."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchest as te
from tests.filters.nonlinear.problems import LANDMARKS, bent_sensor, lost_robot, nees
from tests.referee import assert_close, assert_gaussian
from torchest.smoothers import nonlinear as smoother

INCONSISTENT = {"expected_warning": te.EstimationWarning, "match": "marked in `.inconsistent`"}


def autoregression(sensors=1):
    return te.NonlinearModel(
        f=lambda x, b, u, k: 0.9 * x, h=lambda x, b, u, k: x.repeat(sensors), Q=0.1, R=[1] * sensors, P0=1
    )


@pytest.mark.parametrize("sensors", [1, 4])
def test_a_right_model_is_seldom_marked(sensors):
    model = autoregression(sensors)
    y = te.simulate(model, 60, runs=8000).y
    y[:, ::7, 0] = np.nan
    with pytest.warns(**INCONSISTENT):
        y[0, 40:46] += 6 * torch.tensor([1, -1] * 3)[:, None]
        marked = te.extended_kalman_filter(model, y).inconsistent
    assert marked[0] and marked[1:].sum() < 8


def test_one_sensor_of_many_and_a_slightly_small_R_are_marked_online_too():
    model = autoregression(8)
    y = te.simulate(model, 60, runs=3).y
    y[0, 30:, 5] += 4
    y[1] = te.simulate(model.replace(R=[2.5] * 8), 60).y
    online = te.OnlineFilter(model)
    with pytest.warns(**INCONSISTENT) as caught:
        batch = te.extended_kalman_filter(model, y)
        history = [(online.step(row), online.inconsistent)[1] for row in y.unbind(1)]
    assert batch.inconsistent.tolist() == history[-1].tolist() == [True, True, False]
    assert not history[29][0] and len(caught) == 3


def test_a_lost_robot_is_marked_and_the_iterated_smoother_finds_it():
    model, truth = lost_robot(20, 60)
    with pytest.warns(te.EstimationWarning, match='iterations="auto"') as caught:
        plain = te.smooth(model, truth.y)
    assert len(caught) == 1 and plain.inconsistent.all() and nees(plain.state, truth.x) > 100
    found = te.smooth(model, truth.y, iterations="auto")
    assert found.converged.all() and 0.9 < nees(found.state, truth.x) < 1.1
    assert (found.state.mean - truth.x)[:, 0, :2].square().mean().sqrt() < 0.05


@pytest.mark.parametrize("method", ["unscented", "quadrature"])
def test_so_does_posterior_linearisation(method):
    model, truth = lost_robot(6, 2)
    found, expected = (te.smooth(model, truth.y, iterations="auto", method=x) for x in (method, "extended"))
    error = found.state.mean - expected.state.mean
    error[..., 2] = (error[..., 2] / 2).sin() * 2  # The heading may be a whole turn away.
    assert found.converged.all() and (error / found.state.std).abs().max() < 0.05


def test_the_iterated_smoother_is_least_squares_on_the_whole_path():
    model, truth = lost_robot(8, 1)
    y, deviation = (
        truth.y[0].numpy().copy(),
        {x: getattr(model, x).diagonal().sqrt().numpy() for x in ("P0", *"QR")},
    )
    y[3, :15] = np.nan

    def residuals(path):
        x = path.reshape(-1, 3)
        east, north = (LANDMARKS.numpy() - x[:, None, :2]).transpose(2, 0, 1)
        bearings = np.angle(np.exp(1j * (y[:, 12:] - np.arctan2(north, east) + x[:, 2:])))
        v = np.hstack([y[:, :12] - np.hypot(east, north), bearings])
        w = np.diff(x, axis=0) - np.c_[0.5 * np.cos(x[:-1, 2]), 0.5 * np.sin(x[:-1, 2]), [0.05] * 7]
        parts = (x[0] - model.x0.numpy()) / deviation["P0"], w / deviation["Q"], v / deviation["R"]
        return np.nan_to_num(np.concatenate([part.ravel() for part in parts]))

    expected = least_squares(residuals, truth.x[0].numpy().ravel(), "3-point", xtol=1e-14, ftol=1e-14)
    found = te.smooth(model, y, iterations="auto").state
    std = np.linalg.inv(expected.jac.T @ expected.jac).diagonal().reshape(-1, 3) ** 0.5
    assert np.abs((found.mean.numpy() - expected.x.reshape(-1, 3)) / std).max() < 1e-4
    assert_close(found.std, std, 1e-5)


def test_damping_reaches_what_plain_gauss_newton_overshoots(monkeypatch):
    """Newton's method on the arctangent diverges from beyond 1.39."""
    model = te.NonlinearModel(
        f=lambda x, b, u, k: x, h=lambda x, b, u, k: x.atan(), Q=0, R=1e-4, x0=3, P0=100
    )
    found = te.smooth(model, [0.0], iterations="auto")
    assert found.converged and abs(found.state.mean) < 1e-4
    with pytest.warns(**INCONSISTENT):
        assert not te.smooth(model, [0.0], iterations=2).converged
    monkeypatch.setattr(smoother, "_MOST_PASSES", 2)
    with pytest.warns(**INCONSISTENT), pytest.warns(te.EstimationWarning, match="still moved"):
        te.smooth(model, [0.0], iterations="auto")


def test_quadrature_has_the_exact_moments_of_polynomials():
    P0, Q = np.array([[2, 0.6], [0.6, 1]]), np.array([[1, 0.5], [0.5, 2]])
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0 * x,
        h=lambda x, b, u, k: torch.stack([x[0] ** 3, x[0] * x[1]]),
        G=lambda x, k: x.diag(),
        Q=Q,
        R=[1, 1],
        P0=P0,
    )
    found = te.unscented_kalman_filter(model, np.full((2, 2), np.nan), method="quadrature")
    assert_close(found.innovation.cov[0], np.diag([15 * 2**3 + 1, 2 + 0.6**2 + 1]))
    assert_close(found.state.cov[1], P0 * Q)
    state = te.smooth(model, [[1, 2]], method="quadrature").state
    assert_gaussian(te.OnlineFilter(model, method="quadrature").step([1, 2]), (state.mean[0], state.cov[0]))


def test_quadrature_is_refused_for_many_states():
    with pytest.raises(te.InputError, match="at most 6"):
        te.smooth(autoregression().replace(x0=[0] * 7, P0=1, Q=1, G=1), [0.0], method="quadrature")


@pytest.mark.parametrize("verb", ["fit", "maximum_likelihood", "estimate_noise"])
def test_a_fit_of_a_bent_sensor_is_right_or_says_so(verb):
    y = te.simulate(bent_sensor(), 50, runs=60).y

    def R_and_stderr(method):
        if verb == "fit":
            found = te.fit(bent_sensor, y, start={"Q": 1, "R": 1}, pool=True, method=method)
            return found.parameters["R"], found.stderr["R"]
        found = getattr(te, verb)(bent_sensor(1, 1), y, pool=True, method=method)
        return found.R, found.R_stderr

    for method in ("extended", "unscented")[: 2 if verb == "fit" else 1]:
        with pytest.warns(te.EstimationWarning, match=r'estimates of .*R.* method="quadrature"'):
            R, stderr = R_and_stderr(method)
        assert (R - 0.5) / stderr > 4
    R, stderr = R_and_stderr("quadrature")
    assert abs(R - 0.5) < 2 * stderr
    with pytest.raises(te.InputError, match="method must be"):
        R_and_stderr("exact")
