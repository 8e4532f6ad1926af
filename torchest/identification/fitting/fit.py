"""Maximum likelihood over named parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError, InputError, warn
from torchest.filters.failures import blank, name_series
from torchest.identification.fitting.intervals import profile_intervals
from torchest.identification.fitting.objective import Objective, quietly
from torchest.identification.fitting.parameters import read_parameters
from torchest.identification.fitting.restarts import try_other_starts
from torchest.identification.fitting.search import Searches, maximise, maximise_roughly
from torchest.identification.fitting.selection import batched_fields, closures_of
from torchest.identification.fitting.uncertainty import covariance_of, describe_undetermined, undetermined
from torchest.identification.solvers.profile import read_level
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, common_batch, flag, follow, whole_number
from torchest.models.validation.measurements import read_series

# By how much a log-likelihood may differ from its checked value before the search is done again, with checks.
_AGREED = 1e-3


@dataclass(frozen=True, eq=False)
class FitResult:
    """What `fit` returns. Tensors have the batch shape, which is () for a pooled fit.

    Attributes
    ----------
    parameters, stderr : dict of Tensor
        The estimates and their standard errors, by name. The error is `inf` for a parameter that the data do
        not determine.
    low, high : dict of Tensor, or None
        The ends of the intervals, if they were asked for.
    model : Model
        Built from the estimates. A series that failed has the model of its start.
    log_likelihood, converged, failed, iterations : Tensor
    history : dict of Tensor
        Each parameter's path `(..., steps)`, from its start to its estimate.

    Examples
    --------
    >>> import torchest as te
    >>> result = te.fit(lambda r: te.LinearModel(A=1, C=1, Q=0, R=r), [1, 2, 3], start={"r": 5})
    >>> round(result.model.R.item(), 3), bool(result.converged)
    (1.0, True)
    """

    parameters: dict[str, Tensor]
    stderr: dict[str, Tensor]
    low: dict[str, Tensor] | None
    high: dict[str, Tensor] | None
    log_likelihood: Tensor
    converged: Tensor
    failed: Tensor
    iterations: Tensor
    history: dict[str, Tensor] = field(repr=False)
    _model: Model | None = field(repr=False)

    @property
    def model(self) -> Any:
        if self._model is None:
            raise InputError(
                "f and h are functions of one series, so no one model holds the parameters of a whole batch. "
                "Call build with one series' entries of .parameters."
            )
        return self._model


def fit(
    build: Callable[..., Model],
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    start: Mapping[str, ArrayLike],
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    pool: bool = False,
    intervals: float | None = None,
    max_iterations: int = 200,
) -> FitResult:
    """Estimate named parameters of any model by maximum likelihood, for a whole batch at once.

    Parameters
    ----------
    build : callable
        `build(**parameters)` returns a model. Each parameter is a float64 tensor, with an axis of trial
        values and then the batch axes. The model reads it as one number, so `Q=q`, `Q=[q, 0]` and
        `A=[[1, dt], [0, phi]]` all work. Scale a matrix M as `q[..., None, None] * M`. The functions of a
        `NonlinearModel` may use the parameters too; its likelihood is the extended filter's.
    y : array_like
        `(..., T, m)`, with NaN for gaps and padding.
    u : array_like, optional
        `(..., T, q)`.
    start : dict
        A first value for each parameter: a number, or one for each series. Without P0, the kind of start that
        these values give, stationary or unknown, holds for the whole search.
    bounds : dict, optional
        `(low, high)` by name; either may be None. A variance is kept above zero without being asked.
    pool : bool
        One estimate from all the series.
    intervals : float, optional
        The coverage, such as 0.95, of profile-likelihood intervals to give in `.low` and `.high`.
    max_iterations : int
        For each search.

    Returns
    -------
    FitResult
        Standard errors come from the likelihood's curvature. The results carry no gradients.

    Raises
    ------
    IdentifiabilityError
        If the data cannot tell some of the parameters apart, whatever their values. It names them.

    Examples
    --------
    >>> import torchest as te
    >>> def build(phi, q):
    ...     return te.LinearModel(A=phi, C=1, Q=q, R=0.1)
    >>> y = te.simulate(build(0.8, 1.0), 500, seed=0).y
    >>> result = te.fit(build, y, start={"phi": 0.5, "q": 2})
    >>> round(result.parameters["phi"].item(), 1), round(result.stderr["phi"].item(), 2)
    (0.8, 0.03)

    References
    ----------
    A. C. Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", 1989.
    """
    given, level = read_parameters(build, start, bounds), read_level(intervals)
    pool, max_iterations = flag("pool", pool), whole_number("max_iterations", max_iterations, 1)
    like = read_series("y", y, None, "sensors").detach()
    y = precise(like)
    u = None if u is None else follow(read_series("u", u, None, "inputs").detach(), y)
    shapes = {f'start["{name}"]': tuple(values.shape[:-1]) for name, values in given.items()}
    if pool and (several := [name for name, shape in shapes.items() if math.prod(shape) > 1]):
        raise InputError(f"pool=True gives one estimate, so {several[0]} and its bounds must be numbers.")
    batch = common_batch({"y": tuple(y.shape[:-2]), "u": () if u is None else tuple(u.shape[:-2])} | shapes)
    shape = () if pool else batch
    columns = [(x.view(3) if pool else x).expand(*shape, 3).reshape(-1, 3) for x in given.values()]
    first, low, high = torch.stack(columns, -1).to(y.device).unbind(1)

    with torch.no_grad():
        objective = Objective(build, list(given), first, y, u, batch, pool)
        faults = _faults(objective)
        failed = torch.stack(list(faults.values())).any(0)
        best = _search(objective, _above_zero(objective, low), high, failed, max_iterations)
        cov = covariance_of(best)
        _report(objective, best, faults, failed, shape)
        ends = None if level is None else profile_intervals(objective, best, cov, level, max_iterations)
        model = _fitted_model(objective, torch.where(failed[:, None], first, best.theta))

    def shown(values: Tensor) -> Tensor:
        values = follow(blank(values, failed), like) if values.is_floating_point() else values.to(like.device)
        return values.reshape((*shape, *values.shape[1:]))

    def by_name(values: Tensor) -> dict[str, Tensor]:
        return {name: shown(values[..., i].clone()) for i, name in enumerate(given)}

    return FitResult(
        parameters=by_name(best.theta),
        stderr=by_name(cov.diagonal(dim1=-2, dim2=-1).sqrt()),
        low=None if ends is None else by_name(ends[0]),
        high=None if ends is None else by_name(ends[1]),
        log_likelihood=shown(best.log_likelihood),
        converged=shown(best.converged),
        failed=shown(failed),
        iterations=shown(best.iterations),
        history=by_name(torch.stack([*(best.path or [first]), best.theta], 1)),
        _model=model,
    )


def _faults(objective: Objective) -> dict[str, Tensor]:
    """The runs that cannot be fitted, by cause."""
    infinite, measured = (
        marks.flatten(-2).any(-1).expand(objective.batch).reshape(len(objective.runs), -1).any(-1)
        for marks in (objective.y.isinf(), ~objective.y.isnan())
    )
    unusable = ~objective.hold_kind_of_start().isfinite()
    return {
        "held an infinite measurement (mark a gap with NaN)": infinite,
        "had no measurement": ~measured,
        "had no finite likelihood at the start (give other values)": unusable & measured & ~infinite,
    }


def _above_zero(objective: Objective, low: Tensor) -> Tensor:
    """The lower bounds, raised to zero for the parameters that make no model when they are just negative."""
    start = objective.start
    own = torch.eye(start.shape[-1], dtype=torch.bool, device=start.device)
    candidate = (low < 0) & (start >= 0)
    negative = torch.where(candidate, -1e-6 * torch.where(start > 0, start, 1e-30), start)
    valid = objective.is_valid(torch.where(own, negative[:, None], start[:, None]))
    return low.masked_fill(candidate & ~valid, 0)


def _searches(objective: Objective, theta: Tensor, low: Tensor, high: Tensor) -> Searches:
    size = torch.where(theta != 0, theta.abs(), (high - low).nan_to_num(posinf=1.0))
    return Searches.at(theta, objective.runs.clone(), low.clone(), high.clone(), size / 10)


def _search(objective: Objective, low: Tensor, high: Tensor, failed: Tensor, max_iterations: int) -> Searches:
    best = _searches(objective, objective.start, low, high)
    maximise(objective, best, max_iterations, ~failed)
    try_other_starts(objective, best, covariance_of(best).diagonal(dim1=-2, dim2=-1).sqrt(), max_iterations)
    objective.checked = True
    if (spoilt := _finish(objective, best, ~failed)).any():
        best.proposal, best.iterations = best.theta.clone(), best.iterations * ~spoilt
        best.log_likelihood[spoilt] = math.nan
        maximise(objective, best, max_iterations, spoilt)
        _finish(objective, best, spoilt)
    objective.checked = bool(spoilt.any())
    return best


def _finish(objective: Objective, best: Searches, wanted: Tensor) -> Tensor:
    """Take the last step. Returns the runs whose likelihood turns out to have been spoilt by rounding."""
    spoilt = torch.zeros_like(wanted)
    for last_step in (best.converged, torch.zeros_like(wanted)):
        if len(rows := wanted.nonzero()[:, 0]) == 0:
            break
        theta = torch.where(last_step[:, None], best.proposal, best.theta)[rows]
        checked = objective(theta[:, None], rows).log_likelihood[:, 0]
        agreed = (checked - best.log_likelihood[rows]).abs() < _AGREED + 1e-12 * checked.abs()
        best.theta[rows[agreed]], best.log_likelihood[rows[agreed]] = theta[agreed], checked[agreed]
        spoilt[rows] = ~agreed
        wanted = spoilt & last_step
    return spoilt


def _report(
    objective: Objective, best: Searches, faults: dict[str, Tensor], failed: Tensor, shape: tuple[int, ...]
) -> None:
    """One warning for all the runs that need care, or an error if the model itself is at fault."""
    vague = undetermined(best.information).any(-1) & best.information.isfinite().all(-1).all(-1)
    if vague.any():
        run = int(vague.nonzero()[0])
        fault = describe_undetermined(objective.names, best.information[run])
        if (vague | failed).all():
            at_start = _searches(objective, objective.start, best.low, best.high)
            maximise_roughly(objective, at_start, 1, math.inf)
            if undetermined(at_start.information)[~failed].any(-1).all():
                raise IdentifiabilityError(
                    f"The data {fault}. Fix the value of one in build, or fit a combination of them."
                )

    def series(marked: Tensor) -> str:
        return "The pooled fit" if objective.pooled else name_series(marked.view(shape))

    sentences = []
    if listed := "; ".join(f"{series(marked)} {cause}" for cause, marked in faults.items() if marked.any()):
        sentences.append(f"{listed}. Such results are NaN, and marked in `.failed`.")
    if (unfinished := ~best.converged & ~failed).any():
        sentences.append(
            f"{series(unfinished)} did not converge (give a start nearer the answer, and bounds that keep "
            "the model valid). Such results are False in `.converged`."
        )
    if vague.any():
        sentences.append(f"{series(vague)} ended where the data {fault}. Such standard errors are inf.")
    if sentences:
        warn(" ".join(sentences))


def _fitted_model(objective: Objective, theta: Tensor) -> Any:
    with quietly():
        if objective.pooled or not objective.batch:
            model = objective.build(**dict(zip(objective.names, theta[0].clone(), strict=True)))
        else:
            model = objective.built(theta[None])
            closures = closures_of(model, objective.u, theta)
            if any(closure.used for closure in closures.values()):
                return None
            axes = len(objective.batch)
            fields = batched_fields(model, lambda x, own: x[0] if x.ndim - own > axes else x)
            model = model.replace(**fields, **{name: f.__wrapped__ for name, f in closures.items()})
        if not objective.unknown_start:
            return model
        # The search kept the start unknown, which is not the default if A has become stable.
        diffuse = objective.likelihood(model, objective.y, objective.u, False).diffuse
        return model if diffuse is not None and diffuse.all() else model.replace(P0=math.inf)
