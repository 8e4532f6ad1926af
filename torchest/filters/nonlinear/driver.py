"""Runs a nonlinear filter over a record, for a whole batch at once, and checks its results."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix, vstack, zeros
from torchest.engine.protocol import Filter, Largest, Outputs
from torchest.errors import warn
from torchest.filters.failures import blank, flag_failures, name_series
from torchest.filters.linear.precision import of_sensors
from torchest.filters.linear.solution import Estimate
from torchest.filters.nonlinear.boundary import with_one_sided_gradient
from torchest.filters.nonlinear.consistency import no_evidence, weigh
from torchest.filters.nonlinear.inputs import NonlinearInputs, NonlinearProblem
from torchest.filters.nonlinear.sigma_points import SigmaPoints
from torchest.linalg.memory import require_memory
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.nonlinear_substeps import run_in_substeps

# A variance that shrinks to this many roundings of its last value has about two digits left.
_FEW_ROUNDINGS = 100
# The share of a standard deviation by which rounding may move a mean.
_ROUNDING_ALLOWED = {torch.float64: 0.01, torch.float32: 0.5}
# A Jacobian's relative error. It adds up over the filter's memory, to some percent of a deviation.
_JACOBIAN_ALLOWED = 2e-3
# Sigma points whose weights are no larger than this do not magnify the rounding of float64.
_HARMLESS_WEIGHT = 2


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearResult(OverTime):
    """What the nonlinear filters return.

    Attributes
    ----------
    state, bias : Gaussian
        x[k] `(..., T, n)` and b[k] `(..., T, r)` given y up to k. `bias` is None for a model without one.
    innovation : Gaussian
        y[k] less its prediction, `(..., T, m)`. The mean is NaN at gaps.
    log_likelihood : (...)
        The sum of the innovations' Gaussian log-densities. It is exact only if f and h are linear.
    failed : (...)
        Marks the series that held an infinity or diverged. Their results are NaN.
    inconsistent : (...)
        Marks the series whose innovations are too large for their covariances, over the record or a stretch
        of it. Their error bars cannot be trusted. A right model has under 0.1% of its series marked.
    outliers : (..., T, m) or None
        With `robust=True`, marks the readings that were left out.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x.sin(), Q=1, R=1, P0=1)
    >>> round(te.extended_kalman_filter(model, [0.0]).log_likelihood.item(), 3)
    -1.266
    """

    state: Gaussian
    bias: Gaussian | None
    innovation: Gaussian
    failed: Tensor
    log_likelihood: Tensor | None = field(default=None, kw_only=True)
    inconsistent: Tensor | None = field(default=None, kw_only=True)
    outliers: Tensor | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Checked(Filter):
    """A nonlinear filter, whose state also has the last step's variances and the evidence against it.

    Its output "faults" marks a result that is not finite, a variance that has lost its digits, sigma points
    that are too close together, and innovations that are too large.
    """

    inner: Filter

    def init(self, at: NonlinearInputs) -> Any:
        return self.inner.init(at), zeros(at.x0.rows, 1, at.x0), no_evidence(at.y)

    def update(self, state: Any, at: NonlinearInputs) -> Any:
        updated = self.inner.update(state[0], at)
        found: Any = self.inner.outputs(updated, at)
        variances = vstack(*(found[f"{name}_cov"].diagonal() for name in estimated(at)[1:]))
        evidence, inconsistent = weigh(state[2], found["squares"], found["used"], at.k)
        return updated, found, state[1], inconsistent, variances.detach(), evidence

    def predict(self, updated: Any, at: NonlinearInputs) -> Any:
        return self.inner.predict(updated[0], at), *updated[-2:]

    def outputs(self, updated: Any, at: NonlinearInputs) -> Outputs:
        _, found, before, inconsistent, variances, _ = updated
        F, resolution = found["innovation_cov"].diagonal(), _FEW_ROUNDINGS * torch.finfo(at.dtype).eps
        total = vstack(*(found[name] for name in estimated(at)), variances, F).sum(0)
        # A variance collapses in a step whose R is too small to count beside the prediction's.
        rounded = (F * resolution > at.R.diagonal()).any() & (variances < resolution * before).any()
        points = points_of(self.inner)
        close = _too_close(points, found["state"], found["state_cov"].diagonal(), at) | _too_close(
            points, at.y, F, at
        )
        faults = ~(abs(total) < math.inf), F.like(0) if at.noise_free else rounded, close, inconsistent
        return found | {"faults": Largest(vstack(*faults))}


def points_of(filter: Filter) -> SigmaPoints | None:
    return getattr(getattr(filter, "inner", filter), "points", None)


def _too_close(points: SigmaPoints | None, values: Matrix, variances: Matrix, at: NonlinearInputs) -> Matrix:
    """Whether the differences between a function's values at the points keep too few digits."""
    if points is None or (
        (weight := points.size / points.spread**2) <= _HARMLESS_WEIGHT and at.dtype == torch.float64
    ):
        return values.like(0)
    magnified = max(weight / _ROUNDING_ALLOWED[at.dtype], 1 / points.spread / _JACOBIAN_ALLOWED)
    return (
        (abs(values) * (magnified * torch.finfo(at.dtype).eps / 2) > variances.sqrt()) & (variances > 0)
    ).any()


