import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import torchest as te
from experiments.identification import clear_system
from tests.identification.problems import with_gaps
from tests.referee import assert_close
from torchest.engine.setting import watched

PLANT = te.LinearModel(A=[[0.8, 0.3], [-0.3, 0.8]], B=[[0.5], [1]], C=[[1, 0]], Q=0.05, R=0.1)


@pytest.fixture(autouse=True)
def without_builds():
    with watched("interpreted"):
        yield


def inputs(*shape):
    return torch.from_numpy(np.random.default_rng(1).normal(size=shape))


def impulse_response(model):
    later = [model.C @ torch.matrix_power(model.A, k) @ model.B for k in range(15)]
    return torch.stack([0 * later[0] if model.D is None else model.D, *later])


def assert_predicts(model, truth, y, u, offset=0.0):
    errors = (te.kalman_filter(*x, u).innovation.mean[20:] for x in ((model, y + offset), (truth, y)))
    found, best = (x.square().mean().sqrt() for x in errors)
    assert found < 1.03 * best


def test_it_finds_the_maximum_that_statsmodels_finds_for_an_arma_process():
    y = te.simulate(te.arma([1.2, -0.5], [0.4, 0.3], variance=2), 2000, seed=0).y
    result, theirs = te.identify(y), sm.tsa.SARIMAX(y.numpy(), order=(2, 0, 2)).fit(disp=False)
    A, G, C = (getattr(result.model, name).numpy() for name in "AGC")
    assert result.states == 2 and result.converged and not result.offset
    # The two differ in the start, which moves the estimates by a small share of their errors.
    found = np.r_[-np.poly(A)[1:], np.poly(A - G @ C)[1:], result.model.R.item()]
    assert (np.abs(found - theirs.params) < 0.3 * theirs.bse).all()
    assert_close(result.log_likelihood, te.kalman_filter(result.model, y).log_likelihood)
    assert result.aic.item() == pytest.approx(2 * 5 - 2 * result.log_likelihood.item())


@pytest.mark.parametrize(("states", "sensors", "count"), [(3, 2, 1), (6, 1, 2)])
def test_it_finds_the_order_and_predicts_fresh_data(states, sensors, count):
    truth, u = clear_system(states, sensors, count, np.random.default_rng(0)), inputs(2, 1500, count)
    y = te.simulate(truth, 1500, u, seed=0).y
    result = te.identify(y[0], u[0])
    assert result.states == result.model.states == states and result.model.D is None
    assert_predicts(result.model, truth, y[1], u[1])


def test_offsets_feedthrough_and_gaps_in_any_units():
    truth, u = PLANT.replace(D=0.7), 50 + inputs(2, 800, 1)
    y = te.simulate(truth, 800, u, seed=0).y
    gappy = with_gaps(y[0], 0.2) + 300
    result = te.identify(gappy, u[0])
    assert (result.states, result.offset, result.model.states) == (2, True, 3)
    assert_close(impulse_response(result.model), impulse_response(truth), 0.08)
    assert_predicts(result.model, truth, y[1], u[1], 300)
    other = te.identify(1e-9 * gappy, 1e6 * u[0])
    assert_close(1e15 * impulse_response(other.model), impulse_response(result.model), 1e-3)


def test_feedback_leaves_the_plant_unbiased_even_if_it_is_unstable():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(2000):
        y = x + 0.5 * rng.normal()
        rows.append((y, -0.6 * y + 0.5 * rng.normal()))
        x = 1.1 * x + rows[-1][1] + 0.3 * rng.normal()
    result = te.identify(*np.transpose(rows))
    model = result.model
    assert result.feedback and result.states == 1 and model.D is None
    np.testing.assert_allclose([model.A.item(), (model.C @ model.B).item()], [1.1, 1], atol=0.07)


def test_short_records_are_pooled():
    u = inputs(60, 24, 1)
    y = te.simulate(PLANT, 24, u, seed=0).y
    y[::2, 18:] = np.nan
    result = te.identify(y, u, pool=True)
    assert result.states == 2 and result.batch_shape == ()
    assert_close(impulse_response(result.model), impulse_response(PLANT), 0.08)
    assert "white" in result.summary()


def test_each_series_of_a_batch_gets_its_own_model():
    u = inputs(500, 1)
    y = torch.stack(
        [te.simulate(PLANT, 500, u, seed=0).y, 5 + inputs(2, 500, 1)[1], torch.ones_like(u)]
    ).float()
    with pytest.warns(
        te.EstimationWarning, match=r"series \(2\) had a sensor or an input that never changes"
    ):
        result = pickle.loads(pickle.dumps(te.identify(y, u)))
    assert result.states.tolist() == [2, 0, 0] and result.offset.tolist() == [False, True, False]
    assert result.failed.tolist() == [False, False, True] and result.model.A.dtype == torch.float32
    assert_close(result.log_likelihood[0], te.identify(y[0], u).log_likelihood, 1e-5)
    assert_close(te.kalman_filter(result[1].model, y[1], u).innovation.mean, y[1] - y[1].mean(), 0.01)
    assert len(result.to_frame()) == 15


def test_a_model_with_an_offset_is_exported_without_a_warning(tmp_path):
    y = 5 + te.simulate(te.LinearModel(A=0.8, C=1, Q=1, R=1), 300, seed=0).y
    assert "plant_update" in te.export_c(te.identify(y).model, tmp_path / "plant.h", y=y).read_text()


def test_a_sensor_that_repeats_another_is_reported():
    y = te.simulate(te.LinearModel(A=0.8, C=1, Q=1, R=1), 200, seed=0).y
    with pytest.warns(te.EstimationWarning, match="repeats others"):
        assert not te.identify(torch.cat([y, 2 * y], -1), states=1).converged


def test_inputs_that_cannot_show_their_effect_are_reported():
    wave = torch.arange(300, dtype=torch.float64).mul(0.3).sin()[:, None]
    y = te.simulate(PLANT, 300, wave, seed=0).y
    with pytest.warns(te.EstimationWarning, match="2 of 2 series .* too simple"):
        assert not te.identify(y, torch.stack([wave, -0.5 * y]), states=2).converged.any()


def test_a_slow_sensor_does_not_pass_for_further_states():
    u = inputs(1000, 1)
    y = te.simulate(PLANT.replace(C=np.eye(2), R=0.1), 1000, u, runs=3, seed=1).y[1]
    y[torch.arange(1000) % 5 > 0, 1] = np.nan
    assert te.identify(y, u).states == 2


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (inputs(20), {}, "too few"),
        (inputs(100), {"states": 30}, "too few"),
        (inputs(100), {"states": 0}, "states"),
        (inputs(3, 1000), {}, "Time runs down"),
        (inputs(100), {"u": inputs(99)}, "one row for each"),
        (inputs(100), {"u": np.ones(100)}, "never changes"),
        (np.tile([1, np.nan, 2, np.nan], 50), {}, "successive"),
        (inputs(100) / 0, {}, "infinite"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(te.InputError, match=message):
        te.identify(y, **options)


def test_robust_leaves_out_the_spikes_and_finds_the_clean_model():
    y = te.simulate(te.LinearModel(A=0.9, C=1, Q=1, R=1), 400, seed=0).y
    spikes = torch.zeros_like(y, dtype=torch.bool).index_fill(0, torch.tensor([50, 180, 300]), True)
    found = te.identify(y + 25 * spikes, states=1, robust=True)
    assert found.outliers.equal(spikes)
    assert_close(found.model.R, te.identify(y.masked_fill(spikes, torch.nan), states=1).model.R)
