"""The square-root filter's two updates, with an exact diffuse start."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.kalman import LOG_ROOT_TWO_PI
from torchest.filters.linear.problem import LinearSystem, Loading
from torchest.filters.linear.rounding import EPS, ratio
from torchest.filters.square_root.coordinates import (
    Change,
    Columns,
    Projection,
    Resolved,
    Rotation,
    Substitution,
)
from torchest.filters.square_root.rescaled import FINE_ROUNDING, OTHER_UNITS, ROUNDING, both_copies, each_copy
from torchest.filters.square_root.volume import DiffuseVolume
from torchest.linalg.precise.factors import narrowing_rotation, pivoted_root
from torchest.linalg.precise.stationary import stationary_root
from torchest.linalg.small import batch_first, batch_last, diagonal
from torchest.linalg.timeline import aligned, map_tensors
from torchest.models.linear import Prior

# A noise-free measurement is redundant if its predicted deviation is below this many rounding errors.
_REDUNDANT = 256
_SPARE_COLUMNS = 8


class Factored(NamedTuple):
    """One step's matrices for both copies, on the rows [x; e], where e is the step's noise.

    `noise` is a root of e's covariance. `noise_free` marks the sensors that may have no noise of their own.
    """

    sense: Tensor
    advance: Tensor
    noise: Tensor
    noise_free: Tensor | None
    observed: Tensor | None
    y: Tensor
    input_term: Tensor | None


def factored(system: LinearSystem, loading: Loading, signal: Tensor) -> Factored:
    """For every step, with time as the first axis. A short sequence holds its last value."""
    groups, sensors = signal.shape[-1], len(system.C)

    def beside(left: Tensor, right: Tensor) -> Tensor:
        parts = [both_copies(part, groups) for part in aligned((left, right))]
        return torch.cat([part.expand(max(map(len, parts)), -1, -1, -1) for part in parts], -1)

    noise = pivoted_root(both_copies(loading.cov, groups, 2))
    noise_free = None
    if system.noise_free:
        linked = (system.R != 0).sum(1, keepdim=True) > 1
        noise_free = both_copies((diagonal(system.R) == 0) | linked, groups)
    scaled = both_copies(signal, groups, 1)
    return Factored(
        sense=beside(system.C, loading.feedthrough),
        advance=beside(system.A, loading.noise_input),
        noise=noise[..., noise.flatten(0, -2).any(0)],
        noise_free=noise_free,
        observed=None if system.observed is None else both_copies(system.observed, groups),
        y=scaled[:, :, :sensors],
        input_term=scaled[:, :, sensors:] if len(signal) > sensors else None,
    )


def at_step(sequences: Factored, k: int) -> Factored:
    return map_tensors(lambda values: values[min(k, len(values) - 1)], sequences)


def root_of(prior: Prior, system: LinearSystem, noise: Mapping[str, Tensor]) -> Tensor | None:
    """A stationary start's factor, from the model: its covariance may be too singular to factor."""
    if prior.stationary is None:
        return None
    A, G, Q, stable = (batch_first(x[:, :, :1]) for x in (system.A, noise["G"], noise["Q"], prior.stationary))
    return batch_last(stationary_root(A * stable, G * stable, Q))


def start_rows(prior: Prior, groups: int, root: Tensor | None = None) -> tuple[Tensor, int]:
    """The rows of x[0], and the number of their diffuse columns. `root` improves on the prior's."""
    factor = (
        pivoted_root(both_copies(prior.cov, groups, 2)[0])
        if root is None
        else both_copies(root, groups, 1)[0]
    )
    unknown = [] if prior.unknown is None else [both_copies(prior.unknown, groups, 1)[0]]
    return torch.cat([both_copies(prior.mean, groups, 1)[0], *unknown, factor], -1), sum(
        x.shape[-1] for x in unknown
    )


