import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given

import torchest as te
from tests.referee import Dense, assert_close, assert_gaussian, cases, constant_velocity, random_case

SIZES = [slice(0, 2), slice(2, 3), slice(3, 6), slice(6, 7)]


def with_independent_channels(case, channels, correlated=True):
    """Only the first channel's noise may be correlated with w."""
    R, S = np.zeros_like(case.matrices["R"]), np.zeros_like(case.matrices["S"])
    for rows in channels:
        R[:, rows, rows] = case.matrices["R"][:, rows, rows]
    S[..., channels[0]] = case.matrices["S"][..., channels[0]] * correlated
    return replace(case, matrices=case.matrices | {"R": R, "S": S, "D": 0 * case.matrices["D"]})


def one_at_a_time(case, channels):
    def only(rows):
        at = case.matrices
        own = {
            "C": at["C"][:, rows],
            "D": at["D"][:, rows],
            "R": at["R"][:, rows, rows],
            "S": at["S"][..., rows],
        }
        return replace(case, matrices=at | own, y=case.y[:, rows])

    result = te.smooth_two_filter(*only(channels[0]).arguments)
    for channel in map(only, channels[1:]):
        result = te.add_channel(result, channel.y, C=channel.model.C, R=channel.model.R)
    return result


@given(cases(m=7))
def test_four_channels_match_dense_conditioning(case):
    case = with_independent_channels(case, SIZES)
    dense = Dense(case)
    assert_gaussian(one_at_a_time(case, SIZES).state, dense.path(dense.x))


@pytest.mark.parametrize("start", ["known", "unknown"])
def test_any_order_equals_one_smoother(start):
    case = with_independent_channels(random_case(5, m=7, steps=30, start=start), SIZES, correlated=False)
    expected = te.smooth(*case.arguments).state
    for order in itertools.permutations(SIZES):
        assert_gaussian(one_at_a_time(case, order).state, expected)


@pytest.mark.parametrize("start", ["known", "wide", "partly", "unknown"])
@pytest.mark.parametrize("order", [(3, 0, 1, 2), (0, 3, 2, 1), (0, 1, 2, 3)])
def test_a_noise_free_channel(start, order):
    channels = [SIZES[i] for i in order]
    case = random_case(6, m=7, varying=("A", "C"), start=start, exact=True)
    case = with_independent_channels(case, channels)
    dense = Dense(case)
    assert_gaussian(one_at_a_time(case, channels).state, dense.path(dense.x))


@pytest.mark.parametrize("R", [0.0, 2.0])
def test_a_later_channel_determines_a_state_that_was_unknown(R):
    model = constant_velocity(P0=None, R=[0.5, R])
    y = te.simulate(model, 300, runs=2).y
    first = te.smooth_two_filter(model.replace(C=model.C[:1], R=0.5), y[..., :1])
    assert first.state.std[..., 1].isinf().all()
    both = te.add_channel(first, y[..., 1:], C=model.C[1:], R=R)
    assert_gaussian(both.state, te.smooth(model, y).state, 1e-8)


def test_a_batch_of_channels_extends_one_estimate_and_leaves_it_unchanged():
    model = te.LinearModel(A=1, C=1, Q=1, R=1)
    first = te.smooth_two_filter(model, [1, 2, 3])
    y, R = np.arange(6.0).reshape(2, 3, 1), np.array([1.0, 5])
    for _ in range(2):
        result = te.add_channel(first, y, C=1, R=R[:, None, None])
        expected = te.smooth(model.replace(C=[[1], [1]], R=[1, 5]), np.c_[[1, 2, 3], y[1]]).state
        assert_gaussian(result.state, expected, at=1)


def test_a_failed_series_stays_failed():
    y = torch.ones(3, 4, 1, dtype=torch.float64)
    model = te.LinearModel(A=1, C=1, Q=1, R=1)
    with pytest.warns(te.EstimationWarning, match="infinite"):
        first = te.smooth_two_filter(model, y.index_fill(0, torch.tensor(1), np.inf))
    result = te.add_channel(first, y, C=1, R=1)
    assert result.failed.tolist() == [False, True, False] and result.state.mean[1].isnan().all()
    assert_close(result.state.mean[0], y[0])


def test_mistakes_are_named():
    model = constant_velocity()
    first = te.smooth_two_filter(model, np.zeros((5, 2)))
    with pytest.raises(te.InputError, match="5 smoothed steps, but has 4"):
        te.add_channel(first, np.zeros(4), C=model.C[:1], R=1)
    with pytest.raises(te.InputError, match=r"C must be .* states = 4"):
        te.add_channel(first, np.zeros(5), C=[[1, 0]], R=1)
    with pytest.raises(te.InputError, match="result of smooth_two_filter"):
        te.add_channel(te.smooth(model, np.zeros((5, 2))), np.zeros(5), C=model.C[:1], R=1)
