"""The unscented filter, angles, and every verb that runs on the nonlinear filters."""

import math
import pickle

import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.nonlinear.reference import (
    MISMATCHED,
    as_nonlinear,
    paper_model,
    textbook,
    vector_data,
    vector_model,
)
from tests.referee import Dense, assert_close, assert_gaussian, random_case
from torchest.engine.setting import watched

pytestmark = MISMATCHED

METHODS = ["extended", "unscented"]
FILTERS = {"extended": te.extended_kalman_filter, "unscented": te.unscented_kalman_filter}


def assert_state_and_bias(state, bias, expected, steps=slice(None)):
    mean, cov = (part[steps] for part in expected)
    assert_gaussian(state, (mean[..., :3], cov[..., :3, :3]))
    assert_gaussian(bias, (mean[..., 3:], cov[..., 3:, 3:]))


@pytest.mark.parametrize("points", [None, (1, 2, 0), (0.3, 1, 1), (1, 0, -2)])
def test_every_verb_against_the_textbook(points):
    """With a bias, gaps, correlated noise, noise means, and a G that depends on the state."""
    model, (y, u) = vector_model(), vector_data(9, missing=0.2)
    y[-3:] = math.nan
    filtered, smoothed, measured, log_likelihood = textbook(y, u, points=points, walk=0.01)
    method = METHODS[points is not None]
    options = dict(zip(("alpha", "beta", "kappa"), points or (), strict=False), bias_variance=0.01)

    result = FILTERS[method](model, y, u, **options)
    assert_state_and_bias(result.state, result.bias, filtered)
    assert_gaussian(result.innovation, (y.numpy() - measured[0], measured[1]), gaps=True)
    whole = te.smooth(model, y, u, method=method, **options)
    assert_state_and_bias(whole.state, whole.bias, smoothed)
    ahead = te.forecast(model, y[:-3], u, steps=3, method=method, **options)
    assert_state_and_bias(ahead.state, ahead.bias, filtered, slice(-3, None))
    assert_gaussian(ahead.measurement, [part[-3:] for part in measured])
    online = te.OnlineFilter(model, method=method, **options)
    for k in range(len(y)):
        assert_state_and_bias(online.step(y[k], u[k]), online.bias, filtered, k)
        assert_gaussian(online.innovation, (y[k].numpy() - measured[0][k], measured[1][k]), gaps=True)
    for found in (result, whole, online):
        assert_close(found.log_likelihood, log_likelihood)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [{}, {"varying": ("G", "Q")}, {"exact": True}, {"n": 1, "m": 1, "steps": 1}])
def test_a_linear_system_gives_dense_conditioning(method, kind):
    case = random_case(3, **kind)
    model, dense = as_nonlinear(case), Dense(case)
    result, online = FILTERS[method](model, case.y, case.u), te.OnlineFilter(model, method=method)
    assert_gaussian(result.state, dense.path(dense.x, 0))
    assert_close(result.log_likelihood, dense.log_likelihood())
    assert_gaussian(te.smooth(model, case.y, case.u, method=method).state, dense.path(dense.x))
    assert_close(
        torch.stack([online.step(*at).mean for at in zip(case.y, case.u, strict=True)]), result.state.mean
    )


