import math

import numpy as np
import pytest
import scipy.linalg
import torch

import torchest as te

A, B, C = np.array([[0.9, 0.1], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0], [1, 1]])
PLANT = te.LinearModel(A=A, B=B, C=C, Q=[1, 2], R=1)


def test_the_matrices_are_the_textbooks():
    Cd = np.array([[0.5], [0]])
    model = PLANT.replace(S=0.1, x0=[1, 2], P0=3).with_disturbances(Bd=B, Cd=Cd, variance=0.25)
    np.testing.assert_array_equal(model.A, np.block([[A, B], [0, 0, 1]]))
    np.testing.assert_array_equal(model.C, np.hstack([C, Cd]))
    np.testing.assert_array_equal(model.B, [[0], [1], [0]])
    np.testing.assert_array_equal(model.S, [[0.1, 0], [0, 0.1], [0, 0]])
    np.testing.assert_array_equal(model.Q, np.diag([1, 2, 0.25]))
    np.testing.assert_array_equal(model.P0, np.diag([3, 3, math.inf]))
    assert model.x0.tolist() == [1, 2, 0]


def test_the_filter_predicts_without_offset():
    u = np.ones((300, 1))
    y = te.simulate(PLANT.replace(Q=0, R=0), 300, u).y + torch.tensor([3, -2])
    plain, free = (
        te.kalman_filter(model, y, u).innovation.mean[-1].abs()
        for model in (PLANT, PLANT.with_disturbances(variance=[1, 2]))
    )
    assert plain.max() > 0.1 and free.max() < 1e-6


def test_a_continuous_model_gets_constant_rates():
    plant = te.ContinuousModel(A=-2, C=1, Q=1, R=1, dt=0.1)
    model = plant.with_disturbances(Bd=1, variance=3)
    assert isinstance(model, te.ContinuousModel)
    np.testing.assert_array_equal(model.A, [[-2, 1], [0, 0]])
    with pytest.raises(te.InputError, match="not detectable"):
        plant.replace(A=0).with_disturbances(variance=1)


def test_batches_steps_and_gradients_carry_over():
    variance = torch.tensor([1.0, 2, 3], dtype=torch.float64, requires_grad=True)
    plant = PLANT.replace(Q=te.PerStep([1, 2, 3, 4]))
    model = plant.with_disturbances(variance=variance[:, None, None] * torch.eye(2))
    np.testing.assert_array_equal(model.Q.matrices[2, 1].detach(), scipy.linalg.block_diag(2, 2, 3, 3))
    assert torch.autograd.grad(model.Q.matrices.sum(), variance)[0].tolist() == [8, 8, 8]


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_detectability_does_not_depend_on_units(unit):
    integrator = te.LinearModel(A=[[1, unit], [0, 0.5]], C=[[unit, 0]], B=[[0], [1]], Q=1, R=1)
    assert integrator.with_disturbances(Bd=integrator.B, variance=1).states == 3
    with pytest.raises(te.InputError, match=r"not detectable.*on its input"):
        integrator.with_disturbances(variance=1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (PLANT, {"Cd": [[1, 0, 1], [0, 1, 1]]}, "at most one for each sensor"),
        (PLANT.replace(A=[[0.5, 0], [0, -2]], C=[[1, 0]], R=1), {}, "a mode of A"),
        (PLANT, {"Bd": [[1, 2, 3]]}, "Bd must be"),
        (PLANT, {"variance": [1, 2, 3]}, "variance gives"),
        (PLANT, {"variance": -1}, "variance"),
        (te.DescriptorModel(E=1, A=0.5, C=1, Q=1, R=1), {}, "DescriptorModel"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(te.InputError, match=message):
        model.with_disturbances(**{"variance": 1} | options)