class SquareRootFilter:
    """`rows` are those of the predicted state. Nothing is written in place, so a copy is a checkpoint."""

    def __init__(
        self, rows: Tensor, series: int, diffuse: int, scale: Tensor, regression: bool = False
    ) -> None:
        groups = len(rows) // 2
        self.rows = rows
        self.columns = Columns(
            series, diffuse, each_copy(FINE_ROUNDING if regression else ROUNDING, groups, rows)
        )
        self.units = each_copy((1, OTHER_UNITS), groups, rows)
        self.weight = both_copies(torch.where(scale > 0, scale.rsqrt(), 1.0), groups)[0]
        self.log_density = torch.zeros_like(rows[:, :1, :series])
        self.contradicted, self.largest_noise_free = self.log_density.bool(), self.log_density
        self.collinear = self.units < 0
        self.volume = DiffuseVolume.of(rows[..., self.columns.d])

    @property
    def log_likelihood(self) -> Tensor:
        """`(2 groups, 1, series)`"""
        return self.log_density - self.volume.logarithm

    def with_noise(self, at: Factored) -> tuple[Tensor, Tensor]:
        """The rows of [x; e] before the measurement, and those of C x + v - y."""
        width, noises = self.rows.shape[-1], at.noise.shape[-1]
        joint = torch.cat([pad(self.rows, (0, noises)), pad(at.noise, (width, 0))], -2)
        return joint, self.columns.product(at.sense, joint, pad(-at.y, (0, width + noises - at.y.shape[-1])))

    def measure(self, joint: Tensor, residuals: Tensor, at: Factored, changes: list[Change]) -> Tensor:
        """The rows of [x; e] after the measurement. Appends the changes of coordinates."""
        columns, sensors = self.columns, residuals.shape[-2]
        rows, floor = torch.cat([residuals, joint], -2), None
        if at.noise_free is not None:
            floor = (
                _REDUNDANT * columns.rounding * (at.sense.abs() @ columns.deviation(joint)) * at.noise_free
            )
        for j in range(sensors):
            one = slice(j, j + 1)
            regular = None if at.observed is None else at.observed[:, one]
            if regular is not None and not regular.any():
                continue
            before = None if at.noise_free is None else columns.deviation(rows) * at.noise_free[:, one]
            if columns.diffuse:
                rows, regular = self._resolve(rows, one, regular, at, changes)
            row = rows[:, one]
            variance = row[..., columns.xi].square().sum(-1, keepdim=True)
            if floor is not None:
                known = variance <= floor[:, one].square()
                self._check_known(row, joint, at, one, known if regular is None else known & regular)
                regular = ~known if regular is None else ~known & regular
            terms: Tensor | float = LOG_ROOT_TWO_PI
            if regular is not None:
                variance, row = torch.where(regular, variance, self.units.square()), row * regular
                terms = regular.double() * terms
            deviation = variance.sqrt()
            row = row / deviation
            self.log_density = self.log_density - (
                row[..., : columns.series].square() / 2 + ((deviation / self.units).log() + terms)
            )
            changes.append(Projection(row, pad(row[..., columns.xi], (columns.xi.start, 0)).mT))
            rows = changes[-1].forward(rows, columns)
            if before is not None:
                rows = columns.without_known(rows, before)
        return rows[:, sensors:]

    def _resolve(
        self, rows: Tensor, one: slice, observed: Tensor | None, at: Factored, changes: list[Change]
    ) -> tuple[Tensor, Tensor]:
        """A measurement that depends on d determines one entry of d. Also marks the other measurements."""
        columns, row, sensors = self.columns, rows[:, one], at.y.shape[-2]
        state = rows[:, sensors : sensors + self.rows.shape[-2], columns.d].detach()
        effect = ratio(row[..., columns.d].detach().abs(), (state.abs() * self.weight).amax(-2, keepdim=True))
        strongest, place = effect.max(-1, keepdim=True)
        observed = torch.ones_like(self.collinear) if observed is None else observed
        sees = observed & (strongest > 0)
        cancelled = (at.sense[:, one, : state.shape[-2]] @ state).any(-1, keepdim=True)
        self.collinear = self.collinear | (observed & ~sees & cancelled)
        if sees.any():
            pivot = torch.zeros_like(row).scatter(-1, place + columns.series, 1.0) * sees
            size = (row * pivot).sum(-1, keepdim=True) + ~sees
            self.volume = self.volume.measured(
                row[..., columns.d] * sees / self.units, size / self.units, sees
            )
            changes.append(Substitution(pivot, row * (pivot - 1) / size))
            rows = changes[-1].forward(rows, columns)
        return rows, observed & ~sees

    @torch.no_grad()
    def _check_known(self, row: Tensor, joint: Tensor, at: Factored, one: slice, skipped: Tensor) -> None:
        means = slice(self.columns.series)
        size = at.y[:, one].abs() + at.sense[:, one].abs() @ joint[..., means].abs()
        self.largest_noise_free = torch.maximum(self.largest_noise_free, size)
        self.contradicted = self.contradicted | (
            skipped & (row[..., means].abs() > 16 * EPS**0.5 * self.largest_noise_free)
        )

    def advance(self, joint: Tensor, at: Factored, changes: list[Change]) -> None:
        """From the rows of [x; e] after the measurement to the next prediction."""
        columns, states = self.columns, self.rows.shape[-2]
        input_term = (
            None if at.input_term is None else pad(at.input_term, (0, joint.shape[-1] - columns.series))
        )
        rows = columns.product(at.advance, joint, input_term)
        if columns.diffuse:
            rows = self._rebase(rows, changes)
            columns = self.columns
        if (spare := rows.shape[-1] - columns.xi.start - states) > _SPARE_COLUMNS + states // 2:
            changes.append(Rotation(narrowing_rotation(rows[..., columns.xi]), states))
            rows = changes[-1].forward(rows, columns)[..., :-spare]
        self.rows = rows

    def _rebase(self, rows: Tensor, changes: list[Change]) -> Tensor:
        """Makes each entry of d one of the states, so that no mode of it decays or merges with another."""
        columns = self.columns
        basis = rows[..., columns.d]
        places = basis.flatten(0, 1).any(0).nonzero()[:, 0].tolist()
        if not places:
            changes.append(Resolved(columns.diffuse))
            self.columns = columns._replace(diffuse=0)
            return changes[-1].forward(rows, columns)
        picked, sizes = torch.zeros_like(basis.detach()).mT.clone(), torch.ones_like(self.units)
        for j in places:
            strongest, place = (rows[..., columns.series + j, None].detach().abs() * self.weight).max(
                -2, keepdim=True
            )
            live, row = strongest > 0, rows.take_along_dim(place, -2)
            pivot = pad(live.to(row.dtype), (columns.series + j, row.shape[-1] - columns.series - j - 1))
            size = row[..., columns.series + j, None] + ~live
            picked[:, j, None].scatter_(-1, place, pivot[..., columns.series + j, None])
            sizes = torch.cat([sizes, torch.where(live, size / self.units, 1.0)], -1)
            changes.append(Substitution(pivot, (row * (pivot - 1) + pivot * self.units) / size))
            rows = changes[-1].forward(rows, columns)
        self.volume = self.volume.rebased(picked @ basis / self.units, sizes)
        return rows
