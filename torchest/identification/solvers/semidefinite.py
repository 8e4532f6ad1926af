"""Least squares over the cone of covariance matrices, by a batched primal-dual interior-point method."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchest.identification.structure import Structure
from torchest.linalg.routes import eigvalsh, on_accelerator

MAX_STEPS = 100
# A Newton step that changes W by this fraction of itself leaves an error of about its square.
SETTLED = 1e-5
TO_BOUNDARY = 0.99
# An accelerator is asked only now and then whether all runs have settled.
_STEPS_PER_LOOK = 3


def fit_in_cone(
    structure: Structure, normal: Tensor, centre: Tensor, barrier: Tensor, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise (theta - centre)' normal (theta - centre) / 2 - barrier log det W(theta), for every run.

    As `barrier` (runs,) goes to zero, this is the least-squares fit with W positive semidefinite. `normal` is
    (runs, k, k), `centre` (runs, k) is the unconstrained fit, and `inside` is any theta with W definite.
    Returns theta, whose W is always definite, and whether each run reached the minimum.
    """
    if structure.is_diagonal:
        return _fit_variances(normal, centre, barrier, inside)
    theta, dual = _starting_point(structure, normal, centre, barrier, inside)
    return _descend(structure, normal, centre, torch.zeros_like(centre), barrier, theta, dual)


def fit_with_penalty(
    structure: Structure, normal: Tensor, linear: Tensor, barriers: Sequence[Tensor], inside: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """As `fit_in_cone`, of theta' normal theta / 2 + linear' theta, for each of some falling barriers.

    `normal` may be singular.
    """
    theta, origin = inside, torch.zeros_like(inside)
    gap = (inside * torch.einsum("bij,bj->bi", normal, inside)).sum(-1) + (inside * linear).abs().sum(-1)
    for barrier in barriers:
        dual = gap[:, None, None] * invert_definite(structure.cone(structure.assemble(theta)))
        theta, solved = _descend(structure, normal, origin, linear, barrier, theta.clone(), dual)
        yield theta, solved
        gap = barrier


def _descend(
    structure: Structure,
    normal: Tensor,
    centre: Tensor,
    linear: Tensor,
    barrier: Tensor,
    theta: Tensor,
    dual: Tensor,
) -> tuple[Tensor, Tensor]:
    """Newton steps from theta, which is overwritten, and its dual."""
    solved = torch.zeros_like(barrier, dtype=torch.bool)
    centring = torch.full_like(barrier, 0.1)
    active = torch.arange(len(theta), device=theta.device)
    for _ in range(MAX_STEPS):
        part = structure.take(active)
        downhill = torch.einsum("bij,bj->bi", normal[active], (centre - theta)[active]) - linear[active]
        moved, dual, length, settled = _newton_step(
            part, normal[active], downhill, barrier[active], theta[active], dual, centring
        )
        # Rounding ends the descent when W is singular to working precision.
        sound = part.is_definite(part.assemble(moved))
        theta[active] = torch.where(sound[:, None], moved, theta[active])
        solved[active] = settled
        going = (sound & ~settled).nonzero()[:, 0]
        active, dual = active[going], dual[going]
        centring = (1 - length[going]).square().clamp(0.02, 0.5)
        if len(active) == 0:
            break
    return theta, solved


def _fit_variances(normal: Tensor, centre: Tensor, barrier: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The same start and steps for a diagonal W, where they are elementwise. A stopped run stands still."""
    centre, inside, barrier = centre[..., None], inside[..., None], barrier[:, None, None]
    variance = barrier * invert_definite(normal).diagonal(dim1=-2, dim2=-1)[..., None]
    comfortable = (variance / centre.clamp(min=0).square()).sum(1, keepdim=True) < 0.25
    theta = torch.where(comfortable, centre, inside + (inside - centre).abs() + variance.sqrt())
    normal, offset = normal.expand(len(theta), -1, -1), theta - centre
    gap = (offset * torch.bmm(normal, offset)).mean(1, keepdim=True)
    both = torch.cat([theta, torch.maximum(gap, barrier) / theta], 1)

    identity = torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device)
    centring, going = torch.full_like(gap, 0.1), torch.ones_like(comfortable)
    solved, per_look = ~going, _STEPS_PER_LOOK if on_accelerator(both) else 1
    for count in range(1, MAX_STEPS + 1):
        theta, dual = both.chunk(2, 1)
        target = torch.maximum(centring * (theta * dual).mean(1, keepdim=True), barrier)
        pull = target / theta
        factor = torch.linalg.cholesky_ex(torch.addcmul(normal, identity, dual / theta)).L
        of_theta = torch.cholesky_solve(torch.baddbmm(pull, normal, centre - theta), factor) / theta
        relative = torch.cat([of_theta, (pull / dual).sub_(1).sub_(of_theta)], 1)
        shortening = relative.amin(1, keepdim=True).div_(-TO_BOUNDARY).clamp_(min=1)
        going = going & (shortening < torch.inf)  # Rounding ends the descent with a step that is not finite.
        both = torch.where(going, torch.addcdiv(both, both * relative, shortening), both)
        if count % per_look == 0:
            settled = going & (target == barrier) & (relative.abs().amax(1, keepdim=True) < SETTLED)
            solved, going = solved | settled, going ^ settled
            if not going.any():
                break
        centring = shortening.reciprocal_().sub_(1).square_().clamp_(0.02, 0.5)
    return both[:, : centre.shape[1], 0], solved.flatten()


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
    downhill: Tensor,
    barrier: Tensor,
    theta: Tensor,
    dual: Tensor,
    centring: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One step towards gradient = inner(dual) and W dual = target I. `downhill` is minus the gradient."""
    W = structure.cone(structure.assemble(theta))
    root = inverse_root(W)
    inverse = root.mT @ root
    gap = (W * dual).sum((-2, -1)) / W.shape[-1]
    target = torch.maximum(centring * gap, barrier)

    downhill = downhill + target[:, None] * structure.inner(inverse)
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
    index = unsure.nonzero(as_tuple=True)
    lowest[index] = eigvalsh(relative[index])[:, 0]
    return TO_BOUNDARY / (-lowest.amin(-1)).clamp(min=TO_BOUNDARY)
