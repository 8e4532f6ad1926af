"""A linear model and its data, validated and laid out for the recursions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.protocol import Columns
from torchest.filters.kalman import LinearInputs
from torchest.filters.linear.start import FINITE_PART, Start, resolution, split_start
from torchest.linalg.layout import Layout
from torchest.linalg.small import diagonal, identity, product, sandwich, symmetrize
from torchest.linalg.timeline import TIME, aligned, map_tensors
from torchest.models.linear import Prior
from torchest.models.validation.covariances import is_singular, joint_covariance
from torchest.models.validation.matrices import multiply
from torchest.models.validation.measurements import Measurements


class LinearSystem(NamedTuple):
    """What the covariances depend on, as `(rows, cols, time, groups)`. `noise_free`: R is singular."""

    A: Tensor
    C: Tensor
    R: Tensor
    GQG: Tensor
    GS: Tensor | None
    observed: Tensor | None
    noise_free: bool

    def variance_floor(self) -> Tensor | float:
        """For each state, if a sensor or S can make it exactly known, the noise that first reaches it."""
        if not self.noise_free and self.GS is None:
            return 0.0
        floor = diagonal(self.GQG.detach()).amax(TIME, keepdim=True)
        spread = self.A.detach().square().amax(TIME, keepdim=True)
        for _ in range(len(floor) - 1):
            floor = torch.where(floor > 0, floor, product(spread, floor))
        return floor


class Loading(NamedTuple):
    """The white noise e of a step: its covariance, and the matrices that take it to G w and to v."""

    cov: Tensor
    noise_input: Tensor
    feedthrough: Tensor


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """In float64, as `(rows, cols, time, groups)`. Vectors have a column for each series of a group.

    `signal` stacks y - D u and, if there is a B, B u. `start` is the `prior` as the fast path takes it.
    `noise` holds G, Q and any S; or G, Q and N, for a measurement noise that is N w.
    """

    system: LinearSystem
    noise: Mapping[str, Tensor]
    prior: Prior
    start: Start
    signal: Tensor
    scale: Tensor
    layout: Layout
    record: Measurements
    like: Tensor  # has the caller's device and dtype
    readouts: tuple[Tensor, ...] = ()  # matrices on [x; e], for a model whose state is not what is asked for

    @property
    def steps(self) -> int:
        return self.signal.shape[TIME]

    @property
    def series(self) -> int:
        return self.signal.shape[1]

    @property
    def groups(self) -> int:
        return self.signal.shape[-1]

    @property
    def reference(self) -> Tensor:
        """The least prior covariance for which the innovations stay regular, `(n, n, 1, groups)`."""
        eye = identity(len(self.scale), self.scale)
        return eye * (FINITE_PART * self.scale if self.system.noise_free else 0)

    @cached_property
    def loading(self) -> Loading:
        return loading_of(self.noise, self.system.R)

    def inputs(self, more: Any = ()) -> LinearInputs:
        """For the engine, with the start's finite part."""
        system = self.system
        return LinearInputs(
            *system[:-1],
            noise_free=torch.float64 if system.noise_free else None,
            signal=Columns(self.signal),
            x0=Columns(self.prior.mean),
            P0=self.start.cov,
            reference=self.reference if system.noise_free else None,
            floor=system.variance_floor(),
            resolution=self.scale / self.steps,
            more=more,
        )

    @property
    def tensors(self) -> tuple:
        """All that a result can depend on."""
        return self.system, tuple(self.noise.values()), self.prior, self.start, self.signal, self.readouts

    def with_tensors(self, tree: tuple) -> "LinearProblem":
        system, noise, prior, start, signal, readouts = tree
        return replace(
            self,
            system=system,
            noise=dict(zip(self.noise, noise, strict=True)),
            prior=prior,
            start=start,
            signal=signal,
            readouts=readouts,
        )

    def take(self, groups: Tensor | slice) -> "LinearProblem":
        """Some of the groups. `layout` and `record` still describe them all."""

        def some(tree: Any) -> Any:
            return map_tensors(lambda values: values if values.shape[-1] == 1 else values[..., groups], tree)

        return replace(self.with_tensors(some(self.tensors)), scale=some(self.scale))

    def head(self, steps: int) -> "LinearProblem":
        return self.with_tensors(map_tensors(lambda values: values[:, :, :steps], self.tensors))


class PackedModel(NamedTuple):
    """The fields of a `LinearProblem` that the data's values and gaps do not change."""

    system: LinearSystem
    noise: Mapping[str, Tensor]
    prior: Prior
    start: Start
    scale: Tensor


