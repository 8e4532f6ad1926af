"""Small inputs on which a covariance filter is silently wrong, with their values in high precision."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from numpy.testing import assert_allclose

import torchest as te
from tests.estimators import ESTIMATORS, data, linear, tensors_of
from tests.precision import field_models, referee
from tests.precision.field_models import companion
from tests.precision.judge import Judge
from tests.referee import Dense, assert_close, assert_gaussian, random_case
from torchest.filters.linear import precision, rounding
from torchest.filters.square_root.record import SquareRootRun

NOISE = np.random.default_rng(0).normal(size=10_000)


def test_a_constant_state_has_one_smoothed_variance():
    step = te.discretize(A=[[0, 1, 0], [0, 0, -1], [0, 0, 0]], G=[[0], [1], [0]], Q=8e-4, dt=0.02)
    y = np.where(np.arange(9000) % 50 == 0, NOISE[:9000], np.nan)
    state = te.smooth(te.LinearModel(A=step.A, Q=step.Q, C=[[1, 0, 0]], R=4), y).state
    assert_allclose(state.std[:, 2], 0.002263, rtol=1e-3)


def test_a_long_pause():
    model = te.ContinuousModel(
        A=np.eye(3, k=1), G=[[0], [0], [1]], Q=0.01, C=[[1, 0, 0]], R=1, dt=[1] * 9 + [3e4] + [1] * 9
    )
    assert te.smooth(model, NOISE[:20]).state.cov[10, 1, 1].item() == pytest.approx(0.25, abs=1e-4)


@pytest.mark.parametrize(
    ("states", "gap", "dtype", "variance"),
    [(3, 3000, torch.float64, 0.99701), (2, 1000, torch.float32, 0.99601)],
)
def test_a_noise_free_sensor_after_a_gap(states, gap, dtype, variance):
    model = te.LinearModel(
        A=np.eye(states) + np.eye(states, k=1), C=np.eye(1, states), Q=np.eye(states)[-1], R=0
    )
    y = torch.tensor(np.r_[NOISE[:15], np.full(gap, np.nan), NOISE[15:30]], dtype=dtype)
    assert te.smooth(model, y).state.cov[14 + gap, 0, 0].item() == pytest.approx(variance, abs=1e-5)


def test_a_stationary_start_in_companion_form():
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(4, 0.005))
    model = te.LinearModel(A=A, G=B, C=C, Q=1, R=1e-4)
    assert te.kalman_filter(model, NOISE[:5]).innovation.cov[0].item() == pytest.approx(0.00523084, rel=1e-5)
    drawn = te.simulate(model, 400, runs=300)
    assert drawn.y[:, [0, -1], 0].var(0).tolist() == pytest.approx([0.00523084] * 2, rel=4 * (2 / 300) ** 0.5)
    assert_allclose(drawn.x[:, 1:], drawn.x[:, :-1] @ model.A.T + drawn.w[:, :-1] @ model.G.T, atol=1e-5)


@pytest.mark.parametrize(
    ("roots", "expected"),
    [
        ([0.98] * 4, -66.3753),
        ([0.99] * 4, -72.0681),
        ([0.998] * 3, -61.2872),
        ([0.997] * 4, -81.8033),
        ([0.9997] * 3, -69.8458),
        ([0.95] * 6, -89.4466),
    ],
)
def test_repeated_roots(roots, expected):
    first = np.eye(len(roots), 1)
    model = te.LinearModel(A=companion(roots), G=first, C=first.T, Q=1, R=1)
    assert te.kalman_filter(model, np.arange(20)).log_likelihood.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "run", [te.kalman_filter, te.smooth, lambda model, y: te.OnlineFilter(model).step(y[0])]
)
def test_a_given_start_whose_last_digits_decide(run):
    """It is the stationary one of four roots at 0.997. Rounding it moves the log-likelihood by 1."""
    first = np.eye(4, 1)
    model = te.LinearModel(A=companion([0.997] * 4), G=first, C=first.T, Q=1, R=1)
    P0 = te.kalman_filter(model, [np.nan]).predicted.cov[0]
    with pytest.warns(te.EstimationWarning, match="last digits decide"):
        run(model.replace(P0=P0), np.arange(20.0))


def test_a_direction_that_is_never_observed():
    model = te.LinearModel(A=[[1, 1, 0], [0, 1, 0], [0, 0, 1]], C=[[1, 0, 1]], Q=[0, 0.01, 1e-6], R=1)
    filtered, smoothed = te.kalman_filter(model, NOISE[:300]).filtered, te.smooth(model, NOISE[:300]).state
    assert filtered.std[-1].tolist() == pytest.approx([np.inf, 0.2128, np.inf], abs=1e-4)
    assert smoothed.std[200].tolist() == pytest.approx([np.inf, 0.10506, np.inf], abs=1e-5)
    assert te.forecast(model, NOISE[:300], steps=1).measurement.std.item() == pytest.approx(1.25173, abs=1e-5)


def test_a_sensor_that_starts_after_its_mode_has_underflowed():
    y = np.c_[NOISE[:1201], np.r_[np.full(1200, np.nan), 10]]
    filtered = te.kalman_filter(te.LinearModel(A=np.diag([1, 0.5]), C=1, Q=1, R=1), y).filtered
    assert (filtered.mean[-1, 1].item(), filtered.std[-1, 1].item()) == pytest.approx((10, 1))
    assert filtered.std[-2, 1].isinf()


def test_a_wide_finite_prior():
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=1e-8, R=1e-8, P0=1e6)
    filtered = te.kalman_filter(model, [np.nan] * 3 + [1, 2, 3]).filtered
    assert (filtered.mean[3, 1].item(), filtered.cov[3, 1, 1].item()) == pytest.approx((0.3, 1e5))


@pytest.mark.parametrize(("first", "degree"), [(1.7e9, 1), (1950.0, 2)])
def test_regressors_far_from_zero(first, degree):
    centred = np.arange(60.0)[:, None] ** np.arange(degree + 1)
    C = (first + np.arange(60.0))[:, None, None] ** np.arange(degree + 1)
    state = te.smooth(te.LinearModel(A=np.eye(degree + 1), C=te.PerStep(C), Q=0, R=1), NOISE[:60]).state
    assert_allclose(state.mean[:, -1], np.linalg.lstsq(centred, NOISE[:60])[0][-1], rtol=1e-4)
    assert_allclose(state.cov[:, -1, -1], np.linalg.inv(centred.T @ centred)[-1, -1], rtol=1e-4)


def test_regressors_that_float64_cannot_tell_apart_are_reported():
    C = (1.7e9 + np.arange(20.0))[:, None, None] ** np.arange(3)
    with pytest.warns(te.EstimationWarning, match="Centre"):
        te.smooth(te.LinearModel(A=np.eye(3), C=te.PerStep(C), Q=0, R=1), NOISE[:20])


@pytest.mark.parametrize(("d", "dtype"), [(1e-5, torch.float32), (1e-8, torch.float64)])
def test_nearly_equal_sensors(d, dtype):
    model = te.LinearModel(A=np.eye(3), C=[[1, 1, 1], [1, 1, 1 + d]], R=d * d, Q=0.01, P0=1)
    assert te.kalman_filter(model, torch.zeros(10, 2, dtype=dtype)).filtered.cov[
        -1, 2, 2
    ].item() == pytest.approx(0.178, abs=1e-3)


def test_an_offset_in_float32():
    y = torch.tensor(1013 + 0.1 * NOISE, dtype=torch.float32)
    filtered = te.kalman_filter(te.LinearModel(A=1, C=1, Q=0, R=0.01), y).filtered
    assert filtered.mean[-1] == y.double().mean().float()


@contextlib.contextmanager
def short_products():
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_callers_precision_settings_stay_outside(name):
    y, u = (x.float() for x in data(2, 150 if "als" in name else 40, 0))
    expected = tensors_of(ESTIMATORS[name](y, u))
    with torch.autocast("cpu"), short_products():
        found = tensors_of(ESTIMATORS[name](y, u))
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


PLANT = te.LinearModel(A=0.95, B=0.05, C=1, Q=1, R=1)


@pytest.mark.parametrize("gap", [0, 7])
@pytest.mark.parametrize("x0", [0, 1000])
def test_a_record_may_start_at_rest_or_at_its_operating_point(x0, gap):
    u = np.full(400, 1000.0)
    y = te.simulate(PLANT.replace(x0=x0), 400, u).y.clone()
    y[:gap] = np.nan
    expected = te.kalman_filter(PLANT.replace(x0=x0), y, u).filtered
    assert_gaussian(te.kalman_filter(PLANT, y, u).filtered, expected)
    online = te.OnlineFilter(PLANT)
    assert_close([online.step(row, 1000).mean.item() for row in y[:10]][-1], expected.mean[9, 0])
    noise = te.maximum_likelihood(PLANT, y, u)
    assert abs(noise.Q - 1) < 3 * noise.Q_stderr < 1
    assert abs(noise.R - 1) < 3 * noise.R_stderr < 1


def test_a_root_at_the_edge_asks_for_P0():
    with pytest.warns(te.EstimationWarning, match="Give P0"):
        te.kalman_filter(te.LinearModel(A=1 - 1e-12, C=1, Q=1, R=1), NOISE[:9])
    trained = torch.tensor(0.9999, dtype=torch.float64, requires_grad=True)
    with pytest.warns(te.EstimationWarning, match="Give P0"):
        te.kalman_filter(te.LinearModel(A=trained, C=1, Q=1, R=1), NOISE[:9])


LEVEL = te.LinearModel(A=1, C=1, Q=1, R=1)


def test_masks_in_a_list_are_gaps():
    rows = [np.ma.masked_greater(NOISE[:9, None], 0.5), np.ma.masked_less(NOISE[:9, None], 0)]
    assert_gaussian(
        te.smooth(LEVEL, rows).state, te.smooth(LEVEL, np.stack([x.filled(np.nan) for x in rows])).state
    )


@pytest.mark.parametrize(
    "index", [pd.date_range("2020", periods=9), pd.period_range("2020", periods=9), np.arange(9.0)]
)
def test_a_frame_that_runs_backwards_is_refused(index):
    frame = pd.DataFrame({"level": NOISE[:9]}, index)
    te.smooth(LEVEL, frame)
    with pytest.raises(te.InputError, match="backwards"):
        te.smooth(LEVEL, frame[::-1])


def test_a_model_follows_its_parameters():
    q, a = torch.nn.Parameter(torch.ones(1)), torch.nn.Parameter(torch.tensor(0.5))
    model, optimiser = te.LinearModel(A=[[a]], C=1, Q=q, R=1).replace(P0=1), torch.optim.SGD([q, a], lr=0.01)
    for step in range(4):
        (-te.kalman_filter(model, NOISE[:20]).log_likelihood).backward()
        if step:
            optimiser.step()
    assert q.item() != 1
    assert (model.Q.item(), model.A.item()) == (q.item(), a.item())
    expected = te.smooth(te.LinearModel(A=a.item(), C=1, Q=q.item(), R=1, P0=1), NOISE[:20])
    assert_gaussian(te.smooth(model, NOISE[:20]).state, expected.state)


def test_vmap_is_told_that_axes_are_batched():
    with pytest.raises(te.InputError, match="already batched"):
        torch.vmap(lambda y: te.smooth(LEVEL, y).state.mean)(torch.zeros(3, 5, 1))


@pytest.mark.parametrize("name", ["kalman_filter", "smooth", "smooth_noise", "smooth_two_filter"])
@pytest.mark.parametrize("variance", [1.797e308, np.inf, np.nan])
def test_R_switches_a_sensor_off(name, variance):
    (y, u), R = data(2, 12, 0), np.tile(np.diag([1, 0.5]), (12, 1, 1))
    R[3:7, 1, 1] = variance
    gappy = y.clone()
    gappy[:, 3:7, 1] = np.nan
    found = tensors_of(getattr(te, name)(linear(R=te.PerStep(R)), gappy if np.isnan(variance) else y, u))
    for field, expected in tensors_of(getattr(te, name)(linear(), gappy, u)).items():
        if field in (".innovation.cov", ".measurement.cov"):
            assert found[field][:, 3:7, 1, 1].isinf().all()
        else:
            assert_close(found[field].double(), expected.double(), gaps=field == ".innovation.mean")


def test_a_measurement_without_a_variance_is_refused():
    with pytest.raises(te.InputError, match=r"R is NaN where y\[1, 0\]"):
        te.smooth(LEVEL.replace(R=te.PerStep([1, np.nan])), [1, 2])


def test_results_that_cannot_fit_are_refused_at_once():
    model = te.LinearModel(A=np.eye(300), C=np.ones((1, 300)), Q=1, R=1)
    with pytest.raises(te.InputError, match=r"GB.*full_cov=False"):
        te.smooth(model, np.zeros(2_000_000))


@pytest.mark.parametrize("budget", [1 << 30, 60_000, 0])
@pytest.mark.parametrize(("name", "field"), [("smooth", "state"), ("kalman_filter", "filtered")])
def test_variances_alone_in_any_amount_of_memory(name, field, budget, monkeypatch):
    monkeypatch.setattr(precision, "_VARIANCES_ONLY_BYTES", budget)
    monkeypatch.setattr("torchest.filters.square_root.record._KEPT_BYTES", 0)
    y, u = data(5, 40, 0.2)
    lean, full = (
        getattr(getattr(te, name)(linear(P0=[np.inf, 1]), y, u, full_cov=x), field) for x in (False, True)
    )
    assert_close(lean.mean.masked_fill(full.std.isinf(), 0), full.mean.masked_fill(full.std.isinf(), 0))
    assert_close(lean.std, full.std)
    with pytest.raises(te.InputError, match="full_cov"):
        _ = lean.cov


@pytest.fixture
def always_ill_conditioned(monkeypatch):
    monkeypatch.setattr(rounding, "ALLOWED", 0)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("start", ["known", "partly"])
@pytest.mark.parametrize("varying", [(), ("A", "B", "C", "D", "G", "Q")])
def test_the_square_root_form_matches_dense_conditioning(always_ill_conditioned, start, exact, varying):
    case = random_case(3, steps=9, start=start, exact=exact, varying=varying, gaps=0.1)
    dense, later = Dense(case), slice(1, None)
    result = te.kalman_filter(*case.arguments)
    assert_close(result.log_likelihood, dense.log_likelihood())
    assert_gaussian(result.filtered, dense.path(dense.x, 0, later), at=later)
    two_filter = te.smooth_two_filter(*case.arguments)
    assert_gaussian(two_filter.state, dense.path(dense.x))
    if start == "known":
        assert_gaussian(two_filter.backward, dense.given(dense.x[4], 9, first=4), at=4)
    assert_gaussian(te.smooth_noise(*case.arguments).measurement, dense.path(dense.v))
    assert_gaussian(te.smooth_noise(*case.arguments, lag=2).process, dense.path(dense.w, 2))
    assert_gaussian(te.smooth_noise_at(*case.arguments, step=3).process, dense.given(dense.w[3], 5), at=2)


def test_the_square_root_form_has_the_same_two_derivatives(monkeypatch):
    y, u = data(1, 14, 0.1)

    def loss(theta):
        result = te.smooth(
            linear(A=[[theta[0], 0.2], [0, 0.7]], Q=theta[1:3], R=theta[3], P0=[np.inf, 1]), y, u
        )
        return result.log_likelihood.sum() + result.state.mean.sum() + result.state.std.sum()

    def derivatives():
        theta = torch.tensor([0.9, 0.5, 0.3, 2], dtype=torch.float64)
        return torch.autograd.functional.jacobian(loss, theta), torch.autograd.functional.hessian(loss, theta)

    expected = derivatives()
    monkeypatch.setattr(rounding, "ALLOWED", 0)
    torch.testing.assert_close(derivatives(), expected, rtol=1e-7, atol=1e-7)


def test_only_the_ill_conditioned_series_are_computed_again(monkeypatch):
    counts, initialize = [], SquareRootRun.__init__

    def counting(run, problem):
        counts.append(problem.groups * problem.series)
        initialize(run, problem)

    monkeypatch.setattr(SquareRootRun, "__init__", counting)
    dt = np.ones((3, 19))
    dt[1, 9] = 3e4
    model = te.ContinuousModel(A=np.eye(3, k=1), G=[[0], [0], [1]], Q=0.01, C=[[1, 0, 0]], R=1, dt=dt)
    state = te.smooth(model, NOISE[:20]).state
    assert counts == [1]
    for series in range(3):
        counts.clear()
        assert_gaussian(state, te.smooth(model.replace(dt=dt[series]), NOISE[:20]).state, at=series)
        assert sum(counts) == (series == 1)


@pytest.mark.parametrize(("order", "cutoff"), [(5, 0.005), (6, 0.01), (8, 0.02)])
def test_the_stationary_start_of_a_narrow_filter(order, cutoff):
    A, G, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(order, cutoff))
    y = 1e-3 * np.random.default_rng(0).normal(size=(30, 1))
    case = referee.FieldCase(
        {"A": A, "G": G, "C": C, "Q": np.eye(1), "R": 1e-6 * np.eye(1)}, y, stationary=True
    )
    assert Judge(case, torch.float64).verdict("smooth") == "right"


def test_a_variance_that_falls_for_ever_under_a_noise_free_sensor():
    assert Judge(field_models.draw("arima", 101), torch.float64).verdict("kalman_filter") == "right"


@pytest.mark.parametrize("P0", [1.0, np.inf])
def test_variances_alone_of_a_filter_that_settles(P0, monkeypatch):
    model = te.LinearModel(A=[[0.9, 0.2], [0, 0.7]], C=[[1, 0]], Q=1, R=1, P0=P0)
    y = te.simulate(model.replace(P0=1), 10_000).y
    expected = te.smooth(model, y).state, te.kalman_filter(model, y).filtered
    monkeypatch.setattr(precision, "_groups_at_once", lambda *_: 0)
    monkeypatch.setattr(precision, "_VARIANCES_ONLY_BYTES", 8 * 12 * 4 * 9000)
    monkeypatch.setattr("torchest.filters.square_root.record.SquareRootRun.pieces", None)
    found = te.smooth(model, y, full_cov=False).state, te.kalman_filter(model, y, full_cov=False).filtered
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own.mean, other.mean, atol=1e-12)
        assert_allclose(own.std, other.std, rtol=1e-12)


def test_the_last_digit_of_a_rotation_leaves_nothing_unknown():
    """Four samples determine one of the five states. The value is from exact rotations, in 400 digits."""
    model = te.structural(level=4.742183e-9 * 7.8125e-3**2, season=0, period=24, harmonics=2, R=1.49011612e-8)
    y = [np.nan, 0, np.nan, np.nan, 0, 0, 0, np.nan]
    std = te.kalman_filter(model, y).predicted.std[7]
    assert std[3].item() == pytest.approx(0.582045 * 3.90625e-3, rel=1e-5)
    assert std[[0, 1, 2, 4]].isinf().all()
