"""The curvature of the log-likelihood, from one more pass of the filter for each parameter.

Each parameter moves by a small share of its own standard error, so nothing depends on units. The change in
the innovations gives the expected information, and the change in the exact gradient gives the observed one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.fitting.objective import Objective, Values
from torchest.identification.fitting.searches import Searches
from torchest.linalg.routes import eigh

# In standard errors with the other parameters fixed: as a rule, without autograd, and where digits are few.
_SHARE, _SHARE_WITHOUT_AUTOGRAD, _COARSE_SHARE = 2e-6, 1e-3, 1e-2
_LEAST_RELATIVE = 1e-10


class Derivatives(NamedTuple):
    """Of each search. `curvature` is the observed information if that was asked for, or else the expected.

    `unit` (searches, k) is the standard error that they suggest, signed as the next move should be. It is
    `sound` if the moves were of about the right size, and all their points valid.
    """

    log_likelihood: Tensor
    score: Tensor
    information: Tensor
    curvature: Tensor
    unit: Tensor
    sound: Tensor
    rounding: Tensor


class _Changes(NamedTuple):
    """The information between the moves, in the innovations' means and in their variances.

    `nis` is the mean square of the whitened innovations, but at least 1.
    """

    log_likelihood: Tensor
    score: Tensor | None
    of_means: Tensor
    of_variances: Tensor
    nis: Tensor
    rounding: Tensor


def _changes(values: Values) -> _Changes:
    """For a scalar normal, the information is (d mean / deviation)^2 + 2 (d log deviation)^2."""
    log_likelihood, score, z, weight, start, rounding = values
    assert z is not None and weight is not None and start is not None and rounding is not None
    widening = (weight[:, :1] / weight[:, 1:]).sub_(1).nan_to_num_(0.0, 0.0, 0.0)
    moves = (z[:, 1:] - z[:, :1]).addcmul_(z[:, 1:], widening), start[:, 1:] - start[:, :1], widening
    of_z, of_start, of_widths = ((x @ x.mT).nan_to_num(0.0, 0.0, 0.0) for x in moves)
    nis = z[:, 0].square().mean(-1).clamp(min=1)
    return _Changes(log_likelihood, score, of_z + of_start, 2 * of_widths, nis, rounding[:, 0] / nis.sqrt())


def differentiate(objective: Objective, s: Searches, rows: Tensor, observed: bool) -> Derivatives:
    """At the proposals of these searches. No new point lies on or beyond a bound."""
    theta, runs, unit, checked = s.proposal[rows], s.runs[rows], s.unit[rows], objective.likelihood.checked
    exact = observed and objective.differentiable is not False
    least = _COARSE_SHARE if checked else _SHARE_WITHOUT_AUTOGRAD if observed and not exact else _SHARE

    def share_for(rounding: Tensor) -> Tensor:
        return (2 * rounding.nan_to_num(0.0).sqrt()).clamp(least, 1)[:, None]

    share, above, below = share_for(s.rounding[rows]), s.high[rows] - theta, theta - s.low[rows]
    floor, ceiling = _LEAST_RELATIVE * theta.abs(), torch.maximum(above, below) / 4
    size = torch.maximum(share * unit.abs(), floor).minimum(ceiling)
    step = (
        theta + torch.where(torch.where(unit > 0, above >= 4 * size, below < 4 * size), size, -size)
    ) - theta
    points = torch.cat([theta[:, None], theta[:, None] + step.diag_embed()], 1)
    found = objective(points, runs, exact and bool(objective.differentiable), _changes)

    rise, steps = found.log_likelihood[:, 1:] - found.log_likelihood[:, :1], step[:, :, None] * step[:, None]
    information = curvature = (found.of_means + found.of_variances) / steps
    score, invalid = rise / step + information.diagonal(dim1=-2, dim2=-1) * step / 2, rise.isnan()
    # Where the noise is far too small for the data, so are the standard errors.
    moved = (found.of_means / found.nis[:, None, None] + found.of_variances).diagonal(dim1=-2, dim2=-1)
    if observed:
        scores = _by_differences(objective, points, runs, step) if found.score is None else found.score
        hessian = (scores[:, 1:] - scores[:, :1]) / step[:, :, None]
        curvature, invalid = -(hessian + hessian.mT) / 2, invalid | ~hessian.isfinite().all(-1)
        if checked:
            # Only the likelihood itself is computed stably, and not the innovations.
            information, moved = _made_definite(curvature), torch.zeros_like(moved)
        moved = torch.fmax(moved, (curvature * steps).diagonal(dim1=-2, dim2=-1).abs())
    moved = moved.sqrt() / share

    start = objective.start[runs].abs()
    widest = torch.where(start == 0, 1e30, 1e10 * torch.maximum(theta.abs(), start))
    too_small = (moved < 1e-2) & (size < ceiling) & (unit.abs() < widest)
    # Rounding that swamps the moves passes for information.
    swamped = share_for(found.rounding) > 2 * share
    sound = ~(invalid | too_small | (moved > 1e2) & (size > floor) | swamped).any(-1)
    # What even the widest move hardly changes has no effect but rounding.
    felt = (moved >= 1e-2) | (unit.abs() < widest)
    suggested = torch.minimum(size / share / moved.clamp(1e-4, 1e4), widest) * unit.sign()
    unit = torch.where(swamped, step / share, torch.where(invalid, -step / share / 4, suggested))

    if objective.differentiable is None and sound.any():
        slack = 1e-2 * ((score * step).abs() + share * found.nis[:, None]) + 30 * share**2
        objective.differentiable = _has_gradient(
            objective, *(x[sound][:8] for x in (theta, runs, score, slack / size))
        )
    score = scores[:, 0] if observed else score
    information, curvature = (x * felt[:, None] * felt[..., None] for x in (information, curvature))
    return Derivatives(
        found.log_likelihood[:, 0], score * felt, information, curvature, unit, sound, found.rounding
    )


def _has_gradient(objective: Objective, theta: Tensor, runs: Tensor, expected: Tensor, slack: Tensor) -> bool:
    """A `build` that goes through NumPy, say, raises an error or loses part of the gradient."""
    try:
        return bool(((objective(theta[:, None], runs, True).score[:, 0] - expected).abs() <= slack).all())
    except (InputError, RuntimeError):
        return False


def _by_differences(objective: Objective, points: Tensor, runs: Tensor, step: Tensor) -> Tensor:
    """The gradient at each point, for a `build` that autograd cannot follow."""
    moves = torch.cat([torch.zeros_like(step)[:, None], step.diag_embed(), 2 * step.diag_embed()], 1)
    values = objective((points[:, :, None] + moves[:, None]).flatten(1, 2), runs).log_likelihood
    values = values.unflatten(1, (points.shape[1], -1))
    near, far = (values[..., 1:] - values[..., :1]).chunk(2, -1)
    return (2 * near - far / 2) / step[:, None]


def _made_definite(curvature: Tensor) -> Tensor:
    """With the absolute values of its correlations' eigenvalues."""
    scale = curvature.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    units = scale[:, :, None] * scale[:, None]
    values, vectors = eigh((curvature / units).nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.abs()[:, None]) @ vectors.mT * units
