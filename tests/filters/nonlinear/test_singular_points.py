"""Angles that go round, and functions whose derivative is not finite."""

import math

import pytest
import torch
from numpy.testing import assert_allclose

import torchest as te


def same(x, b, u, k):
    return x


def within_half_a_turn(angle):
    return (angle + math.pi) % math.tau - math.pi


@pytest.mark.parametrize("P0", [1, 10, 100, 1e4, 1e8])
@pytest.mark.parametrize("h", [same, lambda x, b, u, k: within_half_a_turn(x)])
def test_an_angle_is_found_from_a_prior_of_any_width(P0, h):
    model = te.NonlinearModel(f=same, h=h, Q=0, R=1e-4, P0=P0, angles=[0])
    found = te.unscented_kalman_filter(model, [1.0]).state
    assert_allclose([found.mean.item(), found.std.item()], [1, 0.01], rtol=2e-4)


@pytest.mark.parametrize(("states", "method"), [(3, "quadrature"), (3, "unscented"), (30, "unscented")])
def test_angles_that_are_linear_in_many_states_give_the_linear_result(states, method):
    generator = torch.Generator().manual_seed(0)
    C, root = (
        torch.randn(2, states, generator=generator).double(),
        torch.randn(states, states, generator=generator),
    )
    noise = {
        "Q": 0.01,
        "R": [1e-2, 1e-2],
        "x0": [0.0] * states,
        "P0": 4 * torch.eye(states) + root.double() @ root.double().T,
    }
    model = te.NonlinearModel(f=same, h=lambda x, b, u, k: within_half_a_turn(C @ x), angles=[0, 1], **noise)
    y = torch.tensor([[1, -2], [1.1, -2], [1, -2]]).double()
    expected, found = te.smooth(te.LinearModel(A=1, C=C, **noise), y), te.smooth(model, y, method=method)
    assert_allclose(found.state.mean, expected.state.mean, atol=1e-7)
    assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-7)


def test_a_bearing_gets_no_whole_turns_from_a_wide_prior():
    def bearing(x, b, u, k):
        return torch.atan2(x[1], x[0])

    for x0 in ([10, 0], [10, 3], [10, -6]):
        model = te.NonlinearModel(f=same, h=bearing, Q=0, R=1e-2, x0=x0, P0=[1, 1e6])
        found, expected = (te.unscented_kalman_filter(model.replace(angles=x), [0.1]) for x in ([0], []))
        assert_allclose(found.state.mean, expected.state.mean, rtol=1e-12)


def guarded(x, b, u, k):
    return x + torch.where(x.abs() > 1e-9, x.sin() / x, 1.0)


def test_a_guarded_division_is_named_with_its_safe_form():
    model = te.NonlinearModel(f=guarded, h=same, Q=1, R=1, P0=1)
    online, message = te.OnlineFilter(model), r"derivative.*safe = torch.where\(small, 1.0, w\)"
    with pytest.warns(te.EstimationWarning, match=message):
        te.extended_kalman_filter(model, [0, 1])
    online.step(0)
    with pytest.warns(te.EstimationWarning, match=message):
        online.step(1)
    with pytest.raises(te.InputError, match=message):
        te.extended_kalman_filter(model.replace(h=guarded), [0, 1])

    def safely(w, b, u, k):
        safe = torch.where(small := w.abs() < 1e-9, 1.0, w)
        return w + torch.where(small, 1.0, safe.sin() / safe)

    assert te.extended_kalman_filter(model.replace(f=safely), [0, 1]).state.mean[:, 0].tolist() == [0, 1]
