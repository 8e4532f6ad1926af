import pickle

import cvxpy
import numpy as np
import pytest
import torch

import torchest as te
from tests.identification.problems import QUICK, with_gaps
from tests.papers.als import least_squares_problem
from tests.referee import assert_close

# Three states and two sensors, so the data cannot determine a full Q.
PRIOR = te.LinearModel(A=[[0.8, 0.2, 0], [0, 0.6, 0.3], [0.1, 0, -0.5]], C=[[1, 0, 0], [0, 1, 1]], Q=1, R=1)
TRUTH = PRIOR.replace(G=[[1], [0.5], [0.8]], Q=1, R=[0.3, 0.5])
FULL = {"Q": "full"}


@pytest.fixture(scope="module")
def y():
    return te.simulate(TRUTH.replace(P0=0), 10_000, runs=3, seed=0).y


@pytest.fixture(scope="module")
def curve(y):
    return te.als_sdp(PRIOR, y, structure=FULL, trace_penalty="auto")


def test_each_penalty_solves_the_semidefinite_program_on_the_papers_design_matrix(y):
    places = [(i, j) for i in range(3) for j in range(i + 1)] + [(3, 3), (4, 4)]
    bases = np.array([np.outer(*np.eye(5)[[i, j]]) for i, j in places])
    bases = np.maximum(bases, bases.transpose(0, 2, 1))
    design, sample = least_squares_problem(PRIOR, y[0], bases)
    penalties = [0.01, 0.3, 3]
    result = te.als_sdp(PRIOR, y[0], structure=FULL, trace_penalty=penalties)
    for found, penalty in zip((result[i] for i in range(3)), penalties, strict=True):
        theta = cvxpy.Variable(len(bases))
        W = sum(theta[i] * basis for i, basis in enumerate(bases))
        error = cvxpy.sum_squares(design @ theta - sample)
        cvxpy.Problem(cvxpy.Minimize(error + penalty * cvxpy.trace(W[:3, :3])), [W >> 0]).solve(
            cvxpy.CLARABEL
        )
        # The paper takes the start as known.
        np.testing.assert_allclose(torch.block_diag(found.Q, found.R), W.value, atol=3e-3)
        assert found.fit_error.item() == pytest.approx(error.value, rel=0.01)
        assert found.rank == (np.linalg.eigvalsh(W.value[:3, :3]) > 1e-5).sum()
        assert_close(found.log_likelihood, te.kalman_filter(found.model, y[0]).log_likelihood)


def test_the_corner_has_the_true_disturbance(curve):
    corner = curve.corner
    assert curve.Q.shape == (25, 3, 3, 3) and curve.converged.all()
    assert corner.rank.tolist() == [1, 1, 1] and not curve.rank[-1].any()
    np.testing.assert_allclose(corner.G.abs(), TRUTH.G.expand(3, 3, 1), atol=0.1)
    assert_close(corner.G @ corner.G.mT, corner.Q)
    assert (curve.Q.diagonal(dim1=-2, dim2=-1).sum(-1).diff(dim=0) < 1e-4).all()


def test_a_curve_keeps_its_corner_when_it_is_indexed_or_stored(curve):
    assert torch.equal(pickle.loads(pickle.dumps(curve))[:, 1].corner.Q, curve.corner.Q[1])
    assert curve[4].corner is None and curve.corner.corner is None
    assert curve[:, 0].summary().count("corner") == 1


def test_the_curve_follows_a_change_of_units(y, curve):
    scaled = te.als_sdp(
        PRIOR.replace(C=1e-6 * PRIOR.C, R=1e-12), 1e-6 * y[1], structure=FULL, trace_penalty="auto"
    )
    assert torch.equal(scaled.rank, curve.rank[:, 1])
    np.testing.assert_allclose(scaled.corner.Q, curve.corner.Q[1], rtol=1e-4)


def test_a_penalty_of_zero_in_a_list_is_the_plain_fit():
    y = with_gaps(te.simulate(QUICK, 300, runs=4, seed=0).y, 0.1)
    found = te.als_sdp(QUICK, y, trace_penalty=[0, 1], pool=True)
    np.testing.assert_allclose(found.Q[0], te.als_sdp(QUICK, y, pool=True).Q, rtol=1e-4)
    assert_close(found.log_likelihood[1], te.kalman_filter(found[1].model, y).log_likelihood.sum())


def test_outliers_and_a_failed_series_leave_the_rest_alone():
    y = te.simulate(QUICK, 400, runs=2, seed=0).y
    y[0, 100, 0], y[1, 5, 0] = 500, torch.inf
    with pytest.warns(te.EstimationWarning, match="infinite"):
        found = te.als_sdp(QUICK, y, structure="full", trace_penalty=[0.01, 1], robust=True).corner
    assert found.failed.tolist() == [False, True] and found.outliers[0, 100, 0]
    np.testing.assert_allclose(found.R[0].diagonal(), [0.5, 1], atol=0.7)


@pytest.mark.parametrize("penalty", [-1, np.nan, [], [[1]], "best", None, True])
def test_a_bad_penalty_is_refused(y, penalty):
    with pytest.raises(te.InputError, match="trace_penalty"):
        te.als_sdp(PRIOR, y, trace_penalty=penalty)


def test_the_refusals_name_the_cure(y):
    with pytest.raises(te.IdentifiabilityError, match='trace_penalty="auto"'):
        te.als_sdp(PRIOR, y[0], structure="full")
    with pytest.raises(te.InputError, match="all of Q"):
        te.als_sdp(PRIOR, y[0], structure={"Q": "scale"}, trace_penalty=1)
