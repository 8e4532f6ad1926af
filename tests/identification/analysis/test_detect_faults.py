import contextlib

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

import torchest as te
from torchest.filters.linear.preparation import prepare
from torchest.identification.analysis.faults import search
from torchest.identification.analysis.faults.signatures import Signatures, pass_for_signatures

LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)
VELOCITY = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0, 0.001], R=1)
TRACK = te.LinearModel(A=[[1, 0.5], [0, 1]], C=[[1, 0], [1, 0], [0, 1]], Q=[1e-3, 1e-3], R=[1, 1, 0.5])


def places(result):
    return [(event.series, event.step, event.kind, event.index) for event in result.events]


def effects(model, steps):
    """Of each candidate on y, `(families, steps, T, m)`."""
    A, C, lag = model.A.numpy(), model.C.numpy(), np.arange(steps) - np.arange(steps)[:, None]
    jumps = np.array([[C @ np.linalg.matrix_power(A, max(k, 0)) * (k >= 0) for k in row] for row in lag])
    spikes, offsets = (np.einsum("st,ij->istj", when, np.eye(len(C))) for when in (lag == 0, lag >= 0))
    return torch.tensor(np.concatenate([spikes, jumps.transpose(3, 0, 1, 2), offsets]))


@pytest.mark.parametrize("P0", [1.0, 1e5, np.inf])
def test_every_score_is_the_gradient_of_the_likelihood(P0):
    model = TRACK.replace(Q=[0.3, 0.2], S=[[0.2, 0, 0.1], [0, 0.1, 0]], P0=P0)
    y = te.simulate(model.replace(P0=1), 7).y
    y[2] = y[4, 1] = np.nan
    shifts = effects(model, 7).flatten(0, 1)
    low, middle, high = te.kalman_filter(
        model, torch.stack([y - shifts, y + 0 * shifts, y + shifts])
    ).log_likelihood
    signatures = Signatures(pass_for_signatures(prepare(model, y, None, "")))
    scores = signatures.scores(signatures.beyond_start(signatures.innovations))
    assert_allclose(scores.flatten(), (low - high) / 2, atol=1e-9)
    assert_allclose(signatures.information.flatten(), 2 * middle - low - high, atol=1e-9)


def test_the_nile_has_one_jump():
    y = sm.datasets.nile.load_pandas().data.volume
    (event,) = te.detect_faults(LEVEL.replace(Q=0, R=16300), y).events
    assert (event.step, event.kind, event.alternatives) == (28, "jump", (("offset", 0),))
    assert event.size == pytest.approx(y[28:].mean() - y[:28].mean())
    assert event.stderr == pytest.approx((16300 / 28 + 16300 / 72) ** 0.5)


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_each_kind_is_told_from_the_others(unit):
    y, shifts = te.simulate(TRACK, 120, runs=4).y, effects(TRACK, 120)
    y[1] += 12 * shifts[2, 20] + 9 * shifts[6, 50] - 15 * shifts[3, 80]
    y[3] += 8 * shifts[4, 60]
    y[0, 30:40] = np.nan
    result = te.detect_faults(TRACK.replace(Q=TRACK.Q * unit**2, R=TRACK.R * unit**2), (y * unit).float())
    assert places(result) == [
        (1, 20, "spike", 2),
        (1, 50, "offset", 1),
        (1, 80, "jump", 0),
        (3, 60, "jump", 1),
    ]
    for event, size in zip(result.events, (12, 9, -15, 8), strict=True):
        assert abs(event.size - size * unit) < 3 * event.stderr
        assert event.alternatives == ()


def test_a_step_is_the_first_sample_that_shows_the_event():
    y = torch.zeros(40).double()
    y[20:], y[18:23] = 20, np.nan
    assert places(te.detect_faults(LEVEL, y)) == [(0, 23, "jump", 0)]


def test_a_short_excursion_is_spikes_and_a_long_one_is_jumps():
    y = torch.zeros(100).double()
    y[20:24] = y[50:80] = 12
    spikes = [(0, step, "spike", 0) for step in range(20, 24)]
    assert places(te.detect_faults(LEVEL, y)) == [*spikes, (0, 50, "jump", 0), (0, 80, "jump", 0)]


@pytest.mark.parametrize("model", [LEVEL, VELOCITY])
@pytest.mark.parametrize(("length", "scatter"), [(10, 0), (10, 1), (30, 1)])
def test_a_burst_is_spikes_on_its_own_readings(model, length, scatter):
    y, rng = te.simulate(model.replace(P0=1), 150, runs=20).y, np.random.default_rng(0)
    sizes = rng.uniform(20, 50, (20, length, 1)) * rng.choice([-1, 1], (20, length, 1))
    y[:, 60 : 60 + length] += torch.tensor(sizes) if scatter else 30
    expected = [(series, step, "spike", 0) for series in range(20) for step in range(60, 60 + length)]
    assert places(te.detect_faults(model, y, false_alarm=1e-4)) == expected


