"""A model, its data and the unknown noise entries, validated and flattened to one axis of records."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.structure import Structure, StructureOption, parse_structure
from torchest.linalg.layout import Shape
from torchest.linalg.small import precise
from torchest.linalg.steady import solve_lyapunov
from torchest.models.linear import LinearModel, prior_of
from torchest.models.validation.arrays import ArrayLike, follow, whole_number
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.matrices import PerStep, over_time
from torchest.models.validation.measurements import read_measurements, require_model

MAX_LAGS = 10_000


@dataclass(frozen=True, eq=False)
class NoiseProblem:
    """Tensors are float64. Their first axis counts records, and has length 1 where all share the value.

    A run is what gets one estimate: a record, or all the records together if they are `pooled`.
    """

    matrices: Mapping[str, Tensor]  # A, C, G and any B and D, (records, T or 1, rows, cols)
    y: Tensor  # (records, T, m), zero at gaps
    observed: Tensor | None
    u: Tensor | None
    lengths: Tensor  # up to the last measurement
    gapless: Tensor  # nothing is missing before that
    corrupt: Tensor
    x0: Tensor
    P0: Tensor  # inf marks an unknown state
    stationary: Tensor  # the start is the stationary distribution, so it follows Q and P0 is not used
    prior: Tensor  # (runs, d, d)
    structure: Structure
    pooled: bool
    batch: Shape  # of the runs, as the caller sees them
    like: Tensor  # has the caller's device and dtype

    @property
    def runs(self) -> int:
        return 1 if self.pooled else len(self.y)

    @property
    def steps(self) -> int:
        return self.y.shape[1]

    @property
    def states(self) -> int:
        return self.x0.shape[-1]

    @property
    def varying_matrices(self) -> list[str]:
        """The matrices that make the filter's gain change with time. B and D do not."""
        return [name for name in "ACG" if self.matrices[name].shape[1] > 1]

    def first(self, name: str) -> Tensor:
        """A matrix at the first step, (records, rows, cols)."""
        return self.matrices[name][:, 0]

    def records(self, index: Tensor) -> "NoiseProblem":
        """Some of the records, by ascending index."""
        if len(index) == len(self.y):
            return self
        names = ("y", "observed", "u", "lengths", "gapless", "corrupt", "x0", "P0", "stationary", "prior")
        parts: dict[str, Any] = {
            name: select(values, index) for name in names if (values := getattr(self, name)) is not None
        }
        matrices = {name: select(matrix, index) for name, matrix in self.matrices.items()}
        return replace(self, matrices=matrices, structure=self.structure.take(index), **parts)

    def take(self, runs: Tensor) -> "NoiseProblem":
        """Some of the runs, at least one."""
        return self if self.pooled else self.records(runs)

    def per_run(self, values: Tensor) -> Tensor:
        """Add up values of each record."""
        return values.sum(0, keepdim=True) if self.pooled else values

    def with_unknown_start(self) -> "NoiseProblem":
        """The ALS family assumes nothing about x[0], so a start-up transient cannot pass for noise."""
        x0 = self.y.new_zeros(1, self.states)
        return replace(self, x0=x0, P0=(x0 + math.inf).diag_embed(), stationary=x0[:, 0].bool())

    def start_cov(self, W: Tensor) -> Tensor:
        """P0 (records, n, n) under the joint noise covariance W."""
        return torch.where(self.stationary[:, None, None], self.start_sensitivity(W[:, None])[:, 0], self.P0)

    def start_sensitivity(self, W: Tensor) -> Tensor:
        """What each of several W (records, count, d, d) adds to P0: (records, count, n, n)."""
        if not self.stationary.any():
            return W.new_zeros(1, W.shape[1], self.states, self.states)
        A, G = ((self.first(name) * self.stationary[:, None, None])[:, None] for name in "AG")
        return solve_lyapunov(A, G @ self.structure.split(W)[0] @ G.mT)


def select(values: Tensor, index: Tensor) -> Tensor:
    """Entries of the first axis by ascending index, unless it is a shared one."""
    return values if len(values) in (1, len(index)) else values.index_select(0, index)


