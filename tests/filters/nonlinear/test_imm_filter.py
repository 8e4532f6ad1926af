import itertools
import pickle

import numpy as np
import pytest
import torch
from filterpy.kalman import IMMEstimator, KalmanFilter

import torchest as te
from tests.filters.nonlinear.problems import bent_sensor, van_der_pol
from tests.referee import assert_close, assert_gaussian

TRANSITION = np.array([[0.9, 0.07, 0.03], [0.2, 0.8, 0], [0.1, 0.1, 0.8]])
STICKY = [[0.9, 0.1], [0.2, 0.8]]


def three_modes():
    """They differ in every matrix."""
    rng = np.random.default_rng(0)
    return [
        te.LinearModel(
            A=rng.normal(size=(3, 3)) / 2,
            B=rng.normal(size=(3, 1)),
            C=rng.normal(size=(2, 3)),
            Q=q,
            R=rng.uniform(0.5, 2, 2),
            x0=rng.normal(size=3),
            P0=rng.uniform(1, 2, 3),
        )
        for q in (0.1, 1, 5)
    ]


def walk(**changes):
    return te.LinearModel(**{"A": 1, "C": 1, "Q": 0.1, "R": 1, "P0": 1} | changes)


def test_it_equals_filterpy():
    models, start, u = three_modes(), np.array([0.2, 0.5, 0.3]), np.sin(np.arange(30.0))[:, None]
    y = te.simulate(models[1], 30, u, runs=2).y
    found = te.imm_filter(models, y, u, transition=TRANSITION, start=start)
    for series in range(2):
        filters = [KalmanFilter(3, 2) for _ in models]
        for own, model in zip(filters, models, strict=True):
            own.F, own.B, own.H, own.Q, own.R, own.x, own.P = (
                getattr(model, name).numpy() for name in (*"ABCQR", "x0", "P0")
            )
        peer, total = IMMEstimator(filters, start, TRANSITION), 0
        peer.cbar = start  # It would otherwise take a transition before the first measurement.
        for k in range(30):
            before = peer.cbar
            peer.update(y[series, k].numpy())
            total += np.log(before @ peer.likelihood)
            assert_close(found.state.mean[series, k], peer.x)
            assert_close(found.state.cov[series, k], peer.P)
            assert_close(found.probability[series, k], peer.mu)
            peer.predict(u[k])
        assert_close(found.log_likelihood[series], total)


def test_two_steps_are_exact_if_the_modes_differ_only_in_Q():
    models, y = [walk(Q=0.1), walk(Q=9)], [0.3, 4.0]
    paths = [te.kalman_filter(model, y) for model in models]
    weights = torch.tensor([0.55, 0.45]).double() * torch.stack([x.log_likelihood for x in paths]).exp()
    found = te.imm_filter(models, y, transition=STICKY)
    assert_close(found.probability[1], weights / weights.sum(), 1e-7)
    assert_close(found.log_likelihood, weights.sum().log(), 1e-7)


def test_without_transitions_a_mode_comes_back_from_odds_that_underflow():
    models = [walk(A=0, Q=0, P0=0, R=R) for R in (1, 100)]
    y = np.r_[[10.0, -10] * 10, np.zeros(500)]
    found = te.imm_filter(models, y, transition=np.eye(2))
    each = torch.stack([te.kalman_filter(model, y).log_likelihood for model in models])
    assert found.probability[19, 0] == 0 and found.probability[-1, 0] > 0.99
    assert_close(found.log_likelihood, each.logsumexp(0) - np.log(2))


@pytest.mark.parametrize("method", ["extended", "unscented", "quadrature"])
@pytest.mark.parametrize(
    "model", [bent_sensor(Q=0.1), van_der_pol(1, dt=0.2)], ids=["discrete", "continuous"]
)
def test_a_mode_that_is_never_left_is_its_own_filter(model, method):
    y = te.simulate(model, 6, runs=2).y
    y[0, 2] = np.nan
    other = te.LinearModel(A=np.eye(model.states), C=np.eye(1, model.states), Q=1, R=1, P0=1)
    found = te.imm_filter([other, model], y, transition=np.eye(2), start=[0, 1], method=method)
    alone = te.extended_kalman_filter(model, y) if method == "extended" else None
    alone = alone or te.unscented_kalman_filter(model, y, method=method)
    assert_gaussian(found.state, alone.state)
    assert_close(found.innovation.cov, alone.innovation.cov)
    assert_close(found.log_likelihood, alone.log_likelihood)


def test_a_batch_of_transitions_with_gaps_and_an_infinity():
    models, transitions = [walk(), walk(Q=4, B=1)], np.array([STICKY, [[0.5, 0.5], [0, 1]]])[:, None]
    y, u = te.simulate(walk(), 12, runs=3).y, np.ones(12)
    y[0, 4:7], y[2, 3] = np.nan, np.inf
    with pytest.warns(te.EstimationWarning, match="infinite"):
        found = te.imm_filter(models, y, u, transition=transitions)
    assert found.failed.tolist() == [[False, False, True]] * 2 and found.probability[:, 2].isnan().all()
    for i, j in itertools.product(range(2), range(2)):
        assert_gaussian(found.state[i, j], te.imm_filter(models, y[j], u, transition=transitions[i, 0]).state)
    assert_close(found.probability[0, 0, 5], found.probability[0, 0, 4].numpy() @ STICKY)
    assert "mode1" in pickle.loads(pickle.dumps(found))[0, 0].to_frame()["probability"]


def test_gradients():
    y = te.simulate(walk(), 6).y

    def total(q, leave):
        transition = torch.stack([torch.stack([1 - leave, leave]), leave.new_tensor([0, 1])])
        found = te.imm_filter([walk(), walk(Q=q)], y, transition=transition, start=[1, 0])
        return found.log_likelihood + found.state.mean.sum()

    assert torch.autograd.gradcheck(total, [torch.tensor(x).double().requires_grad_() for x in (2.0, 0.1)])


def test_only_what_no_mode_explains_is_inconsistent():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(2000, 100)) * np.where(rng.random((2000, 100)) < 0.05, 10, 0.1**0.5)
    y = (steps.cumsum(1) - steps[:, :1] + rng.normal(size=steps.shape))[..., None]
    y[7, 50] += 200
    with pytest.warns(te.EstimationWarning, match=r"1 of 2000 series \(7\).*No mode"):
        te.imm_filter([walk(), walk(Q=100)], y, transition=[[0.95, 0.05]] * 2)


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (walk(), {}, "list with a model"),
        ([walk(), walk(A=np.eye(2), C=[[1, 0]])], {}, r"same states, but have \[1, 2\]"),
        ([walk(), walk(P0=None)], {}, "finite P0"),
        ([walk(), walk(S=0.1)], {}, "cannot have S"),
        ([walk(), walk(R=0)], {}, "singular"),
        ([walk(), walk(R=te.PerStep([1, np.inf]))], {}, "same readings"),
        ([walk()] * 3, {}, r"shape \(3, 3\)"),
        ([walk()] * 33, {}, "at most 32"),
        ([walk()] * 2, {"transition": np.transpose(STICKY)}, "in each row"),
        ([walk()] * 2, {"start": [1.5, -0.5]}, "start must hold chances"),
        ([walk()] * 2, {"u": [1, 2]}, "no effect"),
    ],
)
def test_refusals(models, options, message):
    with pytest.raises(te.InputError, match=message):
        te.imm_filter(models, [0.0, 1.0], **{"transition": STICKY} | options)
