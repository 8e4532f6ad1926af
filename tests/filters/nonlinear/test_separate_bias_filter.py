from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import torchest as te
from tests.filters.nonlinear.reference import (
    MISMATCHED,
    VECTOR_NUMBERS,
    appended_filter,
    assert_same,
    fields,
    paper_model,
    printed_filter,
    vector_data,
    vector_f,
    vector_h,
    vector_model,
)
from torchest.models import examples

pytestmark = MISMATCHED


def median_rmse(estimate, truth, start):
    return (estimate - truth)[:, start:].square().mean((1, 2)).sqrt().median().item()


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_without_fading_it_is_the_appended_state_filter(missing):
    y, u = vector_data(steps=60, runs=40, missing=missing)
    result = te.separate_bias_filter(vector_model(), y, u, fading=False)
    assert_same(fields(result), fields(te.extended_kalman_filter(vector_model(), y, u)), 1e-12)
    assert torch.equal(result.fading, torch.ones(40, 60, dtype=torch.float64))


@settings(max_examples=6, phases=[Phase.generate])
@given(st.floats(1, 5), st.floats(0, 1), st.sampled_from([0.0, 0.3]), st.integers(0, 1000))
def test_fading_equals_a_plain_filter_on_the_joint_covariance(weakening, forgetting, missing, seed):
    y, u = vector_data(seed=seed, missing=missing)
    options = {"weakening": weakening, "forgetting": forgetting}
    result = te.separate_bias_filter(vector_model(), y, u, **options)
    assert result.fading.max() > 2
    assert_same([*fields(result), result.fading], appended_filter(y, u, **options))


@pytest.mark.parametrize("sensors", [1, 2])
def test_equals_the_printed_equations_for_sensors_of_equal_variance(sensors):
    rng = np.random.default_rng(1)
    H, D, G = rng.normal(size=(sensors, 3)), rng.normal(size=(sensors, sensors)), rng.normal(size=(3, 2))
    B = 0.2 * rng.normal(size=(3, sensors))
    Q, R, S = 0.002 * np.eye(2), 0.008 * np.eye(sensors) + 0.002, np.full((2, sensors), 0.001)
    means = rng.normal(size=2) / 10, rng.normal(size=sensors)
    start = np.ones(3), np.eye(3), np.zeros(sensors), 0.1 * np.eye(sensors)
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.8 * torch.sin(x) + x.new_tensor(B) @ b,
        h=lambda x, b, u, k: x.new_tensor(H) @ x + x.new_tensor(D) @ b,
        **dict(zip(["G", "Q", "R", "S", "w_mean", "v_mean"], (G, Q, R, S, *means), strict=True)),
        **dict(zip(["x0", "P0", "b0", "Pb0"], start, strict=True)),
    )
    y = te.simulate(model, 40, bias=np.repeat([[0.0] * sensors, [1.0] * sensors], 20, 0)).y
    result = te.separate_bias_filter(model, y, weakening=2, forgetting=0.9)
    printed = printed_filter(
        y.numpy(), lambda x, b: 0.8 * np.sin(x) + B @ b, H, D, G, Q, R, S, *means, *start, 2, 0.9
    )
    assert result.fading.max() > 2
    assert_same([result.state.mean, result.bias.mean, result.fading], printed)


@pytest.mark.parametrize("exact_sensor", [False, True])
@pytest.mark.parametrize(
    ("x_unit", "b_unit", "y_unit"),
    [
        ([1, 1, 1], [1, 1], [1, 1e6]),
        ([1e-10] * 3, [1e-10] * 2, [1e-10] * 2),
        ([1e5, 1, 1e-4], [1e-7, 1e3], [1e-9, 1]),
    ],
)
def test_results_do_not_depend_on_units(x_unit, b_unit, y_unit, exact_sensor):
    X, B, Y = (torch.tensor(unit, dtype=torch.float64) for unit in (x_unit, b_unit, y_unit))
    y, u = vector_data(steps=20, missing=0.2)
    model = vector_model(R=[0.01, 0.0], S=[[0.003, 0], [0.001, 0]]) if exact_sensor else vector_model()
    rescaled = model.replace(
        f=lambda x, b, u, k: X * vector_f(torch, x / X, b / B, u, k),
        h=lambda x, b, u, k: Y * vector_h(torch, x / X, b / B, u, k),
        G=lambda x, k: X[:, None] * model.G(x / X, k),
        R=model.R * Y.outer(Y),
        S=model.S * Y,
        v_mean=model.v_mean * Y,
        x0=model.x0 * X,
        P0=model.P0 * X.outer(X),
        b0=model.b0 * B,
        Pb0=model.Pb0 * B.outer(B),
    )
    plain, scaled = te.separate_bias_filter(model, y, u), te.separate_bias_filter(rescaled, y * Y, u)
    units = [unit for vector in (X, B, Y) for unit in (vector, vector.outer(vector))]
    restored = [values / unit for values, unit in zip(fields(scaled), units, strict=True)]
    assert plain.fading.max() > 2
    assert_same([*restored, scaled.fading], [*fields(plain), plain.fading])


def test_noise_that_changes_with_time():
    y, u = vector_data(missing=0.2)
    growth = np.linspace(1, 3, len(y))[:, None, None]
    Q, R = growth * VECTOR_NUMBERS["Q"], growth[::-1] * VECTOR_NUMBERS["R"]
    result = te.separate_bias_filter(vector_model(Q=te.PerStep(Q[:-1]), R=te.PerStep(R)), y, u)
    assert_same([*fields(result), result.fading], appended_filter(y, u, weakening=1, Q=Q, R=R))