def read_problem(
    model: LinearModel, y: ArrayLike, u: ArrayLike, structure: StructureOption, pool: bool, caller: str
) -> NoiseProblem:
    require_model(model, LinearModel, caller)
    _require_constant_noise(model, caller)
    if not isinstance(pool, bool):
        raise InputError(f"pool must be True or False, but is {pool!r}.")
    record = read_measurements(model, y, u)
    data = precise(record.y.detach())

    def flatten(values: Tensor, axes: int) -> Tensor:
        lead, tail = values.shape[: values.ndim - axes], values.shape[values.ndim - axes :]
        values = values.detach().to(data.device)
        values = values.double() if values.is_floating_point() else values
        return (values if math.prod(lead) == 1 else values.expand(*record.batch, *tail)).reshape(-1, *tail)

    def of_each_record(values: Tensor, axes: int) -> Tensor:
        flat = flatten(values, axes)
        return flat.expand(math.prod(record.batch), *flat.shape[1:])

    y = of_each_record(data, 2)
    observed = None if record.observed is None else of_each_record(record.observed, 2)
    lengths, gapless = _extent(y, observed)
    Q, R, S = (
        None if block is None else follow(over_time(block), data)
        for block in (model.Q, model._matrices()["R"], model.S)
    )
    assert Q is not None and R is not None
    prior = flatten(joint_covariance(Q, R, S), 3)[:, 0]
    parsed = parse_structure(structure, prior, model.noises)
    if pool and len(parsed.fixed) > 1:
        raise InputError(
            "pool=True gives one estimate, but the entries of Q, R and S that are fixed differ between "
            "records. Give the model one value for each, or leave out pool."
        )
    start = prior_of(model, data)
    P0 = flatten(
        start.cov if start.unknown is None else start.cov.masked_fill(start.unknown != 0, math.inf), 2
    )
    given = {name: matrix for name in "ACGBD" if (matrix := getattr(model, name)) is not None}
    return NoiseProblem(
        matrices={name: flatten(over_time(matrix), 3) for name, matrix in given.items()},
        y=y,
        observed=observed,
        u=None if record.u is None else flatten(record.u, 2),
        lengths=lengths,
        gapless=gapless,
        corrupt=torch.zeros_like(gapless) if record.corrupt is None else of_each_record(record.corrupt, 0),
        x0=y.new_zeros(1, model.states) if model.x0 is None else flatten(model.x0, 1),
        P0=P0,
        stationary=P0.isfinite().all(-1).all(-1) & (model.P0 is None),
        prior=prior.mean(0, keepdim=True) if pool else prior,
        structure=parsed,
        pooled=pool,
        batch=() if pool else record.batch,
        like=record.y.new_zeros(()),
    )


def _extent(y: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each record's length without its NaN padding, and whether it has no gap within that."""
    records, steps, sensors = y.shape
    if observed is None:
        lengths = torch.full((records,), steps, dtype=torch.int64, device=y.device)
        return lengths, lengths > 0
    lengths = (observed.any(-1) * torch.arange(1, steps + 1, device=y.device)).amax(-1)
    return lengths, observed.sum((1, 2)) == lengths * sensors


def _require_constant_noise(model: LinearModel, caller: str) -> None:
    cures = {
        "Q": "Move its variation into G, as G = PerStep(factors of Q), and estimate a constant Q.",
        "R": "Divide y, C and D at each step by the sensors' relative deviations, and estimate a constant R.",
        "S": "Move its variation into G.",
    }
    for name, cure in cures.items():
        if isinstance(getattr(model, name), PerStep):
            raise InputError(f"{caller} needs constant noise covariances, but {name} is a PerStep. {cure}")


def read_lags(lags: Any) -> int:
    count = whole_number("lags", lags, 1)
    if count > MAX_LAGS:
        raise InputError(f"lags must be at most {MAX_LAGS}, but is {count}. Tens of lags are usual.")
    return count


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} must be a number above zero, but is {value!r}.")
    return float(value)