def test_the_separate_bias_filter_has_the_same_likelihood_without_fading():
    arguments = vector_model(), *vector_data(10, missing=0.2)
    assert_close(
        te.separate_bias_filter(*arguments, fading=False).log_likelihood, textbook(*arguments[1:])[-1]
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_state_with_no_noise_has_right_values_and_gradients(method):
    def smoothed(R):
        model = te.NonlinearModel(
            f=lambda x, b, u, k: torch.stack([x[0] + x[1], x[1]]),
            h=lambda x, b, u, k: x[0],
            Q=[1, 0],
            R=R,
            x0=[0, 1],
            P0=[1, 0],
        )
        result = te.smooth(model, [1, 2.5, 2.9], method=method)
        return result.state.mean[:, 0], result.log_likelihood

    R = torch.ones((), dtype=torch.float64, requires_grad=True)
    assert_close(smoothed(R)[0], [0.684615, 2.053846, 2.976923], 1e-6)
    assert torch.autograd.gradcheck(lambda R: smoothed(1 * R), R, fast_mode=True)


def test_the_smoother_keeps_its_digits_after_a_long_gap():
    """The filtered variance reaches 1e11 there. The record is also long enough for f and h to be replayed."""
    A = torch.tensor([[1.0, 1, 0], [0, 1, 1], [0, 0, 1]], dtype=torch.float64)
    noise = {"Q": [0, 0, 1], "R": 1, "P0": 1}
    model = te.NonlinearModel(f=lambda x, b, u, k: A @ x, h=lambda x, b, u, k: x[0], **noise)
    y = np.concatenate([np.zeros(8), np.full(300, np.nan), np.zeros(8)])
    expected = te.smooth(te.LinearModel(A=A, C=[[1, 0, 0]], **noise), y).state.std
    assert_close(
        te.smooth(model, y, full_cov=False, method="unscented").state.std / expected, np.ones((316, 3)), 1e-4
    )


def bearings(turned, angles=(1,)):
    """A target that passes behind the radar, whose zero of bearing is `turned` by half a turn or not."""

    def h(x, b, u, k):
        return torch.stack([x[:2].norm(), torch.atan2(turned * x[1], turned * x[0])])

    return te.NonlinearModel(
        f=lambda x, b, u, k: torch.cat([x[:2] + x[2:], x[2:]]),
        h=h,
        Q=1e-3,
        R=[1, 1e-3],
        x0=[-50, 3, 0, -0.4],
        P0=[4, 4, 0.01, 0.01],
        angles=angles,
    )


@pytest.mark.parametrize("estimator", [*FILTERS.values(), te.separate_bias_filter, te.smooth])
def test_a_bearing_through_half_a_turn_is_like_any_other(estimator):
    y = te.simulate(bearings(1), 16, runs=4, seed=0).y
    assert (y[..., 1].diff().abs() > 6).any()
    ahead = torch.stack([y[..., 0], y[..., 1] % math.tau - math.pi], -1)
    found, expected = estimator(bearings(1), y), estimator(bearings(-1, ()), ahead)
    assert_gaussian(found.state, expected.state)
    assert_close(found.log_likelihood, expected.log_likelihood)
    assert (estimator(bearings(1, ()), y).state.mean - expected.state.mean).abs().max() > 10


@pytest.mark.parametrize("angles", [[2], [-1], [0.5], [True, False], "bearing"])
def test_angles_are_sensors_numbers(angles):
    with pytest.raises(te.InputError, match=r"angles must list .* from 0 to 1"):
        bearings(1, angles)


def test_angles_survive_copies_and_training():
    R = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert bearings(1, np.array([1, 0])).replace(R=R).replace(Q=2).angles == (0, 1)


def test_a_batch_is_a_loop_and_a_failure_stays_in_its_series():
    model, (y, u) = vector_model(), vector_data(8, runs=3, missing=0.2)
    y[1, 2] = 1e308
    with pytest.warns(te.EstimationWarning, match=r"1 of 3 series \(1\) diverged") as caught:
        result = te.smooth(model, y, u, method="unscented")
    assert sum("diverged" in str(x.message) for x in caught) == 1 and not result.inconsistent[1]
    assert result.failed.tolist() == [False, True, False]
    assert result.state.mean[1].isnan().all() and result.bias.std[1].isnan().all()
    assert_gaussian(result.state, te.smooth(model, y[2], u, method="unscented").state, at=2)


def test_the_steps_compile():
    model, y = bearings(1), te.simulate(bearings(1), 9, runs=5, seed=0).y
    y[0, 3, 1] = math.nan
    with te.compiled(), watched() as taken:  # A step that cannot be traced would warn.
        found, online = te.smooth(model, y), te.OnlineFilter(model, method="unscented")
        for k in range(9):
            last = online.step(y[:, k])
    assert set(taken) == {"unrolled"}
    assert_gaussian(found.state, te.smooth(model, y).state)
    assert_gaussian(te.unscented_kalman_filter(model, y).state, last, at=np.s_[:, -1])


def square(**changes):
    given = {"Q": 0, "R": 1, "P0": 1} | changes
    return te.NonlinearModel(f=lambda x, b, u, k: x * x, h=lambda x, b, u, k: x, **given)


def test_weights_that_make_a_variance_negative_fail_the_series():
    with pytest.warns(te.EstimationWarning, match="diverged"):
        assert te.unscented_kalman_filter(square(R=9), [0, 0], beta=0, kappa=-0.5).failed


def test_points_too_close_for_the_dtype_are_reported():
    y = torch.ones(2)
    te.unscented_kalman_filter(square(x0=1), y.double(), alpha=1e-4)
    for run in (
        lambda: te.unscented_kalman_filter(square(x0=1), y, alpha=1e-4),
        lambda: te.unscented_kalman_filter(square(x0=1e3, R=1e-4), 1e3 * y[:1]),
        lambda: te.OnlineFilter(square(x0=1), method="unscented", alpha=1e-4).step(y[0]),
    ):
        with pytest.warns(te.EstimationWarning, match="raise alpha"):
            run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "particle"}, '"extended", "unscented" or "quadrature"'),
        ({"alpha": 0.5}, 'need method="unscented"'),
        ({"method": "unscented", "alpha": 0}, "alpha must be a number above zero"),
        ({"method": "unscented", "kappa": -1}, "kappa must be a number above -1"),
        ({"method": "unscented", "beta": math.nan}, "beta must be a finite"),
        ({"bias_variance": 1}, "has no bias"),
    ],
)
def test_bad_options(options, message):
    for model in (square(), te.LinearModel(A=1, C=1, Q=1, R=1)):
        with pytest.raises(te.InputError, match=message):
            te.smooth(model, [1], **options)
        with pytest.raises(te.InputError, match=message):
            te.OnlineFilter(model, **options)


