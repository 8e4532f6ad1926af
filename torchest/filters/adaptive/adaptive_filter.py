"""The adaptive filter over a record."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.engine.run import run
from torchest.filters.adaptive.diffuse import diffuse_start
from torchest.filters.adaptive.preparation import FAULTS, intensity_of, read_adaptation, warn_of_faults
from torchest.filters.adaptive.step import ESTIMATES
from torchest.filters.failures import blank
from torchest.filters.gate import PATIENCE, read_gate, warn_if_overused
from torchest.filters.linear.kalman_filter import FilterResult
from torchest.filters.linear.precision import as_gaussian, finalise, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Estimate, Solution
from torchest.linalg.memory import require_memory
from torchest.linalg.timeline import TIME, stretch, window
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.labels import labelled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdaptiveResult(FilterResult):
    """What `adaptive_filter` returns: the fields of a `FilterResult`, and the noise.

    Attributes
    ----------
    Q, R : Tensor
        `(..., T, p, p)` and `(..., T, m, m)`, each from the data up to its step, and used at the next. A
        continuous model's Q is an intensity. Frames and plots show their diagonals.

    Examples
    --------
    >>> import torchest as te
    >>> tuple(te.adaptive_filter(te.LinearModel(A=0.9, C=1, Q=1, R=1), [1, 2, 3]).R.shape)
    (3, 1, 1)
    """

    Q: Tensor
    R: Tensor

    def _by_step(self) -> dict[str, Any]:
        return super()._by_step() | {name: getattr(self, name).diagonal(dim1=-2, dim2=-1) for name in "QR"}


@labelled
def adaptive_filter(
    model: LinearModel | ContinuousModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    forgetting: float = 0.99,
    structure: str | Mapping[str, str] = "diagonal",
    robust: bool = False,
    patience: int | None = PATIENCE,
    together: Sequence[Sequence[int]] | None = None,
) -> AdaptiveResult:
    """Estimate each state from the measurements up to its step, and follow Q and R as they change.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
        Its Q and R are the first values, which must be right within a factor of 1e12. A variance of zero
        stays zero, and a `PerStep` is multiplied.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    forgetting : float
        From 0.5 to 1. The estimates rest on about the last `1 / (1 - forgetting)` measured steps. The
        memory is shorter while the innovations are three times too large or too small in variance.
    structure : str or dict
        What is adapted: each variance, with the model's correlations kept ("diagonal"); the correlations too
        ("full"); or one factor on each matrix ("scale"). A dict gives one of those, or "fixed", for "Q" and
        "R". There may be up to 40 unknowns.
    robust, patience, together
        Leave out outliers, as `kalman_filter` does.

    Returns
    -------
    AdaptiveResult
        Its covariances take the estimated Q and R for the true ones. A variance that the memory cannot tell
        from zero stays near the least that it could.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=0.2, R=1)
    >>> y = te.simulate(model.replace(R=te.PerStep([1] * 1000 + [9] * 1000)), 2000, runs=20, seed=0).y
    >>> R = te.adaptive_filter(model, y).R.mean(0)
    >>> round(R[999].item()), round(R[1999].item())
    (1, 9)

    References
    ----------
    L. Ljung and T. Söderström, "Theory and Practice of Recursive Identification", 1983.
    S. J. Koopman, "Exact initial Kalman filtering and smoothing for nonstationary time series models", 1997.
    """
    gate = read_gate(robust, patience, together, getattr(model, "sensors", 0))
    adaptation = read_adaptation(model, forgetting, structure, gate)
    problem = prepare(model, y, u, "adaptive_filter", apart=True)
    _require_memory(model, problem)
    layout, steps, noise, like = problem.layout, problem.steps, dict(problem.noise), problem.like
    if isinstance(model, ContinuousModel):
        noise |= intensity_of(model, model.dt, layout, problem.signal)
    P0, X, offset = diffuse_start(problem.prior, problem.scale)
    at = adaptation.inputs(problem.system, noise, problem.signal, (problem.prior.mean, P0, X))
    found = run(adaptation.filter, at, steps, adaptation.wanted)

    predicted, filtered, innovation = (
        Estimate(stretch(found[name], steps).expand(-1, -1, -1, layout.groups), found[f"{name}_cov"])
        for name in ESTIMATES
    )
    measured, outliers = torch.ones_like(innovation.mean, dtype=torch.bool), None
    if problem.system.observed is not None:
        measured = measured & window(problem.system.observed, 0, steps)
    if gate is not None:
        marks = stretch(found["outliers"], steps) > 0
        outliers, readings = (layout.unpack_vectors(x & measured).to(like.device) for x in (marks, measured))
        warn_if_overused(outliers, like.new_zeros(readings.shape).masked_fill(~readings, math.nan))
        measured = measured & ~marks
    total = found["log_likelihood"] + offset
    size = (problem.signal[: model.sensors].square() / innovation.variance).detach().where(measured, 0.0)
    diverged, size = ~total.isfinite(), size.amax((0, TIME), keepdim=True)
    solution = Solution((predicted, filtered), total, diverged, torch.zeros_like(diverged), size)
    (prior, state), log_likelihood, failed = finalise(problem, solution)
    warn_of_faults(
        torch.stack([layout.unpack_numbers(found[x] > 0) for x in FAULTS]).to(like.device) & ~failed
    )

    innovation = innovation._replace(mean=innovation.mean.where(measured, math.nan))
    residual = as_gaussian(problem, of_sensors(model, problem, innovation), failed)
    Q, R = (blank(layout.unpack_covariances(follow(found[name], like), steps), failed) for name in "QR")
    return AdaptiveResult(prior, state, residual, log_likelihood, failed, outliers, Q=Q, R=R)


def _require_memory(model: LinearModel | ContinuousModel, problem: LinearProblem) -> None:
    entries = 2 * (model.states + 1) ** 2 + 2 * (model.sensors + 1) ** 2 + model.noises**2
    needed = 16 * entries * problem.groups * problem.steps
    work = f"Adapting over {problem.groups:,} series of {problem.steps:,} steps"
    cure = "Give fewer series at a time, or use OnlineFilter(model, forgetting=...)"
    require_memory(needed, problem.signal.device, work, cure)
