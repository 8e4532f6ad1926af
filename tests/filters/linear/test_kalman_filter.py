import numpy as np
import pytest
import torch
from hypothesis import given

import torchest as te
from tests.referee import Dense, assert_close, assert_gaussian, cases, constant_velocity, random_case, stacked

nan = float("nan")
EVERYTHING = tuple("ABCDGQ")


def assert_matches_dense(case, steps=slice(None), tolerance=1e-9):
    result, dense = te.kalman_filter(*case.arguments), Dense(case)
    assert_gaussian(result.filtered, dense.path(dense.x, 0, steps), tolerance, at=steps)
    assert_gaussian(result.predicted, dense.path(dense.x, -1, steps), tolerance, at=steps)
    expected, cov = dense.path(dense.y, -1, steps)
    assert_gaussian(result.innovation, (case.y[steps] - expected, cov), tolerance, at=steps, gaps=True)
    assert_close(result.log_likelihood, dense.log_likelihood(), tolerance)


@given(cases())
def test_matches_dense_conditioning(case):
    assert_matches_dense(case)


@pytest.mark.parametrize("varying", [(), EVERYTHING])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("start", ["known", "wide", "partly", "unknown"])
def test_every_feature_at_once(start, exact, varying):
    case = random_case(1, steps=24, varying=varying, start=start, exact=exact)
    # Until every state has been seen, variances of 1e5 stand beside exact zeros, which costs eight digits.
    assert_matches_dense(case, slice(None) if start == "known" else slice(4, None))
    if start == "wide":
        assert_matches_dense(case, slice(4), 1e-7 if exact else 1e-9)


def test_many_states_and_sensors():
    assert_matches_dense(random_case(2, n=14, m=10, p=12))


@pytest.mark.parametrize(
    ("series", "steps", "size"), [(1, 1, 1), (3, 3, 3), (1, 5, 2), (5, 1, 2), (200, 4, 2)]
)
def test_a_batch_of_models_equals_a_loop(series, steps, size):
    batch = [random_case(seed, n=size, m=size, p=size, steps=steps, varying=("A",)) for seed in range(series)]
    result = te.kalman_filter(*stacked(batch))
    for i in {0, series // 2, series - 1}:
        dense = Dense(batch[i])
        assert_gaussian(result.filtered, dense.path(dense.x, 0), at=i)
        assert_close(result.log_likelihood[i], dense.log_likelihood())


def test_batch_axes_of_model_and_data_broadcast():
    rng = np.random.default_rng(0)
    Q, x0, y = rng.random((3, 1, 1, 1)) * np.eye(4), rng.normal(size=(2, 1, 1, 4)), rng.normal(size=(5, 7, 2))
    result = te.kalman_filter(constant_velocity(Q=Q, x0=x0), y)
    assert result.filtered.cov.shape == (2, 3, 5, 7, 4, 4)
    for i, j, k in [(0, 0, 0), (1, 2, 3), (0, 1, 4)]:
        alone = te.kalman_filter(constant_velocity(Q=Q[j, 0], x0=x0[i, 0, 0]), y[k])
        assert_gaussian(result.filtered, alone.filtered, at=(i, j, k))
        assert_close(result.log_likelihood[i, j, k], alone.log_likelihood)


def test_a_shared_covariance_is_one_view():
    cov = te.kalman_filter(constant_velocity(), np.zeros((6, 5, 2))).filtered.cov
    assert cov.shape == (6, 5, 4, 4) and cov.stride(0) == 0


def test_one_sensor_missing():
    model = te.LinearModel(A=1, C=1, Q=1, R=[[1, 0.5], [0.5, 1]], P0=1)
    result = te.kalman_filter(model, [[2, nan], [nan, nan], [nan, -1]])
    assert_close(result.filtered.mean, [[1, 0], [1, 0], [1, -0.75]])
    assert_close(result.log_likelihood, -4.002597837)


@pytest.mark.parametrize("units", [[1, 1], [1e-10, 1e-10], [1, 1e-10], [1e10, 1e-10]])
@pytest.mark.parametrize("start", [1, np.inf])
def test_units_change_nothing(units, start):
    units, y = np.array(units), np.arange(1.0, 21)[:, None]
    model = te.LinearModel(A=1, C=1, Q=0.01 * units**2, R=units**2, P0=start * units**2)
    result = te.kalman_filter(model, y * units).filtered
    plain = te.kalman_filter(te.LinearModel(A=1, C=1, Q=0.01, R=1, P0=start), y).filtered
    assert_close(result.mean.numpy() / units, plain.mean.expand(-1, 2), 1e-12)
    assert_close(result.std.numpy() / units, plain.std.expand(-1, 2), 1e-12)
    if start == 1:
        assert plain.mean[-1].item() == pytest.approx(12.67203, abs=5e-6)


def test_a_wide_start_keeps_its_digits_in_float32():
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], P0=1e6, Q=1e-6, R=1e-4)
    result = te.kalman_filter(model, torch.tensor([1.0, 2, 3], dtype=torch.float32))
    assert result.filtered.cov.dtype == torch.float32
    assert result.filtered.cov[1].diagonal().tolist() == pytest.approx([1e-4, 2.02e-4], rel=1e-4)


