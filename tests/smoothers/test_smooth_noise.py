import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from tests.referee import Dense, assert_close, assert_gaussian, cases, random_case, stacked


@given(cases(), st.sampled_from([None, 0, 1, 2, 5, 40]))
def test_matches_dense_conditioning(case, lag):
    result, dense = te.smooth_noise(*case.arguments, lag=lag), Dense(case)
    assert_gaussian(result.process, dense.path(dense.w, lag))
    assert_gaussian(result.measurement, dense.path(dense.v, lag))


@pytest.mark.parametrize("lag", [None, 3])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("start", ["known", "wide", "partly", "unknown"])
def test_every_feature_at_once(start, exact, lag):
    case = random_case(1, steps=24, varying=tuple("ABCDGQ"), start=start, exact=exact)
    result, dense = te.smooth_noise(*case.arguments, lag=lag), Dense(case)
    assert_gaussian(result.process, dense.path(dense.w, lag))
    assert_gaussian(result.measurement, dense.path(dense.v, lag))


def assert_fixed_point(case, step):
    result, dense = te.smooth_noise_at(*case.arguments, step=step), Dense(case)
    for actual, noise in [(result.process, dense.w), (result.measurement, dense.v)]:
        pairs = [dense.given(noise[step], last) for last in range(step, len(case.y))]
        assert_gaussian(actual, [np.array(part) for part in zip(*pairs, strict=True)])


@given(cases(), st.floats(0, 1))
def test_fixed_point_matches_dense_conditioning(case, where):
    assert_fixed_point(case, round(where * (len(case.y) - 1)))


@pytest.mark.parametrize("start", ["wide", "unknown"])
def test_fixed_point_after_a_wide_start(start):
    assert_fixed_point(random_case(1, steps=20, start=start), 3)


def test_series_with_their_own_models():
    batch = [random_case(seed) for seed in range(120)]
    arguments, dense = stacked(batch), Dense(batch[7])
    assert_gaussian(te.smooth_noise(*arguments).process, dense.path(dense.w), at=7)
    assert_gaussian(te.smooth_noise(*arguments, lag=2).process, dense.path(dense.w, 2), at=7)
    assert_gaussian(te.smooth_noise_at(*arguments, step=4).process, dense.given(dense.w[4], 11), at=(7, -1))


@pytest.mark.parametrize("start", [1, None])
def test_the_three_smoothers_agree_on_a_long_record(start):
    model = te.LinearModel(A=[[1, 0.5], [0, 0.5]], C=[[1, 0]], Q=1, R=1, S=[[0.3], [0.4]], P0=start)
    y = te.simulate(model, 900, runs=3).y
    whole = te.smooth_noise(model, y).process
    assert_gaussian(te.smooth_noise(model, y, lag=150).process, whole)
    for step in (0, 700):
        at = te.smooth_noise_at(model, y, step=step).process
        assert_gaussian(at, (whole.mean[:, step], whole.cov[:, step]), at=(slice(None), -1))


def test_correlated_noise():
    result = te.smooth_noise(te.LinearModel(A=0.9, C=1, Q=1, R=1, S=0.6, P0=1), [1, -1, 2])
    assert_close(result.process.mean[:, 0], [-0.120037, 0.251957, 0.926320], 1e-6)
    assert_close(result.process.cov[:, 0, 0], [0.634755, 0.594717, 0.785278], 1e-6)


def test_measurement_noise_is_in_the_sensors_own_basis():
    model = te.LinearModel(A=1, C=1, D=[[1], [2]], Q=1, R=[[1, 0.8], [0.8, 1]], P0=1)
    y, u = np.array([[1.0, -2], [0, 3], [4, 1]]), np.array([1.0, 0, -1])
    expected = y - te.smooth(model, y, u).state.mean.numpy() - np.outer(u, [1, 2])
    assert_close(te.smooth_noise(model, y, u).measurement.mean, expected)


@pytest.mark.parametrize(
    ("smoother", "options", "message"),
    [
        (te.smooth_noise, {"lag": -1}, "lag must be a whole number"),
        (te.smooth_noise, {"lag": 1.5}, "lag must be a whole number"),
        (te.smooth_noise_at, {"step": 3}, "0 to 2, but is 3"),
    ],
)
def test_bad_options(smoother, options, message):
    with pytest.raises(te.InputError, match=message):
        smoother(te.LinearModel(A=1, C=1, Q=1, R=1), [1, 2, 3], **options)
