"""A model, its data and the unknown noise entries, validated and flattened to one axis of records."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.structure import StructureOption
from torchest.identification.unknowns import Unknowns, flatten, read_unknowns, with_effects
from torchest.linalg.small import precise
from torchest.linalg.steady import solve_lyapunov
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.linear import Prior, prior_of
from torchest.models.parts import following_noise
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.matrices import over_time
from torchest.models.validation.measurements import read_measurements

MAX_LAGS = 10_000


@dataclass(frozen=True, eq=False)
class NoiseProblem(Unknowns):
    """Tensors are float64. Their first axis counts records, and has length 1 where all share the value."""

    matrices: Mapping[str, Tensor]  # A, C, G and any B and D, (records, T or 1, rows, cols)
    y: Tensor  # (records, T, m), zero at gaps
    observed: Tensor | None
    u: Tensor | None
    lengths: Tensor  # up to the last measurement
    gapless: Tensor  # nothing is missing before that
    corrupt: Tensor
    x0: Tensor
    P0: Tensor  # inf marks an unknown state
    follows: Tensor  # (records, n, 1), the states whose start follows Q, so that their P0 is not used
    stationary: Tensor  # those of them whose start is stationary. The others have had one step's noise
    steady: Tensor | None  # as in a `Prior`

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
    def varies(self) -> bool:
        """Whether the filter's gain changes with time. B and D do not make it."""
        return self.structure.varies or any(self.matrices[name].shape[1] > 1 for name in "ACG")

    def first(self, name: str) -> Tensor:
        """A matrix at the first step, (records, rows, cols)."""
        return self.matrices[name][:, 0]

    def records(self, index: Tensor) -> "NoiseProblem":
        """Some of the records, by ascending index."""
        return self if len(index) == len(self.y) else self.repeated(index)

    def repeated(self, index: Tensor) -> "NoiseProblem":
        """Records in any order, each as often as it is listed."""

        def pick(values: Tensor) -> Tensor:
            return values if len(values) == 1 else values.index_select(0, index)

        own = ("y", "observed", "lengths", "gapless", "corrupt")
        parts: dict[str, Any] = {
            name: values.index_select(0, index) if name in own else pick(values)
            for name in (*own, "u", "x0", "P0", "follows", "stationary", "steady", "prior")
            if (values := getattr(self, name)) is not None
        }
        matrices = {name: pick(matrix) for name, matrix in self.matrices.items()}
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
        P0, none = (x0 + math.inf).diag_embed(), x0[..., None].bool()
        return replace(self, x0=x0, P0=P0, follows=none, stationary=none, steady=None)

    def start_cov(self, W: Tensor) -> Tensor:
        """P0 (records, n, n) under the joint noise covariance W."""
        effects = self.structure.effects
        cov = (
            self.start_sensitivity(W[:, None])[:, 0]
            if effects is None
            else self.structure.combine(W, effects.start)
        )
        return torch.where(self.follows | self.follows.mT, cov, self.P0)

    def start_parts(self) -> Tensor:
        """What each basis matrix, and then the fixed entries, add to P0: (records, k + 1, n, n)."""
        if (effects := self.structure.effects) is None or not self.follows.any():
            return self.start_sensitivity(self.structure.parts()[:, :, 0])
        return effects.start

    def start_sensitivity(self, W: Tensor) -> Tensor:
        """What each of several changes of W (records, count, d, d) adds to P0: (records, count, n, n)."""
        if not self.follows.any():
            return W.new_zeros(1, W.shape[1], self.states, self.states)
        if (effects := self.structure.effects) is not None:
            return torch.einsum("bck,bkij->bcij", self.structure.extract(W), effects.start[:, :-1])
        A, G = (self.first("A") * self.stationary)[:, None], (self.first("G") * self.follows)[:, None]
        return solve_lyapunov(A, G @ self.structure.split(W)[0] @ G.mT)


def select(values: Tensor, index: Tensor) -> Tensor:
    """Entries of the first axis by ascending index, unless it is a shared one."""
    return values if len(values) in (1, len(index)) else values.index_select(0, index)


def read_problem(
    given: Model,
    y: ArrayLike,
    u: ArrayLike,
    structure: StructureOption,
    pool: bool,
    caller: str,
    *,
    unknown_start: bool = False,
) -> NoiseProblem:
    model = as_linear(given, caller)
    record = read_measurements(given, y, u)
    data = precise(record.y.detach())
    unknowns = read_unknowns(given, structure, pool, record.batch, record.y, caller)

    def flat(values: Tensor, axes: int) -> Tensor:
        return flatten(values, axes, record.batch, data.device)

    def of_each_record(values: Tensor, axes: int) -> Tensor:
        values = flat(values, axes)
        return values.expand(math.prod(record.batch), *values.shape[1:])

    y = of_each_record(data, 2)
    observed = None if record.observed is None else of_each_record(record.observed, 2)
    lengths, gapless = _extent(y, observed)
    if unknown_start:
        nothing = data.new_zeros(model.states, model.states)
        start = Prior(nothing[:, :1], nothing, nothing.diagonal().add(1).diag_embed())
    else:
        start = prior_of(model, data)
    P0 = start.marked(f"{caller} cannot take that. Use fit.")
    follows, stationary = (flat(marks, 2) for marks in following_noise(model, P0))
    matrices = {name: matrix for name in "ACGBD" if (matrix := getattr(model, name)) is not None}
    effects = with_effects(unknowns.structure, given, record.batch, follows, stationary)
    unknowns = replace(unknowns, structure=effects)
    problem = NoiseProblem(
        **vars(unknowns),
        matrices={name: flat(over_time(matrix), 3) for name, matrix in matrices.items()},
        y=y,
        observed=observed,
        u=None if record.u is None else flat(record.u, 2),
        lengths=lengths,
        gapless=gapless,
        corrupt=torch.zeros_like(gapless) if record.corrupt is None else of_each_record(record.corrupt, 0),
        x0=y.new_zeros(1, model.states) if model.x0 is None else flat(model.x0, 1),
        P0=flat(P0, 2),
        follows=follows,
        stationary=stationary,
        steady=None if start.steady is None else flat(start.steady, 2),
    )
    return problem.with_unknown_start() if unknown_start else problem


def require_constant_system(model: Model, caller: str) -> None:
    for name in "ACG":
        if over_time(getattr(model, name)).shape[-3] > 1:
            raise InputError(
                f"{caller} needs a model that is constant in time, but {name} is a PerStep. "
                "Use maximum_likelihood, which takes time-varying models."
            )


def _extent(y: Tensor, observed: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each record's length without its NaN padding, and whether it has no gap within that."""
    records, steps, sensors = y.shape
    if observed is None:
        lengths = torch.full((records,), steps, dtype=torch.int64, device=y.device)
        return lengths, lengths > 0
    lengths = (observed.any(-1) * torch.arange(1, steps + 1, device=y.device)).amax(-1)
    return lengths, observed.sum((1, 2)) == lengths * sensors


def read_lags(lags: Any) -> int:
    count = whole_number("lags", lags, 1)
    if count > MAX_LAGS:
        raise InputError(f"lags must be at most {MAX_LAGS}, but is {count}. Tens of lags are usual.")
    return count


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise InputError(f"{name} must be a number above zero, but is {value!r}.")
    return float(value)
