from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import statsmodels.api as sm
import torch

import torchest as te
from tests.identification.problems import LOCAL_LEVEL, NILE, PAPER, QUICK, variances, with_gaps
from tests.referee import plain_smoother, random_case


def test_the_nile():
    result = te.maximum_likelihood(LOCAL_LEVEL, NILE)
    np.testing.assert_allclose(variances(result), [1469.18, 15098.5], rtol=1e-4)
    assert result.log_likelihood == pytest.approx(
        te.kalman_filter(result.model, NILE).log_likelihood.item(), abs=1e-9
    )


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_matches_statsmodels_from_a_stationary_start(gaps):
    model = te.LinearModel(A=0.8, C=1, Q=1, R=2)
    y = with_gaps(te.simulate(model, 300, seed=0).y, gaps)
    peer = sm.tsa.UnobservedComponents(y.numpy(), irregular=True, autoregressive=1, tolerance=0)
    with peer.fix_params({"ar.L1": 0.8}):
        expected = peer.fit([1, 1], disp=False, pgtol=1e-10, factr=10)
    result = te.maximum_likelihood(model.replace(Q=1e4, R=1e-4), y)
    np.testing.assert_allclose(variances(result), expected.params[1::-1], rtol=1e-4)
    assert result.log_likelihood == pytest.approx(expected.llf, abs=1e-6)


def test_matches_a_general_optimiser_on_a_short_time_varying_record():
    case = random_case(1, n=2, m=1, p=1, steps=25, varying=("A", "C", "G", "B"))
    case.matrices["S"][:] = 0
    y = te.simulate(case.model, 25, case.u, seed=0).y.numpy()
    case = replace(case, y=np.where(np.isnan(case.y), np.nan, y))

    def cost(logs):
        Q, R = np.exp(logs)[:, None, None, None] * np.ones((25, 1, 1))
        return -plain_smoother(replace(case, matrices=case.matrices | {"Q": Q, "R": R}))[2]

    expected = scipy.optimize.minimize(cost, [0, 0])
    result = te.maximum_likelihood(*case.arguments)
    np.testing.assert_allclose(variances(result), np.exp(expected.x), rtol=1e-3)
    assert result.log_likelihood == pytest.approx(-expected.fun, abs=1e-7)


def test_every_short_record_ends_at_a_constrained_maximum():
    y = te.simulate(PAPER, 12, runs=15, seed=0).y
    result = te.maximum_likelihood(PAPER, y)
    theta = torch.tensor(variances(result), requires_grad=True)
    model = PAPER.replace(Q=theta[:, :2].diag_embed(), R=theta[:, 2:].diag_embed())
    (slope,) = torch.autograd.grad(te.kalman_filter(model, y).log_likelihood.sum(), theta)
    slope, pinned = slope.numpy() * variances(result, "_stderr"), variances(result, "_on_boundary")
    assert result.converged.all() and pinned.any()
    assert np.abs(slope[~pinned]).max() < 1e-3
    assert (slope[pinned] < 0).all()


def test_pooling_maximises_the_summed_likelihood():
    y = te.simulate(QUICK, 6, runs=200, seed=0).y
    result = te.maximum_likelihood(QUICK, y, pool=True)
    theta = torch.tensor(variances(result), requires_grad=True)
    total = te.kalman_filter(QUICK.replace(Q=theta[:2], R=theta[2:]), y).log_likelihood.sum()
    assert result.log_likelihood == pytest.approx(total.item(), abs=1e-8)
    assert np.abs(torch.autograd.grad(total, theta)[0].numpy() * variances(result, "_stderr")).max() < 1e-3


def test_the_heater_lab(public_data):
    saved = scipy.io.loadmat(public_data / "tclab/tclab_kuntz_rawlings_2022.mat", simplify_cells=True)
    y, u = saved["data"]["ydat"], saved["data"]["udat"]
    model = te.LinearModel(**{name: saved["est"][name] for name in "ABCDQR"}, P0=1)
    weighted, exact = te.estimate_noise(model, y, u), te.maximum_likelihood(model, y, u)
    reached = te.kalman_filter(weighted.model, y, u).log_likelihood
    assert exact.log_likelihood >= reached > 2203.394  # The likelihood of the authors' own covariances.
    assert (np.abs(variances(weighted) - variances(exact)) < 2 * variances(exact, "_stderr")).all()
    before, after = (te.diagnose(tuned, y, u).nis for tuned in (model, weighted.model))
    assert abs(after - 1) < 0.03 < abs(before - 1)
    with pytest.raises(te.IdentifiabilityError, match="only 14 of the 24"):
        te.estimate_noise(model, y, u, structure="full")
