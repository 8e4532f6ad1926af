"""Every route gives the plain loop's results and gradients, and a caller's later writes change nothing."""

import copy
import warnings

import numpy as np
import pytest
import torch

import torchest as te
from tests.estimators import STATE_ESTIMATORS, data, linear, nonlinear, tensors_of
from tests.referee import assert_close, assert_gaussian
from torchest.engine.native import build
from torchest.engine.setting import watched
from torchest.engine.tracing.rules import RULES

UNROLLED = "OnlineFilter", "smooth_noise", "separate_bias_filter", "smooth"
# The test of the variance gives NaN for so short a record.
WITH_GAPS = ".innovation.mean", ".variance_p_value"


def assert_same(run, route, tolerance=1e-10):
    with watched("loop"):
        expected = tensors_of(run())
    with watched(route) as taken:
        found = tensors_of(run())
    for field in expected:
        assert_close(found[field].double(), expected[field].double(), tolerance, gaps=field in WITH_GAPS)
    return taken


@pytest.mark.parametrize("name", STATE_ESTIMATORS)
def test_every_estimator_on_every_route(name):
    y, u = data(5, 20, 0.1)
    for route in ("scan", "interpreted", "unrolled")[: 3 if name in UNROLLED else 2]:
        taken = assert_same(lambda: STATE_ESTIMATORS[name](y, u), route)
        assert route in taken or name not in UNROLLED or route == "scan"


def test_the_default_is_native_and_can_be_switched_off(monkeypatch):
    def taken():
        with watched() as found:
            te.smooth(linear(), *data(2, 30, 0.1))
        return set(found)

    assert taken() <= {"interpreted", "unrolled"}
    with te.compiled(False):
        assert taken() == {"scan"}
    monkeypatch.setenv("TORCHEST_COMPILE", "0")
    assert taken() == {"scan"}


@pytest.mark.parametrize("series", [1, 3, 12])
@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize("P0", [1, [np.inf, 1]])
def test_gradients_on_every_route(series, gaps, P0):
    y, u = data(series, 15, gaps)
    y = y.clone().requires_grad_()
    names = "A", "C", "Q", "R", "B"
    given = {name: getattr(linear(), name).clone().requires_grad_() for name in names}

    def gradients(route, by_tape=False):
        with watched(route):
            result = te.kalman_filter(te.LinearModel(**given, S=0.1, P0=P0), y, u)
            total = result.log_likelihood.sum() + result.filtered.mean[:, -1].square().sum()
            return torch.autograd.grad(total, [y, *given.values()], create_graph=by_tape)

    expected = gradients("loop", by_tape=True)
    for route in ("loop", "scan", "interpreted"):
        for found, own in zip(gradients(route), expected, strict=True):
            assert_close(found, own.detach())


def test_the_gradient_of_a_nonlinear_likelihood_is_native():
    gain = torch.tensor([0.8, 0.5], dtype=torch.float64, requires_grad=True)
    model = te.NonlinearModel(
        f=lambda x, b, u, k: gain * x.sin(), h=lambda x, b, u, k: x + x**3 / 9, Q=1, R=[1, 1], P0=[1, 1]
    )
    y = data(4, 12, 0.1)[0]
    for estimator in (te.extended_kalman_filter, te.unscented_kalman_filter):
        with watched("loop"):
            (expected,) = torch.autograd.grad(estimator(model, y).log_likelihood.sum(), gain)
        with watched("interpreted") as taken:
            (found,) = torch.autograd.grad(estimator(model, y).log_likelihood.sum(), gain)
        assert taken == ["interpreted"] * 2
        assert_close(found, expected)


def test_neither_length_nor_batch_nor_values_force_a_build(monkeypatch):
    def run(series, steps, gain):
        model = te.NonlinearModel(
            f=lambda x, b, u, k: gain * x.sin(), h=lambda x, b, u, k: x, Q=4, R=[1, 1], P0=[4, 4]
        )
        y = data(series, steps, 0.1)[0]
        assert assert_same(lambda: te.extended_kalman_filter(model, y), "unrolled") == ["unrolled"]

    run(3, 20, 0.7)
    monkeypatch.setattr(build, "build", None)
    run(4, 33, 0.8), run(9, 12, 0.9)


