"""The square-root filter's two updates, with an exact diffuse start."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchest.engine.matrix import Matrix, hstack, maximum, vstack, where
from torchest.engine.orthogonal import largest_entry, narrowing_rotation
from torchest.engine.program import leaves
from torchest.engine.protocol import Filter, Outputs, Sum
from torchest.filters.kalman import LOG_ROOT_TWO_PI
from torchest.filters.linear.rounding import EPS, ratio
from torchest.filters.square_root.coordinates import (
    Change,
    Changes,
    Columns,
    Projection,
    Rotation,
    Substitution,
    widened,
)

# A noise-free measurement is redundant if its predicted deviation is below this many rounding errors.
REDUNDANT = 256


class Root(NamedTuple):
    """`rows` are those of the predicted state. `volume` is a `DiffuseVolume`, or None without d.

    `contradicted` marks the series in which a noise-free measurement differed from what was known, beside the
    `largest_noise_free` term so far. `collinear` marks a measurement whose dependence on d cancelled.
    """

    rows: Any
    log_density: Any
    contradicted: Any
    largest_noise_free: Any
    collinear: Any
    volume: Any


class Factored(NamedTuple):
    """A step's matrices on the rows [x; e], where e is the step's noise. `noise` is a root of e's covariance.

    `noise_free` marks the sensors that may have no noise of their own. `units` is the scale of this copy of
    the problem, and `weight` is one over each state's typical deviation. A readout of None is the state.
    """

    sense: Any
    advance: Any
    noise: Any
    noise_free: Any
    observed: Any
    y: Any
    input_term: Any
    readouts: tuple = ()
    columns: Any = None
    units: Any = None
    weight: Any = None

    def with_noise(self, rows: Matrix) -> Matrix:
        """From the rows of x to those of [x; e]."""
        width = rows.shape[1] + self.noise.shape[1]
        return vstack(widened(rows, width), widened(self.noise, width, rows.shape[1]))

    def residuals(self, joint: Matrix) -> Matrix:
        """The rows of C x + v - y."""
        return self.columns.product(self.sense, joint, widened(-self.y, joint.shape[1]))

    def following(self, joint: Matrix) -> Matrix:
        """The rows of the next state."""
        input_term = None if self.input_term is None else widened(self.input_term, joint.shape[1])
        return self.columns.product(self.advance, joint, input_term)

    def read(self, joint: Matrix) -> list[Matrix]:
        states = self.weight.rows
        return [joint[:states] if x is None else self.columns.product(x, joint) for x in self.readouts]


def moments(name: str, rows: Matrix, columns: Columns) -> dict[str, Matrix]:
    factor = rows[:, columns.xi]
    return {
        name: rows[:, : columns.series],
        f"{name}_cov": factor @ factor.T,
        f"{name}_variance": factor.square().sum(1),
        f"{name}_unknown": rows[:, columns.d].any(1) if columns.diffuse else rows.like(0),
    }


@dataclass(frozen=True)
class SquareRootStep(Filter):
    """A readout's estimate is named "readout0" and so on. Outputs that start with "_" are rows or changes."""

    def update(self, state: Root, at: Factored) -> tuple[Root, Outputs]:
        predicted = at.with_noise(state.rows)
        residuals = at.residuals(predicted)
        measured, filtered, by_measurement = _measure(state, predicted, residuals, at)
        following, by_time = _advance(measured, filtered, at)
        found: Any = moments("predicted", state.rows, at.columns) | {"_predicted": state.rows}
        found |= moments("innovation", -residuals, at.columns) | {"total": Sum(measured.log_density)}
        for i, rows in enumerate(at.read(filtered)):
            found |= moments(f"readout{i}", rows, at.columns) | {f"_readout{i}": rows}
        changes = leaves(Changes(tuple(by_measurement), tuple(by_time)))
        return following, found | {f"_change{i}": matrix for i, matrix in enumerate(changes)}

    def predict(self, updated: tuple[Root, Outputs], at: Factored) -> Root:
        return updated[0]

    def outputs(self, updated: tuple[Root, Outputs], at: Factored) -> Outputs:
        return updated[1]


