"""At a variance of zero, the gradient is the one-sided derivative."""

import math

import pytest
import torch

import torchest as te
from torchest.filters.linear import precision

Y = torch.randn(5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SENSORS = [[1, 0.5], [0.2, 1]]


def assert_one_sided(function, step=1e-7):
    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(value := function(zero), zero)
    at, near, far = (function(zero.detach() + i * step).item() for i in range(3))
    assert value.item() == pytest.approx(at, rel=1e-12)
    assert gradient.item() == pytest.approx((4 * near - far - 3 * at) / 2 / step, rel=1e-5)


def smoothed(model):
    result = te.smooth(model, Y)
    return result.log_likelihood + result.state.mean.sum() + result.state.cov.sum()


def test_a_stationary_start_grows_with_the_noise():
    y = te.simulate(te.LinearModel(A=0.99, C=1, Q=1, R=1), 30, seed=0).y
    q = torch.zeros((), dtype=torch.float64, requires_grad=True)
    te.kalman_filter(te.LinearModel(A=0.99, C=1, Q=q, R=1), y).log_likelihood.backward()
    assert q.grad.item() == pytest.approx(3628.40, abs=0.01)
    assert_one_sided(lambda q: te.steady_state(te.LinearModel(A=0.99, C=1, Q=q, R=1)).gain.sum(), 1e-10)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(
    "terms",
    [
        lambda t: {"Q": t},
        lambda t: {"Q": [1, t], "A": [[1, 0], [0, 0.9]], "P0": "stationary"},
        lambda t: {"Q": [[1, 1], [1, 1 + t]], "P0": math.inf},
        lambda t: {"R": [1, t], "P0": 1},
        lambda t: {"P0": [1e6, t]},
        lambda t: {"P0": [math.inf, t]},
        lambda t: {"P0": [[t, t], [t, 1]]},
    ],
)
def test_linear_smoother(terms, square_root, monkeypatch):
    if square_root:
        monkeypatch.setattr(precision, "_with_fallback", lambda problem, _, method, __: method(problem))
    usual = {"A": [[0.9, 0.1], [0, 0.5]], "C": SENSORS, "Q": 1, "R": 1}
    assert_one_sided(lambda t: smoothed(te.LinearModel(**usual | terms(t))), 1e-6)


def test_a_stationary_start_that_needs_more_digits():
    def log_likelihood(q):
        model = te.LinearModel(A=[[1 - 1e-7, 0], [0, 0.9]], C=SENSORS, Q=[1, q], R=1)
        return te.kalman_filter(model, Y).log_likelihood

    assert_one_sided(log_likelihood, 1e-5)


@pytest.mark.parametrize("unit", [1, 1e-9])
@pytest.mark.parametrize(
    "terms",
    [lambda t: (t, 1, 1), lambda t: ([1, t], 1, 1), lambda t: (0, t, 1), lambda t: (1, 1, [1, t])],
)
def test_unscented_filter(terms, unit):
    def bent(x, b, u, k):
        return unit * (x / unit + 0.3 * x.flip(0) / unit).sin()

    def log_likelihood(t):
        P0, Q, R = ([unit**2 * x for x in (v if isinstance(v, list) else [v, v])] for v in terms(t))
        model = te.NonlinearModel(f=bent, h=bent, Q=Q, R=R, P0=P0, x0=[0.3 * unit, 0.1 * unit])
        return te.unscented_kalman_filter(model, Y * unit / 2).log_likelihood

    assert_one_sided(log_likelihood, 1e-6)
