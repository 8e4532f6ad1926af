"""The changes of coordinates that the square-root filter makes.

`forward` rewrites rows in the new coordinates. `backward` takes the new coordinates, written as rows in those
at the record's end, and gives the old ones likewise.
"""

from typing import Any, NamedTuple

from torchest.engine.matrix import Matrix, hstack, maximum, placed, vstack, where
from torchest.engine.orthogonal import square_factor

# A deviation this large has a variance that overflows, but can still be multiplied further.
_OVERFLOWING = 1e180


def widened(rows: Matrix, width: int, first: int = 0) -> Matrix:
    """With columns of zeros around them."""
    return placed(rows, 0, first, (rows.rows, width))


class Columns(NamedTuple):
    """How many means and diffuse columns come first. `rounding` is the relative size that counts as zero."""

    series: int
    diffuse: int
    rounding: Any

    @property
    def d(self) -> slice:
        return slice(self.series, self.series + self.diffuse)

    @property
    def xi(self) -> slice:
        return slice(self.series + self.diffuse, None)

    def product(self, matrix: Matrix, rows: Matrix, base: Matrix | None = None) -> Matrix:
        """base + matrix rows, exactly zero in the diffuse columns where it cancels."""
        total = matrix @ rows if base is None else base + matrix @ rows
        if not self.diffuse:
            return total
        terms, diffuse = abs(matrix) @ abs(rows[:, self.d]), total[:, self.d]
        terms = terms if base is None else terms + abs(base[:, self.d])
        diffuse = diffuse - where(abs(diffuse) <= self.rounding * terms, diffuse.detach(), 0)
        return hstack(total[:, : self.series], diffuse, total[:, self.xi])

    def substituted(self, rows: Matrix, coordinates: Matrix) -> Matrix:
        """Rows in the terms that their `coordinates` are written in, which have these columns."""
        means = widened(rows[:, : self.series], coordinates.shape[1])
        return self.product(rows[:, self.series :], coordinates, means)

    def deviation(self, rows: Matrix) -> Matrix:
        return rows[:, self.xi].detach().square().sum(1).sqrt()

    def without_known(self, rows: Matrix, before: Matrix) -> Matrix:
        """With no error left in the rows whose deviation has fallen from `before` to rounding."""
        known = self.deviation(rows) <= self.rounding * before
        return rows - widened(where(known, rows[:, self.xi].detach(), 0), rows.shape[1], self.xi.start)

    def squared(self, rows: Matrix) -> Matrix:
        """With as many columns for xi as there are rows."""
        return hstack(rows[:, : self.xi.start], square_factor(rows[:, self.xi]))


class Projection(NamedTuple):
    """`row` is measured to be zero. Its part in xi has length 1, or else the row is zero."""

    row: Matrix

    def forward(self, rows: Matrix, columns: Columns) -> Matrix:
        direction = widened(self.row[:, columns.xi], rows.shape[1], columns.xi.start)
        rows = rows - (rows[:, columns.xi] @ self.row[:, columns.xi].T) @ self.row
        # A second pass takes out what rounding left of a deviation that was far larger before.
        return rows - (rows[:, columns.xi] @ self.row[:, columns.xi].T) @ direction

    def backward(self, coordinates: Matrix, columns: Columns, diffuse: int) -> Matrix:
        """The first `diffuse` coordinates are those of d."""
        direction = self.row[:, columns.series + diffuse :].T
        direction = placed(direction, diffuse, 0, (coordinates.rows, 1))
        return coordinates - direction @ columns.substituted(self.row, coordinates)


class Substitution(NamedTuple):
    """The entry of d that the row `pivot` marks with a 1 is replaced by the row `value`."""

    pivot: Matrix
    value: Matrix

    def forward(self, rows: Matrix, columns: Columns) -> Matrix:
        return columns.product(where(self.pivot, rows, 0).sum(1), self.value, where(self.pivot, 0, rows))

    def backward(self, coordinates: Matrix, columns: Columns, diffuse: int) -> Matrix:
        value = columns.substituted(self.value, coordinates)
        # Going back through a mode that decays, a deviation grows without bound.
        excess = maximum(abs(value).max() / _OVERFLOWING, 1)
        return where(self.pivot[:, columns.series :].T, value / excess, coordinates)


class Rotation(NamedTuple):
    """xi turns by `matrix`, so that the state depends on the first `kept` entries alone."""

    matrix: Matrix
    kept: int

    def forward(self, rows: Matrix, columns: Columns) -> Matrix:
        """The columns that the state no longer needs come last, for the caller to cut."""
        return hstack(rows[:, : columns.xi.start], rows[:, columns.xi] @ self.matrix)

    def backward(self, coordinates: Matrix, columns: Columns, diffuse: int) -> Matrix:
        turned = hstack(self.matrix[:, : self.kept] @ coordinates[diffuse:], self.matrix[:, self.kept :])
        return vstack(widened(coordinates[:diffuse], turned.shape[1]), turned) if diffuse else turned


Change = Projection | Substitution | Rotation


class Changes(NamedTuple):
    """All of one step's, in order. Only with a diffuse part are there substitutions."""

    by_measurement: tuple[Change, ...]
    by_time: tuple[Change, ...]

    @property
    def kept(self) -> int:
        """The number of states."""
        return self.by_time[-1].kept  # type: ignore[union-attr]

    @staticmethod
    def laid_out(matrices: Any, sensors: int, diffuse: int, states: int) -> "Changes":
        """From an iterator over their matrices."""

        def substitutions(count: int) -> list[Change]:
            return [Substitution(next(matrices), next(matrices)) for _ in range(count)]

        by_measurement: list[Change] = []
        for _ in range(sensors):
            by_measurement += [*substitutions(min(diffuse, 1)), Projection(next(matrices))]
        return Changes(tuple(by_measurement), (*substitutions(diffuse), Rotation(next(matrices), states)))
