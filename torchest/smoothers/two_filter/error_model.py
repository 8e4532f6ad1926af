"""The error of a smoothed state, as a state-space model on which further sensors can be smoothed.

Given all the data, the error is a Markov chain, whose size does not depend on the sensors behind it. Exact
sensors can make that chain degenerate. With them the error is the zero-mean model itself, given that its
sensors read zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.filters.linear.forward import ForwardPass, as_riccati_map
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.start import Start
from torchest.linalg.small import diagonal, product
from torchest.linalg.timeline import TIME, map_tensors, window
from torchest.smoothers.two_filter.information import Information, combine


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Matrices and start are `(..., T or 1, rows, cols)`. C, R, S and `observed` are for exact sensors.

    `spoilt`: the chain starts so wide that following it forwards leaves few digits.
    """

    matrices: Mapping[str, Tensor]
    start: Tensor | Start
    observed: Tensor | None = None
    spoilt: bool = False


@torch.no_grad()
def starts_too_wide(problem: LinearProblem, cov: Tensor) -> bool:
    """Has a leading gap made the smoothed covariance `cov` far wider than at the gap's end?"""
    if (observed := problem.system.observed) is None or problem.system.exact:
        return False
    first = observed.any(0, keepdim=True).int().argmax(TIME, keepdim=True)
    variance = diagonal(cov)
    at_first = variance.gather(TIME, first.expand(len(cov), 1, 1, cov.shape[-1]))
    in_gap = torch.arange(cov.shape[TIME], device=cov.device).view(1, 1, -1, 1) < first
    widest = variance.masked_fill(~in_gap | variance.isinf(), 0)
    return bool((widest * torch.finfo(cov.dtype).eps ** 1.5 > at_first).any())


def smoothing_error(
    forward: ForwardPass, later: Information, cov: Tensor, sensitivity: Tensor | None
) -> ErrorModel:
    """`cov` and `sensitivity` are the smoother's, before the start's diffuse part is added."""
    problem = forward.problem
    unpack = problem.layout.unpack_matrices
    if problem.system.exact:
        matrices = {name: matrix for name, matrix in problem.matrices.items() if name not in ("B", "D")}
        return ErrorModel(matrices, problem.given_start, problem.record.observed)

    # x[k+1] given x[k] and y[k] is one filter step from a covariance of zero. Later data then narrow it.
    loop, noise, _ = as_riccati_map(later.reference, window(problem.system, 0, problem.steps))
    following = torch.cat([later.N[:, :, 1:], torch.zeros_like(later.N[:, :, :1])], TIME)
    weights = combine(noise, following, later.reference)
    eye = torch.eye(len(cov), dtype=cov.dtype, device=cov.device).unsqueeze(0)
    matrices = {"A": unpack(product(weights.keep, loop)), "G": eye, "Q": unpack(weights.cov)}
    first = cov[:, :, :1].clone()
    if sensitivity is None or forward.posterior is None:
        return ErrorModel(matrices, unpack(first))
    return ErrorModel(
        matrices, map_tensors(unpack, Start(first, sensitivity[:, :, :1], forward.posterior.information))
    )