def test_online_takes_each_steps_R_and_survives_a_pickle():
    R, y, u = [1e-3, np.inf, 1e-2], [0.1, 5.0, 0.2], np.ones(3)
    expected = te.extended_kalman_filter(paper_model(R=te.PerStep(R), S=None), y, u)
    online = te.OnlineFilter(paper_model(S=None))
    for k in range(3):
        assert_gaussian(expected.state, online.step(y[k], 1, R=R[k]), at=k)
        assert_gaussian(expected.innovation, online.innovation, at=k, gaps=True)
        online = pickle.loads(pickle.dumps(online))
    for bad, message in [({"u": [1, 2]}, "u had 1 entries"), ({"u": 1, "C": 1}, "C is for a linear")]:
        with pytest.raises(te.InputError, match=message):
            online.step(0.1, **bad)
    assert_close(online.log_likelihood, expected.log_likelihood)


def test_online_reports_a_start_that_is_too_wide():
    model = te.NonlinearModel(
        f=lambda x, b, u, k: torch.stack([x[0] + x[1], x[1]]),
        h=lambda x, b, u, k: x[0],
        Q=[1e-6] * 2,
        R=1e-4,
        P0=1e6,
    )
    online = te.OnlineFilter(model)
    online.step(torch.zeros(1))
    with pytest.warns(te.EstimationWarning, match="float64"):
        online.step(torch.zeros(1))


def test_float32_on_the_datas_device():
    model, y = bearings(1), te.simulate(bearings(1), 3, runs=2, seed=0).y
    with torch.device("meta"):
        result = te.smooth(model, y.float(), method="unscented")
        online = te.OnlineFilter(model, method="unscented").step(y[:, 0].float())
    assert {result.state.cov.dtype, result.log_likelihood.dtype, online.mean.dtype} == {torch.float32}
    assert_gaussian(result.state, te.smooth(model, y, method="unscented").state, 1e-3)
