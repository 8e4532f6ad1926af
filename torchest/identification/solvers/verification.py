"""Checks the likelihood at an estimate against the filter's own, which is checked for rounding."""

import math

import torch
from torch import Tensor

from torchest.filters.linear.preparation import prepare
from torchest.identification.fitting.likelihoods import checked_likelihood
from torchest.identification.fitting.objective import quietly
from torchest.identification.progress import Progress
from torchest.identification.result import with_noise
from torchest.identification.unknowns import model_terms
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, as_tensor

_AGREED = 1e-2
SPOILT = "lost digits to rounding (use fit, which then works in square-root form)"


@torch.no_grad()
def verified_likelihood(
    model: Model, y: ArrayLike, u: ArrayLike, progress: Progress, claimed: Tensor, caller: str
) -> Tensor:
    """(runs,). A run whose `claimed` log-likelihood turns out wrong is marked as not converged."""
    problem = progress.problem
    W = problem.structure.assemble(progress.theta)
    valid = problem.structure.is_definite(W) & ~progress.failed
    W = torch.where(valid[:, None, None], W, problem.prior).view(*problem.batch, *W.shape[1:])
    terms = model_terms(problem.structure, {name: getattr(model, name) for name in "QR"}, W)
    with quietly():
        checked = checked_likelihood(
            prepare(with_noise(model, **terms), precise(as_tensor("y", y)), u, caller)
        )
    checked = problem.per_run(checked.flatten()).masked_fill(~valid, math.nan)
    spoilt = valid & claimed.isfinite() & ~((checked - claimed).abs() < _AGREED + 1e-7 * claimed.abs())
    progress.mark_unconverged(spoilt, SPOILT)
    return checked
