import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from statsmodels.datasets import co2, sunspots
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te
from torchest import fit


def autoregression(phi, q, r):
    return te.LinearModel(A=phi, C=1, Q=q, R=r)


def level(q, r):
    return te.LinearModel(A=1, C=1, Q=q, R=r)


def arma(phi, theta, q):
    return te.LinearModel(A=[[phi, 1], [0, 0]], G=[[1], [theta]], C=[[1, 0]], Q=q, R=0)


START = {"phi": 0.5, "q": 2.0, "r": 0.3}


def draws(model, steps, runs=None, seed=0):
    return te.simulate(model, steps, runs=runs, seed=seed).y


def stacked(values):
    return torch.stack(list(values.values()), -1).numpy()


@pytest.mark.parametrize(
    ("build", "truth", "start", "options", "order"),
    [
        (autoregression, (0.8, 1, 1), START, {"order": (1, 0, 0), "measurement_error": True}, [0, 2, 1]),
        (arma, (0.7, 0.4, 2), {"phi": 0, "theta": 0, "q": 1}, {"order": (1, 0, 1)}, [0, 1, 2]),
    ],
)
def test_estimates_and_errors_are_those_of_statsmodels(build, truth, start, options, order):
    y = draws(build(*truth), 300)
    ours = fit(build, y, start=start)
    theirs = SARIMAX(y.numpy(), tolerance=0, **options).fit(disp=0, cov_type="approx", pgtol=1e-9, factr=10)
    assert ours.converged and ours.log_likelihood.item() == pytest.approx(theirs.llf, abs=1e-6)
    np.testing.assert_allclose(stacked(ours.parameters), theirs.params[order], rtol=2e-4)
    np.testing.assert_allclose(stacked(ours.stderr), theirs.bse[order], rtol=5e-3)
    assert te.kalman_filter(ours.model, y).log_likelihood.item() == pytest.approx(theirs.llf, abs=1e-6)
    assert pickle.loads(pickle.dumps(ours)).parameters == ours.parameters


def test_each_series_of_a_batch_is_fitted_as_if_alone():
    # Four trials of four series, and a constant of shape (4, 4): no shape tells them apart.
    known = torch.tensor([0.5, 1.0, 1.5, 2.0], dtype=torch.float64)

    def build(phi, q, r, gain=known):
        others = torch.eye(4, dtype=torch.float64)
        return te.LinearModel(A=phi, G=others, C=[[gain, 0, 0, 0]], Q=[q, 0, 0, 0], R=r)

    y = draws(autoregression(0.8, 1, 1), 200, 4)
    y[1, 150:], y[2, 20:30] = math.nan, math.nan
    together = fit(build, y, start=START)
    alone = fit(lambda phi, q, r: build(phi, q, r, 1.5), y[2], start=START)
    np.testing.assert_allclose(stacked(together.parameters)[2], stacked(alone.parameters), rtol=1e-4)
    assert together.model.batch_shape == (4,) and together.history["q"][:, 0].tolist() == [2.0] * 4
    torch.testing.assert_close(te.kalman_filter(together.model, y).log_likelihood, together.log_likelihood)


def test_a_pooled_fit_maximises_the_sum():
    y = draws(level(0.3, 1), 60, 6).view(2, 3, 60, 1)
    ours, theirs = (
        fit(level, y, start={"q": 1, "r": 1}, pool=True),
        te.maximum_likelihood(level(1, 1), y, pool=True),
    )
    np.testing.assert_allclose(stacked(ours.parameters), [theirs.Q.item(), theirs.R.item()], rtol=3e-4)
    assert ours.log_likelihood.item() == pytest.approx(theirs.log_likelihood.item(), abs=1e-6)


