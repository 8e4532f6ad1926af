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


def test_the_variance_test_is_an_analysis_of_variance_of_the_sizes():
    y = np.random.default_rng(1).uniform(-1, 1, size=300) * np.linspace(1, 1.5, 300)
    found = te.diagnose(te.LinearModel(A=0, C=1, Q=1, R=3), y).variance_p_value
    expected = scipy.stats.f_oneway(*np.abs(y).reshape(10, 5, 6).mean(-1)).pvalue
    assert found.log() == pytest.approx(np.log(expected), rel=0.02)  # Bartlett's form is approximate.


@pytest.mark.parametrize(("steps", "gaps"), [(60, 0), (400, 0.3)])
def test_the_variance_test_rejects_one_clean_record_in_twenty(steps, gaps):
    y = with_gaps(te.simulate(PAPER, steps, runs=2000, seed=0).y, gaps)
    share = (te.diagnose(PAPER, y).variance_p_value < 0.05).double().mean()
    assert share == pytest.approx(0.05, abs=0.015)  # Three standard errors.


def test_heavy_tails_and_a_mistuned_filter_are_no_change_of_variance():
    model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    y = te.simulate(model, 1000, runs=400, seed=0).y
    heavy = y + torch.as_tensor(np.random.default_rng(0).standard_t(2, y.shape))
    for found in (te.diagnose(model, heavy), te.diagnose(model.replace(Q=0.01), y)):
        assert (found.variance_p_value < 1e-3).double().mean() <= 0.01  # The verdict's threshold.


def test_a_summary_says_that_the_noise_changes():
    step = np.arange(3000)
    noise = {"Q": te.PerStep(np.where(step < 2000, 0.2, 2)), "R": te.PerStep(np.where(step < 1000, 1, 5))}
    y = te.simulate(te.LinearModel(A=0.9, C=1, **noise), 3000, runs=20, seed=0).y
    result = te.estimate_noise(te.LinearModel(A=0.9, C=1, Q=1, R=1), y)
    assert "consistent in 0 of 20" in result.summary()
    assert "variance changes" in result[0].summary() and "adaptive_filter" in result[0].summary()
    assert "variance" not in te.estimate_noise(result.model[0], y[0, :1000]).summary()


def test_the_variance_test_needs_thirty_readings():
    found = [te.diagnose(LOCAL_LEVEL, NILE[:steps]).variance_p_value.isnan() for steps in (30, 31)]
    assert found == [True, False]


@pytest.mark.parametrize("share", [0.05, 0.6])
def test_a_sensor_seen_at_few_steps_has_autocorrelations_within_one(share):
    model = te.LinearModel(A=0.5, C=[[1], [1]], Q=1, R=[1, 1])
    y = te.simulate(model, 120, runs=200).y
    y[np.random.default_rng(0).random(y.shape) > share] = np.nan
    found = te.diagnose(model, y)
    assert found.autocorrelation.nan_to_num().abs().max() <= 1
