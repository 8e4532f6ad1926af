import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.nonlinear.reference import (
    MISMATCHED,
    appended_filter,
    assert_same,
    fields,
    vector_data,
    vector_model,
)

pytestmark = MISMATCHED


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize(
    ("bias_variance", "walk"),
    [
        (0.0, 0.0),
        (0.01, 0.01 * np.eye(2)),
        ([0.01, 0.0], np.diag([0.01, 0.0])),
        ([[0.02, 0.01], [0.01, 0.01]], np.array([[0.02, 0.01], [0.01, 0.01]])),
    ],
)
def test_equals_the_textbook_filter(bias_variance, walk, missing):
    y, u = vector_data(missing=missing)
    result = te.extended_kalman_filter(vector_model(), y, u, bias_variance=bias_variance)
    assert_same(fields(result), appended_filter(y, u, walk=walk)[:-1])


def test_a_batch_of_bias_variances_is_tried_in_one_call():
    y, u = vector_data()
    walks = np.array([1e-4, 1e-2, 1.0])[:, None, None] * np.eye(2)
    result = te.extended_kalman_filter(vector_model(), y, u, bias_variance=walks)
    assert result.failed.shape == (3,)
    for i, walk in enumerate(walks):
        assert_same([values[i] for values in fields(result)], appended_filter(y, u, walk=walk)[:-1])


def test_bias_variance_can_be_tuned_by_its_gradient():
    y, u = vector_data(steps=3)
    variances = torch.tensor([0.01, 0.02], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda walk: te.extended_kalman_filter(vector_model(), y, u, bias_variance=walk).bias.mean,
        variances,
        fast_mode=True,
    )


@pytest.mark.parametrize(
    ("bias_variance", "message"),
    [
        (-1.0, "bias_variance.*cannot be negative"),
        (np.nan, "bias_variance must be finite"),
        ([1.0, 2.0, 3.0], r"bias_variance must be .*\(2,\).*has shape \(3,\)"),
        ([[1.0, 2.0], [2.0, 1.0]], "bias_variance must be positive semidefinite"),
        (te.PerStep([1.0, 2.0]), "bias_variance must be the same at every step"),
    ],
)
def test_bad_bias_variance_is_refused(bias_variance, message):
    with pytest.raises(te.InputError, match=message):
        te.extended_kalman_filter(
            vector_model(), np.ones((2, 2)), np.ones((2, 2)), bias_variance=bias_variance
        )


def test_bias_variance_without_a_bias_is_refused():
    model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x, Q=1, R=1, P0=1)
    with pytest.raises(te.InputError, match="the model has no bias"):
        te.extended_kalman_filter(model, [1.0], bias_variance=0.1)
