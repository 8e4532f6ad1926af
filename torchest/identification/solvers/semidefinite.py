"""Least squares over the cone of covariance matrices, by a batched primal-dual interior-point method."""

import torch
from torch import Tensor

from torchest.identification.structure import Structure

MAX_STEPS = 100
# A Newton step that changes W by this fraction of itself leaves an error of about its square.
SETTLED = 1e-5
TO_BOUNDARY = 0.99


def fit_in_cone(
    structure: Structure, normal: Tensor, centre: Tensor, barrier: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise (theta - centre)' normal (theta - centre) / 2 - barrier log det W(theta), for every run.

    As `barrier` (runs,) goes to zero, this is the least-squares fit with W positive semidefinite. `normal` is
    (runs, k, k), `centre` (runs, k) is the unconstrained fit, and `inside` is any theta with W definite.
    Returns theta, whose W is always definite, and whether each run reached the minimum.
    """
    theta, dual = _starting_point(structure, normal, centre, barrier, inside)
    solved = torch.zeros_like(barrier, dtype=torch.bool)
    centring = torch.full_like(barrier, 0.1)
    active = torch.arange(len(theta), device=theta.device)
    for _ in range(MAX_STEPS):
        part = structure.take(active)
        moved, dual, length, settled = _newton_step(
            part, normal[active], centre[active], barrier[active], theta[active], dual, centring
        )
        # Rounding ends the descent when W is singular to working precision.
        sound = part.is_definite(part.assemble(moved))
        theta[active[sound]] = moved[sound]
        solved[active] = settled
        going = sound & ~settled
        active, dual = active[going], dual[going]
        centring = (1 - length[going]).square().clamp(0.02, 0.5)
        if len(active) == 0:
            break
    return theta, solved


def invert_definite(matrix: Tensor) -> Tensor:
    """The inverse of each positive definite matrix, and NaN for any other."""
    root = inverse_root(matrix)
    return root.mT @ root


def inverse_root(matrix: Tensor) -> Tensor:
    """The lower triangular M with M matrix M' = I, and NaN for a matrix that is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.masked_fill((info != 0)[..., None, None], torch.nan)


def _starting_point(
    structure: Structure, normal: Tensor, centre: Tensor, barrier: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """The unconstrained fit where it is well inside the cone, and otherwise a point far from every face."""
    spread = invert_definite(normal).diagonal(dim1=-2, dim2=-1)
    precision = invert_definite(structure.cone(structure.assemble(centre))).diagonal(dim1=-2, dim2=-1)
    pull = barrier * (spread * precision[:, structure.rows] * precision[:, structure.cols]).sum(-1)
    comfortable = pull < 0.25

    distance = (inside - centre).abs() + (barrier[:, None] * spread).sqrt()
    theta = torch.where(comfortable[:, None], centre, inside + distance * structure.is_variance)
    offset = theta - centre
    gap = torch.einsum("bi,bij,bj->b", offset, normal, offset) / structure.unknowns
    inverse = invert_definite(structure.cone(structure.assemble(theta)))
    return theta, torch.maximum(gap, barrier)[:, None, None] * inverse


def _newton_step(
    structure: Structure,
    normal: Tensor,
    centre: Tensor,
    barrier: Tensor,
    theta: Tensor,
    dual: Tensor,
    centring: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One step towards normal (theta - centre) = inner(dual) and W dual = target I."""
    W = structure.cone(structure.assemble(theta))
    root = inverse_root(W)
    inverse = root.mT @ root
    gap = (W * dual).sum((-2, -1)) / W.shape[-1]
    target = torch.maximum(centring * gap, barrier)

    downhill = torch.einsum("bij,bj->bi", normal, centre - theta) + target[:, None] * structure.inner(inverse)
    factor = torch.linalg.cholesky_ex(normal + _curvature(structure, inverse, dual)).L
    step = torch.cholesky_solve(downhill[..., None], factor)[..., 0]
    change = structure.spread(step)
    coupling = inverse @ change @ dual
    dual_change = target[:, None, None] * inverse - dual - (coupling + coupling.mT) / 2

    dual_root = inverse_root(dual)
    relative = torch.stack([root @ change @ root.mT, dual_root @ dual_change @ dual_root.mT], dim=1)
    length = _step_length(relative)
    settled = (target == barrier) & (relative.abs().amax((1, 2, 3)) < SETTLED)
    return theta + length[:, None] * step, dual + length[:, None, None] * dual_change, length, settled


def _curvature(structure: Structure, X: Tensor, Z: Tensor) -> Tensor:
    """trace(basis[i] X basis[j] Z), (runs, k, k), from the few entries that each basis matrix touches."""
    ends = (structure.rows, structure.cols)
    total = sum(
        X[:, ends[i][:, None], ends[j]] * Z[:, ends[1 - i][:, None], ends[1 - j]]
        for i in (0, 1)
        for j in (0, 1)
    )
    weight = 1 - structure.is_variance.to(X.dtype) / 2
    return total * weight[:, None] * weight


def _step_length(relative: Tensor) -> Tensor:
    """The longest step, up to 1, that keeps I + length relative definite, for (runs, 2, d, d) changes."""
    # Gershgorin's bound is exact for diagonal matrices, and spares most others their eigenvalues.
    diagonal = relative.diagonal(dim1=-2, dim2=-1)
    radius = (relative - diagonal.diag_embed()).abs().sum(-1)
    lowest = (diagonal - radius).amin(-1)
    unsure = (lowest < -TO_BOUNDARY) & lowest.isfinite() & (radius.amax(-1) > 0)
    lowest[unsure] = torch.linalg.eigvalsh(relative[unsure])[:, 0]
    return TO_BOUNDARY / (-lowest.amin(-1)).clamp(min=TO_BOUNDARY)