def test_a_failed_series_leaves_its_neighbours_alone():
    y, u = data(5, 30, 0.1)
    spoilt = y.clone()
    spoilt[2, 3] = 1e308
    for estimator, model in ((te.smooth, linear(S=0.1, x0=1, P0=1)), (te.separate_bias_filter, nonlinear())):
        with te.compiled(), pytest.warns(te.EstimationWarning, match=r"\(2\) diverged"):
            found, expected = (estimator(model, x, u).state for x in (spoilt, y))
        assert_close(found.mean[[0, 1, 3, 4]], expected.mean[[0, 1, 3, 4]], 1e-13)


def test_a_loop_that_differs_from_torch_is_not_used(monkeypatch, no_native_loop_is_wrong):
    model = te.NonlinearModel(f=lambda x, b, u, k: x.cosh() / 9, h=lambda x, b, u, k: x, Q=1, R=1, P0=1)
    monkeypatch.setitem(RULES, "cosh.default", RULES["cos.default"])
    with warnings.catch_warnings(record=True, action="always") as caught, te.compiled():
        found = te.extended_kalman_filter(model, [1.0, 2.0, 3.0])
    assert ["did not give torch's results" in str(warning.message) for warning in caught] == [True]
    with te.compiled(False):
        assert_gaussian(found.state, te.extended_kalman_filter(model, [1.0, 2.0, 3.0]).state, 0)
    no_native_loop_is_wrong.clear()


@pytest.mark.parametrize("route", ["loop", "interpreted"])
@pytest.mark.parametrize("name", ["R", "C"])
def test_an_online_filter_keeps_nothing_of_a_buffer_that_is_refilled(route, name):
    model = te.ContinuousModel(A=[[0, 1], [0, 0]], G=[[0], [1]], C=[[1, 0]], Q=0.1, R=1, dt=1, P0=100)
    values = {"R": [[0.01], [900.0]], "C": [[[1.0, 0]], [[1.0, 1]]]}[name]

    def last(refill):
        online, buffer = te.OnlineFilter(model), np.array(values[0])
        for k, y in enumerate([0.0, 30, 2, -25, 4, 28]):
            buffer = buffer if refill else buffer.copy()
            buffer[...] = values[k % 2]
            state = online.step(y, dt=1, **{name: buffer})
        return state.mean

    with watched(route):
        assert_close(last(True), last(False), 1e-12)
        if name == "R":
            assert last(True).tolist() == pytest.approx([5.004, 1.004], abs=1e-3)


@pytest.mark.parametrize("route", ["scan", "interpreted"])
@pytest.mark.parametrize("online", [False, True])
def test_data_that_are_refilled_before_the_gradient_is_taken(route, online):
    def gradient(refill):
        Q, y = torch.tensor(0.5, dtype=torch.float64, requires_grad=True), np.arange(9.0)
        model = te.LinearModel(A=0.9, C=1, Q=Q, R=1, P0=1)
        if online:
            result = te.OnlineFilter(model)
            for k in range(len(y)):
                result.step(y[k : k + 1])
        else:
            result = te.kalman_filter(model, y)
        y[:] = 7 if refill else y
        return torch.autograd.grad(result.log_likelihood, Q)[0]

    with watched(route):
        assert_close(gradient(True), gradient(False), 0)


@pytest.mark.parametrize("route", ["loop", "interpreted"])
def test_an_online_filters_results_and_copies_share_no_memory(route):
    model = te.LinearModel(A=0.9, C=1, Q=1, R=1)
    with watched(route):
        online = te.OnlineFilter(model)
        for _ in range(80):
            state = online.step(0.5)
            variance, mean = state.cov.item(), state.mean.item()
            state.cov.mul_(3), state.mean.add_(9)
        assert (variance, mean) == pytest.approx((0.597, 0.468), abs=1e-3)
        robust = te.OnlineFilter(model, robust=True)
        robust.step(0.0)
        twin = copy.copy(robust)
        for _ in range(3):
            robust.step(1000.0)
        assert abs(twin.step(1000.0).mean.item()) < 1


@pytest.mark.parametrize("route", ["loop", "interpreted"])
@pytest.mark.parametrize("kind", ["written", "rebound", "number"])
def test_an_online_filter_reads_what_h_captures_at_every_step(route, kind):
    held = {"L": torch.zeros(1, dtype=torch.float64)}
    model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: held["L"] - x, Q=0, R=0.01, P0=1)
    with watched(route):
        online = te.OnlineFilter(model)
        for L in (10.0, 10.0, 20.0, 30.0):
            if kind == "written":
                held["L"].fill_(L)
            else:
                held["L"] = L if kind == "number" else torch.tensor([L], dtype=torch.float64)
            state = online.step(L - 1)
    assert state.mean.item() == pytest.approx(0.9975, abs=1e-4)
