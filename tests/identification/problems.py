"""The problems that the noise estimators are tested on."""

import numpy as np
import pytest
import torch
from statsmodels.datasets import nile

import torchest as te

PAPER = te.LinearModel(A=[[0.732, -0.086], [0.172, 0.99]], C=1, G=[[1, 0], [0, 0.2]], Q=[0.5, 0.2], R=[1, 2])
BAD_PRIOR = PAPER.replace(Q=[50, 20], R=0.01)
MIXED_UNITS = te.LinearModel(A=[[0.9, 0.1], [0, 0.95]], C=[[100, 0], [0, 0.1]], Q=[0.1, 0.2], R=[5000, 0.01])
FIVE_STATES = te.LinearModel(
    A=[
        [0.75, -1.74, -0.3, 0, -0.15],
        [0.09, 0.91, -0.0015, 0, -0.008],
        [0, 0, 0.95, 0, 0],
        [0, 0, 0, 0.55, 0],
        [0, 0, 0, 0, 0.905],
    ],
    G=np.vstack([np.zeros((2, 3)), np.diag([24.64, 0.835, 1.83])]),
    C=[[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]],
    Q=1,
    R=1,
)
LOCAL_LEVEL = te.LinearModel(A=1, C=1, Q=1, R=1)
# Its filter forgets in a few steps, and every entry is well determined.
QUICK = te.LinearModel(A=[[0.8, 0.2], [-0.1, 0.7]], C=[[1, 0], [0.3, 1]], Q=[1, 2], R=[0.5, 1])
NILE = nile.load().data["volume"]

ALS_FAMILY = [te.als, te.als_sdp, te.ials, te.estimate_noise]
every_estimator = pytest.mark.parametrize("estimator", [*ALS_FAMILY, te.maximum_likelihood])
with_error_bars = pytest.mark.parametrize("estimator", [te.estimate_noise, te.maximum_likelihood])


def variances(owner, suffix=""):
    """The diagonals of Q and R, side by side."""
    blocks = [getattr(owner, name + suffix).diagonal(dim1=-2, dim2=-1) for name in "QR"]
    return torch.cat(blocks, -1).numpy()


def with_gaps(y, share, seed=0):
    missing = np.random.default_rng(seed).random(y.shape) < share
    return y.masked_fill(torch.as_tensor(missing), torch.nan)


def assert_unbiased(estimates, truth):
    """Within 3.5 standard errors of the mean."""
    errors = (estimates.mean(0) - truth) / estimates.std(0, ddof=1) * len(estimates) ** 0.5
    assert np.abs(errors).max() < 3.5


def basis_matrices(structure):
    """For two process noises and two sensors."""
    places = [(i, i) for i in range(4)] + ([(0, 1), (2, 3)] if structure == "full" else [])
    bases = np.zeros((len(places), 4, 4))
    for basis, (i, j) in zip(bases, places, strict=True):
        basis[i, j] = basis[j, i] = 1
    return bases
