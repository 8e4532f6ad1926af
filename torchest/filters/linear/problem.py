"""A linear model and its data, validated and laid out for the recursions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.failures import blank
from torchest.filters.linear.start import MODEST, Start, resolution, split_start
from torchest.linalg.layout import Layout
from torchest.linalg.small import identity, product, sandwich, symmetrize
from torchest.linalg.timeline import TIME, aligned, map_tensors
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, start_covariance
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import (
    Measurements,
    matrices_like,
    matrix_like,
    read_measurements,
    require_model,
)


class LinearSystem(NamedTuple):
    """What the covariances depend on, as sequences `(rows, cols, time, groups)`. `exact`: R is singular."""

    A: Tensor
    C: Tensor
    R: Tensor
    GQG: Tensor
    GS: Tensor | None
    observed: Tensor | None
    exact: bool


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """`signal` stacks y - D u and, if there is a B, B u. The last two are in the caller's layout."""

    system: LinearSystem
    start: Start
    x0: Tensor
    signal: Tensor
    scale: Tensor
    layout: Layout
    record: Measurements
    matrices: Mapping[str, Tensor]
    given_start: Tensor | Start

    @property
    def steps(self) -> int:
        return self.record.steps

    @property
    def reference(self) -> Tensor:
        """The least prior covariance for which the innovations stay regular, `(n, n, 1, groups)`."""
        eye = identity(len(self.scale), self.scale)
        return eye * (MODEST * self.scale if self.system.exact else 0)

    def estimate(self, mean: Tensor, cov: Tensor, failed: Tensor) -> Gaussian:
        """A result in the caller's batch shape."""
        covs = self.layout.unpack_covariances(cov, mean.shape[TIME])
        return Gaussian(blank(self.layout.unpack_vectors(mean), failed), covs)


def prepare(model: LinearModel, y: ArrayLike, u: ArrayLike, caller: str) -> LinearProblem:
    require_model(model, LinearModel, caller)
    record = read_measurements(model, y, u)
    x0 = None if model.x0 is None else follow(model.x0, record.y)
    P0 = matrix_like("P0", start_covariance(model), record.y)
    return lay_out(matrices_like(model, record.y), x0, P0.unsqueeze(-3), record)


def lay_out(
    matrices: Mapping[str, Tensor], x0: Tensor | None, start: Tensor | Start, record: Measurements
) -> LinearProblem:
    """Matrices are `(..., T or 1, rows, cols)` and are not checked. So is the start: P0, or a split one."""
    observed = None if record.observed is None else distinct_gaps(record.observed).unsqueeze(-1)
    starts = [start] if isinstance(start, Tensor) else [part for part in start if part is not None]
    shaping = [matrix for name, matrix in matrices.items() if name not in ("B", "D")] + starts
    shaping += [] if observed is None else [observed]
    layout = Layout.of([matrix.shape[:-3] for matrix in shaping], [record.batch])
    system = pack_system(matrices, observed, layout)
    scale = resolution(system.A, system.C, system.GQG, system.R)
    if isinstance(start, Tensor):
        split = split_start(layout.pack_matrices(start), scale)
    else:
        split = map_tensors(layout.pack_matrices, start)
    split = split._replace(cov=split.cov.expand(-1, -1, 1, layout.groups))
    first = layout.pack_vectors((record.y.new_zeros(len(scale)) if x0 is None else x0).unsqueeze(-2))
    signal = layout.pack_vectors(stack_signal(matrices, record.y, record.u))
    return LinearProblem(system, split, first, signal, scale, layout, record, matrices, start)


def pack_system(matrices: Mapping[str, Tensor], observed: Tensor | None, layout: Layout) -> LinearSystem:
    A, C, R, G, Q = (layout.pack_matrices(matrices[name]) for name in "ACRGQ")
    GS = product(*aligned((G, layout.pack_matrices(matrices["S"])))) if "S" in matrices else None
    seen = None if observed is None else layout.pack_matrices(observed)
    return LinearSystem(A, C, R, symmetrize(sandwich(*aligned((G, Q)))), GS, seen, is_singular(matrices["R"]))


def stack_signal(matrices: Mapping[str, Tensor], y: Tensor, u: Tensor | None) -> Tensor:
    if u is not None and "D" in matrices:
        y = y - multiply(matrices["D"], u)
    if u is None or "B" not in matrices:
        return y
    drive = multiply(matrices["B"], u)
    lead = torch.broadcast_tensors(y[..., 0], drive[..., 0])[0].shape
    return torch.cat([y.expand(*lead, -1), drive.expand(*lead, -1)], -1)


def distinct_gaps(observed: Tensor) -> Tensor:
    """The pattern of gaps, without the batch axes and the last steps along which it does not change."""
    for axis in range(observed.ndim - 2):
        first = observed.narrow(axis, 0, 1)
        if torch.equal(observed, first.expand_as(observed)):
            observed = first
    differs = (observed != observed[..., -1:, :]).reshape(-1, *observed.shape[-2:]).any(0).any(-1).nonzero()
    return observed[..., : int(differs[-1]) + 2 if len(differs) else 1, :]