def test_neither_units_nor_a_far_start_matter():
    def build(phi, q, r, mean):
        return te.LinearModel(A=phi, C=1, Q=q, R=r, D=mean)

    y, u = draws(autoregression(0.8, 1, 1), 200) + 3, np.ones(200)
    units = torch.tensor([1, 1e-10, 1e10], dtype=torch.float64)
    result = fit(build, y * units[:, None, None], u, start=START | {"mean": 0})
    for values in (result.parameters, result.stderr):
        found = stacked(values) / units[:, None].numpy() ** [0, 2, 2, 1]
        np.testing.assert_allclose(found, found[[0, 0, 0]], rtol=5e-3)


def test_a_logarithm_does_not_get_lost_below_zero():
    y = draws(level(0.01, 1), 60, 20)
    logged = fit(lambda a, b: level(a.exp(), b.exp()), y, start={"a": 0, "b": 0})
    torch.testing.assert_close(
        logged.log_likelihood, fit(level, y, start={"q": 1, "r": 1}).log_likelihood, rtol=0, atol=1e-3
    )


def test_bounds_hold_and_a_variance_needs_none():
    y = draws(autoregression(0.9, 1, 1), 200)
    capped = fit(autoregression, y, start=START, bounds={"phi": (None, 0.6)})
    fixed = fit(lambda q, r: autoregression(0.6, q, r), y, start={"q": 1, "r": 1})
    assert 0.6 - 1e-6 < capped.parameters["phi"] <= 0.6 and capped.converged
    assert capped.log_likelihood.item() == pytest.approx(fixed.log_likelihood.item(), abs=1e-5)
    flat = fit(level, [1, -1] * 20, start={"q": 1, "r": 1})
    assert 0 <= flat.parameters["q"] < 1e-8 and flat.parameters["r"].item() == pytest.approx(
        40 / 39, rel=1e-4
    )


@pytest.mark.parametrize("factored", [False, True])
def test_trials_that_make_no_model_are_passed_over(factored):
    def build(a, b, c):
        R = torch.stack([a, c, c, b], -1).unflatten(-1, (2, 2))
        if factored:
            torch.linalg.cholesky(R)
        return te.LinearModel(A=0, C=[[0], [0]], Q=0, R=R)

    y = draws(te.LinearModel(A=0, C=[[0], [0]], Q=0, R=[[1, 0.97], [0.97, 1]]), 50, 2)
    result = fit(build, y, start={"a": 30, "b": 0.2, "c": -1})
    torch.testing.assert_close(result.model.R, y.mT @ y / 50, rtol=1e-4, atol=0)


def test_the_kind_of_start_holds_through_a_search():
    y = draws(autoregression(0.9, 1, 1), 100)
    from_one = fit(lambda phi: autoregression(phi, 1, 1), y, start={"phi": 1})
    unknown = fit(lambda phi: autoregression(phi, 1, 1).replace(P0=math.inf), y, start={"phi": 0.5})
    assert from_one.parameters["phi"].item() == pytest.approx(unknown.parameters["phi"].item(), rel=1e-4)
    torch.testing.assert_close(te.kalman_filter(from_one.model, y).log_likelihood, from_one.log_likelihood)
    growing = fit(lambda phi: autoregression(phi, 1, 1), 1.05 ** np.arange(60), start={"phi": 0.5})
    assert growing.converged and 0.9 < growing.parameters["phi"] < 1


def test_a_time_constant_at_uneven_times():
    dt = np.random.default_rng(0).exponential(1, 149)

    def build(tau):
        return te.ContinuousModel(A=-1 / tau, C=1, Q=1, R=0.1, dt=dt)

    y = draws(build(4.0)._discrete(), 150)
    direct = minimize_scalar(
        lambda tau: -te.kalman_filter(build(tau), y).log_likelihood.item(), bounds=(1, 20)
    )
    assert fit(build, y, start={"tau": 1}).parameters["tau"].item() == pytest.approx(direct.x, rel=1e-3)