@pytest.mark.parametrize("P0", [1.0, np.inf])
@pytest.mark.parametrize("compiled", [True, False])
def test_the_sizes_are_those_of_a_joint_regression(P0, compiled):
    """The likelihood is quadratic in them."""
    model = TRACK.replace(S=[[0.01, 0, 0], [0, 0, 0.01]], P0=P0)
    planted = [(0, 10), (6, 20), (1, 22), (3, 30), (4, 40), (7, 45)] + [(3, 0)] * (P0 == 1)
    shifts = torch.stack([effects(model, 60)[place] for place in sorted(planted, key=lambda x: x[1])])
    y = te.simulate(model.replace(P0=1), 60).y + 40 * shifts.sum(0)
    y[25:28, 0] = np.nan

    def log_likelihood(sizes):
        return te.kalman_filter(model, y - torch.einsum("e,etm->tm", sizes, shifts)).log_likelihood

    slopes = torch.cat([torch.zeros(1, len(planted)), torch.eye(len(planted))]).double()
    slopes = torch.stack([torch.autograd.functional.jacobian(log_likelihood, x) for x in slopes])
    cov = (slopes[0] - slopes[1:]).inverse()
    with contextlib.nullcontext() if compiled else te.compiled(False):
        events = te.detect_faults(model, y).events
    assert_allclose([event.size for event in events], cov @ slopes[0], rtol=1e-9)
    assert_allclose([event.stderr for event in events], cov.diagonal().sqrt(), rtol=1e-4)


@pytest.mark.parametrize("kind", ["spike", "jump"])
def test_the_passes_do_not_grow_with_the_number_of_events(kind, monkeypatch):
    counts, given = [], search.evidence_given
    monkeypatch.setattr(search, "evidence_given", lambda *x: counts.append(x[0].steps) or given(*x))
    for steps in (2000, 40_000):
        y, errors = te.simulate(LEVEL, steps).y, torch.zeros(steps, 1)
        errors[50::100] = 15
        found = te.detect_faults(LEVEL, y + (errors if kind == "spike" else errors.cumsum(0)))
        assert places(found) == [(0, step, kind, 0) for step in range(50, steps, 100)]
    assert counts.count(40_000) <= counts.count(2000) + 4


@pytest.mark.parametrize(("size", "steps"), [(1e12, [70]), (1e20, [70]), (1e300, [0]), (1e37, range(70, 90))])
def test_an_enormous_reading_is_one_spike(size, steps):
    y = te.simulate(LEVEL, 300).y
    y[list(steps)], y[200] = size, y[200] + 12
    result = te.detect_faults(LEVEL, y)
    assert places(result) == [(0, step, "spike", 0) for step in (*steps, 200)]
    assert abs(result.events[-1].size - 12) < 3 * result.events[-1].stderr


def test_an_enormous_reading_does_not_derail_a_nonlinear_model():
    model = te.NonlinearModel(
        f=lambda x, b, u, k: x - 0.1 * x**3, h=lambda x, b, u, k: x, Q=0.01, R=0.01, P0=0.1
    )
    y = te.simulate(model, 60).y
    y[20] = 1e20
    assert places(te.detect_faults(model, y)) == [(0, 20, "spike", 0)]


def test_a_model_that_explains_nothing_stops_with_a_warning():
    with pytest.warns(te.EstimationWarning, match="more events than are reported"):
        te.detect_faults(LEVEL, 100 * te.simulate(LEVEL, 1000).y)


@pytest.mark.parametrize("model", [LEVEL, TRACK])
def test_the_false_alarm_rate(model):
    result = te.detect_faults(model, te.simulate(model, 100, runs=2000).y, false_alarm=0.05)
    share = len({event.series for event in result.events}) / 2000
    assert 0.02 < share < 0.05 + 2.5 * (0.05 * 0.95 / 2000) ** 0.5


def test_a_change_of_a_nonlinear_models_bias():
    functions = {"f": lambda x, b, u, k: 0.8 * x + 0.2 * x.sin() + b, "h": lambda x, b, u, k: x + 0.1 * x**3}
    model = te.NonlinearModel(**functions, Q=1e-3, R=1e-2, x0=0, P0=0.1, b0=0, Pb0=0.01)
    bias = torch.zeros(2, 80, 1).double()
    bias[1, 40:] = 0.25
    (event,) = te.detect_faults(model, te.simulate(model, 80, bias=bias).y).events
    assert (event.series, event.kind, event.index) == (1, "jump", 1)
    assert abs(event.step - 41) <= 1
    assert abs(event.size - 0.25) < 3 * event.stderr


def test_a_failed_series_has_no_events_and_spoils_none():
    y = torch.zeros(2, 30, 1).double()
    y[:, 10], y[0, 20] = 9, np.inf
    with pytest.warns(te.EstimationWarning, match="infinite"):
        result = te.detect_faults(LEVEL, y)
    assert (places(result), result.failed.tolist()) == ([(1, 10, "spike", 0)], [True, False])


def test_refusals():
    with pytest.raises(te.InputError, match="false_alarm"):
        te.detect_faults(LEVEL, [1, 2], false_alarm=5)
    with pytest.raises(te.InputError, match="DescriptorModel"):
        te.detect_faults(te.DescriptorModel(E=1, A=0.5, C=1, Q=1, R=1), [1, 2])
