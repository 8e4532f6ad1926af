"""What an unknown start does to the comparison of two fits' likelihoods."""

import math
from typing import Any

import torch
from torch import Tensor

from torchest.errors import silently
from torchest.filters.innovations import linear_problem
from torchest.identification.fitting.likelihoods import checked_likelihood
from torchest.linalg.small import precise


@torch.no_grad()
def unknown_states(model: Any, y: Tensor, u: Tensor | None) -> Tensor:
    """How many entries of each series' start are unknown. A nonlinear model has none."""
    if not hasattr(model, "A"):
        return y.new_zeros(())
    with silently():
        problem = linear_problem(model, y, u, "fit")
    if (unknown := problem.prior.unknown) is None:
        return y.new_zeros(())
    return problem.layout.unpack_numbers((unknown != 0).any(0, keepdim=True).sum(1, keepdim=True)).to(y)


@torch.no_grad()
def without_noise(model: Any, y: Tensor) -> Tensor:
    """The log-likelihood of y as the response X d to the unknown start d, in white noise of y's own variance.

    It holds the least-squares residual of y on X, and the determinant of X'X. Two restricted likelihoods are
    of the same contrasts of y, in the same units, only if their models agree in both.
    """
    y = precise(y).nan_to_num(math.nan, math.nan, math.nan)
    variance = y.square().nanmean(-2, keepdim=True).nan_to_num(1.0)
    variance = variance.masked_fill(variance == 0, 1)
    if not hasattr(model, "A"):
        return -(y.square() / variance + (2 * math.pi * variance).log()).nansum((-2, -1)) / 2
    P0 = model.P0.masked_fill(model.P0.isfinite(), 0) if isinstance(model.P0, Tensor) else model.P0
    absent = dict.fromkeys({"S", "B", "D", "x0"} & model._AXES.keys())
    with silently():
        quiet = model.replace(
            Q=0, R=variance[..., 0, :].diag_embed().expand(*y.shape[:-2], -1, -1), P0=P0, **absent
        )
        return checked_likelihood(linear_problem(quiet, y, None, "fit"))
