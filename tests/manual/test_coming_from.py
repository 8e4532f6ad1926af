"""The conventions of filterpy, pykalman and statsmodels beside ours, as docs/coming-from.md gives them."""

import numpy as np
import pykalman
import pytest
import statsmodels.api as sm
import torch
from filterpy import common, kalman
from numpy.testing import assert_allclose

import torchest as te

A, C, Q, R = (
    np.array([[1, 0.5], [0, 0.9]]),
    np.array([[1, 0], [1, 1.0]]),
    np.diag([0.3, 0.1]),
    np.diag([1, 2.0]),
)
X0, P0, B = np.array([0.0, 1]), np.diag([2.0, 1]), np.array([[1.0], [2]])
MODEL = te.LinearModel(A=A, C=C, Q=Q, R=R, x0=X0, P0=P0)
Y, U = te.simulate(MODEL, 12, seed=0).y.numpy(), np.sin(np.arange(12.0))[:, None]
SCALES = np.linspace(1, 0.5, 12)[:, None, None]
NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def with_gap(*sensors):
    y = Y.copy()
    y[3, list(sensors)] = np.nan
    return y


def filtered(model, y, u=None):
    return te.kalman_filter(model, y, u).filtered.mean.numpy()


def set_up(kf):
    kf.F, kf.H, kf.Q, kf.R, kf.x, kf.P = A, C, Q, R, X0.copy(), P0.copy()
    return kf


def of_filterpy():
    return set_up(kalman.KalmanFilter(2, 2))


def of_pykalman(A=A, **options):
    return pykalman.KalmanFilter(A, C, Q, R, initial_state_mean=X0, initial_state_covariance=P0, **options)


def test_filterpy_step_by_step():
    kf, online, total = of_filterpy(), te.OnlineFilter(MODEL.replace(x0=A @ X0, P0=A @ P0 @ A.T + Q)), 0
    for z in Y:
        kf.predict()
        kf.update(z)
        state, total = online.step(z), total + kf.log_likelihood
    ours = state.mean, state.cov, online.innovation.mean, online.innovation.cov, online.log_likelihood
    for own, theirs in zip(ours, (kf.x, kf.P, kf.y, kf.S, total), strict=True):
        assert_allclose(own.numpy(), theirs)
    assert_allclose(of_filterpy().batch_filter(Y, update_first=True)[0], filtered(MODEL, Y))


def test_filterpys_inputs_and_matrices_lead_into_their_step():
    Fs, Qs = A * SCALES, Q * SCALES
    theirs = of_filterpy().batch_filter(Y, Fs=Fs, Qs=Qs, Bs=[B] * 12, us=U)[0]
    start = {"x0": Fs[0] @ X0 + B @ U[0], "P0": Fs[0] @ P0 @ Fs[0].T + Qs[0]}
    model = MODEL.replace(A=te.PerStep(Fs[1:]), Q=te.PerStep(Qs[1:]), B=B, **start)
    assert_allclose(filtered(model, Y, np.roll(U, -1, 0)), theirs)


def test_filterpy_skips_none_and_is_spoilt_by_nan():
    skipping = of_filterpy().batch_filter([*Y[:3], None, *Y[4:]], update_first=True)[0]
    assert_allclose(skipping, filtered(MODEL, with_gap(0, 1)))
    assert np.isnan(of_filterpy().batch_filter(with_gap(0))[0][3:]).all()


def test_filterpys_process_noises():
    ours = te.discretize([[0, 1], [0, 0]], 3, 0.2, G=[[0], [1]]).Q.numpy()
    assert_allclose(ours, common.Q_continuous_white_noise(2, 0.2, 3))
    G = np.array([[0.2**2 / 2], [0.2]])
    whole = MODEL.replace(Q=common.Q_discrete_white_noise(2, 0.2, 3))
    assert_allclose(filtered(MODEL.replace(G=G, Q=3), Y), filtered(whole, Y))


def test_filterpys_nonlinear_filters():
    def h(x):
        return x + np.sin(x) / 2

    model = te.NonlinearModel(
        f=lambda x, b, u, k: torch.from_numpy(A) @ x,
        h=lambda x, b, u, k: x + x.sin() / 2,
        **{"Q": Q, "R": R, "x0": A @ X0, "P0": A @ P0 @ A.T + Q},
    )
    points = kalman.MerweScaledSigmaPoints(2, 0.5, 2, 1)
    extended = set_up(kalman.ExtendedKalmanFilter(2, 2))
    unscented = set_up(kalman.UnscentedKalmanFilter(2, 2, 1, h, lambda x, dt: A @ x, points))
    for z in Y:
        extended.predict()
        extended.update(z, lambda x: np.diag(1 + np.cos(x) / 2), h)
        unscented.predict()
        unscented.update(z)
    assert_allclose(te.extended_kalman_filter(model, Y).state.mean[-1].numpy(), extended.x)
    ours = te.unscented_kalman_filter(model, Y, alpha=0.5, beta=2, kappa=1)
    assert_allclose(ours.state.mean[-1].numpy(), unscented.x)