def test_the_functions_of_a_nonlinear_model_may_use_the_parameters():
    def build(phi, q, r):
        half = phi / 2
        return te.NonlinearModel(f=lambda x, b, u, k: 2 * half * x, h=lambda x, b, u, k: x, Q=q, R=r, P0=2)

    y = draws(autoregression(0.8, 1, 1), 12, 2, seed=3)
    bounds = {"q": (0.1, None)}
    ours = fit(lambda phi, q: build(phi, q, 1.0), y, start={"phi": 0.7, "q": 1}, bounds=bounds)
    linear = fit(
        lambda phi, q: te.LinearModel(A=phi, C=1, Q=q, R=1, P0=2),
        y,
        start={"phi": 0.7, "q": 1},
        bounds=bounds,
    )
    np.testing.assert_allclose(stacked(ours.parameters), stacked(linear.parameters), rtol=1e-6)
    with pytest.raises(te.InputError, match="one series"):
        _ = ours.model


def test_intervals_end_where_the_profile_has_fallen():
    y = draws(level(0.5, 1), 80).numpy()
    result = fit(level, y, start={"q": 1, "r": 1}, intervals=0.9)
    for end in (result.low["q"], result.high["q"]):
        inner = fit(lambda r, q=end: level(q, r), y, start={"r": 1})
        assert 2 * (result.log_likelihood - inner.log_likelihood).item() == pytest.approx(2.7055, abs=0.01)
    assert result.low["q"] < result.parameters["q"] < result.high["q"]
    assert fit(level, [1, -1] * 20, start={"q": 1, "r": 1}, intervals=0.95).low["q"] == 0


def test_other_starts_find_the_higher_of_two_maxima():
    y = te.simulate(te.structural(level=0.1, slope=0.01, R=1), 30, runs=range(380, 381), seed=0).y[0]
    # With a level noise alone, the best is 0.4 lower.
    for result in (
        fit(te.structural, y, start={"level": 1, "slope": 1, "R": 1}),
        te.maximum_likelihood(te.structural(level=1, slope=1, R=1), y),
    ):
        assert result.model.Q[0, 0] < 1e-4 < result.model.Q[1, 1]


def test_a_season_with_gaps_reaches_statsmodels_maximum():
    y = co2.load_pandas().data.co2.to_numpy()[:200]
    season = {"period": 365.25 / 7, "harmonics": 4}
    peer = UnobservedComponents(
        y - 315, "lldtrend", freq_seasonal=[season], stochastic_freq_seasonal=[False], loglikelihood_burn=0
    )
    found = stacked(
        fit(partial(te.structural, slope=0, season=0, **season), y, start={"R": 1, "level": 1}).parameters
    )
    changes = [1, *(1 + 0.01 * np.r_[np.eye(2), -np.eye(2)])]
    assert np.argmax([peer.loglike(found * change) for change in changes]) == 0


@pytest.mark.parametrize("P0", [None, 1e4])
def test_errors_beside_a_bound_do_not_count_a_wide_start_as_known(P0):
    """The expected errors are from the dense information of the contrasts that are free of the start."""
    c, s = 0.955 * math.cos(2 * math.pi / 10.77), 0.955 * math.sin(2 * math.pi / 10.77)

    def cycle(q, level, r):
        return te.LinearModel(
            A=[[1, 0, 0], [0, c, s], [0, -s, c]], C=[[1, 1, 0]], Q=[level, q, q], R=r, P0=P0
        )

    y = np.sqrt(sunspots.load_pandas().data.SUNACTIVITY.to_numpy()[:287])
    result = fit(cycle, y, start={"q": 0.5, "level": 0.1, "r": 0.1})
    assert result.parameters["r"] < 1e-6
    np.testing.assert_allclose(stacked(result.stderr), [0.0970, 0.0544, 0.0476], rtol=0.1)


