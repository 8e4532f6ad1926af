import numpy as np
import pytest
import scipy.stats
import torch
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acf

import torchest as te
from tests.identification.problems import BAD_PRIOR, LOCAL_LEVEL, NILE, PAPER, with_gaps


def test_matches_statsmodels_for_one_sensor():
    y = np.random.default_rng(0).normal(size=200)
    y -= y.mean()
    result = te.diagnose(te.LinearModel(A=0, C=1, Q=1, R=3), y, lags=8)
    np.testing.assert_allclose(result.autocorrelation[:, 0], acf(y, adjusted=True, nlags=8)[1:], rtol=1e-9)
    assert result.p_value == pytest.approx(acorr_ljungbox(y, [8])["lb_pvalue"].item(), rel=1e-9)
    assert result.nis == pytest.approx(y.var() / 4)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_is_calibrated_for_the_right_model(gaps):
    y = with_gaps(te.simulate(PAPER, 400, runs=400, seed=0).y, gaps)
    result = te.diagnose(PAPER, y, lags=5)
    assert scipy.stats.kstest(result.p_value, "uniform").pvalue > 0.001
    assert (result.autocorrelation.abs() < result.band).double().mean() == pytest.approx(0.95, abs=0.012)
    assert result.nis.mean() == pytest.approx(1, abs=0.011)


def test_tells_before_from_after_tuning():
    y = te.simulate(PAPER, 1000, seed=0).y
    before, after = te.diagnose(BAD_PRIOR, y), te.diagnose(te.estimate_noise(BAD_PRIOR, y).model, y)
    assert before.p_value < 1e-6 and before.nis > 2
    assert after.p_value > 0.01 and after.nis == pytest.approx(1, abs=0.01)


def test_leaves_out_an_unknown_start_and_has_no_units():
    model = LOCAL_LEVEL.replace(Q=1469.18, R=15098.5)
    first = te.diagnose(model, NILE)
    second = te.diagnose(model.replace(Q=model.Q * 1e-20, R=model.R * 1e-20), (NILE + 1e6) * 1e-10)
    assert first.nis == pytest.approx(1, abs=1e-4)  # The likelihood's maximum makes it so.
    np.testing.assert_allclose(second.autocorrelation, first.autocorrelation, atol=1e-9)


def test_a_bad_series_is_flagged_alone():
    y = te.simulate(PAPER, 100, runs=3, seed=0).y.float()
    y[1, 4, 0] = torch.inf
    with pytest.warns(te.EstimationWarning):
        result = te.diagnose(PAPER, y)
    assert result.failed.tolist() == result.p_value.isnan().tolist() == [False, True, False]
    torch.testing.assert_close(result.p_value[2], te.diagnose(PAPER, y[2]).p_value, rtol=1e-4, atol=0)


def test_refuses_more_lags_than_steps():
    with pytest.raises(te.InputError, match="lags must be less than the 100 steps"):
        te.diagnose(LOCAL_LEVEL, NILE, lags=100)


def test_sensors_at_different_rates_each_get_a_verdict():
    model = te.LinearModel(A=1, C=1, Q=[0.1, 0.01], R=[1, 1])
    y = te.simulate(model, 3000, runs=40).y
    y[:, torch.arange(3000) % 30 > 0, 1] = torch.nan
    right, wrong = (te.diagnose(x, y) for x in (model, model.replace(Q=[0.1, 1e-6])))
    assert right.autocorrelation.isfinite().all()
    assert (right.sensor_p_value < 0.05).double().mean() < 0.13  # Three standard errors above 0.05.
    assert (wrong.sensor_p_value[:, 1] < 0.05).double().mean() > 0.9
    assert torch.equal(wrong.sensor_p_value[:, 0], right.sensor_p_value[:, 0])
