"""The changes of coordinates that the square-root filter makes.

`forward` rewrites rows in the new coordinates. `backward` takes the new coordinates, written as rows in those
at the record's end, and gives the old ones likewise.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.linalg.pencil import without_rounding
from torchest.linalg.precise.factors import narrowed

# A deviation this large has a variance that overflows, but can still be multiplied further.
_OVERFLOWING = 1e180


class Columns(NamedTuple):
    """How many means and diffuse columns come first. `rounding` is the relative size that counts as zero."""

    series: int
    diffuse: int
    rounding: Tensor

    @property
    def d(self) -> slice:
        return slice(self.series, self.series + self.diffuse)

    @property
    def xi(self) -> slice:
        return slice(self.series + self.diffuse, None)

    def product(self, matrix: Tensor, rows: Tensor, base: Tensor | None = None) -> Tensor:
        """base + matrix rows, exactly zero in the diffuse columns where it cancels."""
        total = torch.bmm(matrix, rows) if base is None else torch.baddbmm(base, matrix, rows)
        if not self.diffuse:
            return total
        terms = torch.bmm(matrix.detach().abs(), rows.detach()[..., self.d].abs())
        terms = terms if base is None else terms + base.detach()[..., self.d].abs()
        diffuse = without_rounding(total[..., self.d], terms, self.rounding)
        return torch.cat([total[..., : self.series], diffuse, total[..., self.xi]], -1)

    def substituted(self, rows: Tensor, coordinates: Tensor) -> Tensor:
        """Rows in the terms that their `coordinates` are written in, which have these columns."""
        result = self.product(rows[..., self.series :], coordinates)
        result[..., : self.series].add_(rows[..., : self.series])
        return result

    def deviation(self, rows: Tensor) -> Tensor:
        return torch.linalg.vector_norm(rows.detach()[..., self.xi], dim=-1, keepdim=True)

    def without_known(self, rows: Tensor, before: Tensor) -> Tensor:
        """With no error left in the rows whose deviation has fallen from `before` to rounding."""
        known = self.deviation(rows) <= self.rounding * before
        return rows - pad(rows.detach()[..., self.xi] * known, (self.xi.start, 0))


class Projection(NamedTuple):
    """`row` is measured to be zero. Its part in xi has length 1, and is `direction` as a column."""

    row: Tensor
    direction: Tensor

    def forward(self, rows: Tensor, _: Columns) -> Tensor:
        rows = torch.baddbmm(rows, torch.bmm(rows, self.direction), self.row, alpha=-1)
        # A second pass takes out what rounding left of a deviation that was far larger before.
        return torch.baddbmm(rows, torch.bmm(rows, self.direction), self.direction.mT, alpha=-1)

    def backward(self, coordinates: Tensor, columns: Columns) -> Tensor:
        measured = columns.substituted(self.row, coordinates)
        return torch.baddbmm(coordinates, self.direction[:, columns.series :], measured, alpha=-1)


class Substitution(NamedTuple):
    """The entry of d that the row `pivot` marks with a 1 is replaced by the row `value`."""

    pivot: Tensor
    value: Tensor

    def forward(self, rows: Tensor, columns: Columns) -> Tensor:
        return columns.product(torch.bmm(rows, self.pivot.mT), self.value, rows * (1 - self.pivot))

    def backward(self, coordinates: Tensor, columns: Columns) -> Tensor:
        value = columns.substituted(self.value, coordinates)
        # Going back through a mode that decays, a deviation grows without bound.
        excess = (value.detach().abs().amax(-1, keepdim=True) / _OVERFLOWING).clamp(min=1)
        return torch.where(self.pivot[..., columns.series :].mT > 0, value / excess, coordinates)


class Rotation(NamedTuple):
    """xi turns by `matrix`, so that the state depends on the first `kept` entries alone."""

    matrix: Tensor
    kept: int

    def forward(self, rows: Tensor, _: Columns) -> Tensor:
        """The columns that the state no longer needs come last, for the caller to cut."""
        width = self.matrix.shape[-1]
        return torch.cat([rows[..., :-width], rows[..., -width:] @ self.matrix], -1)

    def backward(self, coordinates: Tensor, columns: Columns) -> Tensor:
        dropped = self.matrix.shape[-1] - self.kept
        turned = torch.cat(
            [self.matrix[..., : self.kept] @ coordinates[:, -self.kept :], self.matrix[..., self.kept :]], -1
        )
        both = torch.cat([pad(coordinates[:, : -self.kept], (0, dropped)), turned], -2)
        return torch.cat([both[..., : columns.xi.start], narrowed(both[..., columns.xi])], -1)


class Resolved(NamedTuple):
    """No state depends on d any more, so its columns go."""

    entries: int

    def forward(self, rows: Tensor, columns: Columns) -> Tensor:
        return torch.cat([rows[..., : columns.series], rows[..., columns.series + self.entries :]], -1)

    def backward(self, coordinates: Tensor, columns: Columns) -> Tensor:
        """The entries of d that are not measured by then stay unknown."""
        unknown = torch.eye(self.entries, columns.diffuse, dtype=coordinates.dtype, device=coordinates.device)
        unknown = pad(unknown, (columns.series, coordinates.shape[-1] - columns.xi.start))
        return torch.cat([unknown.expand(len(coordinates), -1, -1), coordinates], -2)


Change = Projection | Substitution | Rotation | Resolved
