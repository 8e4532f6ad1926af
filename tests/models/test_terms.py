import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.arima.model import ARIMA

import torchest as te
from tests.referee import Dense, assert_close, random_case
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.preparation import prepare

STEPS = 120
TIME = np.arange(STEPS) / 52
LINE = np.column_stack([np.ones(STEPS), TIME])


def response(index, steps):
    k = np.arange(1, steps)
    return np.cumprod(np.r_[1, (k - 1 - index / 2) / k])


def power_law_cov(index, steps=STEPS):
    root = np.tril(scipy.linalg.toeplitz(response(index, steps)))
    return root @ root.T


def first_order_cov(tau, steps=STEPS):
    return scipy.linalg.toeplitz(np.exp(-np.arange(steps) / tau))


def least_squares(X, cov, y):
    """The generalised estimate, its covariance, and the restricted log-likelihood."""
    seen = ~np.isnan(y)
    X, cov, y = X[seen], cov[np.ix_(seen, seen)], y[seen]
    information = X.T @ np.linalg.solve(cov, X)
    mean = np.linalg.solve(information, X.T @ np.linalg.solve(cov, y))
    left = y - X @ mean
    volume = np.linalg.slogdet(cov)[1] + np.linalg.slogdet(information)[1] + len(y) * math.log(2 * math.pi)
    return mean, np.linalg.inv(information), -(volume + left @ np.linalg.solve(cov, left)) / 2


def record(seed=0, steps=STEPS):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(steps) < 0.1, np.nan, rng.normal(size=steps) + np.linspace(3, 5, steps))


def test_a_sum_gives_generalised_least_squares():
    model = te.regression(LINE, R=0.5) + te.gauss_markov(2, 15, R=0.25) + te.arma(ma=0.5, variance=3)
    moving = 3 * scipy.linalg.toeplitz(np.r_[1.25, 0.5, np.zeros(STEPS - 2)])
    mean, cov, likelihood = least_squares(
        LINE, 0.75 * np.eye(STEPS) + 2 * first_order_cov(15) + moving, record()
    )
    result = te.smooth(model, record())
    assert_close(result.state.mean[7, :2], mean)
    assert_close(result.state.cov[7, :2, :2], cov)
    assert_close(result.log_likelihood, likelihood)


@pytest.mark.parametrize("steps", [3, 50, 1826, 3000, 100_000])
def test_a_power_law_has_the_impulse_response_of_fractional_differences(steps):
    indexes = [0, -1e-6, -0.5, -1, -1.6, -2]
    model = te.power_law(1, steps=steps, index=indexes)
    lags = np.unique(np.geomspace(1, steps, 300).astype(int)) - 1
    found = model.A.diagonal().numpy() ** lags[:, None] @ model.G.numpy()
    np.testing.assert_allclose(found[..., 0], [response(index, steps)[lags] for index in indexes], rtol=0.01)


@pytest.mark.parametrize("index", [-0.4, -1, -2])
def test_a_trend_under_a_power_law_has_the_dense_error_bar(index):
    model = te.regression(LINE) + te.power_law(2, steps=STEPS, index=index, R=1)
    mean, cov, likelihood = least_squares(LINE, np.eye(STEPS) + 2 * power_law_cov(index), record())
    result = te.smooth(model, record())
    assert_close(result.state.std[0, :2], np.sqrt(cov.diagonal()), 1e-3)
    assert_close(result.state.mean[0, :2], mean, 1e-3)
    assert_close(result.log_likelihood, likelihood, 1e-4)


def test_only_the_unknown_states_of_a_sum_are_carried_as_unknown():
    model = te.power_law(1, steps=STEPS, R=1) + te.regression(LINE)
    assert filter_pass(prepare(model, record(), None, "a test")).sensitivity["z"].shape[1] == 2
    expected = te.smooth(model.replace(R=0.5), record()).state
    twice = te.add_channel(te.smooth_two_filter(model, record()), record(), C=model.C, R=1)
    for state in (twice.state, te.smooth_two_filter(model.replace(R=0.5), record()).state):
        assert_close(state.mean, expected.mean)
        assert_close(state.cov, expected.cov)