def test_pykalmans_offsets_varying_matrices_and_steps():
    theirs = of_pykalman((A * SCALES)[:-1], transition_offsets=U[:-1] @ B.T, observation_offsets=-U @ B.T)
    model = MODEL.replace(A=te.PerStep(A * SCALES), B=B, D=-B)
    assert_allclose(filtered(model, Y, U), theirs.filter(Y)[0])
    assert MODEL.replace(A=A * SCALES).batch_shape == (12,)
    online = te.OnlineFilter(MODEL)
    first = online.step(Y[0])
    second = of_pykalman().filter_update(first.mean.numpy(), first.cov.numpy(), Y[1])
    assert_allclose(online.step(Y[1]).mean.numpy(), second[0])
    assert [x.shape for x in of_pykalman().sample(12, random_state=0)] == [(12, 2), Y.shape]


def test_pykalmans_default_start_and_gaps():
    assert_allclose(pykalman.KalmanFilter(A, C, Q, R).filter(Y)[0], filtered(MODEL.replace(x0=0, P0=1), Y))
    masked = np.ma.masked_invalid(with_gap(0))
    assert np.isnan(of_pykalman().filter(with_gap(0))[0][3:]).all()
    assert_allclose(of_pykalman().filter(masked)[0], filtered(MODEL, with_gap(0, 1)))
    assert_allclose(filtered(MODEL, masked), filtered(MODEL, with_gap(0)))
    assert not np.allclose(filtered(MODEL, masked), filtered(MODEL, with_gap(0, 1)))


def test_pykalmans_em_stops_short_of_our_maximum_and_stays_at_it():
    def em(Q, R, steps):
        kf = pykalman.KalmanFilter([[1]], [[1]], Q, R, initial_state_covariance=[[1]])
        return kf.em(y, n_iter=steps, em_vars=["transition_covariance", "observation_covariance"])

    model = te.LinearModel(A=1, C=1, Q=0.3, R=1, P0=1)
    y = te.simulate(model, 40, seed=0).y.numpy()
    ours = te.maximum_likelihood(model, y, structure="full")
    assert em([[5.0]], [[5.0]], 3).loglikelihood(y) < ours.log_likelihood - 0.1
    there = em(ours.Q.numpy(), ours.R.numpy(), 1)
    assert_allclose([there.transition_covariance, there.observation_covariance], [ours.Q, ours.R], 1e-4)


def test_statsmodels_matrices_and_results():
    ssm = sm.tsa.statespace.MLEModel(with_gap(0), k_states=2, k_posdef=1).ssm
    matrices = {"transition": A, "design": C, "selection": B, "state_cov": [[0.3]], "obs_cov": R}
    for name, matrix in (matrices | {"state_intercept": B @ U.T, "obs_intercept": -B @ U.T}).items():
        ssm[name] = matrix
    ssm.initialize_known(X0, P0)
    theirs, call = ssm.smooth(), (MODEL.replace(G=B, Q=0.3, B=B, D=-B), with_gap(0), U)
    ours = te.kalman_filter(*call)
    assert_allclose(ours.filtered.mean.numpy(), theirs.filtered_state.T)
    assert_allclose(ours.filtered.cov.numpy(), theirs.filtered_state_cov.transpose(2, 0, 1))
    assert_allclose(ours.predicted.mean.numpy(), theirs.predicted_state.T[:-1])
    assert_allclose(ours.innovation.mean.numpy(), theirs.forecasts_error.T)
    assert_allclose(
        te.smooth_noise(*call).process.mean.numpy(), theirs.smoothed_state_disturbance.T, atol=1e-12
    )


def test_statsmodels_structural_model_and_forecast():
    seasonal = {"freq_seasonal": [{"period": 12, "harmonics": 2}], "use_exact_diffuse": True}
    theirs = sm.tsa.UnobservedComponents(NILE, "lltrend", **seasonal).smooth([15000, 1400, 3, 20])
    model = te.structural(level=1400, slope=3, season=20, period=12, harmonics=2, R=15000)
    ours, ahead = te.forecast(model, NILE, steps=5).measurement, theirs.get_forecast(5)
    assert_allclose(ours.mean[:, 0].numpy(), ahead.predicted_mean)
    assert_allclose(ours.std[:, 0].numpy(), ahead.se_mean)


def test_statsmodels_default_start_and_standard_errors():
    default = sm.tsa.UnobservedComponents(NILE, "llevel").smooth([15099, 1469])
    assert default.predicted_state_cov[0, 0, 0] == 1e6
    assert default.llf == pytest.approx(default.llf_obs[1:].sum()) == pytest.approx(-632.54, abs=0.005)
    assert default.cov_type == "opg"

    ours = te.fit(lambda R, level: te.structural(level=level, R=R), NILE, start={"R": 15e3, "level": 1500})
    exact = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    theirs = exact.smooth([x.item() for x in ours.parameters.values()], cov_type="approx")
    assert ours.log_likelihood.item() == pytest.approx(theirs.llf) == pytest.approx(-633.46, abs=0.005)
    assert_allclose([x.item() for x in ours.stderr.values()], theirs.bse, 0.02)
    assert 1.4 < ours.stderr["level"] / te.maximum_likelihood(ours.model, NILE).Q_stderr < 1.7
