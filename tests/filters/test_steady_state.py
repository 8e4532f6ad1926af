import re

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are

import torchest as te
from torchest import steady_state


@pytest.mark.parametrize(
    "model",
    [
        te.LinearModel(A=[[1, 1], [0, 0.9]], C=[[1, 0], [1, 1]], Q=[1, 2], R=[3, 4], S=[[0.5, 0], [0.2, -1]]),
        te.LinearModel(A=[[1.5, 0], [1, 0.5]], C=[[0, 1]], Q=[0, 1], R=1, S=[[0], [0]]),
        te.LinearModel(A=[[0.7, 1], [0, 0]], G=[[1], [0.4]], C=[[1, 0]], Q=1, R=0, S=0),
    ],
)
def test_it_is_scipys_riccati_solution(model):
    A, C, G, Q, R, S = (getattr(model, name).numpy() for name in "ACGQRS")
    P = solve_discrete_are(A.T, C.T, G @ Q @ G.T, R, s=G @ S)
    K, L = (cross @ np.linalg.inv(C @ P @ C.T + R) for cross in (P @ C.T, A @ P @ C.T + G @ S))
    found = steady_state(model)
    expected = {"predicted_cov": P, "filtered_cov": P - K @ C @ P, "gain": K, "predictor_gain": L}
    for name, matrix in expected.items():
        np.testing.assert_allclose(getattr(found, name), matrix, atol=1e-9)
    np.testing.assert_allclose(found.poles.abs(), np.sort(abs(np.linalg.eigvals(A - L @ C)))[::-1], atol=1e-7)


def test_a_batch_of_continuous_models_settles_as_the_filter_does():
    Q = torch.tensor([1.0, 5.0], dtype=torch.float64).view(2, 1, 1)
    model = te.ContinuousModel(A=[[0, 1], [0, 0]], G=[[0], [1]], C=[[1, 0]], Q=Q, R=1, dt=0.5)
    last = te.kalman_filter(model, np.zeros(100)).filtered.cov[:, -1]
    torch.testing.assert_close(steady_state(model).filtered_cov, last)


def test_a_model_without_one_is_refused():
    with pytest.raises(te.InputError, match="seen by no sensor"):
        steady_state(te.LinearModel(A=1, C=[[1, 0]], Q=1, R=1))
    with pytest.raises(te.InputError, match="dt is uneven"):
        steady_state(te.ContinuousModel(A=0, C=1, Q=1, R=1, dt=[1, 2]))


@pytest.mark.parametrize(
    ("A", "Q", "named"),
    [
        (1, 0, "x[0]:"),
        ([[1, 1], [0, 1]], [1, 0], "x[1]:"),
        ([[1, 1], [0, 1]], [0, 0], "x[0], x[1]:"),
        ([[0.5, 0.3], [0, 1]], [1, 0], "x[1]:"),
        ([[0.6, 0.8], [-0.8, 0.6]], [0, 0], "x[0], x[1]:"),
        (1, [[[1.0]], [[0.0]]], "x[0] in model [1] of the batch:"),
    ],
)
def test_a_state_that_the_gain_never_corrects_is_named(A, Q, named):
    model = te.LinearModel(A=A, C=np.eye(1, len(np.atleast_2d(A))), Q=Q, R=1)
    with pytest.warns(te.EstimationWarning, match=re.escape(f"an error in {named}")):
        te.steady_state(model)
    assert (te.steady_state(model.replace(Q=1e-16)).poles.abs() < 1).all()  # It is slow, with no warning.