def _measure(
    state: Root, joint: Matrix, residuals: Matrix, at: Factored
) -> tuple[Root, Matrix, list[Change]]:
    """One sensor at a time. Also gives the rows of [x; e] after the measurement, and the changes."""
    columns, means = at.columns, slice(at.columns.series)
    rows, changes = vstack(residuals, joint), []
    floor = REDUNDANT * columns.rounding * (abs(at.sense) @ columns.deviation(joint))
    for j in range(residuals.rows):
        regular, before = rows.like(1) if at.observed is None else at.observed[j], columns.deviation(rows)
        if columns.diffuse:
            state, substitution, sees = _resolve(state, rows, at.sense[j], regular, residuals.rows - j, at)
            changes.append(substitution)
            rows, regular = substitution.forward(rows, columns), regular & ~sees
        row, rows, before = rows[0], rows[1:], before[1:]
        variance = row[:, columns.xi].square().sum()
        if at.noise_free is not None:
            known = variance <= (floor[j] * at.noise_free[j]).square()
            size = maximum(state.largest_noise_free, abs(at.y[j]) + abs(at.sense[j]) @ abs(joint[:, means]))
            differs = known & regular & (abs(row[:, means]) > 16 * EPS**0.5 * size)
            state = state._replace(contradicted=maximum(state.contradicted, differs))
            state, regular = state._replace(largest_noise_free=size.detach()), regular & ~known
        deviation = where(regular, variance, at.units.square()).sqrt()
        row = where(regular, row, 0) / deviation
        normaliser = where(regular, (deviation / at.units).log() + LOG_ROOT_TWO_PI, 0)
        state = state._replace(log_density=state.log_density - (row[:, means].square() / 2 + normaliser))
        changes.append(projection := Projection(row))
        rows = projection.forward(rows, columns)
        rows = rows if at.noise_free is None else columns.without_known(rows, before * at.noise_free[j])
    return state, rows, changes


def _resolve(
    state: Root, rows: Matrix, sense: Matrix, observed: Matrix, first: int, at: Factored
) -> tuple[Root, Any, Matrix]:
    """If the measurement in row 0 depends on d, it determines one entry of d. x starts at row `first`."""
    columns, row = at.columns, rows[0]
    basis = rows[first : first + state.rows.rows, columns.d].detach()
    pivot = largest_entry(ratio(abs(row[:, columns.d]), (abs(basis) * at.weight).max(0))) & observed
    sees = pivot.any()
    collinear = maximum(state.collinear, observed & ~sees & (sense[:, : basis.rows] @ basis).any())
    size = where(pivot, row[:, columns.d], 0).sum() + ~sees
    volume = state.volume.measured(where(sees, row[:, columns.d], 0) / at.units, size / at.units, sees)
    pivot = widened(pivot, row.shape[1], columns.series)
    substitution = Substitution(pivot, where(sees, row * (pivot - 1) / size, 0))
    return state._replace(collinear=collinear, volume=volume), substitution, sees


def _advance(state: Root, filtered: Matrix, at: Factored) -> tuple[Root, list[Change]]:
    """Each entry of d is made one of the states, so that no mode of it decays or merges with another."""
    columns, rows = at.columns, at.following(filtered)
    basis, picked, sizes = rows[:, columns.d], [], []
    changes: list[Change] = []
    for j in range(columns.series, columns.xi.start):
        picked.append(place := largest_entry(abs(rows[:, j]) * at.weight))
        live, row = place.any(), where(place, rows, 0).sum(0)
        pivot, size = widened(live, row.shape[1], j), row[:, j] + ~live
        sizes.append(where(live, size / at.units, 1))
        changes.append(Substitution(pivot, (row * (pivot - 1) + pivot * at.units) / size))
        rows = changes[-1].forward(rows, columns)
    if columns.diffuse:
        volume = state.volume.rebased(hstack(*picked).T @ basis / at.units, hstack(*sizes))
        state = state._replace(volume=volume)
    changes.append(Rotation(narrowing_rotation(rows[:, columns.xi]), rows.rows))
    return state._replace(rows=changes[-1].forward(rows, columns)[:, : state.rows.shape[1]]), changes