def test_a_trend_and_season_have_statsmodels_estimates_and_errors():
    y, season = co2.load_pandas().data.co2.to_numpy(), {"period": 365.25 / 7, "harmonics": 2}
    ours = fit(partial(te.structural, slope=0, **season), y, start={"R": 1, "level": 1, "season": 0.1})
    exact = UnobservedComponents(y, "lldtrend", freq_seasonal=[season], use_exact_diffuse=True)
    # Its exact diffuse likelihood is too noisy here for differences, so these use its wide start.
    peer = UnobservedComponents(y - 315, "lldtrend", freq_seasonal=[season], loglikelihood_burn=0)
    found, stderr = stacked(ours.parameters), stacked(ours.stderr)

    def log_likelihood_at(steps):
        return peer.loglike(found + stderr * steps)

    assert ours.log_likelihood.item() == pytest.approx(exact.loglike(found), abs=1e-3)
    cov = np.linalg.inv(-approx_hess3(np.zeros(3), log_likelihood_at, 0.05))
    np.testing.assert_allclose(cov.diagonal() ** 0.5, 1, rtol=0.01)
    assert abs(cov @ approx_fprime(np.zeros(3), log_likelihood_at, 0.05, centered=True)).max() < 0.01


def test_a_large_offset_is_not_taken_for_information():
    y = draws(level(0.5, 1), 50)
    result = fit(level, torch.stack([y, y + 1e11]), start={"q": 1, "r": 1})
    for values in (result.parameters, result.stderr):
        np.testing.assert_allclose(*stacked(values), rtol=0.1)


def test_a_likelihood_that_rounding_spoils_is_searched_again_in_square_root_form():
    def rescaled(q):
        return te.LinearModel(A=1, C=[[1, 1], [1, 1 + 1e-8]], Q=q, R=1e-16, P0=1)

    y = draws(rescaled(0.01), 8)
    result = fit(rescaled, y, start={"q": 0.1})
    log_likelihoods = te.kalman_filter(
        rescaled(result.parameters["q"] * torch.tensor([1, 0.98, 1.02]).view(3, 1, 1) * torch.eye(2)), y
    ).log_likelihood
    assert log_likelihoods.argmax() == 0 and result.log_likelihood.item() == pytest.approx(
        log_likelihoods[0].item(), abs=1e-4
    )
    noise = te.maximum_likelihood(rescaled(0.1), y, structure={"Q": "scale", "R": "fixed"})
    assert noise.converged and noise.log_likelihood.item() == pytest.approx(
        log_likelihoods[0].item(), abs=1e-3
    )


def test_parameters_that_cannot_be_told_apart_are_named():
    y = draws(autoregression(0.8, 1, 1), 100)
    with pytest.raises(te.IdentifiabilityError, match="cannot tell c, q apart"):
        fit(lambda c, q, r: te.LinearModel(A=0.8, C=c, Q=q, R=r), y, start={"c": 2, "q": 1, "r": 1})
    with pytest.raises(te.IdentifiabilityError, match="say nothing about idle"):
        fit(lambda q, idle: level(q, 1), y, start={"q": 1, "idle": 1})


def test_a_dead_sensor_fails_and_spares_the_others():
    y = draws(level(0.5, 1), 40, 2)
    y[1] = 0
    with pytest.warns(te.EstimationWarning, match=r"\(1\) had a sensor whose readings never change"):
        result = fit(level, y, start={"q": 1, "r": 1})
    assert result.failed.tolist() == [False, True] and result.converged.tolist() == [True, False]
    assert fit(level, y[1], start={"q": 1, "r": 1}, bounds={"r": (1e-6, None)}).converged


def test_a_likelihood_without_a_maximum_does_not_converge():
    with pytest.warns(te.EstimationWarning, match="no maximum"):
        assert not fit(te.structural, np.arange(20.0), start={"level": 1, "slope": 1, "R": 1}).converged
    twins, y = te.LinearModel(A=1, C=[[1], [1]], Q=1, R=1), draws(level(0.5, 1), 4).expand(-1, 2)
    with te.compiled(False), pytest.warns(te.EstimationWarning, match="no maximum"):
        assert not te.maximum_likelihood(twins, y).converged


