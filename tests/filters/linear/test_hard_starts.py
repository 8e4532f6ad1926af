"""Starts and gaps that strain the digits: the result is right, or a warning says that it is not."""

import math

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchest as te
from tests.precision import field_models
from tests.precision.judge import Judge

NOISE = np.random.default_rng(0).normal(size=30)
Y = NOISE + 10 * np.cumsum(0.6 ** np.arange(30))
A = np.array([[1, 1], [0, 0.6]])
DAMPED = te.LinearModel(A=A, C=[[1, 0]], Q=0.1, R=1)


def after(gap, y=Y):
    return np.r_[np.full(gap, np.nan), y]


def assert_right(name, model, y):
    """Against the referee in high precision."""
    y = torch.as_tensor(y).reshape(len(y), -1)
    judge = Judge(field_models.case_of(model, y), y.dtype)
    assert judge.verdict({"filtered": "kalman_filter"}.get(name, name)) == "right", judge.said


def online(model, y):
    running = te.OnlineFilter(model)
    steps = [running.step(row) for row in torch.as_tensor(y)]
    return te.Gaussian(torch.stack([x.mean for x in steps]), torch.stack([x.cov for x in steps]))


ESTIMATES = {
    "filtered": lambda model, y: te.kalman_filter(model, y).filtered,
    "online": online,
    "smooth": lambda model, y: te.smooth(model, y).state,
    "two_filter": lambda model, y: te.smooth_two_filter(model, y).state,
    "noise": lambda model, y: te.smooth_noise(model, y).process,
    "lagged_noise": lambda model, y: te.smooth_noise(model, y, lag=3).process,
}


@pytest.mark.parametrize("gap", [25, 40, 300])
@pytest.mark.parametrize("name", ESTIMATES)
def test_a_leading_gap_changes_nothing_after_it(name, gap):
    late, plain = ESTIMATES[name](DAMPED, after(gap)), ESTIMATES[name](DAMPED, Y)
    assert_allclose(late.mean[gap + 1 :], plain.mean[1:], atol=1e-9)
    assert_allclose(late.cov[gap + 1 :], plain.cov[1:], atol=1e-9)
    assert late.mean.isfinite().all()
    assert not late.cov.isnan().any()


def test_a_leading_gap_over_which_a_deviation_overflows():
    late, plain = te.smooth(DAMPED, after(1500)).state, te.smooth(DAMPED, Y).state
    assert_allclose(late.mean[1500:], plain.mean, atol=1e-9)
    assert late.mean.isfinite().all()
    assert late.std[0].isinf().all()


def test_each_series_has_its_own_leading_gap():
    gaps = [0, 3, 40, 90]
    y = np.stack([np.r_[after(gap), np.full(90 - gap, np.nan)] for gap in gaps])[..., None]
    result, plain = te.smooth(DAMPED, y), te.smooth(DAMPED, Y)
    for series, gap in enumerate(gaps):
        assert result.log_likelihood[series] == pytest.approx(plain.log_likelihood - gap * math.log(0.6))
        mean, cov = plain.state.mean[0].numpy(), plain.state.cov[0].numpy()
        for step in range(gap, -1, -1):
            assert_allclose(result.state.mean[series, step], mean, rtol=1e-9)
            assert_allclose(result.state.cov[series, step], cov, rtol=1e-9)
            mean, cov = (
                np.linalg.solve(A, mean),
                np.linalg.solve(A, np.linalg.solve(A, cov + 0.1 * np.eye(2)).T),
            )


def test_the_gradient_across_a_leading_gap():
    def gradient(y):
        matrix = torch.tensor(A, requires_grad=True)
        return torch.autograd.grad(te.kalman_filter(DAMPED.replace(A=matrix), y).log_likelihood, matrix)[0]

    assert_allclose(gradient(after(50)), gradient(Y) - 50 * torch.tensor(np.linalg.inv(A).T), rtol=1e-7)


def test_a_leading_gap_does_not_move_the_noise_estimate():
    y = te.simulate(DAMPED.replace(x0=[0, 50], P0=1), 200).y[:, 0].numpy()
    late, plain = (
        te.maximum_likelihood(DAMPED, x, structure={"Q": [False, True]}) for x in (after(40, y), y)
    )
    assert_allclose([late.Q[1, 1], late.R[0, 0]], [plain.Q[1, 1], plain.R[0, 0]], rtol=1e-4)


@pytest.mark.parametrize("name", ["filtered", "online", "smooth"])
def test_a_mode_that_decays_before_its_sensor_starts(name):
    model = te.LinearModel(A=np.kron(np.eye(2), A), C=np.kron(np.eye(2), [[1, 0]]), Q=0.1, R=1)
    y = np.c_[np.resize(NOISE, 90), after(60)]
    assert_right(name, model, y)


