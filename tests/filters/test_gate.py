import copy
import math

import pytest
import torch
from numpy.testing import assert_allclose

import torchest as te
from experiments.gate import cases, ratios, systems
from experiments.heading import MAGNETOMETER, heading_moved

LEVEL, VELOCITY = (systems()[name].model for name in ("Level", "Velocity"))
TWO_SENSORS = systems()["Level"].twice


def simulated(model, steps, runs=None):
    return te.simulate(model.replace(P0=1), steps, runs=runs)


def marked(result, sensor=0):
    return result.outliers[:, sensor].nonzero()[:, 0].tolist()


def online(model, y, **options):
    """The means and the marks. The filter is rebuilt from its stored state at every fifth step."""
    running, steps = te.OnlineFilter(model, robust=True, **options), []
    for k, row in enumerate(y.unbind(-2)):
        running = copy.deepcopy(running) if k % 5 == 2 else running
        steps.append((running.step(row).mean, running.outliers))
    return [torch.stack(part, -2) for part in zip(*steps, strict=True)]


@pytest.mark.filterwarnings("ignore::torchest.EstimationWarning")
@pytest.mark.parametrize("name", ["Level", "Velocity", "Radar"])
def test_the_filter_is_nearly_as_good_as_one_that_is_told(name):
    system = systems()[name]
    found = {event: ratios(case, system.positions) for event, case in cases(system, 100)}
    assert found.pop("Clean")[0] < 1.01
    assert found.pop("Only sensor off for good")[0] > 1.5  # It is the same as a true jump.
    assert {event: robust for event, (robust, plain) in found.items() if not robust < 1.2 < plain} == {}


@pytest.mark.parametrize(("wrong", "size", "first"), [(0, 50, 5), (1, 50, 6), (0, 1e9, 5), (None, 20, 65)])
def test_five_steps_after_a_wild_start_or_a_jump_the_error_bars_hold(wrong, size, first):
    truth = simulated(VELOCITY, 150, 50)
    x, y = truth.x[..., :1].clone(), truth.y.clone()
    if wrong is None:
        x[:, 60:] += size
        y[:, 60:] += size
    else:
        y[:, wrong] += size
    found = te.kalman_filter(VELOCITY, y, robust=True).filtered
    error = (found.mean[..., :1] - x)[:, first:]
    assert 0.45 < error.square().mean().sqrt() < 0.52
    assert (error.abs() < 5 * found.std[:, first:, :1]).all()


def test_a_change_of_rate_is_followed_by_a_filter_of_small_gain():
    model = VELOCITY.replace(Q=[0, 1e-8])
    ramp = 10.0 * (torch.arange(440) - 399).clamp(min=0)[:, None]
    truth = simulated(model, 440, 10)
    found = te.kalman_filter(model, truth.y + ramp, robust=True).filtered
    assert ((found.mean - truth.x - ramp).abs() < 5 * found.std)[:, 412:, 0].all()


def test_a_reading_let_in_by_an_outage_is_taken_back_exactly():
    model = VELOCITY.replace(Q=[0, 0.01])
    y = simulated(model, 100).y
    y[20:61] = math.nan
    told = te.kalman_filter(model, y).filtered
    y[60] = told.mean[60, 0] + 2 * told.std[60, 0]
    found = te.kalman_filter(model, y, robust=True)
    assert marked(found) == [61, 62, 63]
    assert_allclose(found.filtered.mean[64:], told.mean[64:], rtol=1e-7)
    assert_allclose(found.filtered.cov[64:], told.cov[64:], rtol=1e-7)


@pytest.mark.parametrize("every", [1, 10])
def test_a_sensor_that_another_contradicts_stays_out(every):
    y = simulated(TWO_SENSORS, 400).y
    y[torch.arange(400) % every > 0, 0] = math.nan
    y[55:355, 1] += 20
    with pytest.warns(te.EstimationWarning, match="a sensor has failed"):
        found = te.kalman_filter(TWO_SENSORS, y, robust=True)
    assert (marked(found, 0), marked(found, 1)) == ([], list(range(55, 355)))


def test_a_sensor_that_comes_with_its_own_steps_is_heard_too():
    running = te.OnlineFilter(te.LinearModel(A=1, C=1, Q=[0.01, 0], R=1, P0=[1, 0]), robust=True)
    for k in range(70):
        if k % 10 == 0:
            running.step(0.0, C=[[1, 1]], R=1)
        state = running.step(20.0 * (k > 21), C=[[1, 0]], R=1)
        assert state.mean[0] == 0


def test_without_patience_the_filter_never_gives_in():
    y = torch.zeros(40).double()
    y[20:] = 50
    assert marked(te.kalman_filter(LEVEL, y, robust=True, patience=5)) == list(range(20, 25))
    with pytest.warns(te.EstimationWarning):
        assert marked(te.kalman_filter(LEVEL, y, robust=True, patience=None)) == list(range(20, 40))


def test_an_instruments_axes_are_left_out_together():
    model, y = te.LinearModel(A=1, C=1, Q=[0.01] * 3, R=1, P0=1), torch.zeros(20, 3).double()
    y[10] = y.new_tensor([9, 2, 2])
    for together, expected in ((None, [True, False, False]), ([[0, 2]], [True, False, True])):
        assert te.kalman_filter(model, y, robust=True, together=together).outliers[10].tolist() == expected
        assert online(model, y, together=together)[1][10].tolist() == expected


@pytest.mark.parametrize("together", [[0, 1], [[0, 2]], [[0], [0, 1]], "01", [[-1]]])
def test_instruments_must_be_lists_of_sensors(together):
    with pytest.raises(te.InputError, match="together must hold"):
        te.kalman_filter(TWO_SENSORS, [[0, 0]], robust=True, together=together)


@pytest.mark.parametrize("name", ["Velocity", "Radar"])
def test_the_online_filter_restarts_as_the_batch_one_does(name):
    events = dict(cases(systems()[name], 2))
    chosen = ("Outlier at step 0", "Outlier after an outage of 40", "Offset for 10 steps, after it")
    model, y = events["Clean"].model, torch.cat([(events[x].y + events[x].errors)[:, :80] for x in chosen])
    batch = (te.kalman_filter if name == "Velocity" else te.extended_kalman_filter)(model, y, robust=True)
    mean, outliers = online(model, y)
    assert torch.equal(outliers, batch.outliers)
    expected = batch.filtered if name == "Velocity" else batch.state
    assert ((mean - expected.mean).abs() < 1e-3 * expected.std)[:, 2:].all()


def test_the_marks_do_not_depend_on_units():
    y = simulated(VELOCITY, 80, 4).y
    y[:, 1] += 50
    y[:, 40:50] += 30
    expected = te.kalman_filter(VELOCITY, y, robust=True).outliers
    other = te.LinearModel(A=[[1, 1e-6], [0, 1]], C=[[1e-9, 0]], Q=[0, 1e9], R=1e-18)
    assert torch.equal(te.kalman_filter(other, y * 1e-9, robust=True).outliers, expected)


@pytest.mark.filterwarnings("ignore:.*innovations too large")  # The hand's accelerations are not modelled.
def test_a_disturbed_magnetometer_does_not_turn_the_heading(public_data):
    path = public_data / "imu/sensor_data.csv"
    with pytest.warns(te.EstimationWarning, match="a sensor has failed"):
        degrees, left_out = heading_moved(path, robust=True, together=[MAGNETOMETER])
    assert degrees < 1
    assert left_out == 1
