"""Checks that covariances are possible. All work on correlations, so none depends on units."""

import math

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.models.validation.arrays import common_batch, entry, first_index, follow, require_finite
from torchest.models.validation.matrices import COVARIANCES, Matrix, hold_last, over_time, transform
from torchest.models.validation.trials import marking


def _slack(cov: Tensor) -> float:
    """How far from a valid correlation matrix the rounding in a computed covariance may reach."""
    return torch.finfo(cov.dtype).eps ** (2 / 3)


def _correlation(cov: Tensor) -> Tensor:
    """A zero variance gives a zero row, or infinities if its covariances are not zero too."""
    deviation = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    return torch.where(cov == 0, 0.0, cov / deviation.unsqueeze(-1) / deviation.unsqueeze(-2))


def _exceeds(cov: Tensor, least: float) -> Tensor:
    """Per matrix: are all eigenvalues of the correlation matrix above `least`?"""
    correlation = _correlation(cov.detach())
    shift = least * torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device)
    return torch.linalg.cholesky_ex(correlation - shift).info == 0


def is_singular(cov: Tensor) -> bool:
    """Is any of these positive semidefinite matrices singular, to rounding?"""
    return not _exceeds(cov, 16 * cov.shape[-1] * torch.finfo(cov.dtype).eps).all()


def is_nearly_singular(cov: Tensor) -> bool:
    """So nearly that a factor of it has lost half its digits."""
    return not _exceeds(cov, torch.finfo(cov.dtype).eps ** 0.5).all()


def valid_covariance(name: str, matrix: Matrix) -> Matrix:
    """The matrix, exactly symmetric, if it is symmetric and positive semidefinite to rounding."""
    return transform(matrix, lambda cov: _checked(name, cov))


def _checked(name: str, given: Tensor) -> Tensor:
    cov, symmetric = given.detach(), given * 0.5 + given.mT * 0.5
    if torch.equal(cov, cov.mT) and not torch.linalg.cholesky_ex(cov).info.any():
        return symmetric
    variance = cov.diagonal(dim1=-2, dim2=-1)
    if (variance < 0).any():
        index = first_index(variance < 0)
        message = (
            f"{name} is a covariance, but the variance {entry(name, (*index, index[-1]))} is "
            f"{variance[index].item():.6g}. Variances cannot be negative."
        )
        raise marking(InputError(message), variance < 0)
    scale = variance.sqrt().unsqueeze(-1) * variance.sqrt().unsqueeze(-2)
    if (skewed := (cov - cov.mT).abs() > math.sqrt(_slack(cov)) * scale).any():
        *batch, i, j = first_index(skewed)
        upper, lower = (*batch, i, j), (*batch, j, i)
        raise InputError(
            f"{name} must be symmetric, but {entry(name, upper)} is {cov[upper].item():.6g} and "
            f"{entry(name, lower)} is {cov[lower].item():.6g}. Give the covariance, not a factor of it."
        )
    _require_semidefinite(name, symmetric.detach(), _slack(cov))
    return symmetric


def _require_semidefinite(name: str, cov: Tensor, slack: float) -> None:
    if (possible := _exceeds(cov, -slack)).all():
        return
    index = first_index(~possible)
    correlation = _correlation(cov[index]).fill_diagonal_(0)
    i, j = divmod(int(correlation.abs().argmax()), cov.shape[-1])
    value = correlation[i, j].item()
    cause = (
        f"{entry(name, (*index, i, j))} implies a correlation of {value:.6g}"
        if abs(value) > 1
        else f"the correlations in {entry(name, index)} are impossible together"
    )
    message = f"{name} must be positive semidefinite, but {cause}. Check its entries and their units."
    raise marking(InputError(message), ~possible)


def valid_start(name: str, cov: Tensor) -> Tensor:
    """A start covariance, in which `inf` on the diagonal marks a state as unknown."""
    if math.isfinite(cov.detach().sum()):
        return _checked(name, cov)
    unknown = cov.diagonal(dim1=-2, dim2=-1) == math.inf
    marks = torch.diag_embed(unknown)
    finite = cov.masked_fill(marks, 0)
    require_finite(name, finite, " Only the diagonal may be inf, to mark a state as unknown.")
    if (tied := (unknown.unsqueeze(-1) | unknown.unsqueeze(-2)) & (finite != 0)).any():
        raise InputError(
            f"{entry(name, first_index(tied))} must be zero, because it belongs to an unknown state "
            "(inf on the diagonal)."
        )
    return _checked(name, finite).masked_fill(marks, math.inf)


