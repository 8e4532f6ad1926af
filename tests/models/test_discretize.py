import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from tests.referee import assert_close, random_covariance

INTEGRATOR = {"A": [[0, 1], [0, 0]], "Q": 2, "G": [[0], [1]], "B": [[0], [1]]}


@given(st.integers(0, 999), st.integers(1, 5), st.floats(0.01, 2))
def test_matches_van_loans_block_exponential(seed, n, dt):
    rng = np.random.default_rng(seed)
    A, B, G, Q = (
        rng.normal(size=(n, n)),
        rng.normal(size=(n, 1)),
        rng.normal(size=(n, 2)),
        random_covariance(rng, 2),
    )
    blocks = scipy.linalg.expm(np.block([[-A, G @ Q @ G.T], [0 * A, A.T]]) * dt)
    held = scipy.linalg.expm(np.block([[A, B], [np.zeros((1, n + 1))]]) * dt)
    result = te.discretize(A, Q, dt, B=B, G=G)
    assert_close(result.A, held[:n, :n], 1e-12)
    assert_close(result.B, held[:n, n:], 1e-12)
    assert_close(result.Q, blocks[n:, n:].T @ blocks[:n, n:], 1e-10)


def test_irregular_times():
    dt = np.diff([0, 0.1, 0.1, 5])
    result = te.discretize(dt=dt, **INTEGRATOR)
    assert_close(result.A.matrices, [[[1, h], [0, 1]] for h in dt], 1e-15)
    assert_close(result.Q.matrices, [[[2 * h**3 / 3, h**2], [h**2, 2 * h]] for h in dt], 1e-15)
    assert_close(result.B.matrices, [[[h**2 / 2], [h]] for h in dt], 1e-15)


def test_two_half_steps_equal_one_whole():
    def last_state(dt, y):
        step = te.discretize([[0, 1], [-2, -0.3]], 1, dt)
        return te.kalman_filter(te.LinearModel(A=step.A, Q=step.Q, C=[[1, 0]], R=1, P0=1), y).filtered

    halves, whole = last_state([0.4, 0.4], [1, np.nan, 2]), last_state(0.8, [1, 2])
    assert_close(halves.mean[-1], whole.mean[-1], 1e-14)
    assert_close(halves.cov[-1], whole.cov[-1], 1e-14)


def test_a_fast_mode_over_a_long_step_reaches_its_stationary_variance():
    result = te.discretize(np.diag([-1e6, -1e-3]), 1, 100)
    assert result.Q.diagonal().tolist() == pytest.approx([0.5e-6, -np.expm1(-0.2) / 2e-3], rel=1e-12)


def test_gradient():
    def outputs(A, dt):
        result = te.discretize(A, 1, dt)
        return result.A.matrices, result.Q.matrices

    given = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([[0, 1], [-2, -0.3]], [0.1, 3])
    ]
    assert torch.autograd.gradcheck(outputs, given)


@pytest.mark.parametrize(
    ("dt", "message"), [([1, -1], r"dt\[1\] is -1"), (np.nan, "finite"), (1e4, "overflows")]
)
def test_a_bad_interval_is_named(dt, message):
    with pytest.raises(te.InputError, match=message):
        te.discretize(1, 1, dt)


def test_intervals_since_the_last_sample_get_a_warning():
    times, y = np.array([0, 0.5, 2, 2.1]), np.zeros(4)
    with pytest.warns(te.EstimationWarning, match="time from step k to the next"):
        te.smooth(te.ContinuousModel(A=0, C=1, Q=1, R=1, dt=np.diff(times, prepend=0)), y)
    te.smooth(te.ContinuousModel(A=0, C=1, Q=1, R=1, dt=[0, 0.5, 2]), y)
