"""One pass of each filter against dense Gaussian algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchest as te
from tests.identification.problems import QUICK
from tests.referee import Dense, assert_close, random_case
from torchest.identification.innovations.evaluation import fisher_information
from torchest.identification.innovations.moments import lag_sums
from torchest.identification.innovations.time_varying import time_varying_likelihood
from torchest.identification.problem import read_problem

EVERYTHING = {"Q": "full", "R": "full", "S": "full"}


def one_pass(model, y, u):
    problem = read_problem(model, y, u, EVERYTHING, False, "test")
    return problem.structure, [field[0] for field in time_varying_likelihood(problem, problem.prior)]


def dense_scoring(case, bases):
    """The score and information of the likelihood that is left when unknown start states are removed."""
    dense = Dense(case)
    Y, residual, V, X = dense._measured(0, len(case.y))
    contrasts = scipy.linalg.null_space(X.T) if X.size else np.eye(len(V))
    weight = contrasts @ np.linalg.solve(contrasts.T @ V @ contrasts, contrasts.T)
    noises = Y[:, 1 + len(case.x0) :]
    slopes = [weight @ noises @ np.kron(np.eye(len(case.y)), W) @ noises.T for W in bases]
    score = [(residual @ slope @ weight @ residual - np.trace(slope)) / 2 for slope in slopes]
    return score, [[np.sum(a * b.T) / 2 for a in slopes] for b in slopes], dense.log_likelihood()


@settings(max_examples=12)
@given(
    st.builds(
        random_case,
        st.integers(0, 10**6),
        n=st.integers(1, 3),
        m=st.integers(1, 3),
        p=st.integers(1, 2),
        varying=st.sampled_from([(), ("A", "B"), ("C", "D", "G")]),
        start=st.sampled_from(["known", "partly"]),
    )
)
def test_time_varying_pass_matches_dense_algebra(case):
    structure, fit = one_pass(*case.arguments)
    for actual, expected in zip(fit, dense_scoring(case, structure.basis.numpy()), strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize(("m", "varying"), [(1, ()), (3, ("A", "B", "C"))])
def test_many_states_go_step_by_step_to_the_same_result(m, varying, monkeypatch):
    monkeypatch.setattr("torchest.identification.innovations.time_varying._BLOCK_ENTRIES", 100)
    case = random_case(1, n=11, m=m, steps=20, varying=varying, start="partly")
    structure, fit = one_pass(*case.arguments)
    for actual, expected in zip(fit, dense_scoring(case, structure.basis.numpy()), strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize("start", ["known", "unknown", "partly"])
def test_long_record_matches_dense_algebra(start):
    case = random_case(3, steps=120, gaps=0, start=start)
    case.y[-7:] = np.nan
    case = replace(case, matrices=case.matrices | {"A": case.matrices["A"] + 0.2 * np.eye(3)})
    structure, fit = one_pass(*case.arguments)
    expected = dense_scoring(case, structure.basis.numpy())
    for actual, value in zip(fit, expected, strict=True):
        assert_close(actual, value)
    # The steady information leaves out the start, which is worth about 3 of the 226 measurements.
    problem = read_problem(*case.arguments, EVERYTHING, False, "test")
    assert_close(fisher_information(problem, problem.prior, torch.tensor([False]), 4)[0], expected[1], 0.05)


def test_score_counts_a_stationary_start():
    y = te.simulate(QUICK, 150, seed=0).y + 3
    structure, (score, _, log_likelihood) = one_pass(QUICK, y, None)
    theta = structure.extract(torch.block_diag(QUICK.Q, QUICK.R)).requires_grad_()
    Q, R, S = structure.split(structure.assemble(theta)[0])
    expected = te.kalman_filter(QUICK.replace(Q=Q, R=R, S=S), y).log_likelihood
    assert_close(log_likelihood, expected)
    assert_close(score, torch.autograd.grad(expected, theta)[0], 1e-6)


@given(st.integers(1, 40), st.integers(1, 50), st.integers(1, 3))
def test_lag_sums_do_not_wrap_around(steps, lags, sensors):
    z = np.random.default_rng(0).normal(size=(2, steps, sensors))
    expected = [z[:, lag:].swapaxes(1, 2) @ z[:, : max(steps - lag, 0)] for lag in range(lags)]
    assert_close(lag_sums(torch.as_tensor(z), lags), np.stack(expected, 1))
