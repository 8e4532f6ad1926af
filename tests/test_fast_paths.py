"""Each shape of problem takes its own route through `linalg`. All must give the plain recursion's result."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchest as te
from tests.referee import (
    assert_close,
    assert_gaussian,
    constant_velocity,
    plain_smoother,
    random_case,
    stacked,
)


def assert_plain(case, arguments, at=()):
    filtered, smoothed, log_likelihood = plain_smoother(case)
    result = te.kalman_filter(*arguments)
    assert_gaussian(result.filtered, filtered, at=at)
    assert_close(result.log_likelihood[at], log_likelihood)
    assert_gaussian(te.smooth(*arguments).state, smoothed, at=at)
    assert_gaussian(te.smooth_two_filter(*arguments).state, smoothed, at=at)


@pytest.mark.parametrize(("series", "steps"), [(1, 6001), (3, 2503), (150, 403), (700, 37)])
@pytest.mark.parametrize("feature", ["settles", "late gap", "early gap", "gaps", "varying"])
def test_series_that_share_a_model(series, steps, feature):
    varying = ("A", "Q", "B") if feature == "varying" else ()
    case = random_case(7, n=4, steps=steps, gaps=0.1 * (feature == "gaps"), varying=varying)
    if feature.endswith("gap"):
        case.y[-9 if feature == "late gap" else 11, 1] = np.nan
    y = case.y + np.arange(series)[::-1, None, None]
    assert_plain(case, (case.model, y, case.u), at=-1)


@pytest.mark.parametrize(("series", "steps"), [(3, 2503), (100, 301)])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_series_with_their_own_models(series, steps, gaps):
    batch = [random_case(seed, n=4, steps=steps, gaps=gaps) for seed in range(series)]
    assert_plain(batch[1], stacked(batch), at=1)


def test_series_with_their_own_gaps():
    case = random_case(8, n=4, steps=150)
    y = np.random.default_rng(0).permuted(np.broadcast_to(case.y, (300, 150, 2)), axis=1)
    assert_plain(replace(case, y=y[5]), (case.model, y, case.u), at=5)


def test_groups_of_series():
    batch = [random_case(seed, steps=700, gaps=0) for seed in range(3)]
    model, y, u = stacked(batch)
    assert_plain(batch[2], (model, y + np.arange(60)[:, None, None, None], u), at=(0, 2))


@pytest.mark.parametrize(("series", "steps"), [(3, 100), (130, 403)])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_forty_states(series, steps, gaps):
    case = random_case(9, n=40, m=12, p=40, steps=steps, gaps=gaps)
    assert_plain(case, (case.model, case.y + np.arange(series)[::-1, None, None], case.u), at=-1)


def test_a_slow_filter_is_not_taken_for_settled():
    case = random_case(0, n=1, m=1, p=1, steps=20_000, gaps=0)
    for name, value in {"A": 1, "C": 1, "G": 1, "Q": 1e-12, "R": 1, "S": 0, "B": 0}.items():
        case.matrices[name][:] = value
    assert_plain(case, case.arguments)


def test_a_start_far_from_zero():
    model = constant_velocity(x0=[100, 0, 1, -1])
    y = te.simulate(model, 1000, runs=100).y
    online = te.OnlineFilter(model)
    expected = torch.stack([online.step(row).mean for row in y.unbind(1)], 1)
    assert_close(te.kalman_filter(model, y).filtered.mean, expected, 1e-12)


def test_the_gradient_does_not_stop_where_the_covariance_settles():
    # P0 is the fixed point, so the covariance never moves, but its derivative needs many steps.
    def log_likelihood(Q):
        return te.smooth(te.LinearModel(A=1, C=1, Q=Q, R=9900, P0=100), y).log_likelihood

    y, Q = 100 * np.random.default_rng(0).normal(size=3000), torch.tensor(1.0, dtype=torch.float64)
    assert torch.autograd.gradcheck(log_likelihood, Q.requires_grad_(), eps=1e-5, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("own", ["Q", "gaps"])
def test_many_states_alone_and_beside_another_series_with_the_same_start(own):
    """One group takes another route than two do."""

    def results(Q, y):
        model = te.LinearModel(A=A, C=np.eye(3, 20), Q=Q[..., None, None] * torch.eye(20), R=1, P0=1)
        state, process = te.smooth(model, y).state, te.smooth_noise(model, y).process
        return state.mean, state.cov, process.mean, process.cov

    rng = np.random.default_rng(0)
    A, y = 0.7 * np.linalg.qr(rng.normal(size=(20, 20))).Q, rng.normal(size=(2, 150, 3))
    y[1, 20:30, 0] = np.nan if own == "gaps" else 0
    q = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    together = [x[1] for x in results(torch.stack([q.detach() / 4, q]) if own == "Q" else q, y)]
    for found, expected in zip(results(q, y[1]), together, strict=True):
        assert_close(found.detach(), expected.detach())
        assert_close(
            *(torch.autograd.grad(x.square().sum(), q, retain_graph=True)[0] for x in (found, expected))
        )
