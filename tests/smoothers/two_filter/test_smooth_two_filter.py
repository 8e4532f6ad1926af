"""What only the two-filter smoother has. `test_state.py` runs it on everything that `smooth` takes."""

import numpy as np
import pytest
from hypothesis import given

import torchest as te
from tests.referee import Dense, assert_close, assert_gaussian, cases, constant_velocity, random_case


def assert_filters_match_dense(case, steps):
    result, dense = te.smooth_two_filter(*case.arguments), Dense(case)
    assert_gaussian(result.forward, dense.path(dense.x, 0, steps), at=steps)
    for k in range(len(case.y))[steps]:
        assert_gaussian(result.backward, dense.given(dense.x[k], len(case.y), first=k), at=k)


@given(cases())
def test_both_filters_match_dense_conditioning(case):
    assert_filters_match_dense(case, slice(None))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("start", ["known", "wide", "partly"])
def test_both_filters_with_every_feature(start, exact):
    assert_filters_match_dense(random_case(1, varying=tuple("ABCDGQ"), start=start, exact=exact), slice(3, 7))


def test_with_an_unknown_start_the_backward_filter_is_a_filter_on_the_reversed_record():
    y = np.random.default_rng(0).normal(size=300).cumsum()
    y[-2:] = np.nan
    model = te.LinearModel(A=1, C=1, Q=0.3, R=2)
    reverse = te.kalman_filter(model, y[::-1]).filtered
    backward = te.smooth_two_filter(model, y).backward
    assert_close(backward.mean[:-2], reverse.mean.flip(0)[:-2])
    assert_close(backward.cov, reverse.cov.flip(0))


@pytest.mark.parametrize("P0", [1.0, None])
def test_ten_thousand_steps_of_a_growing_prior(P0):
    model = constant_velocity(P0=P0, x0=[100, 0, 1, -1])
    y = te.simulate(model, 10_000).y
    result, expected = te.smooth_two_filter(model, y), te.smooth(model, y).state
    assert (result.state.mean - expected.mean).abs().max() < 1e-8
    assert_close(result.state.cov, expected.cov, 1e-12)
    assert result.backward.cov[:-1].isfinite().all()


def test_an_unstable_plant_under_feedback_outgrows_its_prior():
    A, rng = np.array([[1.2, 0.3], [0.2, 0.7]]), np.random.default_rng(0)
    model = te.LinearModel(A=A, B=1, C=1, Q=0.1, R=1, P0=1)
    closed_loop = te.simulate(model.replace(A=0.5, B=None), 1500, runs=40)
    result = te.smooth_two_filter(model, closed_loop.y, closed_loop.x.numpy() @ (0.5 * np.eye(2) - A).T)
    assert_gaussian(
        result.state, te.smooth(model, closed_loop.y, closed_loop.x.numpy() @ (0.5 * np.eye(2) - A).T).state
    )
    steps = rng.choice(1500, 100, replace=False)
    errors = ((result.backward.mean - closed_loop.x) / result.backward.std)[:, steps]
    assert result.backward.cov.isfinite().all()
    assert errors.square().mean().item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("P0", [0, 1, None])
def test_noise_free_measurements_that_repeat_what_is_known(P0):
    model = te.LinearModel(A=[[1, 0], [0.5, 0.8]], C=1, Q=[0, 1], R=[0, 1], P0=P0, x0=[2, 0])
    y = te.simulate(model, 12).y
    assert_gaussian(te.smooth_two_filter(model, y).state, te.smooth(model, y).state)


def test_a_spoilt_backward_filter_is_reported():
    model = te.LinearModel(A=[[1.5, 0.4], [0.3, 0.9]], C=[[1, 0]], Q=0, R=1, P0=1)
    # Whether the other results are ill-conditioned too depends on the BLAS.
    with pytest.warns(te.EstimationWarning) as caught:
        te.smooth_two_filter(model, np.zeros(200))
    assert any("Rounding may have spoilt `.backward`" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("A", [[[1, 0.2], [0, 0.5]], [[1, 1], [0, 0]]])
def test_the_backward_filter_under_an_unknown_start_does_not_depend_on_the_step(A):
    model = te.LinearModel(A=A, C=1, Q=1, R=1)
    y = te.simulate(model, 400).y
    late, early = te.smooth_two_filter(model, y).backward, te.smooth_two_filter(model, y[-20:]).backward
    assert_gaussian(late, (early.mean[1:], early.cov[1:]), at=slice(-19, None))