def test_states_not_yet_determined_have_infinite_variance():
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0, R=2)
    result = te.kalman_filter(model, [nan, 5, 7])
    assert_close(result.filtered.cov, [np.diag([np.inf] * 2), np.diag([2, np.inf]), [[2, 2], [2, 4]]])
    assert_close(result.filtered.mean[2], [7, 2])


def test_the_default_start_is_stationary():
    result = te.kalman_filter(te.LinearModel(A=0.8, C=1, Q=0.36, R=1), [0.0])
    assert_close(result.predicted.cov, [[[1]]])


def test_a_repeated_noise_free_sensor_counts_once():
    y = np.array([1.0, 3, 2])
    once = te.kalman_filter(te.LinearModel(A=0.5, C=1, Q=1, R=0), y)
    twice = te.kalman_filter(te.LinearModel(A=0.5, C=[[1], [1]], Q=1, R=0), np.c_[y, y])
    assert_gaussian(twice.filtered, (y[:, None], np.zeros((3, 1, 1))))
    assert_close(twice.log_likelihood, once.log_likelihood)


def test_noise_free_sensors_that_disagree_are_reported():
    with pytest.warns(te.EstimationWarning, match="fixes exactly"):
        result = te.kalman_filter(te.LinearModel(A=0.5, C=[[1], [1]], Q=1, R=0), [[1, 1], [2, 3]])
    assert result.log_likelihood == -np.inf


def test_arguments_are_not_written_to():
    y, x0 = torch.tensor([[nan, 1], [2, 3]], dtype=torch.float64), torch.ones(4, dtype=torch.float64)
    model = constant_velocity(x0=x0, P0=None)
    te.kalman_filter(model, y)
    assert_close(y, [[nan, 1], [2, 3]], 0, gaps=True)
    assert (x0 == 1).all() and (model.x0 == 1).all()


def test_one_infinite_series_is_named_and_harms_no_other():
    y = te.simulate(constant_velocity(), 30, runs=4).y
    clean = te.kalman_filter(constant_velocity(), y)
    y[2, 7, 0] = np.inf
    with pytest.warns(te.EstimationWarning, match=r"1 of 4 series \(2\) held an infinite"):
        result = te.kalman_filter(constant_velocity(), y)
    assert result.failed.tolist() == [False, False, True, False]
    assert result.filtered.mean[2].isnan().all() and result.log_likelihood[2].isnan()
    assert_close(result.filtered.mean[[0, 1, 3]], clean.filtered.mean[[0, 1, 3]], 1e-14)


def test_one_diverging_model_is_named_and_harms_no_other():
    model = te.LinearModel(A=[[[0.5]], [[1e3]]], C=[[[1]], [[0]]], Q=1, R=1, P0=1)
    with pytest.warns(te.EstimationWarning, match=r"\(1\) diverged"):
        result = te.kalman_filter(model, np.ones(300))
    alone = te.kalman_filter(te.LinearModel(A=0.5, C=1, Q=1, R=1, P0=1), np.ones(300))
    assert result.failed.tolist() == [False, True]
    assert_gaussian(result.filtered, alone.filtered, at=0)


@pytest.mark.parametrize("start", ["known", "unknown"])
def test_forecast_matches_dense_conditioning(start):
    case = random_case(3, varying=EVERYTHING, start=start)
    case.y[8:] = nan
    result, dense = te.forecast(case.model, case.y[:8], case.u, steps=4), Dense(case)
    assert_gaussian(result.state, dense.path(dense.x, steps=slice(8, None)))
    assert_gaussian(result.measurement, dense.path(dense.y, steps=slice(8, None)))


def test_forecast_asks_for_the_future_inputs():
    with pytest.raises(te.InputError, match="each of the 5 steps of the record and the forecast"):
        te.forecast(te.LinearModel(A=1, B=1, C=1, Q=1, R=1), [1, 2, 3], [0, 0, 0], steps=2)
