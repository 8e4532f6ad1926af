import numpy as np
import pytest
import torch

from tests.referee import assert_close, random_covariance
from torchest.linalg.small import batch_first, batch_last, square_root, subtract_product, whitener


@pytest.mark.parametrize("size", [1, 3, 12])
@pytest.mark.parametrize("left", [(1, 1), (2, 1), (40, 1), (40, 3)])
@pytest.mark.parametrize("right", [(1, 1), (1, 3), (1, 40)])
def test_every_route_of_a_product(size, left, right):
    if left[1] == 3 and right[1] == 40:
        right = (40, 3)
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(*left, size + 1, size)), rng.normal(size=(*right, size, size + 2))
    base = rng.normal(size=(1, 1, size + 1, size + 2))
    result = subtract_product(*(batch_last(torch.tensor(x)) for x in (base, a, b)))
    assert_close(batch_first(result), base - a @ b, 1e-14)


@pytest.mark.parametrize("size", [4, 12])
def test_the_whitener_leaves_out_entries(size):
    rng = np.random.default_rng(0)
    cov, keep = random_covariance(rng, 5, size), rng.random((5, size, 1)) < 0.7
    W = batch_first(whitener(batch_last(torch.tensor(cov)), batch_last(torch.tensor(keep)))).numpy()
    assert_close(W @ cov @ W.swapaxes(1, 2), np.eye(size) * keep, 1e-12)
    assert not (W * ~keep.swapaxes(1, 2)).any()


def test_the_square_root_of_a_singular_matrix_in_mixed_units():
    units = np.array([1e-12, 1, 1e9, 1])[:, None]
    factor = np.random.default_rng(0).normal(size=(4, 2))
    root = square_root(torch.tensor(units * (factor @ factor.T) * units.T)).numpy() / units
    assert_close(root @ root.T, factor @ factor.T, 1e-13)