def test_a_regression_says_how_many_rows_it_needs():
    model = te.regression(np.arange(6.0)) + te.gauss_markov(1, 2, R=1)
    with pytest.raises(te.InputError, match="X has 6 rows, but y has 4"):
        te.smooth(model, np.ones(4))
    with pytest.raises(te.InputError, match="X has 6 rows, but the record and the forecast together have 7"):
        te.forecast(model, np.ones(4), steps=3)
    assert te.forecast(model, np.ones(4), steps=2).measurement.mean.shape == (2, 1)


def test_a_long_regression_stays_in_covariance_form(monkeypatch):
    monkeypatch.setattr("torchest.filters.linear.precision._VARIANCES_ONLY_BYTES", 0)
    monkeypatch.setattr("torchest.filters.square_root.record.SquareRootRun.pieces", None)
    model = te.regression(LINE) + te.power_law(1, steps=STEPS, R=1)
    assert_close(te.smooth(model, record(), full_cov=False).state.std, te.smooth(model, record()).state.std)


def test_a_power_law_refuses_a_longer_record_than_it_was_built_for():
    model = te.LinearModel(A=1, C=1, Q=1, R=1) + te.power_law(1, steps=5)
    for call in (te.smooth, te.maximum_likelihood, lambda m, y: te.forecast(m, y[:4], steps=2)):
        with pytest.raises(te.InputError, match=r"power_law was built for up to 5 steps.*steps=6"):
            call(model.replace(R=2), np.arange(6.0))
    with pytest.raises(te.InputError, match="up to 5 steps"):
        te.simulate(model, 6)
    online = te.OnlineFilter(model)
    for y in range(5):
        online.step(y)
    with pytest.raises(te.InputError, match="up to 5 steps"):
        online.step(0)


def test_an_arma_fit_is_that_of_statsmodels():
    y = te.simulate(te.arma([0.9, -0.4], [0.5], variance=2), 300, seed=1).y[:, 0].numpy()
    y[40:45] = np.nan
    ours = te.fit(
        lambda a, b, c, variance: te.arma([a, b], c, variance=variance),
        y,
        start={"a": 0.1, "b": 0.1, "c": 0.1, "variance": 1},
    )
    theirs = ARIMA(y, order=(2, 0, 1), trend="n").fit(cov_type="approx")
    np.testing.assert_allclose(torch.stack(list(ours.parameters.values())), theirs.params, atol=2e-4)
    np.testing.assert_allclose(torch.stack(list(ours.stderr.values())), theirs.bse, rtol=0.01)
    assert ours.log_likelihood.item() == pytest.approx(theirs.llf, abs=1e-5)


@given(st.integers(0, 100), st.sampled_from([(), ("A", "R"), ("C", "G", "B")]))
def test_any_two_models_add(seed, varying):
    cases = random_case(seed, varying=varying), random_case(seed + 1, n=2, p=1)
    cases[1].u = cases[0].u
    first, second = (case.model for case in cases)
    both = first + second
    denses = [(np.concatenate(dense.y), dense.cov) for dense in map(Dense, cases)]
    means, covs = zip(*((Y[:, 0], Y @ cov @ Y.T) for Y, cov in denses), strict=True)
    y = cases[0].y.ravel()
    seen = ~np.isnan(y)
    expected = scipy.stats.multivariate_normal(sum(means)[seen], sum(covs)[np.ix_(seen, seen)]).logpdf(
        y[seen]
    )
    assert_close(te.kalman_filter(both, cases[0].y, cases[0].u).log_likelihood, expected)


def test_each_term_takes_a_batch():
    def build(a):
        noise = te.gauss_markov(a, 10 * a) + te.power_law(a, steps=STEPS, index=-a / 2, R=a)
        return te.regression(LINE) + noise + te.arma([a / 4, -0.1], variance=a)

    values = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    together = te.kalman_filter(build(values), record()).log_likelihood
    assert_close(together, torch.stack([te.kalman_filter(build(a), record()).log_likelihood for a in values]))
    assert_close(te.kalman_filter(build(values)[1], record()).log_likelihood, together[1])


def test_the_terms_have_two_derivatives():
    def matrices(variance, tau, index, phi):
        noise = te.gauss_markov(variance, tau) + te.power_law(variance, steps=20, index=index)
        model = noise + te.arma([phi], [phi], variance=variance)
        return torch.stack([model.A.sum(), model.G.square().sum(), model.Q.sum(), model.P0.square().sum()])

    at = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.5, 7.0, -0.8, 0.4)]
    assert torch.autograd.gradcheck(matrices, at, eps=1e-5)
    assert torch.autograd.gradgradcheck(matrices, at, eps=1e-5, fast_mode=True)