def switched_off(R: Tensor) -> tuple[Tensor, Tensor]:
    """R `(..., T, m, m)` with a usable variance for each sensor that is off, and a mask `(..., T, m)`.

    A variance that is NaN, infinite or the largest number switches a sensor off.
    """
    variance = R.detach().diagonal(dim1=-2, dim2=-1)
    off = ~(variance < torch.finfo(R.dtype).max / 2)
    usual = variance.masked_fill(off, 0).amax(-2, keepdim=True)
    filler = (torch.where(usual > 0, usual, 1.0) * off).diag_embed()
    return torch.where(off.unsqueeze(-1) | off.unsqueeze(-2), filler, R), off


def joint_covariance(Q: Tensor, R: Tensor, S: Tensor | None) -> Tensor:
    """`[[Q, S], [S', R]]` from `(..., T or 1, rows, cols)` blocks."""
    if S is None:
        S = Q.new_zeros(1, Q.shape[-1], R.shape[-1])
    steps = max(block.shape[-3] for block in (Q, R, S))
    blocks = [hold_last(block, steps) for block in (Q, S, S.mT, R)]
    lead = common_batch({str(i): tuple(block.shape[:-2]) for i, block in enumerate(blocks)})
    blocks = [block.expand(*lead, -1, -1) for block in blocks]
    return torch.cat([torch.cat(blocks[:2], -1), torch.cat(blocks[2:], -1)], -2)


def require_possible_correlation(Q: Matrix, R: Matrix, S: Matrix) -> None:
    blocks = [over_time(block).detach() for block in (Q, R, S)]
    slack = max(_slack(block) for block in blocks)
    widest = max(blocks, key=lambda block: block.element_size())
    joint = joint_covariance(*(follow(block, widest) for block in blocks))
    if (possible := _exceeds(joint, -slack)).all():
        return
    index = first_index(~possible)
    noises = blocks[0].shape[-1]
    cross = _correlation(joint[index])[:noises, noises:]
    i, j = divmod(int(cross.abs().argmax()), cross.shape[-1])
    step = f" at step {index[-1]}" if joint.shape[-3] > 1 else ""
    series = f" in series {list(index[:-1])}" if index[:-1] else ""
    together = "" if abs(cross[i, j]) > 1 else ", which is impossible together with the other entries"
    message = (
        f"S is too large for Q and R{step}{series}: S[{i}, {j}] implies a correlation of "
        f"{cross[i, j].item():.3g} between w[{i}] and v[{j}]{together}. [[Q, S], [S', R]] must be positive "
        "semidefinite, so each correlation lies between -1 and 1."
    )
    raise marking(InputError(message), ~possible)


def converted(name: str, old: Tensor, new: Tensor) -> Tensor:
    """A model's matrix in its `new` dtype. Narrowing must not make an entry infinite, or a variance zero."""
    if new.dtype == torch.float64:
        return new - _negative_part(new.detach()) if name in COVARIANCES else new
    size, limits = old.detach().abs(), torch.finfo(torch.float32)
    lost = size[(size > limits.max) & size.isfinite()]
    if name in COVARIANCES and not len(lost):
        variances = size.diagonal(dim1=-2, dim2=-1)
        lost = variances[(variances > 0) & (variances < limits.tiny)]
    if len(lost):
        raise InputError(
            f"{name} holds {lost[0].item():.3g}, which is out of the range of float32. Keep float64, or "
            "change units."
        )
    return new


def _negative_part(cov: Tensor) -> Tensor:
    """What the rounding of float32 gave a singular covariance. In float64 it would pass for a mistake."""
    finite = cov.nan_to_num(0.0, 0.0, 0.0)
    std = finite.diagonal(dim1=-2, dim2=-1).sqrt()
    units = std[..., :, None] * std[..., None, :]
    values, vectors = torch.linalg.eigh((finite / units).nan_to_num(0.0, 0.0, 0.0).cpu())
    return ((vectors * values.clamp(max=0)[..., None, :]) @ vectors.mT).to(cov.device) * units
