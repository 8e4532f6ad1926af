"""Results that others published or compute: R's KFAS, statsmodels, and public data sets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import statsmodels.api as sm
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchest as te
from tests.referee import assert_close, assert_gaussian, constant_velocity


@pytest.fixture(scope="module")
def kfas():
    path = Path(sm.__file__).parent / "tsa/statespace/tests/results/results_smoothing_R.csv"
    y = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]].diff().iloc[1:].copy()
    y.iloc[np.r_[0:50, 119:130], 0] = y.iloc[19:70, 1] = y.iloc[np.r_[39:90, 119:130], 2] = np.nan
    return te.LinearModel(A=np.eye(3), C=1, Q=1, R=1, P0=1e6), y, pd.read_csv(path)


def test_kfas_log_likelihood(kfas):
    model, y, _ = kfas
    assert te.kalman_filter(model, y).log_likelihood.item() == pytest.approx(-205310.9767, abs=5e-5)


def test_kfas_smoothed_state_and_noises(kfas):
    model, y, table = kfas
    noise = te.smooth_noise(model, y)
    assert_close(te.smooth(model, y).state.mean, table.filter(regex="^alphahat"))
    assert_close(te.smooth_two_filter(model, y).state.mean, table.filter(regex="^alphahat"))
    assert_close(noise.process.mean, table.filter(regex="^etahat"))
    assert_close(noise.measurement.mean, table.filter(regex="^epshat"))


def test_the_nile():
    y = sm.datasets.nile.load_pandas().data["volume"]
    model = te.LinearModel(A=1, C=1, Q=1469.1, R=15099)
    level, shocks = te.smooth(model, y).state.mean[:, 0], te.smooth_noise(model, y).process.mean[:, 0]
    assert level[[0, -1]].tolist() == pytest.approx([1111.6683, 798.3703], abs=5e-5)
    assert shocks.min().item() == pytest.approx(-48.6551, abs=5e-5)
    assert 1871 + shocks.argmin() == 1898


def test_the_heater_lab(public_data):
    file = scipy.io.loadmat(public_data / "tclab/tclab_kuntz_rawlings_2022.mat", simplify_cells=True)
    fit, data = file["est"], file["data"]
    model = te.LinearModel(**{name: fit[name] for name in "ABCDQR"}, S=fit["QR"], P0=1)
    for version, expected in [(model, 2203.3940), (model.replace(S=None), 1867.5161)]:
        result = te.kalman_filter(version, data["ydat"], data["udat"])
        assert result.log_likelihood.item() == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("missing", [0, 1, 5])
def test_an_unknown_start_matches_the_exact_diffuse_smoother(missing):
    model = constant_velocity(P0=None, dt=1.0)
    y = te.simulate(model, 40 + missing).y.numpy()
    y[:missing], y[missing + 1, 0] = np.nan, np.nan
    peer = KalmanSmoother(2, 4, tolerance=0, initialization="diffuse")
    peer.bind(y.copy())
    peer["transition"], peer["design"], peer["selection"] = model.A.numpy(), model.C.numpy(), np.eye(4)
    peer["state_cov"], peer["obs_cov"] = model.Q.numpy(), model.R.numpy()
    expected = peer.smooth()
    state = expected.smoothed_state.T, expected.smoothed_state_cov.transpose(2, 0, 1)
    for smoother in (te.smooth, te.smooth_two_filter):
        result = smoother(model, y)
        assert_gaussian(result.state, state, 1e-7)
        assert_close(result.log_likelihood, expected.llf_obs.sum())
    assert_close(te.smooth_noise(model, y).process.mean, expected.smoothed_state_disturbance.T, 1e-7)
