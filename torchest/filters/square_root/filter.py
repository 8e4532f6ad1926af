"""The square-root filter's inputs and state as tensors, and how it takes a number of steps."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.engine.program import evaluate
from torchest.engine.protocol import Filter
from torchest.engine.stepper import run_from
from torchest.filters.linear.problem import LinearSystem, Loading
from torchest.filters.square_root.coordinates import Columns
from torchest.filters.square_root.rescaled import FINE_ROUNDING, OTHER_UNITS, ROUNDING, both_copies, each_copy
from torchest.filters.square_root.step import Factored, Root, SquareRootStep
from torchest.filters.square_root.volume import DiffuseVolume
from torchest.linalg.precise.factors import pivoted_root
from torchest.linalg.precise.stationary import stationary_root
from torchest.linalg.small import batch_first, batch_last, diagonal
from torchest.linalg.timeline import TIME, aligned, needs_gradient
from torchest.models.linear import Prior

# With more states and noises than this, LAPACK's factorisation is quicker than a native loop's.
_WIDEST_NATIVE = 100


def _root(cov: Tensor, groups: int) -> Tensor:
    return batch_last(pivoted_root(batch_first(both_copies(cov, groups, 2))))


def factored(system: LinearSystem, loading: Loading, signal: Tensor) -> Factored:
    groups, sensors = signal.shape[-1], len(system.C)

    def beside(left: Tensor, right: Tensor) -> Tensor:
        parts = [both_copies(part, groups) for part in aligned((left, right))]
        return torch.cat([part.expand(-1, -1, max(x.shape[TIME] for x in parts), -1) for part in parts], 1)

    noise, noise_free = _root(loading.cov, groups), None
    used = noise.any((0, 2, 3))
    if system.noise_free:
        linked = (system.R != 0).sum(1, keepdim=True) > 1
        noise_free = both_copies((diagonal(system.R) == 0) | linked, groups)
    scaled = both_copies(signal, groups, 1)
    return Factored(
        sense=beside(system.C, loading.feedthrough),
        advance=beside(system.A, loading.noise_input),
        noise=noise[:, used] if used.any() else noise[:, :1],
        noise_free=noise_free,
        observed=None if system.observed is None else both_copies(system.observed, groups),
        y=scaled[:sensors],
        input_term=scaled[sensors:] if len(signal) > sensors else None,
    )


def root_of(prior: Prior, system: LinearSystem, noise: Mapping[str, Tensor]) -> Tensor | None:
    """A stationary start's factor, from the model: its covariance may be too singular to factor."""
    if prior.stationary is None:
        return None
    A, G, Q, stable = (batch_first(x[:, :, :1]) for x in (system.A, noise["G"], noise["Q"], prior.stationary))
    return batch_last(stationary_root(A * stable, G * stable, Q))


def start_rows(prior: Prior, groups: int, root: Tensor | None = None) -> tuple[Tensor, int]:
    """The rows of x[0], and the number of their diffuse columns. `root` improves on the prior's."""
    factor = _root(prior.cov, groups) if root is None else both_copies(root, groups, 1)
    unknown = [] if prior.unknown is None else [both_copies(prior.unknown, groups, 1)]
    rows = torch.cat([both_copies(prior.mean, groups, 1), *unknown, factor], 1)
    return rows, sum(x.shape[1] for x in unknown)


def take_steps(filter: Filter, state: Any, at: Any, steps: int, wanted: Iterable[str], width: int) -> tuple:
    """As `run_from`, for a step that rotates so many columns."""
    return run_from(filter, state, at, steps, wanted, width > _WIDEST_NATIVE or needs_gradient(state, at))


@dataclass(frozen=True)
class SquareRootState:
    """Of both copies of a problem. The fields but `root` are as in `Factored`."""

    root: Root
    columns: Columns
    units: Tensor
    weight: Tensor

    @staticmethod
    def of(
        rows: Tensor, series: int, diffuse: int, scale: Tensor, regression: bool = False
    ) -> "SquareRootState":
        groups, zero = rows.shape[-1] // 2, torch.zeros_like(rows[:1, :series])
        columns = Columns(series, diffuse, each_copy(FINE_ROUNDING if regression else ROUNDING, groups, rows))
        volume = DiffuseVolume.of(rows[:, columns.d])
        root = Root(evaluate(Columns.squared, columns, rows), zero, zero, zero, zero[:, :1], volume)
        weight = both_copies(torch.where(scale > 0, scale.rsqrt(), 1.0), groups)
        return SquareRootState(root, columns, each_copy((1, OTHER_UNITS), groups, rows), weight)

    @property
    def log_likelihood(self) -> Tensor:
        return self.root.log_density - self.root.volume.logarithm

    def inputs(self, at: Factored) -> Factored:
        return at._replace(columns=self.columns, units=self.units, weight=self.weight)

    def advanced(
        self, at: Factored, steps: int, wanted: Iterable[str]
    ) -> tuple["SquareRootState", dict[str, Tensor]]:
        """The state after so many steps, and their outputs. It has no d once no state depends on that."""
        columns, root = self.columns, self.root if self.columns.diffuse else self.root._replace(volume=None)
        width = len(root.rows) + at.noise.shape[1]
        root, found = take_steps(SquareRootStep(), root, self.inputs(at), steps, [*wanted, "total"], width)
        if not columns.diffuse:
            root = root._replace(volume=self.root.volume)
        elif not root.rows[:, columns.d].any():
            root = root._replace(
                rows=torch.cat([root.rows[:, : columns.series], root.rows[:, columns.xi]], 1)
            )
            columns = columns._replace(diffuse=0)
        return replace(self, root=root, columns=columns), found