@pytest.mark.parametrize("name", ["filtered", "online", "smooth"])
@pytest.mark.parametrize(("P0", "dtype", "rtol"), [(1e10, torch.float64, 1e-9), (1e6, torch.float32, 1e-2)])
def test_a_wide_start_stays_finite_where_no_sensor_looks(name, P0, dtype, rtol):
    model = te.LinearModel(A=np.eye(2), C=[[1, 1]], Q=1e-4, R=1e-4, P0=P0)
    state = ESTIMATES[name](model, torch.tensor(NOISE / 100, dtype=dtype))
    assert_allclose(state.cov[-1].diagonal(), P0 / 2, rtol=rtol)


@pytest.mark.parametrize("name", ["filtered", "online", "smooth"])
def test_a_coarse_sensor_counts_beside_a_very_fine_one(name):
    y = np.c_[NOISE * 1e-6, NOISE[::-1] * 10 + 5]
    model = te.LinearModel(A=np.eye(2), C=[[1, 1], [1, -1]], Q=1e-14, R=[1e-12, 100], P0=100)
    # The difference of the states is a constant of prior variance 200, read 30 times.
    variance = 1 / (1 / 200 + 30 / 100)
    state = ESTIMATES[name](model, y)
    assert state.mean[-1, 0] - state.mean[-1, 1] == pytest.approx(variance * y[:, 1].sum() / 100, rel=1e-6)
    assert state.cov[-1, 0, 0] == pytest.approx(variance / 4, rel=1e-6)


def test_the_gradient_at_a_zero_variance_beside_a_wide_one():
    def likelihood(p):
        model = te.LinearModel(A=np.eye(2), C=1, Q=1, R=1, P0=torch.stack([p, torch.full_like(p, 1e4)]))
        return te.kalman_filter(model, np.c_[NOISE + 2, NOISE]).log_likelihood

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = (likelihood(zero + 1e-7) - likelihood(zero)) / 1e-7
    assert torch.autograd.grad(likelihood(zero), zero)[0].item() == pytest.approx(slope.item(), rel=1e-4)


def test_the_online_gradient_from_an_unknown_start():
    a = torch.ones((), dtype=torch.float64, requires_grad=True)
    means = [
        ESTIMATES[name](te.LinearModel(A=a, C=1, Q=1, R=1), Y[:5]).mean for name in ("online", "filtered")
    ]
    assert_allclose(*(torch.autograd.grad(mean.sum(), a, retain_graph=True)[0] for mean in means))


@pytest.mark.parametrize("name", ["filtered", "online"])
@pytest.mark.parametrize(("gap", "dtype"), [(230, torch.float64), (100, torch.float32)])
def test_a_gap_in_an_unstable_model(name, gap, dtype):
    model = te.LinearModel(A=[[0.8, 0.3], [0.3, 0.8]], C=[[1, 0]], Q=1, R=1, P0=1)
    assert_right(name, model, torch.tensor(np.r_[NOISE, after(gap, NOISE)], dtype=dtype))


@pytest.mark.parametrize("name", ["filtered", "online", "smooth"])
def test_a_gap_that_no_float64_form_can_cross_is_reported(name):
    model = te.LinearModel(A=[[1.5, 0.4], [0.3, 0.9]], C=[[1, 0]], Q=1, R=1, P0=1)
    with pytest.warns(te.EstimationWarning, match="long gap") as caught:
        ESTIMATES[name](model, np.r_[NOISE, after(150, NOISE)])
    assert caught[0].filename == __file__


def test_smoothing_fine_steps():
    model = te.LinearModel(A=[[1, 0.01, 5e-5], [0, 1, 0.01], [0, 0, 1]], C=[[1, 0, 0]], Q=[0, 0, 0.01], R=1)
    assert_right("smooth", model, torch.zeros(100))


@pytest.mark.parametrize("name", ["filtered", "online", "smooth"])
def test_data_too_large_for_their_dtype_are_reported(name):
    model = te.LinearModel(A=1, C=1, Q=1e-4, R=4e-4)
    northing = torch.tensor(5.4e6 + NOISE / 50)
    ESTIMATES[name](model, northing)
    with pytest.warns(te.EstimationWarning, match="float64, or subtract"):
        ESTIMATES[name](model, northing.float())


def test_a_channel_after_a_leading_gap():
    def added(gap):
        z = np.resize(NOISE, gap + 30)
        both = te.smooth(DAMPED.replace(C=[[1, 0], [1, 0]], R=1), np.c_[after(gap), z]).state
        return te.add_channel(
            te.smooth_two_filter(DAMPED, after(gap)), z, C=[[1, 0]], R=1
        ).state.mean, both.mean

    assert_allclose(*added(20), atol=1e-8)
    assert_allclose(*added(60), atol=1e-8)


def test_a_model_that_is_written_to_between_calls_is_set_up_again():
    model, y = te.LinearModel(A=0.5, C=1, Q=1, R=1), torch.tensor([1.0, 2.0, 0.0], dtype=torch.float64)
    te.smooth(model, y)
    model.Q.numpy()[0, 0] = 9
    expected = te.smooth(te.LinearModel(A=0.5, C=1, Q=9, R=1), y).state
    assert torch.equal(te.smooth(model, y).state.cov, expected.cov)
