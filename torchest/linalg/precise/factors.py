"""Square-root factors of covariances. Matrices are float64, `(batch, rows, cols)`."""

import torch
from torch import Tensor


def pivoted_root(cov: Tensor) -> Tensor:
    """F with `F F' = cov`, for a positive semidefinite matrix `(..., n, n)`, by Cholesky with pivoting."""
    size = cov.shape[-1]
    variance = cov.detach().diagonal(dim1=-2, dim2=-1)
    if not (cov.requires_grad or (cov != variance.diag_embed()).any()):
        return variance.clamp(min=0).sqrt().diag_embed()
    weight = torch.where(variance > 0, 1 / variance, 0.0)
    columns = []
    for _ in range(size):
        share, best = (cov.detach().diagonal(dim1=-2, dim2=-1) * weight).max(-1, keepdim=True)
        column = cov.take_along_dim(best.unsqueeze(-1), -1)
        pivot = column.take_along_dim(best.unsqueeze(-1), -2)
        live = ~(share <= 4 * size * torch.finfo(cov.dtype).eps).unsqueeze(-1)
        columns.append(column * torch.where(live, pivot, torch.inf).rsqrt())
        cov, weight = cov - columns[-1] * columns[-1].mT, weight.scatter(-1, best, 0.0)
    return torch.cat(columns, -1)


def _orthogonal_factor(tall: Tensor) -> Tensor:
    """The whole Q of QR, as `I - V S V'` (Puglisi 1992). CUDA would form it one matrix at a time."""
    reflections, weights = torch.geqrf(tall)
    eye = torch.eye(tall.shape[-2], dtype=tall.dtype, device=tall.device)
    V = (reflections.tril(-1) + eye[:, : tall.shape[-1]]) * (weights != 0).unsqueeze(-2)
    inverse = (V.mT @ V).triu(1) + weights.masked_fill(weights == 0, 1).reciprocal().diag_embed()
    return eye - V @ torch.linalg.solve_triangular(inverse, V.mT, upper=True)


def narrowing_rotation(factor: Tensor) -> Tensor:
    """The orthogonal T for which `factor T` is zero past its first `rows` columns."""
    rows, cols = factor.shape[-2:]
    sizes = torch.linalg.vector_norm(factor.detach(), dim=-1, keepdim=True)
    scaled = factor / sizes.masked_fill(sizes == 0, 1)
    # With the largest columns first, Householder's method keeps the digits of the small ones.
    order = scaled.detach().abs().amax(-2).argsort(dim=-1, descending=True, stable=True)
    rotation = _orthogonal_factor(scaled.detach().take_along_dim(order.unsqueeze(-2), -1).mT)
    rotation = rotation.take_along_dim(order.argsort(-1).unsqueeze(-1), -2)
    if not scaled.requires_grad:
        return rotation
    # torch cannot differentiate this QR. Two Newton steps of size zero give it two exact derivatives.
    inverse = torch.linalg.pinv((scaled @ rotation)[..., :rows].detach().nan_to_num(0, 0, 0), rtol=1e-13)
    eye = torch.eye(cols, dtype=factor.dtype, device=factor.device)
    for _ in range(2):
        spill = scaled @ rotation[..., rows:]
        turn = torch.nn.functional.pad(inverse @ (spill.detach() - spill), (rows, 0, 0, cols - rows))
        turn = turn - turn.mT
        rotation = rotation @ (eye + turn + turn @ turn / 2)
    return rotation
