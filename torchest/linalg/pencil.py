"""Splits a pencil zE - A into its finite and infinite parts. Matrices are float64, `(..., rows, cols)`.

Pencils in one batch may differ in structure, so a subspace is a square matrix with some columns zero.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FITS, _SWEEPS = 4, 4
# The share of a sum's terms, or of a balanced matrix's size, that counts as rounding.
_ROUNDING = 2.0**-44
# Single-precision rounding, in a matrix that was widened afterwards, leaves singular values below this.
_NEARLY_SINGULAR = 1e-6


class PencilStructure(NamedTuple):
    """The rank decisions, one for each pencil. None carries a gradient.

    They are made on `rows * (zE - A) * cols`, where singular values up to `tolerance` count as zero. `right`
    and `left` are orthonormal bases of its infinite eigenvalues' subspaces. `nilpotency` is the index, and
    `borderline` marks a pencil for which a singular value was close to the tolerance.
    """

    rows: Tensor
    cols: Tensor
    right: Tensor
    left: Tensor
    nilpotency: Tensor
    regular: Tensor
    borderline: Tensor
    tolerance: Tensor


class Split(NamedTuple):
    """The solution of `E x[k+1] = A x[k] + e[k]`::

        f[k+1] = transition f[k] + load e[k]        f = coordinates x
        x[k]   = basis f[k] + ahead[0] e[k] + ahead[1] e[k+1] + ...

    f holds some of the entries of x's finite part, in their own units, and is padded with zeros to one size
    for the batch. On the infinite part, x[k] = nilpotent x[k+1] where e is zero.
    """

    transition: Tensor
    load: Tensor
    basis: Tensor
    coordinates: Tensor
    ahead: tuple[Tensor, ...]
    nilpotent: Tensor


def eye_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def without_rounding(values: Tensor, size: Tensor | float = 1.0, share: Tensor | float = _ROUNDING) -> Tensor:
    """Exactly zero where negligible beside `size`, so that nothing leaks between unrelated states."""
    return values - torch.where(values.abs() <= share * size, values.detach(), 0.0)


def clean_product(a: Tensor, b: Tensor, share: Tensor | float = _ROUNDING) -> Tensor:
    """a b, exactly zero where its terms cancel."""
    return without_rounding(a @ b, a.detach().abs() @ b.detach().abs(), share)


def pseudo_inverse(matrix: Tensor, rank: Tensor) -> Tensor:
    """For a matrix whose rank `(...)` is already decided."""
    values = torch.linalg.svdvals(matrix.detach())
    kept = torch.arange(values.shape[-1], device=values.device) < rank.unsqueeze(-1)
    least = values.masked_fill(~kept, math.inf).amin(-1)
    inverse = torch.linalg.pinv(matrix, atol=least / 2, rtol=torch.zeros_like(least))
    return without_rounding(inverse, 1 / least[..., None, None])


def rank_of(matrix: Tensor, tolerance: Tensor) -> Tensor:
    return (torch.linalg.svdvals(matrix.detach()) > tolerance.unsqueeze(-1)).sum(-1)


def independent_rows(projector: Tensor, count: int) -> Tensor:
    """`(..., count, n)`: picks rows that span an orthogonal projector's range, in order, then zero rows.

    Unlike a basis of singular vectors, this does not mix quantities of different sizes.
    """
    remaining, size = projector.detach(), projector.shape[-1]
    positions = torch.arange(size, device=projector.device)
    picked = torch.zeros_like(remaining[..., 0], dtype=torch.bool)
    for _ in range(count):
        pivot, best = remaining.diagonal(dim1=-2, dim2=-1).max(-1, keepdim=True)
        # What remains is a projector too, so it is zero or has a diagonal entry of 1 / size or more.
        choice = (positions == best) & (pivot > 0.5 / size)
        column = (remaining * choice.unsqueeze(-2)).sum(-1) / pivot.clamp(min=0.5 / size).sqrt()
        remaining = remaining - column.unsqueeze(-1) * column.unsqueeze(-2)
        picked = picked | choice
    places = (picked.cumsum(-1) * picked).unsqueeze(-2)
    return (places == torch.arange(1, count + 1, device=projector.device).unsqueeze(-1)).to(projector.dtype)


@torch.no_grad()
def balance(sizes: Tensor, trust: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Powers of two, a column and a row, that bring the magnitudes `sizes` near 1 from any units.

    This is Ward's least-squares fit of the logarithms, but reweighted: a negligible entry must not move the
    others away from 1, so it counts only where nothing else fixes a factor. `trust` weights the columns.
    """
    count, present, logs = sizes.shape[-2], sizes > 0, sizes.log()

    def evened(cols: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(_SWEEPS):
            rows = -(2 * (logs + cols)).logsumexp(-1, keepdim=True).nan_to_num(neginf=0) / 2
            cols = -(2 * (logs + rows)).logsumexp(-2, keepdim=True).nan_to_num(neginf=0) / 2
        return rows, cols

    rows, cols = evened(torch.zeros_like(logs[..., :1, :]))
    for _ in range(_FITS):
        residual = (logs + rows + cols).masked_fill(~present, 0)
        weights = (residual / 4).exp().clamp(1e-8, 1) * present * trust
        top = torch.cat([torch.diag_embed(weights.sum(-1)), weights], -1)
        normal = torch.cat([top, torch.cat([weights.mT, torch.diag_embed(weights.sum(-2))], -1)], -2)
        gradient = torch.cat([(weights * residual).sum(-1), (weights * residual).sum(-2)], -1).unsqueeze(-1)
        step = torch.linalg.pinv(normal, rtol=1e-13, hermitian=True) @ gradient
        rows, cols = evened(cols - step[..., count:, :].mT)
    return (rows / math.log(2)).round().exp2(), (cols / math.log(2)).round().exp2()


@torch.no_grad()
def analyse(E: Tensor, A: Tensor, eps: float) -> PencilStructure:
    """Grows the infinite subspace as Wong's sequence does: each holds the x with E x in A times the last.

    E and A have the same shape, and `eps` is the precision that they were given in.
    """
    rows, cols = balance(torch.maximum(E.abs(), A.abs()))
    E, A, size = rows * E * cols, rows * A * cols, E.shape[-1]
    positions = torch.arange(size, device=E.device)
    tolerance = E.new_full(E.shape[:-2], eps**0.75)
    found = index = torch.zeros_like(tolerance, dtype=torch.long)
    growing = regular = torch.ones_like(tolerance, dtype=torch.bool)
    borderline = ~regular
    # The transposed pencil has the same structure, so it uses the same rank decisions.
    both_E, both_A = torch.stack([E, E.mT]), torch.stack([A, A.mT])
    spaces = images = torch.zeros_like(both_E)
    while growing.any():
        _, values, directions = torch.linalg.svd(both_E - images @ (images.mT @ both_E))
        count = (values <= tolerance.unsqueeze(-1)).sum(-1).amax(0)
        least = values[0].masked_fill(positions >= size - count.unsqueeze(-1), 1).amin(-1)
        borderline = borderline | growing & (least < (4 * tolerance).clamp(min=_NEARLY_SINGULAR))
        growing = growing & (count > found)
        found, index = torch.where(growing, count, found), index + growing
        inside = positions < found.unsqueeze(-1)
        spaces = torch.where(growing[..., None, None], directions.flip(-2).mT * inside.unsqueeze(-2), spaces)
        images, strengths, _ = torch.linalg.svd(both_A @ spaces)
        images, weakest = images * inside.unsqueeze(-2), strengths.masked_fill(~inside, 1).amin((0, -1))
        regular = regular & ~(growing & (weakest <= tolerance))
        growing = growing & regular
        # Each step magnifies the rounding that the next one sees.
        magnified = (eps**0.75 / (least * weakest)).clamp(max=eps**0.5).maximum(tolerance)
        tolerance = torch.where(growing, magnified, tolerance)
    return PencilStructure(rows, cols, spaces[0], spaces[1], index, regular, borderline, tolerance)


def split(E: Tensor, A: Tensor, structure: PencilStructure) -> Split:
    """Differentiable once in E and A, along changes that keep the structure."""
    rows, cols, steps = structure.rows, structure.cols, max(int(structure.nilpotency.max()), 1)
    E, A = rows * E * cols, rows * A * cols
    finite, infinite = _refined(E, A, *_partial_inverses(E.detach(), A.detach(), structure), steps)
    projector, nilpotent = clean_product(finite, E), clean_product(infinite, E)
    ahead = [-infinite]
    for power in range(1, steps):
        ahead.append(clean_product(nilpotent, ahead[-1]) * (power < structure.nilpotency)[..., None, None])

    size = (structure.right == 0).all(-2).sum(-1)
    span = projector.detach() @ pseudo_inverse(projector.detach(), size)
    pick = independent_rows(span, max(int(size.max()), 1))
    basis = projector @ without_rounding(span @ pseudo_inverse(pick @ span, size))
    basis = clean_product(basis, 2 * eye_like(pick.mT) - pick @ basis)
    units = pick @ cols.mT + (pick == 0).all(-1, keepdim=True)
    return Split(
        transition=units * clean_product(pick @ finite, A @ basis) / units.mT,
        load=units * (pick @ finite) * rows.mT,
        basis=cols.mT * basis / units.mT,
        coordinates=units * without_rounding(pick @ projector) / cols,
        ahead=tuple(cols.mT * term * rows.mT for term in ahead),
        nilpotent=cols.mT * nilpotent / cols,
    )


def _partial_inverses(E: Tensor, A: Tensor, structure: PencilStructure) -> tuple[Tensor, Tensor]:
    """The inverse of E on the finite part, and of A on the infinite part. Each is zero on the other."""
    right, left = structure.right, structure.left
    padding = torch.diag_embed((right == 0).all(-2))
    infinite = right @ torch.linalg.solve(left.mT @ A @ right + padding, left.mT)
    both = torch.linalg.inv(E + (A - E) @ infinite @ A)
    size = both.abs().amax((-2, -1), keepdim=True)
    finite = (both - infinite) * padding.any(-1, keepdim=True).any(-2, keepdim=True)
    return without_rounding(finite, size), without_rounding(infinite, size)


def _refined(E: Tensor, A: Tensor, finite: Tensor, infinite: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """One Newton step on the partial inverses. It gives them their derivatives, and small entries their
    digits, and as it only multiplies, the zeros between unrelated states stay exact."""

    def infinite_subspace(E: Tensor, A: Tensor, finite: Tensor, infinite: Tensor) -> Tensor:
        space, nilpotent = infinite @ A.detach(), infinite @ E.detach()
        for _ in range(steps):
            space = space + finite @ (A @ space @ nilpotent - E @ space)
        return space

    right, left = (
        infinite_subspace(E, A, finite, infinite),
        infinite_subspace(E.mT, A.mT, finite.mT, infinite.mT),
    )
    infinite = right @ infinite @ left.mT
    infinite = 2 * infinite - infinite @ A @ infinite
    finite = finite - infinite @ (A @ finite)
    finite = finite - finite @ A @ infinite
    finite = 2 * finite - finite @ E @ finite
    both = (finite.abs() + infinite.abs()).detach()
    # What rounding E and A by one unit can do to each entry.
    reach = both @ (E.abs() + A.abs()).detach() @ both / 64
    return without_rounding(finite, reach), without_rounding(infinite, reach)


def balance_with_outputs(
    E: Tensor, A: Tensor, C: Tensor, noise: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`balance` for the pencil's rows followed by those of C, which is `(..., T or 1, m, n)`.

    `noise` is a column of each row's noise level. It sets the scale of parts that barely touch.
    """
    pencil, outputs = torch.maximum(E.abs(), A.abs()), C.abs().amax(-3)
    noise = E.new_zeros(E.shape[-2] + C.shape[-2], 1) if noise is None else noise
    batch = np.broadcast_shapes(pencil.shape[:-2], outputs.shape[:-2], noise.shape[:-2])
    pencil, outputs, noise = (x.expand(*batch, -1, -1) for x in (pencil, outputs, noise))
    trust = torch.cat([E.new_ones(E.shape[-1]), E.new_full((1,), 1e-2)])
    rows, cols = balance(torch.cat([torch.cat([pencil, outputs], -2), noise], -1), trust)
    return rows, cols[..., :-1]


@torch.no_grad()
def is_impulse_observable(E: Tensor, A: Tensor, C: Tensor, structure: PencilStructure) -> Tensor:
    """Do the algebraic equations and C `(..., T or 1, m, n)` fix, at every step, what E x leaves open?"""
    size = E.shape[-1]
    rows, cols = balance_with_outputs(E, A, C)
    E, A = rows[..., :size, :] * E * cols, rows[..., :size, :] * A * cols
    C = (rows[..., size:, :] * cols).unsqueeze(-3) * C
    rank = rank_of(E, structure.tolerance)
    inverse = pseudo_inverse(E, rank)
    constraints = (A - E @ inverse @ A).unsqueeze(-3).expand(*C.shape[:-2], -1, -1)
    seen = torch.cat([constraints, C], -2) @ (eye_like(E) - inverse @ E).unsqueeze(-3)
    enough = rank_of(seen, structure.tolerance.unsqueeze(-1)).amin(-1) >= size - rank
    return enough | (structure.nilpotency <= 1)
