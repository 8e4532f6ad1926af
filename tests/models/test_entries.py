import pytest
import torch

import torchest as te


def test_tensors_in_a_nested_list_broadcast_and_keep_their_gradients():
    phi, dt = torch.tensor([0.5, 0.7, 0.9], requires_grad=True), torch.tensor([[1.0], [2.0]])
    model = te.LinearModel(A=[[1, dt], [0, phi]], C=[[1, 0]], Q=[phi, 2 * phi], R=1, x0=[phi, 0])
    assert model.batch_shape == (2, 3) and model.A[1, 0].tolist() == [[1, 2], [0, 0.5]]
    assert model.Q[0].tolist() == [[0.5, 0], [0, 1]] and model.x0[0].tolist() == [0.5, 0]
    (model.A.sum() + model.Q.sum()).backward()
    assert phi.grad.tolist() == [5, 5, 5]


def test_entries_may_change_with_time():
    A = te.PerStep([[1, torch.tensor([1.0, 2.0, 3.0])], [0, 1]])
    assert A.matrices[2].tolist() == [[1, 3], [0, 1]]


def test_tensors_that_fit_as_rows_are_rows():
    a, b = torch.tensor([1.0, 2.0]), torch.tensor([3.0, 4.0])
    assert te.LinearModel(A=[a, b], C=[a], Q=1, R=1).A.tolist() == [[1, 2], [3, 4]]
    with pytest.warns(te.EstimationWarning, match="rows of several matrices"):
        assert te.LinearModel(A=[[a, b], [b, a]], C=[a], Q=1, R=1).A[0].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(te.InputError, match="different lengths"):
        te.LinearModel(A=[a, b[:1]], C=[a], Q=1, R=1)