def test_tracks_a_bias_that_enters_only_the_dynamics():
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.9 * x + 0.4 * b, h=lambda x, b, u, k: x, Q=1e-4, R=1e-3, P0=1, Pb0=0.1
    )
    bias = 0.5 * (torch.arange(600) >= 300).double()[:, None]
    y = te.simulate(model, 600, runs=100, bias=bias).y
    tracking = te.separate_bias_filter(model, y, weakening=5)
    assert (tracking.fading[:, 0] == 1).all()
    assert median_rmse(tracking.bias.mean, bias, 320) < 0.009
    constant = te.separate_bias_filter(model, y, fading=False)
    assert median_rmse(constant.bias.mean, bias, 320) == pytest.approx(0.34, abs=0.01)


def test_tells_a_drive_fault_from_a_sensor_offset():
    model = te.NonlinearModel(
        f=examples.motor_arm_f,
        h=examples.motor_arm_h,
        Q=[1e-8, 1e-5, 1e-5],
        R=[1e-4, 4e-4],
        P0=0.01,
        Pb0=[0.1, 0.01],
    )
    bias, u = np.repeat([[0, 0], [-0.6, 0], [-0.6, 0.2]], [100, 200, 200], 0), np.full(500, 2.0)
    result = te.separate_bias_filter(model, te.simulate(model, 500, u, runs=20, bias=bias).y, u, weakening=5)
    for step in (299, 499):
        np.testing.assert_allclose(result.bias.mean[:, step].mean(0), bias[step], atol=0.03)


def test_the_gain_of_an_idle_actuator_is_not_faded():
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.5 * x + (1 + b) * u, h=lambda x, b, u, k: x, Q=1e-4, R=1e-3, P0=1, Pb0=0.1
    )
    u, bias = np.repeat([1.0, 0.0, 1.0], [20, 150, 30]), np.repeat([0.0, -0.6], 100)
    result = te.separate_bias_filter(model, te.simulate(model, 200, u, runs=10, bias=bias).y, u)
    assert (result.fading[:, 21:171] == 1).all()
    np.testing.assert_allclose(result.bias.mean[:, -1], -0.6, atol=0.1)


def test_a_bias_whose_sensor_is_out_is_not_faded():
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.5 * x, h=lambda x, b, u, k: x + b, Q=0.1, R=[1, 1], P0=1, Pb0=[1, 1]
    )
    y = torch.full((50, 2), np.nan, dtype=torch.float64)
    y[:, 0] = 100.0 * torch.arange(50)
    result = te.separate_bias_filter(model, y)
    assert result.fading[1:].min() > 100
    assert result.bias.cov[:, 1, 1].max() <= 1


@pytest.fixture(scope="module")
def paper_runs():
    bias, u = torch.from_numpy(examples.zhou_wang_bias(2000)), torch.ones(2000, dtype=torch.float64)
    return te.simulate(paper_model(x0=0, P0=0), 2000, u, runs=100, bias=bias), bias, u


# The medians of 100 runs vary by under 1% from seed to seed, and the reference has three digits.
@pytest.mark.parametrize(
    ("weakening", "dtype", "bias_rmse", "state_rmse"),
    [(1, torch.float32, 0.0203, 0.0254), (5, torch.float64, 0.0192, 0.0130)],
)
def test_the_papers_example(paper_runs, weakening, dtype, bias_rmse, state_rmse):
    truth, bias, u = paper_runs
    result = te.separate_bias_filter(paper_model(), truth.y.to(dtype), u, weakening=weakening)
    assert not result.failed.any()
    assert median_rmse(result.bias.mean, bias, 100) == pytest.approx(bias_rmse, rel=0.03)
    assert median_rmse(result.state.mean, truth.x, 100) == pytest.approx(state_rmse, rel=0.03)


def test_the_baseline_stays_symmetric_and_finite_on_the_papers_example(paper_runs):
    truth, bias, u = paper_runs
    result = te.extended_kalman_filter(paper_model(), truth.y, u, bias_variance=[[[[0.0]]], [[[1e-4]]]])
    assert not result.failed.any()
    assert median_rmse(result.bias.mean[0], bias, 100) == pytest.approx(0.311, rel=0.1)
    assert median_rmse(result.bias.mean[1], bias, 100) == pytest.approx(0.0179, rel=0.03)


def test_follows_the_level_of_the_well_log(public_data):
    y = np.loadtxt(public_data / "well_log" / "well_log.txt")[1000:2700]
    model = te.NonlinearModel(
        f=examples.jumping_level_f, h=examples.jumping_level_h, Q=1e6, R=5e6, P0=1e6, Pb0=1e12
    )
    level = te.separate_bias_filter(model, y, weakening=6).bias.mean[:, 0].numpy()
    changes = np.array([1000, 1074, 1530, 1686, 1866, 2058, 2412, 2478, 2532, 2592, 2700]) - 1000
    stretches = [slice(start, stop - 15) for start, stop in pairwise(changes)]
    for before, stretch in pairwise(stretches):
        jump = abs(np.median(y[stretch]) - np.median(y[before]))
        error = np.abs(level[stretch] - np.median(y[stretch]))
        assert error[10] < jump / 3
        # Under half the noise's deviation, though one stretch holds two spikes of 40000 and more.
        assert np.median(error) < 1000


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("weakening", 0.5),
        ("weakening", np.inf),
        ("weakening", [1, 2]),
        ("weakening", "5"),
        ("forgetting", 1.5),
        ("forgetting", np.nan),
        ("fading", 1.2),
    ],
)
def test_bad_options_are_refused(option, value):
    with pytest.raises(te.InputError, match=f"{option} must be"):
        te.separate_bias_filter(paper_model(), [1.0], [1.0], **{option: value})
