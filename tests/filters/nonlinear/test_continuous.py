"""Nonlinear models in continuous time, and online steps with sensors of their own."""

import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchest as te
from tests.filters.nonlinear.problems import LANDMARKS, lost_robot, nees, sight, van_der_pol
from tests.referee import assert_close, assert_gaussian

DT = np.array([0.01, 1, 0.3, 1e-6, 1, 0.5, 0.05])


def both_ways(rate):
    A, B = torch.tensor([[-rate, 1], [-0.5, -0.1]]).double(), torch.tensor([[1], [0.5]]).double()
    shared = {"G": [[1], [0.3]], "Q": 2, "R": 0.1, "x0": [1, -1], "P0": [1, 2], "dt": DT}
    functions = {"f": lambda x, b, u, k: A @ x + B @ u, "h": lambda x, b, u, k: x[:1]}
    return te.ContinuousModel(A=A, B=B, C=[[1, 0]], **shared), te.NonlinearModel(
        **functions, **shared, continuous=True
    )


@pytest.mark.parametrize("method", ["extended", "unscented"])
@pytest.mark.parametrize("rate", [0.1, 3, 40, 1e5])
def test_a_linear_equation_gives_the_continuous_models_results(rate, method):
    (linear, model), u = both_ways(rate), np.cos(np.arange(8.0))
    y = te.simulate(linear, 8, u, runs=2).y
    y[0, 2] = np.nan
    found, expected = te.smooth(model, y, u, method=method), te.smooth(linear, y, u)
    assert_gaussian(found.state, expected.state)
    assert_close(found.log_likelihood, expected.log_likelihood)


@pytest.mark.parametrize(("mu", "dt"), [(1, 3), (50, 20)])
def test_the_mean_and_the_covariance_against_scipy(mu, dt):
    def rates(t, s):
        (a, b), P = s[:2], s[2:].reshape(2, 2)
        J = np.array([[0, 1], [-2 * mu * a * b - 1, mu * (1 - a * a)]])
        return [b, mu * (1 - a * a) * b - a, *(J @ P + P @ J.T + np.diag([0, 0.01])).ravel()]

    expected = solve_ivp(rates, (0, dt), [2, 0, 0.01, 0, 0, 0.01], "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    found = te.extended_kalman_filter(van_der_pol(mu, dt=dt), [np.nan] * 2).state
    std = expected[[2, 5]] ** 0.5
    assert np.abs((found.mean[1].numpy() - expected[:2]) / std).max() < 1e-4
    assert np.abs(found.std[1].numpy() / std - 1).max() < 1e-3


def test_the_filter_is_consistent_with_the_simulation():
    truth = te.simulate(van_der_pol(1), 10, runs=100)
    assert 0.85 < nees(te.extended_kalman_filter(van_der_pol(1), truth.y).state, truth.x) < 1.15


def test_gradients_reach_the_noise_the_times_and_f():
    y = te.simulate(van_der_pol(1), 3).y

    def total(x):
        return te.extended_kalman_filter(van_der_pol(x[0], Q=x[1], dt=x[2:]), y).log_likelihood

    x = torch.tensor([1, 0.01, 0.5, 0.45], dtype=torch.float64, requires_grad=True)
    differences = [
        (total(x.detach() + step) - total(x.detach() - step)) / 2e-7 for step in 1e-7 * torch.eye(4).double()
    ]
    assert_close(torch.autograd.grad(total(x), x)[0], torch.stack(differences), 1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_online_steps_with_their_own_dt_equal_the_batch(robust):
    plain = van_der_pol(1, dt=DT)
    model = plain.replace(f=lambda x, b, u, k: plain.f(x, b, u, k) + b * u, Pb0=0.01)
    u, options = np.cos(np.arange(8.0)), {"robust": robust, "bias_variance": 0.01}
    y = te.simulate(model, 8, u, runs=2).y
    y[0, 3:] += 9 * robust
    online, batch = (
        te.OnlineFilter(model.replace(dt=7), **options),
        te.extended_kalman_filter(model, y, u, **options),
    )
    for k in range(8):
        state = online.step(y[:, k], u[k], dt=DT[k - 1] if k else None)
        assert_gaussian(state, (batch.state.mean[:, k], batch.state.cov[:, k]))
    assert_close(online.log_likelihood, batch.log_likelihood)
    assert not robust or batch.outliers[0, 3]


def wander(x, b, u, k):
    return -x.sin()


def square(x, b, u, k):
    return x + x**2 / 9


def test_a_pickle_goes_on_from_the_last_sample():
    online = te.OnlineFilter(te.NonlinearModel(f=wander, h=square, Q=1, R=1, P0=1, continuous=True, dt=1))
    online.step(0.5)
    assert_gaussian(pickle.loads(pickle.dumps(online)).step(1.0, dt=0.3), online.step(1.0, dt=0.3), 0)


@pytest.mark.parametrize("robust", [False, True])
def test_a_step_with_one_landmark_equals_one_with_gaps_for_the_others(robust):
    model, truth = lost_robot(9, 2)
    model, y = model.replace(x0=[0, 0, 0], P0=0.01), truth.y
    y[0, 4, 4] += 5 * robust
    own, gappy = te.OnlineFilter(model, robust=robust), te.OnlineFilter(model, robust=robust)
    for k in range(9):
        seen, row = [k, 12 + k], torch.full_like(y[:, k], np.nan)
        row[:, seen] = y[:, k, seen]
        sensors = {
            "h": lambda x, b, u, _, k=k: sight(x, LANDMARKS[k : k + 1]),
            "R": [0.01, 4e-4],
            "angles": [1],
        }
        found = own.step(row) if k % 5 == 0 else own.step(row[:, seen], **sensors)
        assert_gaussian(found, gappy.step(row))
        assert not robust or own.outliers.sum() == (k == 4)
    assert_close(own.log_likelihood, gappy.log_likelihood)
    with pytest.raises(te.InputError, match="needs both h and R"):
        own.step([1.0], h=square)
    with pytest.raises(te.InputError, match="which entries of this h"):
        own.step([1.0], h=square, R=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"dt": None}, "needs dt"), ({"continuous": False}, "continuous=True"), ({"S": 0.001}, "cannot have S")],
)
def test_refusals(changes, message):
    with pytest.raises(te.InputError, match=message):
        van_der_pol(1).replace(**changes)
