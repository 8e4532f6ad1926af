import cvxpy
import numpy as np
import pytest
import torch

import torchest as te
from tests.identification.problems import (
    BAD_PRIOR,
    LOCAL_LEVEL,
    MIXED_UNITS,
    NILE,
    PAPER,
    QUICK,
    basis_matrices,
    variances,
)
from tests.papers.als import constrained_estimate, least_squares_problem

RUNS = 600
# Means, deviations and the share not definite, from an independent NumPy version over 2000 runs.
SCHEMES = [
    (te.als, PAPER, [0.499, 0.190, 1.000, 2.000], [0.059, 0.219, 0.078, 0.098], 0.20),
    (te.als, BAD_PRIOR, [0.496, 0.127, 1.001, 2.001], [0.137, 4.258, 0.116, 0.167], 0.48),
    (te.als_sdp, BAD_PRIOR, [0.499, 1.751, 0.999, 1.975], [0.138, 2.503, 0.116, 0.142], 0.48),
    (te.ials, BAD_PRIOR, [0.499, 0.227, 0.998, 1.996], [0.059, 0.181, 0.077, 0.097], 0),
]


@pytest.fixture(scope="module")
def y():
    return te.simulate(PAPER, 1000, runs=RUNS, seed=0).y


@pytest.fixture(scope="module")
def long_record():
    return te.simulate(PAPER.replace(P0=0), 20_000, seed=0).y


def joint(result):
    return torch.block_diag(result.Q, result.R).numpy()


@pytest.mark.parametrize(("estimator", "prior", "mean", "deviation", "indefinite"), SCHEMES)
def test_the_papers_four_schemes(y, estimator, prior, mean, deviation, indefinite):
    result = estimator(prior, y)
    estimates, sampling = variances(result), 3.5 * (1 / RUNS + 1 / 2000) ** 0.5
    assert result.converged.all()
    assert (np.abs(estimates.mean(0) - mean) < sampling * np.array(deviation)).all()
    np.testing.assert_allclose(estimates.std(0), deviation, rtol=sampling)
    share = 1 - result.definite.double().mean()
    assert abs(share - indefinite) <= sampling * (indefinite * (1 - indefinite)) ** 0.5


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_als_is_the_textbook_fit_but_for_the_start(long_record, structure):
    prior, bases = PAPER.replace(Q=[2, 3], R=[1, 0.5]), basis_matrices(structure)
    design, sample = least_squares_problem(prior, long_record, bases)
    result = te.als(prior, long_record, structure=structure)
    # The textbook takes the start as known. That moves Q[1,1] by about 0.003, beside a sampling error of 0.1.
    np.testing.assert_allclose(joint(result), bases.T @ np.linalg.lstsq(design, sample)[0], atol=5e-3)
    assert result.history.condition.item() == pytest.approx(np.linalg.cond(design.T @ design), rel=2e-3)


@pytest.mark.parametrize("gaps", [False, True])
def test_als_is_exactly_unbiased_whatever_the_prior(gaps):
    steps = 60
    truth = PAPER.replace(Q=[[0.5, 0.1], [0.1, 0.2]], R=[[1, -0.4], [-0.4, 2]])
    A, G, Q, R = (getattr(truth, name).numpy() for name in "AGQR")
    moves = np.block(
        [
            [np.linalg.matrix_power(A, max(t - s - 1, 0)) @ G * (s < t) for s in range(steps)]
            for t in range(steps)
        ]
    )
    cov = moves @ np.kron(np.eye(steps), Q) @ moves.T + np.kron(np.eye(steps), R)
    # The estimate is quadratic in y, so its expectation is its sum over the columns of a factor of cov(y).
    columns = np.linalg.cholesky(cov).T.reshape(-1, steps, 2) * len(cov) ** 0.5
    if gaps:
        columns[:, np.random.default_rng(0).random((steps, 2)) < 0.2] = np.nan
    result = te.als(BAD_PRIOR, columns, structure="full", pool=True)
    np.testing.assert_allclose(joint(result), joint(truth), atol=1e-7)


@pytest.mark.parametrize("structure", ["diagonal", "full"])
def test_als_sdp_is_the_constrained_fit_and_not_a_clipping(long_record, structure):
    prior, bases = PAPER.replace(Q=[2, 3], R=[1, 0.5]), basis_matrices(structure)
    y = long_record.clone()
    y[1:, 1] -= 0.8 * long_record[:-1, 1]  # A negative autocorrelation that no valid Q explains.
    design, sample = least_squares_problem(prior, y, bases)
    theta = cvxpy.Variable(len(bases))
    W = sum(theta[i] * basis for i, basis in enumerate(bases))
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(design @ theta - sample)), [W >> 0]).solve(cvxpy.CLARABEL)

    result = te.als_sdp(prior, y, structure=structure)
    np.testing.assert_allclose(joint(result), W.value, atol=1e-3)
    values, vectors = np.linalg.eigh(joint(te.als(prior, y, structure=structure)))
    assert np.abs((vectors * values.clip(0)) @ vectors.T - W.value).max() > 0.05
    assert result.converged and not result.definite
    assert torch.equal(result.model.Q, result.Q)


