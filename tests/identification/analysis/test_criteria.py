import numpy as np
import pytest
import torch
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te
from tests.models.test_terms import LINE, STEPS
from tests.referee import assert_close

LEVEL = te.LinearModel(A=1, C=1, Q=1, R=1)


def test_the_covariance_and_the_criteria_are_those_of_statsmodels():
    y = te.simulate(te.arma(0.7, 0.4, variance=2), 200, seed=0).y[:, 0].numpy()
    ours = te.fit(lambda a, b, s: te.arma(a, b, variance=s), y, start={"a": 0.1, "b": 0.1, "s": 1})
    theirs = ARIMA(y, order=(1, 0, 1), trend="n").fit(cov_type="approx")
    assert_close(ours.cov, theirs.cov_params(), 1e-3)
    assert_close([ours.aic, ours.bic], [theirs.aic, theirs.bic], 1e-7)


def test_an_unknown_start_counts_as_in_statsmodels():
    y = te.simulate(LEVEL, 100, seed=0).y[:, 0].numpy()
    ours, theirs = (
        te.maximum_likelihood(LEVEL, y),
        UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=0),
    )
    assert_close([ours.aic, ours.bic], [theirs.aic, theirs.bic], 1e-7)
    assert te.als(LEVEL, y).aic is None


def test_a_batch_counts_each_series_readings_and_a_pool_counts_all():
    y = te.simulate(LEVEL, 60, runs=2, seed=0).y
    y[1, 40:] = torch.nan
    each, pooled = te.maximum_likelihood(LEVEL, y), te.maximum_likelihood(LEVEL, y, pool=True)
    assert_close(each.bic + 2 * each.log_likelihood, 3 * np.log([60, 40]))
    assert_close(each[1].bic, each.bic[1])
    assert_close(pooled.bic + 2 * pooled.log_likelihood, 4 * np.log(100))


def test_noise_models_compare_and_different_regressors_do_not():
    y = te.simulate(te.gauss_markov(4, 5, R=0.1), STEPS, runs=2, seed=0).y

    def white(X, y=y):
        return te.fit(lambda r: te.regression(X, R=r), y, start={"r": 1})

    coloured = te.fit(
        lambda v, tau: te.regression(LINE) + te.gauss_markov(v, tau), y, start={"v": 1, "tau": 2}
    )
    assert_close(coloured.compare(white(LINE), "bic"), coloured.bic - white(LINE).bic)
    # The same span, in the same units.
    assert (coloured.compare(white(LINE - [0, 1])) < -20).all()
    for X in (LINE[:, :1], LINE * [1, 365], LINE**1.01):
        with pytest.raises(te.InputError, match="different parts of their start unknown"):
            coloured.compare(white(X))
    with pytest.raises(te.InputError, match="different readings"):
        coloured.compare(white(LINE, y.index_fill(1, torch.tensor(3), torch.nan)))


def test_a_level_compares_with_a_mean_and_a_nonlinear_model_with_a_known_start():
    y = te.simulate(LEVEL, 50, seed=0).y
    mean = te.fit(lambda r: te.regression(np.ones(50), R=r), y, start={"r": 1})
    assert te.maximum_likelihood(LEVEL, y).compare(mean) < 0
    same = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x, Q=1, R=1, x0=0, P0=1)
    known = te.maximum_likelihood(LEVEL.replace(P0=1), y)
    assert abs(te.maximum_likelihood(same, y).compare(known)) < 1e-5
    with pytest.raises(te.InputError, match="start unknown"):
        known.compare(mean)
