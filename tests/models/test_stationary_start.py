from functools import partial

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from tests.models.test_terms import first_order_cov, least_squares, record
from tests.referee import assert_close

TAUS = np.array([1, 6, 36, 216])
WEEKS = np.column_stack([np.ones(260), np.arange(260) / 52])


def by_hand(**start):
    C = te.PerStep(np.column_stack([WEEKS, np.ones((260, 4))])[:, None])
    poles = np.r_[1, 1, np.exp(-1 / TAUS)]
    return te.LinearModel(A=np.diag(poles), C=C, Q=1 - poles**2, R=1, **start)


def test_slow_noise_beside_a_trend_starts_stationary():
    y = record(steps=260)
    _, cov, likelihood = least_squares(WEEKS, np.eye(260) + sum(first_order_cov(tau, 260) for tau in TAUS), y)
    added = te.regression(WEEKS, R=1) + sum(te.gauss_markov(1, tau) for tau in TAUS)
    for model in (by_hand(P0="stationary"), added):
        result = te.smooth(model, y)
        assert_close(result.state.cov[0, :2, :2], cov)
        assert_close(result.log_likelihood, likelihood)


def test_the_default_start_keeps_its_numbers_and_warns_of_what_it_costs():
    y = record(steps=260)
    with pytest.warns(te.EstimationWarning, match='State 5 decays, but slowly.*P0="stationary"'):
        default = te.smooth(by_hand(), y).state.std
    assert_close(default, te.smooth(by_hand(P0=np.inf), y).state.std)
    assert default[0, 1] > 5 * te.smooth(by_hand(P0="stationary"), y).state.std[0, 1]


def test_the_default_start_is_silent_where_it_costs_little():
    y = record(steps=40)
    singer = te.LinearModel(A=[[1, 1, 0.5], [0, 1, 1], [0, 0, 0.95]], C=[[1, 0, 0]], Q=[0, 0, 0.1], R=1)
    assert_close(
        te.smooth(singer, y).state.std[-1], te.smooth(singer.replace(P0="stationary"), y).state.std[-1], 0.01
    )
    transient = te.LinearModel(A=[[1, 0], [0, 0.99]], C=[[1, 1]], Q=0, R=1)
    assert te.smooth(transient, y).state.std.isfinite().all()


def test_uneven_times_get_that_warning_too():
    times = np.random.default_rng(0).exponential(size=59)
    model = te.ContinuousModel(A=[[0, 0], [0, -0.004]], C=[[1, 1]], Q=[0, 0.004], R=1, dt=times)
    with pytest.warns(te.EstimationWarning, match="State 1 decays, but slowly"):
        te.smooth(model, record(steps=60))


def walk_and_noise(walk, size, tau, P0=None):
    pole = torch.as_tensor(-1 / tau).double().exp()
    return te.LinearModel(A=[[1, 0], [0, pole]], C=[[1, 1]], Q=[walk, size * (1 - pole**2)], R=1, P0=P0)


@pytest.mark.parametrize("bounds", [{"tau": (1, 1e4)}, None])
def test_a_fit_says_when_the_default_start_lets_a_time_constant_run_away(bounds):
    y = te.simulate(walk_and_noise(1e-3, 0.3, 20, "stationary"), 400, runs=8, seed=0).y[[5, 7]]
    options = {"start": {"walk": 1e-3, "size": 0.3, "tau": 200}, "bounds": bounds}
    found = te.fit(partial(walk_and_noise, P0="stationary"), y, **options)
    assert ((found.parameters["tau"] - 20).abs() < 2 * found.stderr["tau"]).all()
    assert (found.parameters["tau"] < 50).all()
    message = r'1 of 2 series \(1\) ended with a mode that hardly decays \(tau\).*P0="stationary"'
    with pytest.warns(te.EstimationWarning, match=message):
        assert te.fit(walk_and_noise, y, **options).parameters["tau"][1] > 9999


def test_a_slow_transient_is_fitted_without_a_warning():
    def cooling(pole):
        return te.LinearModel(A=[[1, 0], [0, pole]], C=[[1, 1]], Q=0, R=1e-4)

    y = 20 + 50 * 0.99 ** np.arange(50)
    found = te.fit(cooling, y, start={"pole": 0.9}, bounds={"pole": (0, 0.98)})
    assert found.parameters["pole"].item() == pytest.approx(0.98)