def test_als_sdp_changes_only_the_fits_that_are_not_definite(y):
    plain, constrained = (estimator(BAD_PRIOR, y[:40]) for estimator in (te.als, te.als_sdp))
    assert torch.equal(plain.definite, constrained.definite)
    assert torch.equal(plain.Q[plain.definite], constrained.Q[plain.definite])
    assert (constrained.Q[~plain.definite, 1, 1] == 0).all()


def test_model_keeps_the_prior_where_the_estimate_is_not_a_covariance(y):
    result = te.als(BAD_PRIOR, y[:10])
    assert 0 < result.definite.sum() < 10
    with pytest.warns(te.EstimationWarning, match="not a valid covariance"):
        model = result.model
    assert torch.equal(model.Q, torch.where(result.definite[:, None, None], result.Q, BAD_PRIOR.Q))


def test_ials_constrains_an_ill_conditioned_fit_as_equation_11_does(long_record):
    design, sample = least_squares_problem(BAD_PRIOR, long_record, basis_matrices("diagonal"))
    expected = constrained_estimate(design, sample)

    history = te.ials(BAD_PRIOR, long_record).history
    assert history.condition[0] == pytest.approx(1.4e4, rel=0.05)
    assert history.condition[-1] < 1e3
    np.testing.assert_array_equal(variances(history)[0], variances(BAD_PRIOR))
    np.testing.assert_allclose(variances(history)[1], np.abs(expected), atol=1e-3)


def test_ials_ends_at_a_fixed_point_of_als(long_record):
    result = te.ials(BAD_PRIOR, long_record, structure="full", tolerance=1e-10)
    np.testing.assert_allclose(
        joint(te.als(result.model, long_record, structure="full")), joint(result), atol=1e-9
    )


def test_ials_makes_full_matrices_definite(y):
    result = te.ials(BAD_PRIOR, y[:100], structure="full")
    assert result.converged.all()
    assert (torch.linalg.eigvalsh(result.Q) > 0).all()


def test_ials_says_when_it_ends_constrained():
    y = te.simulate(MIXED_UNITS, 1000, seed=0).y
    with pytest.warns(te.EstimationWarning, match="ill-conditioned.*estimate_noise"):
        result = te.ials(MIXED_UNITS, y)
    assert not result.converged and not result.failed


def test_ials_does_not_stop_while_a_small_entry_still_moves():
    scale = torch.tensor([1, 1e-10], dtype=torch.float64)
    truth = te.LinearModel(A=0.9, C=np.eye(2), Q=[1, 0.3], R=1)
    y = te.simulate(truth, 2000, seed=0).y
    alone = te.ials(te.LinearModel(A=0.9, C=1, Q=100, R=1), y[:, 1])
    settled = te.ials(truth, y)
    prior = truth.replace(Q=[settled.Q[0, 0], 100e-20], R=[settled.R[0, 0], 1e-20])
    result = te.ials(prior, y * scale)
    np.testing.assert_allclose(variances(result)[1::2] * 1e20, variances(alone), rtol=5e-3)


@pytest.mark.parametrize("estimator", [te.als, te.als_sdp])
def test_a_sensor_that_shares_no_state_may_have_any_units(estimator):
    prior, scale = te.LinearModel(A=0.9, C=np.eye(2), Q=1, R=1), torch.tensor([1, 1e-10], dtype=torch.float64)
    y = te.simulate(prior.replace(Q=0.01), 500, runs=10, seed=0).y
    first, second = estimator(prior, y), estimator(prior.replace(C=scale.diag(), R=scale**2), y * scale)
    assert 0 < first.definite.sum() < 10
    assert torch.equal(first.definite, second.definite)
    np.testing.assert_allclose(variances(second) * [1, 1, 1, 1e20], variances(first), rtol=0, atol=1e-8)


def test_too_few_lags_are_refused():
    for estimator in (te.als, te.estimate_noise):
        with pytest.raises(te.IdentifiabilityError, match="lags=1"):
            estimator(QUICK, te.simulate(QUICK, 200).y, lags=1)


def test_ials_on_the_nile_is_near_maximum_likelihood():
    result = te.ials(LOCAL_LEVEL, NILE)
    assert result.converged
    np.testing.assert_allclose(variances(result), [1469.18, 15098.5], rtol=0.1)
