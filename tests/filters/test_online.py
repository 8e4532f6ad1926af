import gc

import numpy as np
import pytest
import torch
from hypothesis import given

import torchest as te
from tests.referee import assert_close, assert_gaussian, cases, constant_velocity, random_case, stacked


def assert_equals_the_filter(model, y, u):
    online, expected = te.OnlineFilter(model), te.kalman_filter(model, y, u).filtered
    for k in range(y.shape[-2]):
        estimate = online.step(y[..., k, :], u[..., k, :])
        known = expected.std[..., k, :].isfinite()  # The mean of an unknown entry says nothing.
        assert_close(estimate.mean[known], expected.mean[..., k, :][known])
        assert_close(estimate.cov, expected.cov[..., k, :, :])


@given(cases())
def test_equals_the_filter(case):
    assert_equals_the_filter(*case.arguments)


@pytest.mark.parametrize("start", ["wide", "partly", "unknown"])
def test_a_batch_with_a_wide_start(start):
    assert_equals_the_filter(*stacked([random_case(seed, steps=30, start=start) for seed in range(3)]))


def test_numbers_serve_for_one_sensor_and_one_input():
    online = te.OnlineFilter(te.LinearModel(A=1, B=1, C=1, Q=1, R=1, P0=1))
    assert online.step(2, 10).mean.tolist() == pytest.approx([1])
    assert online.step(np.nan, 0).mean.tolist() == pytest.approx([11])


def test_memory_stays_constant():
    def held():
        gc.collect()
        return sum(x.numel() for x in gc.get_objects() if type(x) is torch.Tensor)

    online, sizes = te.OnlineFilter(constant_velocity(P0=None)), []
    for _ in range(2):
        for _ in range(500):
            online.step([1.0, 2.0])
        sizes.append(held())
    assert sizes[0] == sizes[1]


def test_a_refused_step_changes_nothing():
    model = constant_velocity()
    online, y = te.OnlineFilter(model), np.arange(4.0).reshape(2, 2)
    online.step(y[0])
    for bad, message in [([1, 2, 3], "one step"), ([1, np.inf], "NaN"), (np.zeros((3, 2)), "batch shape")]:
        with pytest.raises(te.InputError, match=message):
            online.step(bad)
    assert_close(online.step(y[1]).mean, te.kalman_filter(model, y).filtered.mean[1])


def test_a_model_that_varies_ends():
    online = te.OnlineFilter(te.LinearModel(A=1, C=te.PerStep([1, 2]), Q=1, R=1))
    online.step(1), online.step(1)
    with pytest.raises(te.InputError, match="does not reach step 2"):
        online.step(1)


def test_one_infinite_series_stays_failed():
    online = te.OnlineFilter(te.LinearModel(A=1, C=1, Q=1, R=1, P0=1))
    with pytest.warns(te.EstimationWarning, match="infinite"):
        online.step([[2], [np.inf]])
    assert_close(online.step([[1], [1]]).mean, [[1], [np.nan]], gaps=True)
    assert online.failed.tolist() == [False, True]


def test_each_step_may_have_its_own_interval_and_sensors():
    given = {"A": [[0, 1], [0, 0]], "G": [[0], [1]], "Q": 2, "P0": 1}
    dt, C, R = [0.5, 2, 0], [[[1, 0]], [[0, 1]], [[1, 1]], [[1, 0]]], [1, 2, np.inf, 3]
    y = [1.0, 0.5, 9.0, 2.0]
    expected = te.kalman_filter(te.ContinuousModel(**given, dt=dt, C=te.PerStep(C), R=te.PerStep(R)), y)
    online = te.OnlineFilter(te.ContinuousModel(**given, dt=1, C=[[1, 0]], R=1))
    for k in range(4):
        assert_gaussian(
            expected.filtered, online.step(y[k], dt=dt[k - 1] if k else None, C=C[k], R=R[k]), at=k
        )
        assert_gaussian(expected.innovation, online.innovation, at=k, gaps=np.isinf(R[k]))
    assert_close(online.log_likelihood, expected.log_likelihood)