@given(st.integers(0, 1000), st.sampled_from([[[1.0]], [[1, 1], [0, 1]], [[0, -1], [1, 0]], [[-1.05]]]))
def test_the_start_does_not_depend_on_the_coordinates(seed, lasting):
    rng, size = np.random.default_rng(seed), len(lasting) + 2
    decaying = np.array([[0.9, 0.3], [0, -0.5]])
    A, C = scipy.linalg.block_diag(lasting, decaying), rng.uniform(0.5, 1, (1, size))
    P0 = scipy.linalg.block_diag(
        np.diag([np.inf] * len(lasting)), scipy.linalg.solve_discrete_lyapunov(decaying, np.eye(2))
    )
    change = np.linalg.qr(rng.normal(size=(size, size))).Q * 10.0 ** rng.integers(-4, 5, (size, 1))
    back = np.linalg.inv(change)
    y = record(seed, 25)
    plain = te.smooth(te.LinearModel(A=A, C=C, Q=1, R=1, P0=P0), y).state
    mixed = te.smooth(
        te.LinearModel(A=change @ A @ back, G=change, C=C @ back, Q=1, R=1, P0="stationary"), y
    ).state
    assert_close(mixed.mean.numpy() @ back.T, plain.mean, 1e-6)
    assert_close(back @ mixed.cov.numpy() @ back.T, plain.cov, 1e-6)


def driven(pole):
    return te.LinearModel(A=[[pole, 1], [0, 1]], C=[[1, 0]], Q=[1, 0], R=1, P0="stationary")


def test_a_constant_that_drives_a_stable_state_moves_its_mean():
    y = record(steps=30)
    cov = np.eye(30) + first_order_cov(-1 / np.log(0.9), 30) / 0.19
    mean, _, likelihood = least_squares(np.full((30, 1), 10.0), cov, y)
    online = te.OnlineFilter(driven(0.9))
    assert_close([online.step(value) for value in y][-1].mean[1:], mean)
    assert_close(te.smooth(driven(0.9), y).log_likelihood, likelihood)
    pole = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda pole: te.kalman_filter(driven(pole * 1), y).log_likelihood, pole)
    with pytest.raises(te.InputError, match="mixture of states"):
        driven(0.9) + te.gauss_markov(1, 1)


def test_the_start_follows_the_noise_that_is_estimated():
    def build(q, w):
        return te.LinearModel(A=[[1, 0], [0, 0.95]], C=[[1, 1]], Q=[q, w], R=1, P0="stationary")

    y = te.simulate(build(0.3, 1), 200, seed=2).y
    found = te.maximum_likelihood(build(1e3, 1e-3), y, structure={"R": "fixed"})
    assert_close(found.log_likelihood, te.fit(build, y, start={"q": 1, "w": 1}).log_likelihood, 1e-7)


def test_each_series_of_a_batch_has_its_own_split():
    poles, y = torch.tensor([0.5, 1.0, 0.99], dtype=torch.float64), record(steps=20)
    together = te.smooth(driven(poles), y).log_likelihood
    assert_close(together, torch.stack([te.smooth(driven(pole), y).log_likelihood for pole in poles]))


def test_continuous_and_descriptor_models_take_it_too():
    given, y = {"C": [[1, 1]], "Q": [0.1, 0.2], "R": 1}, record(steps=20)
    for make, variance in (
        (lambda P0: te.ContinuousModel(A=[[0, 0], [0, -0.1]], dt=np.linspace(0, 2, 19), P0=P0, **given), 1),
        (lambda P0: te.DescriptorModel(E=1, A=[[1, 0], [0, 0.8]], P0=P0, **given), 0.2 / 0.36),
    ):
        assert_close(
            te.smooth(make("stationary"), y).state.cov, te.smooth(make([np.inf, variance]), y).state.cov
        )


def test_it_is_refused_where_it_has_no_meaning():
    with pytest.raises(te.InputError, match='covariance or "stationary"'):
        te.LinearModel(A=1, C=1, Q=1, R=1, P0="steady")
    with pytest.raises(te.InputError, match="needs a constant A"):
        te.smooth(te.LinearModel(A=te.PerStep([0.5, 0.6]), C=1, Q=1, R=1, P0="stationary"), [1, 2])
    with pytest.raises(te.InputError, match="NonlinearModel must be a covariance"):
        te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x, Q=1, R=1, x0=0, P0="stationary")
