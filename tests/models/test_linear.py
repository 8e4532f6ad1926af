import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.referee import assert_close, constant_velocity

nan, inf = float("nan"), float("inf")
TWO_STATES = {"A": np.eye(2), "C": [[1, 0]], "Q": 1, "R": 1}


def test_shorthand():
    model = te.LinearModel(A=[[1, 1], [0, 1]], C=1, Q=0.1, R=[1, 2], x0=3)
    assert_close(model.Q, 0.1 * np.eye(2), 0)
    assert_close(model.R, np.diag([1, 2]), 0)
    assert_close(model.x0, [3, 3], 0)
    assert model.A.dtype == torch.float64
    assert (model.states, model.sensors, model.noises, model.inputs) == (2, 2, 2, 0)


def test_a_model_is_frozen_and_keeps_its_own_copy():
    A = np.eye(2)
    model = te.LinearModel(**TWO_STATES | {"A": A})
    A[0, 0] = 5
    assert model.A[0, 0] == 1 and model.replace(Q=2).Q[1, 1] == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.Q = 2
    with pytest.raises(te.InputError, match="no field q"):
        model.replace(q=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be .* square"),
        ({"C": [[1], [0]]}, "C must be .* transposed"),
        ({"C": [1, 0]}, r"Write a row as \[\[a, b\]\]"),
        ({"Q": np.eye(3)}, "G gives|Give G|Q gives noises = 3"),
        ({"A": [[1, nan], [0, 1]]}, r"A\[0, 1\] is nan"),
        ({"R": inf}, "R must be finite"),
        ({"Q": [1, -1]}, r"Q\[1, 1\] is -1"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1e-30, 2e-15], [2e-15, 1]]}, "correlation of 2"),
        ({"Q": [[0, 1e-9], [1e-9, 1]]}, "positive semidefinite"),
        ({"P0": [[inf, 1], [1, 1]]}, "unknown state"),
        ({"x0": [1, 2, 3]}, "x0 must be"),
        ({"A": [[1, 0], [1]]}, "rectangular"),
        ({"A": np.eye(2) * 1j}, "complex"),
        ({"Q": "1"}, "array of numbers"),
        ({"R": None}, "R is required"),
        ({"Q": np.ones((5, 1, 1)) * np.eye(2), "R": np.ones((4, 1, 1))}, "PerStep"),
        ({"P0": te.PerStep([1, 2])}, "cannot change with time"),
        ({"Q": te.PerStep([1] * 5), "R": te.PerStep([1] * 3)}, "R is a PerStep of 3 steps"),
    ],
)
def test_a_bad_matrix_is_named(changes, message):
    with pytest.raises(te.InputError, match=message):
        te.LinearModel(**TWO_STATES | changes)


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_an_impossible_cross_covariance(unit):
    with pytest.raises(ValueError, match=r"S\[0, 0\] implies a correlation of 4.53"):
        te.LinearModel(A=1, C=1, Q=0.0005 * unit, R=0.001 * unit, S=0.0032 * unit)


def test_fully_correlated_noise_is_possible():
    gain = np.array([[0.3], [0.7]])
    assert te.LinearModel(**TWO_STATES | {"Q": gain @ gain.T / 3, "S": gain / 3, "R": 1 / 3}).noises == 2


@pytest.mark.parametrize(
    ("y", "u", "message"),
    [
        (np.zeros((2, 9)), None, r"shape \(2, 9\).*transpose, with shape \(9, 2\)"),
        (np.zeros(9), None, "one column for each"),
        (np.zeros((0, 2)), None, "at least one step"),
        ([[1, inf]], None, r"y\[0, 1\] is inf"),
        (np.zeros((9, 2)), np.zeros(9), "neither B nor D"),
        (torch.zeros(9, 2).half(), None, "float32 or float64"),
        (pd.DataFrame({"a": [1], "b": ["x"]}), None, "Leave out text, turn dates"),
    ],
)
def test_bad_data_are_named(y, u, message):
    with pytest.raises(te.InputError, match=message):
        te.kalman_filter(constant_velocity(), y, u)


@pytest.mark.parametrize(
    ("u", "message"), [(None, "u is required"), ([1, 2], "each of the 3 steps"), ([1, nan, 3], "every step")]
)
def test_bad_inputs_are_named(u, message):
    with pytest.raises(te.InputError, match=message):
        te.kalman_filter(te.LinearModel(A=1, B=1, C=1, Q=1, R=1), [1, 2, 3], u)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"y": [1, nan, 3]}),
        np.ma.masked_equal([1, -999, 3], -999),
        np.array([3, nan, 1], dtype=">f8")[::-1],
        [torch.tensor(value, dtype=torch.float64) for value in (1, nan, 3)],
    ],
)
def test_any_container_gives_the_same_result(y):
    result = te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1), y)
    assert_close(result.filtered.mean[:, 0], [1, 1, 2.5])


def test_a_variance_that_float32_cannot_hold_is_refused():
    with pytest.raises(te.InputError, match="out of the range of float32"):
        te.kalman_filter(te.LinearModel(A=1, C=1, Q=1e-50, R=1), torch.zeros(3))


def test_the_last_transition_may_be_left_out():
    full = te.LinearModel(
        A=te.PerStep([2, 3, 9]), Q=te.PerStep([1, 2, 9]), C=1, R=te.PerStep([1, 2, 3]), S=0.1
    )
    short = full.replace(A=te.PerStep([2, 3]), Q=te.PerStep([1, 2]))
    for smoother in (te.smooth, te.smooth_two_filter):
        assert_close(smoother(short, [1, 2, 3]).state.mean, te.smooth(full, [1, 2, 3]).state.mean)
