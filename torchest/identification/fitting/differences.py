"""The slope and curvature of the likelihood, by finite differences over a batch of trial points.

Each parameter moves by a fixed small share of its own standard error, so nothing depends on units.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.identification.fitting.objective import Objective
from torchest.linalg.routes import eigh

# In standard errors with the other parameters fixed, for first and for second derivatives.
SHARE = {False: 1e-4, True: 5e-3}
# For a likelihood that has few digits to spare.
_COARSE_SHARE = 0.1
_LEAST_RELATIVE = 1e-10


class Derivatives(NamedTuple):
    """Of each search. `curvature` is minus the Hessian, or the information if that was not asked for.

    `unit` (searches, k) is the standard error that the differences suggest. It is `sound` if the differences
    were of about the right size, and all their points valid.
    """

    log_likelihood: Tensor
    score: Tensor
    information: Tensor
    curvature: Tensor
    unit: Tensor
    sound: Tensor
    rounding: Tensor


def differentiate(
    objective: Objective,
    theta: Tensor,
    runs: Tensor,
    unit: Tensor,
    low: Tensor,
    high: Tensor,
    rounding: Tensor,
    second: bool,
) -> Derivatives:
    """A negative `unit` asks for a step downwards. No new point lies on or beyond a bound."""

    def share_for(rounding: Tensor) -> Tensor:
        least = _COARSE_SHARE if objective.checked else SHARE[second]
        return (rounding.nan_to_num(0.0).sqrt() * (10 if second else 2)).clamp(least, 1)[:, None]

    k, share = theta.shape[-1], share_for(rounding)
    above, below = high - theta, theta - low
    floor, ceiling = _LEAST_RELATIVE * theta.abs(), torch.maximum(above, below) / 4
    size = torch.maximum(share * unit.abs(), floor).minimum(ceiling)
    upwards = torch.where(unit > 0, above >= 4 * size, below < 4 * size)
    step = torch.where(upwards, size, -size)
    a = (theta + step) - theta
    moves = [torch.zeros_like(theta)[:, None], a.diag_embed()]
    if second:
        b = (theta + torch.where(torch.minimum(above, below) >= 4 * size, -step, 2 * step)) - theta
        i, j = torch.triu_indices(k, k, 1, device=theta.device)
        moves += [b.diag_embed(), *(x.diag_embed()[:, i] + x.diag_embed()[:, j] for x in (a, b))]
    count = k * (1 + second)
    values = objective(theta[:, None] + torch.cat(moves, 1), runs, count)
    rise = values.log_likelihood[:, 1:] - values.log_likelihood[:, :1]

    weights = (1 / a).diag_embed()
    if second:
        weights = torch.cat([(b / a / (b - a)).diag_embed(), (a / b / (a - b)).diag_embed()], -1)
    of_means, of_variances = (weights @ x.nan_to_num(0.0, 0.0, 0.0) @ weights.mT for x in values[1:3])
    score = (weights @ rise[:, :count, None].nan_to_num(0.0))[..., 0]
    information = curvature = of_means + of_variances
    # Where the noise is far too small for the data, so are the standard errors.
    strength = (of_means / values.squared_innovations.clamp(min=1)[:, None, None] + of_variances).diagonal(
        dim1=-2, dim2=-1
    )
    invalid = rise[:, :k].isnan()
    if second:
        along_a, along_b = rise[:, :k], rise[:, k:count]
        cross = [
            (both - along[:, i] - along[:, j]) / (x[:, i] * x[:, j])
            for both, along, x in zip(
                rise[:, count:].tensor_split(2, 1), (along_a, along_b), (a, b), strict=True
            )
        ]
        curvature = (2 * (along_b / b - along_a / a) / (a - b)).diag_embed()
        curvature[:, i, j] = curvature[:, j, i] = -(cross[0] + cross[1]) / 2
        if objective.checked:
            # Only the likelihood itself is computed stably, and not the innovations.
            information, strength = _made_definite(curvature), torch.zeros_like(strength)
        strength = torch.maximum(strength, curvature.diagonal(dim1=-2, dim2=-1).abs().nan_to_num(0.0))
        invalid = curvature.isnan().any(-1)

    moved = size * strength.sqrt() / share
    widest = torch.where(
        objective.start[runs] == 0, 1e30, 1e10 * torch.maximum(theta.abs(), objective.start[runs].abs())
    )
    suggested = torch.minimum(size / share / moved.clamp(1e-4, 1e4), widest)
    too_small = (moved < 1e-2) & (size < ceiling) & (unit.abs() < widest)
    # What even the widest step hardly changes has no effect but rounding.
    felt = ~((moved < 1e-2) & (unit.abs() >= widest))
    score, information, curvature = (
        score * felt,
        *(x * felt[:, None] * felt[..., None] for x in (information, curvature)),
    )
    too_large = (moved > 1e2) & (size > floor)
    unit = torch.where(invalid, -step / share / 4, suggested * unit.sign())
    sound = ~(invalid | too_small | too_large).any(-1)
    # Rounding that swamps the differences passes for information.
    swamped = share_for(values.rounding) > 2 * share
    unit = torch.where(swamped, step / share, unit)
    sound &= ~swamped[:, 0]
    return Derivatives(
        values.log_likelihood[:, 0], score, information, curvature, unit, sound, values.rounding
    )


def _made_definite(curvature: Tensor) -> Tensor:
    """With the absolute values of its correlations' eigenvalues."""
    scale = curvature.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    units = scale[:, :, None] * scale[:, None]
    values, vectors = eigh((curvature / units).nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.abs()[:, None]) @ vectors.mT * units
