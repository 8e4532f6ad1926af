import numpy as np
import pytest
import torch
from hypothesis import given

import torchest as te
from tests.referee import Dense, assert_close, assert_gaussian, cases, constant_velocity, random_case, stacked

every_smoother = pytest.mark.parametrize("smoother", [te.smooth, te.smooth_two_filter])


@every_smoother
@given(case=cases())
def test_matches_dense_conditioning(smoother, case):
    result, dense = smoother(*case.arguments), Dense(case)
    assert_gaussian(result.state, dense.path(dense.x))
    assert_close(result.log_likelihood, dense.log_likelihood())


@every_smoother
@pytest.mark.parametrize("varying", [(), tuple("ABCDGQ")])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("start", ["known", "wide", "partly", "unknown"])
def test_every_feature_at_once(smoother, start, exact, varying):
    case = random_case(1, steps=24, varying=varying, start=start, exact=exact)
    dense = Dense(case)
    assert_gaussian(smoother(*case.arguments).state, dense.path(dense.x))


@every_smoother
def test_series_with_their_own_models_and_starts(smoother):
    batch = [random_case(seed, start=["known", "wide", "partly"][seed % 3]) for seed in range(120)]
    result = smoother(*stacked(batch))
    for i in range(3):
        dense = Dense(batch[i])
        assert_gaussian(result.state, dense.path(dense.x), at=i)


@every_smoother
def test_matrices_and_inputs_act_at_their_own_step(smoother):
    model = te.LinearModel(A=te.PerStep([1, 2, 0.5, 3]), B=1, C=1, Q=1, R=1, P0=1)
    result = smoother(model, [1, 3, 0, 4], [0, 1, 0, 0])
    assert_close(result.state.mean[:, 0], [0.616580, 0.849741, 1.740933, 2.435233], 3e-7)


@every_smoother
def test_a_state_with_no_noise(smoother):
    Q = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True)
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=Q, R=1, P0=Q, x0=[0, 1])
    state = smoother(model, [1, 2.5, 2.9]).state
    assert_close(state.mean, [[0.684615, 1], [2.053846, 1], [2.976923, 1]], 3e-7)
    (state.mean.sum() + state.std.sum()).backward()
    assert Q.grad.isfinite().all() and Q.grad[0] != 0


@every_smoother
@pytest.mark.parametrize("start", ["known", "unknown"])
def test_units_of_states_and_sensors_change_nothing(smoother, start):
    case = random_case(4, start=start)
    plain, at = smoother(*case.arguments).state, {name: M[0] for name, M in case.matrices.items()}
    x, y = np.array([1e-10, 1, 1e8]), np.array([1e9, 1e-10])
    model = te.LinearModel(
        A=x[:, None] * at["A"] / x,
        B=x[:, None] * at["B"],
        G=x[:, None] * at["G"],
        C=y[:, None] * at["C"] / x,
        D=y[:, None] * at["D"],
        Q=at["Q"],
        R=y[:, None] * at["R"] * y,
        S=at["S"] * y,
        x0=x * case.x0,
        P0=x[:, None] * case.P0 * x,
    )
    scaled = smoother(model, case.y * y, case.u).state
    assert_close(scaled.mean.numpy() / x, plain.mean)
    assert_close(scaled.cov.numpy() / x / x[:, None], plain.cov)


@every_smoother
def test_a_state_that_no_sensor_sees_stays_unknown(smoother):
    state = smoother(te.LinearModel(A=1, C=[[1, 0]], Q=1, R=1), [1, 2, 4]).state
    alone = smoother(te.LinearModel(A=1, C=1, Q=1, R=1), [1, 2, 4]).state
    assert state.std[:, 1].isinf().all()
    assert_close(state.mean[:, :1], alone.mean)
    assert_close(state.std[:, :1], alone.std)


@every_smoother
def test_a_wide_start_keeps_its_digits_in_float32(smoother):
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], P0=1e6, Q=1e-6, R=1e-4)
    y = torch.arange(10.0)
    assert_close(smoother(model, y).state.std / smoother(model, y.double()).state.std, np.ones((10, 2)), 1e-4)


def test_cancellation_after_a_long_gap():
    model = te.LinearModel(A=te.PerStep([1.0] * 3), C=1, Q=te.PerStep([1e9, 1e-9, 1e-9]), R=1e-3, P0=1e-3)
    state = te.smooth(model, torch.tensor([0, np.nan, 1])).state
    assert state.cov.flatten().tolist() == pytest.approx([5e-4, 1e-3 + 1e-9, 1e-3], rel=1e-6)


@pytest.mark.parametrize(("smoother", "gap"), [(te.smooth, 100), (te.smooth_two_filter, 500)])
def test_a_long_gap_at_an_unknown_start_is_an_extrapolation_backwards(smoother, gap):
    model = constant_velocity(P0=None, dt=1.0)
    y = te.simulate(model, 40).y.numpy()
    after, back = smoother(model, y).state, np.linalg.inv(model.A.numpy())
    x, P = after.mean[0].numpy(), after.cov[0].numpy()
    for _ in range(gap):
        x, P = back @ x, back @ (P + model.Q.numpy()) @ back.T
    state = smoother(model, np.r_[np.full((gap, 2), np.nan), y]).state
    assert_gaussian(state, (x, P), at=0)
    assert_gaussian(state, after, at=slice(gap, None))
