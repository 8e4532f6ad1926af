"""The exact measurement update from an unknown start, as one step of fixed shapes (Koopman, 1997).

It is for a filter whose gain depends on the data, to which the start cannot be added afterwards. The
prediction's covariance is `P + k X X'`, where k grows without bound.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, identity, sandwich, where, whitener
from torchest.filters.kalman import Affine, Moments, Updated, largest_variance, measurement_update
from torchest.filters.linear.start import reach_of
from torchest.linalg.small import diagonal, transpose
from torchest.models.linear import Prior

# In multiples of `resolution`: a start that is wider than this counts as unknown.
_UNKNOWN = 1e10
# The shares of a variance that rounding can leave, by a Cholesky factorisation and in a row of X.
_OF_PIVOT, _OF_ROW = 1e-13, 1e-20


class Diffuse(NamedTuple):
    """X after the update. `gain` is the part of the Kalman gain that fixes unknown directions, and W whitens
    the sensors that do so. `sensors` marks all those that have no prediction."""

    X: Matrix
    gain: Matrix
    W: Matrix
    sensors: Matrix


def diffuse_update(
    prior: Moments,
    X: Matrix,
    sensors: Affine,
    innovation: Matrix,
    observed: Matrix | None,
    noise_free: torch.dtype | None,
) -> tuple[Updated, Diffuse]:
    """As `measurement_update`. Its P and F are the finite parts, and its W whitens the other sensors."""
    (x, P), (value, C, R, _) = prior, sensors
    CX, before = C @ X, X.square().sum(1)
    floor = _OF_PIVOT * largest_variance(C, before)
    W = whitener(CX @ CX.T, observed, floor)
    seen = W @ CX
    gain, X = X @ seen.T @ W, X - X @ seen.T @ seen
    X = where(X.square().sum(1) > _OF_ROW * before, X, 0)

    # What those sensors leave of the innovation does not depend on the unknown directions.
    T, left = identity(C.rows, C) - C @ gain, W.diagonal().equals(0)
    left = left if observed is None else left & observed
    rest = measurement_update(prior, Affine(value, T @ C, sandwich(T, R)), T @ innovation, left, noise_free)
    F, whitened = sandwich(C, P) + R, rest.W @ T
    U = rest.U - gain @ (whitened @ F).T
    K = gain + U @ whitened
    filtered = sandwich(identity(x.rows, x) - K @ C, P) + sandwich(K, R)
    step = Updated(x + K @ innovation, filtered, prior, sensors, innovation, F, whitened, U, rest.z)
    return step, Diffuse(X, gain, W, CX.square().sum(1) > floor)


def diffuse_start(prior: Prior, scale: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """P and X of a packed prior, and what the scaling of X takes from the log-likelihood.

    `scale` is the states' `resolution`, in which the columns of X have a length of about 1.
    """
    variances = diagonal(prior.cov)
    uncorrelated = (prior.cov != 0).sum(1, keepdim=True) == 1
    wide = (variances > _UNKNOWN * scale) & (scale > 0) & uncorrelated
    parts = [] if prior.unknown is None else [prior.unknown]
    if wide.any():
        eye = torch.eye(len(wide), dtype=scale.dtype, device=scale.device)[..., None, None]
        parts.append(eye * torch.where(wide, variances.detach(), 0.0).sqrt())
    if not parts:
        return prior.cov, None, scale.new_zeros(1, 1, 1, 1)
    X = torch.cat(torch.broadcast_tensors(*parts), 1)
    reach = reach_of(X, scale)
    reach = reach.masked_fill(reach == 0, 1)
    return prior.cov * ~(wide | transpose(wide)), X / reach, -reach.log().sum(1, keepdim=True)