def test_a_search_leaves_a_saddle():
    y = draws(level(0.5, 1), 60)
    result = fit(lambda deviation, r: level(deviation**2, r), y, start={"deviation": 0, "r": 1})
    expected = fit(level, y, start={"q": 1, "r": 1}).parameters["q"].item()
    assert result.parameters["deviation"].item() ** 2 == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("start", [1, 0])
@pytest.mark.parametrize("series", [2, 3])
def test_no_size_of_batch_turns_a_diagonal_into_values_for_each_series(series, start):
    def build(q):
        return te.LinearModel(A=0.8, C=torch.eye(2), Q=q * torch.tensor([1.0, 2.0]), R=1)

    with pytest.raises(te.InputError, match="Each parameter is a tensor"):
        fit(build, draws(build(1), 20, series), start={"q": start})


def test_random_starts_over_eight_orders_of_magnitude_reach_one_maximum():
    rng = np.random.default_rng(0)
    start = {"phi": rng.uniform(-0.95, 0.95, 60), **{x: 10 ** rng.uniform(-4, 4, 60) for x in "qr"}}
    result = fit(autoregression, draws(autoregression(0.8, 1, 1), 300), start=start)
    assert result.converged.all() and np.ptp(result.log_likelihood.numpy()) < 1e-6


def test_many_parameters_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(200, 60)), rng.normal(size=200)

    def regression(**gains):
        return te.LinearModel(A=0, C=0, Q=0, R=1, D=[list(gains.values())])

    result = fit(regression, y, u, start={f"b{i}": 0 for i in range(60)})
    np.testing.assert_allclose(stacked(result.parameters), np.linalg.lstsq(u, y)[0], atol=1e-7)
    np.testing.assert_allclose(stacked(result.stderr), np.linalg.inv(u.T @ u).diagonal() ** 0.5, rtol=1e-6)
    with pytest.raises(te.InputError, match="at most 500"):
        fit(regression, y, u, start={f"b{i}": 0 for i in range(501)})


def test_a_bad_series_is_flagged_and_spares_the_others():
    y = draws(level(0.5, 1), 100, 3).float()
    y[0, 3], y[1] = math.inf, math.nan
    with pytest.warns(te.EstimationWarning, match=r"\(0\) held an infinite.*\(1\) had no measurement"):
        result = fit(level, y, start={"q": 1, "r": 1})
    assert result.failed.tolist() == [True, True, False] and result.parameters["q"][:2].isnan().all()
    torch.testing.assert_close(
        result.parameters["q"][2], fit(level, y[2], start={"q": 1, "r": 1}).parameters["q"]
    )
    with pytest.warns(te.EstimationWarning, match="did not converge"):
        assert not fit(level, y[2], start={"q": 1e4, "r": 1}, max_iterations=2).converged


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (level(1, 1), {}, "must be a function"),
        (level, {"start": {"q": 1}}, r"build takes \(q, r\)"),
        (level, {"bounds": {"s": (0, 1)}}, "not in start"),
        (level, {"bounds": {"q": (2, 3)}}, "outside its bounds"),
        (level, {"bounds": {"q": 0}}, r"\(low, high\)"),
        (level, {"start": {"q": -1, "r": 1}}, "cannot be negative"),
        (level, {"intervals": 95}, "probability"),
        (lambda q, r: None, {}, "must return a model"),
        (lambda q, r: level(math.exp(q), r), {}, "Use torch functions"),
        (lambda q, r: te.LinearModel(A=1, C=[[1, 1]], Q=q * torch.eye(2), R=r), {}, "None, None"),
        (lambda q, r: te.LinearModel(A=torch.ones(3, 1, 1), C=1, Q=q, R=r), {}, "batch"),
    ],
)
def test_bad_input_is_explained(build, options, message):
    with pytest.raises(te.InputError, match=message):
        fit(build, [1.0, 3.0, 2.0, 5.0], **{"start": {"q": 1, "r": 1}} | options)