def lay_out(
    matrices: Mapping[str, Tensor],
    prior: Prior,
    record: Measurements,
    like: Tensor | None = None,
    packed: dict[Layout, PackedModel] | None = None,
    apart: bool = False,
) -> LinearProblem:
    """Matrices are `(..., T or 1, rows, cols)` and are not checked. All is float64 but for `like`.

    `packed` keeps the work on these matrices for the next call. Series that are `apart` share no group.
    """
    observed = None if record.observed is None else distinct_gaps(record.observed).unsqueeze(-1)
    batches: list[tuple] = [matrix.shape[:-3] for name, matrix in matrices.items() if name not in ("B", "D")]
    batches += [part.shape[:-2] for part in (prior.cov, prior.unknown) if part is not None]
    batches += [] if observed is None else [observed.shape[:-3]]
    batches += [record.batch] if apart else []
    layout, packed = Layout.of(batches, [record.batch]), {} if packed is None else packed
    if (model := packed.get(layout)) is None:
        packed.clear()
        model = packed[layout] = _pack_model(matrices, prior, layout)
    system, noise, prior, start, scale = model
    system = system if observed is None else system._replace(observed=layout.pack_matrices(observed))
    signal = layout.pack_vectors(stack_signal(matrices, record.y, record.u))
    like = record.y.new_empty(0) if like is None else like
    return LinearProblem(system, noise, prior, start, signal, scale, layout, record, like)


def _pack_model(matrices: Mapping[str, Tensor], prior: Prior, layout: Layout) -> PackedModel:
    system, noise = pack_system(matrices, None, layout)
    scale, prior = resolution(system.A, system.C, system.GQG, system.R), pack_prior(prior, layout)
    start = split_start(prior.cov, prior.unknown, scale)
    return PackedModel(
        system, noise, prior, start._replace(cov=start.cov.expand(-1, -1, 1, layout.groups)), scale
    )


def pack_prior(prior: Prior, layout: Layout) -> Prior:
    cov, unknown, stationary = map_tensors(lambda part: layout.pack_matrices(part.unsqueeze(-3)), prior[1:4])
    return Prior(layout.pack_vectors(prior.mean.mT), cov, unknown, stationary)


def pack_system(
    matrices: Mapping[str, Tensor], observed: Tensor | None, layout: Layout
) -> tuple[LinearSystem, dict[str, Tensor]]:
    A, C, R = (layout.pack_matrices(matrices[name]) for name in "ACR")
    noise = {name: layout.pack_matrices(matrices[name]) for name in "GQSN" if name in matrices}
    GQG = symmetrize(sandwich(*aligned((noise["G"], noise["Q"]))))
    GS = product(*aligned((noise["G"], noise["S"]))) if "S" in noise else None
    seen = None if observed is None else layout.pack_matrices(observed)
    return LinearSystem(A, C, R, GQG, GS, seen, is_singular(matrices["R"])), noise


def loading_of(noise: Mapping[str, Tensor], R: Tensor) -> Loading:
    if "N" in noise:
        return Loading(noise["Q"], noise["G"], noise["N"])
    blocks = (x if x is None else x.permute(3, 2, 0, 1) for x in (noise["Q"], R, noise.get("S")))
    cov = joint_covariance(*blocks).permute(2, 3, 1, 0)  # type: ignore[arg-type]
    return Loading(cov, pad(noise["G"], (0, 0, 0, 0, 0, len(R))), identity(len(cov), cov)[-len(R) :])


def stack_signal(matrices: Mapping[str, Tensor], y: Tensor, u: Tensor | None) -> Tensor:
    if u is not None and "D" in matrices:
        y = y - multiply(matrices["D"], u)
    if u is None or "B" not in matrices:
        return y
    input_term = multiply(matrices["B"], u)
    lead = torch.broadcast_tensors(y[..., 0], input_term[..., 0])[0].shape
    return torch.cat([y.expand(*lead, -1), input_term.expand(*lead, -1)], -1)


def distinct_gaps(observed: Tensor) -> Tensor:
    """The pattern of gaps, without the batch axes and the last steps along which it does not change."""
    for axis in range(observed.ndim - 2):
        first = observed.narrow(axis, 0, 1)
        if torch.equal(observed, first.expand_as(observed)):
            observed = first
    differs = (observed != observed[..., -1:, :]).reshape(-1, *observed.shape[-2:]).any(0).any(-1).nonzero()
    return observed[..., : int(differs[-1]) + 2 if len(differs) else 1, :]