def test_a_smoothed_sum_splits_into_named_parts():
    index = pd.date_range("2020-01-01", periods=STEPS, name="day")
    X = pd.DataFrame(LINE, columns=["offset", "rate"])
    model = sum([te.regression(X, name="trend"), te.gauss_markov(2, 15), te.gauss_markov(1, 2, R=1)])
    y = pd.Series(record(), index, name="up")
    state = te.smooth(pickle.loads(pickle.dumps(copy.deepcopy(model))), y).state
    assert list(state.to_frame()["mean"]) == ["offset", "rate", "gauss_markov", "gauss_markov2"]
    parts = pickle.loads(pickle.dumps(state)).parts()
    frame = parts.to_frame()
    assert list(frame["mean"]) == ["trend", "gauss_markov", "gauss_markov2"]
    assert frame.index.equals(index)
    mean, cov, _ = least_squares(LINE, np.eye(STEPS) + 2 * first_order_cov(15) + first_order_cov(2), record())
    assert_close(frame["mean", "trend"], LINE @ mean)
    assert_close(frame["std", "trend"], np.sqrt((LINE @ cov * LINE).sum(1)))
    assert [axes.get_ylabel() for axes in parts.plot()] == ["up", "trend", "gauss_markov", "gauss_markov2"]
    ahead = te.forecast(model, record()[:100], steps=20)
    assert_close(ahead.state.parts().mean.sum(-1, keepdim=True), ahead.measurement.mean)
    with pytest.raises(te.InputError, match="sum of models"):
        ahead.measurement.parts()


def test_the_start_of_a_noise_term_follows_its_variance():
    def build(k):
        return te.regression(LINE) + te.gauss_markov(2 * k, 15) + te.power_law(k, steps=STEPS, R=1)

    assert_close(build(1).replace(Q=build(9).Q).P0, build(9).P0)
    assert_close(build(1).replace(P0=5).replace(Q=build(9).Q).P0, 5 * np.eye(build(1).states))


def test_the_noise_estimators_take_a_sum_whatever_its_first_guess():
    def build(a, b, r):
        return te.regression(LINE) + te.gauss_markov(a, 15) + te.power_law(b, steps=STEPS, index=-2, R=r)

    y = te.simulate(build(20, 1, 1), STEPS, seed=1).y
    fitted = te.fit(build, y, start={"a": 10, "b": 1, "r": 1})
    for guess in (build(1e4, 1e-4, 1), build(1e-4, 1e4, 1)):
        found = te.maximum_likelihood(guess, y)
        assert_close(found.log_likelihood, fitted.log_likelihood, 1e-7)
        assert_close(te.smooth(found.model, y).log_likelihood, found.log_likelihood)


def test_a_plant_in_a_sum_still_starts_at_its_operating_point():
    plant = te.LinearModel(A=0.95, B=0.05, C=1, Q=1, R=1)
    y, u = 1000 + np.sin(np.arange(30)), np.full(30, 1000.0)
    state = te.kalman_filter(plant + te.gauss_markov(1, 3), y, u).predicted.mean
    assert_close(state[0], [1000.0, 0.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: te.gauss_markov(1, 0), "tau is a correlation time"),
        (lambda: te.gauss_markov(-1, 1), "variance is a variance"),
        (lambda: te.gauss_markov([1, 2], [1, 2, 3]), "variance has .2,., tau has .3,."),
        (lambda: te.power_law(1, steps=9, index=0.5), "between -2 and 0"),
        (lambda: te.power_law(1, steps=0), "steps must be a whole number"),
        (lambda: te.arma([1.2], variance=1), "ar must be stationary"),
        (lambda: te.arma(ma=[2], variance=1), "ma must be invertible"),
        (lambda: te.regression([[1, np.nan]]), "X must be finite"),
        (lambda: te.regression(LINE) + te.regression(TIME[:-1]), "X has 119 rows, but the other part"),
        (lambda: te.regression(LINE) + te.LinearModel(A=1, C=[[1], [1]], Q=1, R=1), "same sensors"),
        (lambda: te.arma(variance=1) + te.DescriptorModel(E=1, A=1, C=1, Q=1, R=1), "DescriptorModel"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(te.InputError, match=message):
        make()
