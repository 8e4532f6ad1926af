"""What all five estimators have in common."""

import ast
import re

import numpy as np
import pytest
import torch

import torchest as te
from tests.identification.problems import (
    ALS_FAMILY,
    LOCAL_LEVEL,
    QUICK,
    assert_unbiased,
    every_estimator,
    variances,
    with_error_bars,
    with_gaps,
)

TWO_STATES_ONE_SENSOR = te.LinearModel(A=[[0.9, 0.3], [0, 0.5]], C=[[1, 0]], Q=1, R=1)


@pytest.fixture(scope="module")
def y():
    return te.simulate(QUICK, 300, runs=6, seed=0).y


def assert_same(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance)


@every_estimator
def test_a_run_does_not_depend_on_its_batch(estimator):
    # Filter memories from 3 to 30 steps, with a padded record and one with gaps among them.
    Q = torch.tensor([3, 0.02, 0.3, 0.3], dtype=torch.float64)[:, None, None]
    model = te.LinearModel(A=torch.tensor([0.6, 0.97, 0.9, 0.9])[:, None, None].double(), C=1, Q=Q, R=1)
    y = te.simulate(model, 500, seed=0).y
    y[2, 350:], y[3] = torch.nan, with_gaps(y[3], 0.1)
    together = estimator(model, y)
    for run, length in enumerate([500, 500, 350, 500]):
        alone = estimator(model.replace(A=model.A[run], Q=Q[run]), y[run, :length])
        assert_same(variances(together)[run], variances(alone))
        assert together.iterations[run] == alone.iterations


@every_estimator
def test_bad_runs_are_named_and_harm_no_others(estimator, y):
    spoiled = y.clone()
    spoiled[0, 5, 0], spoiled[1, :, 1], spoiled[2, :, 0] = torch.inf, torch.nan, 3
    spoiled[3] *= 1e200
    with pytest.warns(te.EstimationWarning) as caught:
        result = estimator(QUICK, spoiled)
    (warning,) = caught
    for cause in (
        "(0) held an infinite",
        "(1) had data that cannot",
        "(2) had a sensor whose",
        "(3) diverged",
    ):
        assert cause in str(warning.message)
    assert result.failed.tolist() == [True] * 4 + [False] * 2
    assert torch.equal(result.converged, ~result.failed)
    assert result.Q[:4].isnan().all()
    assert_same(variances(result)[4:], variances(estimator(QUICK, y[4:])))
    assert torch.equal(result.model.Q[0], QUICK.Q)


@every_estimator
def test_tiny_units_change_nothing(estimator, y):
    first, second = (
        estimator(QUICK, y),
        estimator(QUICK.replace(Q=QUICK.Q * 1e-20, R=QUICK.R * 1e-20), y * 1e-10),
    )
    assert_same(variances(second) * 1e20, variances(first), 1e-6)
    for flag in ("iterations", "converged", "definite"):
        assert torch.equal(getattr(first, flag), getattr(second, flag))


@every_estimator
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_distant_start_is_not_taken_for_noise(estimator, gaps):
    y = with_gaps(te.simulate(LOCAL_LEVEL.replace(P0=0), 300, seed=0).y, gaps)
    assert_same(variances(estimator(LOCAL_LEVEL, y + 1e6)), variances(estimator(LOCAL_LEVEL, y)), 1e-6)


@every_estimator
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_known_inputs_are_removed(estimator, gaps, y):
    driven = QUICK.replace(B=[[1], [-2]], D=[[0.5], [0]])
    u = 10 * np.random.default_rng(0).normal(size=(2, 300, 1))
    effect = te.simulate(driven.replace(Q=0, R=0, P0=0), 300, u).y
    y = with_gaps(y[:2], gaps)
    # The inputs move the first guess, so the results agree only to the tolerance of the iteration.
    assert_same(variances(estimator(driven, y + effect, u)), variances(estimator(QUICK, y)), 1e-4)


@every_estimator
def test_batch_axes_shapes_and_history(estimator, y):
    result = estimator(QUICK, y.view(2, 3, 300, 2))
    rounds = result.iterations.max()
    assert result.Q.shape == result.R.shape == result.S.shape == (2, 3, 2, 2)
    assert result.converged.shape == result.model.batch_shape == (2, 3)
    assert result.history.Q.shape == (2, 3, rounds + 1, 2, 2)
    assert result.history.change.shape == result.history.condition.shape == (2, 3, rounds)
    assert (result.history.R[:, :, 0] == QUICK.R).all()
    assert torch.equal(result.history.R[:, :, -1], result.R)
    assert_same(variances(result)[1, 0], variances(estimator(QUICK, y[3].tolist())))


def test_sizes_that_coincide():
    model = QUICK.replace(P0=1)
    y = te.simulate(model, 2, runs=2, seed=0).y
    together = te.maximum_likelihood(model, y, structure={"Q": "fixed"})
    for run in range(2):
        alone = te.maximum_likelihood(model, y[run], structure={"Q": "fixed"})
        assert_same(together.R[run], alone.R, 1e-6)


@every_estimator
def test_float32_stays_on_the_datas_device_and_leaves_them_alone(estimator, y):
    data = y[:2].float()
    data[0, 0, 0] = torch.nan
    before = data.clone()
    with torch.device("meta"):
        result = estimator(QUICK, data)
    torch.testing.assert_close(data, before, rtol=0, atol=0, equal_nan=True)
    assert result.Q.dtype == result.history.change.dtype == torch.float32
    assert_same(variances(result), variances(estimator(QUICK, data.double())), 0.01)