def estimated(at: NonlinearInputs) -> list[str]:
    return ["innovation", "state", "bias"][: 3 if at.biases else 2]


def results_of(at: NonlinearInputs) -> list[str]:
    """The outputs of a `Checked` filter that make its result."""
    return [*(f"{name}{part}" for name in estimated(at) for part in ("", "_cov")), "log_likelihood", "faults"]


def require_room(problem: NonlinearProblem, copies: float = 1) -> None:
    """For so many copies of a filter's results."""
    states, sensors, series, steps = (
        len(problem.at.x0),
        problem.record.y.shape[-1],
        problem.layout.groups,
        problem.record.steps,
    )
    needed = copies * problem.record.y.itemsize * series * steps * (states**2 + sensors**2 + states + sensors)
    work = f"Filtering {series:,} series of {steps:,} steps with {states} states"
    require_memory(needed, problem.record.y.device, work)


def run_nonlinear(
    problem: NonlinearProblem, filter: Filter, others: Iterable[str] = ()
) -> tuple[NonlinearResult, dict[str, Tensor]]:
    """The filter's result, and all its outputs, with these `others`."""
    layout, record = problem.layout, problem.record
    require_room(problem)
    with differentiation():
        found = run_in_substeps(Checked(filter), problem.at, record.steps, [*results_of(problem.at), *others])
        if points_of(filter) is not None:
            found = with_one_sided_gradient(found, Checked(filter), problem.at, record.steps)
    diverged, rounded, close, inconsistent = (found["faults"] > 0).reshape(4, *layout.batch)
    failed = flag_failures(diverged, record.corrupt, nonlinear=True)
    warn_of_rounding(rounded & ~failed, close & ~failed, record.y.dtype)
    parts = [Estimate(found[name], found[f"{name}_cov"]) for name in estimated(problem.at)]
    parts[0] = of_sensors(problem.model, problem, parts[0])  # type: ignore[arg-type]
    innovation, state, *bias = (
        Gaussian(
            blank(unpack_columns(layout, mean), failed),
            blank(layout.unpack_covariances(cov, record.steps), failed),
        )
        for mean, cov in parts
    )
    if record.observed is not None:
        innovation = Gaussian(innovation.mean.masked_fill(~record.observed, math.nan), innovation.cov)
    total = blank(found["log_likelihood"].reshape(layout.batch), failed)
    estimates = state, bias[0] if bias else None, innovation
    return NonlinearResult(
        *estimates, failed, log_likelihood=total, inconsistent=inconsistent & ~failed
    ), found


def warn_of_rounding(rounded: Tensor, close: Tensor, dtype: torch.dtype) -> None:
    if rounded.any():
        cure = "Pass the data as float64, or give" if dtype == torch.float32 else "Give"
        warn(
            f"{name_series(rounded)} lost most digits of a variance to rounding, as the start is far wider "
            f"than the measurement noise. {cure} a smaller P0 and Pb0."
        )
    if close.any():
        warn(
            f"{name_series(close)} had sigma points so close together, beside the size of x or y, that "
            "rounding has spoilt the estimates. Pass the data as float64, raise alpha towards 1, or subtract "
            "an offset."
        )