@every_estimator
def test_held_entries_keep_their_values(estimator):
    truth = QUICK.replace(Q=[[1, 0.5], [0.5, 2]], R=[[0.5, 0.2], [0.2, 1]])
    y = te.simulate(truth, 1000, runs=40, seed=0).y
    prior = truth.replace(Q=[[3, 0.5], [0.5, 2]], R=1)
    result = estimator(prior, y, structure={"Q": [True, False], "R": "full"})
    assert (result.Q[:, 1] == truth.Q[1]).all()
    estimates = torch.cat([result.Q[:, 0, :1], result.R.flatten(1)], 1)
    assert_unbiased(estimates.numpy(), [1, 0.5, 0.2, 0.2, 1])
    if result.Q_stderr is not None:
        assert (result.Q_stderr[:, 1] == 0).all()


@every_estimator
def test_a_sensor_held_noise_free(estimator):
    model = LOCAL_LEVEL.replace(R=0)
    y = te.simulate(model.replace(P0=0), 2000, seed=0).y
    result = estimator(model, y, structure={"R": "fixed"})
    assert result.R == 0 and result.definite
    assert result.Q.item() == pytest.approx(y.diff(dim=0).square().mean().item(), rel=1e-6)


@every_estimator
def test_cross_covariance(estimator):
    truth = te.LinearModel(A=0.9, C=[[1], [0.5]], Q=1, R=[1, 2], S=[[0, 0.6]])
    y = te.simulate(truth, 2000, runs=30, seed=0).y
    result = estimator(truth.replace(S=None), y, structure={"S": "full"})
    assert_unbiased(np.hstack([variances(result), result.S[:, 0]]), [1, 1, 2, 0, 0.6])
    assert torch.equal(result.model.S, result.S)
    assert_unbiased(variances(estimator(truth, y)), [1, 1, 2])


@every_estimator
def test_pooling_short_records_of_unequal_length(estimator):
    y = te.simulate(QUICK, 40, runs=200, seed=0).y
    y[::2, 20:] = torch.nan
    result = estimator(QUICK.replace(Q=1, R=1), y, pool=True)
    bound = variances(te.cramer_rao_bound(QUICK, 200 * 30))
    assert result.Q.shape == (2, 2) and result.converged.shape == ()
    assert (np.abs(variances(result) - variances(QUICK)) < 4 * bound).all()
    if result.Q_stderr is not None:
        assert_same(variances(result, "_stderr"), bound, 0.15)


@with_error_bars
def test_states_that_no_noise_moves_or_no_sensor_sees(estimator):
    biased = te.LinearModel(A=np.diag([0.8, 1, 0.5]), C=[[1, 1, 0]], G=[[1], [0], [1]], Q=1, R=1)
    y = te.simulate(te.LinearModel(A=0.8, C=1, Q=1, R=1), 200, runs=20, seed=0).y
    assert_unbiased(variances(estimator(biased, y + 100)), [1, 1])


@every_estimator
@pytest.mark.parametrize("unit", [1, 1e-10])
def test_entries_that_cannot_be_told_apart_are_named_with_a_cure(estimator, unit):
    model = TWO_STATES_ONE_SENSOR.replace(C=[[unit, 0]], R=unit**2)
    y = te.simulate(model, 300, seed=0).y
    with pytest.raises(
        te.IdentifiabilityError, match=r"cannot tell Q\[0,0\], Q\[0,1\].* 3 of the 4"
    ) as error:
        estimator(model, y, structure="full")
    advice = ast.literal_eval(re.search(r"structure=(\{.*\})", str(error.value))[1])
    assert te.estimate_noise(model, y, structure=advice).converged


def test_a_noise_that_reaches_no_sensor_is_named(y):
    model = TWO_STATES_ONE_SENSOR.replace(A=0.8)
    with pytest.raises(te.IdentifiabilityError, match=r"nothing about Q\[1,1\].*'Q': \[True, False\]"):
        te.estimate_noise(model, y[0, :, 0])


@pytest.mark.parametrize("estimator", ALS_FAMILY)
def test_the_als_family_points_to_maximum_likelihood(estimator, y):
    with pytest.raises(te.InputError, match=r"30 measured steps.*maximum_likelihood"):
        estimator(QUICK, y[:, :20])
    with pytest.raises(te.InputError, match=r"A is a PerStep.*maximum_likelihood"):
        estimator(QUICK.replace(A=te.PerStep(QUICK.A.expand(300, 2, 2))), y)


@every_estimator
def test_sensors_in_rows(estimator, y):
    with pytest.raises(te.InputError, match=r"\(2, 300\).*transpose"):
        estimator(QUICK, y[0].T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "banded"}, "structure must be"),
        ({"structure": {"P0": "full"}}, "keys among Q, R and S"),
        ({"structure": {"Q": [1, 0]}}, "mask of booleans"),
        ({"structure": {"R": [[True, True], [False, True]]}}, "symmetric mask"),
        ({"structure": {"Q": "fixed", "R": "fixed"}}, "leaves 0"),
        ({"lags": 0}, "lags must be"),
        ({"lags": 10**9}, "lags must be at most"),
        ({"lags": 200}, "fewer lags"),
        ({"pool": "yes"}, "pool must be"),
        ({"tolerance": float("nan")}, "tolerance must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
    ],
)
@pytest.mark.parametrize("estimator", [te.ials, te.estimate_noise])
def test_bad_options_are_named(estimator, options, message, y):
    with pytest.raises(te.InputError, match=message):
        estimator(QUICK, y, **options)


def test_noise_that_varies_is_refused(y):
    with pytest.raises(te.InputError, match="Q is a PerStep"):
        te.maximum_likelihood(QUICK.replace(Q=te.PerStep(QUICK.Q.expand(300, 2, 2))), y)
