"""Maximum likelihood over named parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError, silently
from torchest.filters.failures import blank
from torchest.identification.analysis.summary import Fitted, ParameterTable, parameter_table
from torchest.identification.fitting.approximation import check_approximation
from torchest.identification.fitting.intervals import profile_intervals, read_level
from torchest.identification.fitting.likelihoods import Likelihood
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.parameters import (
    read_parameters,
    require_broadcasting,
    require_one_reading,
)
from torchest.identification.fitting.procedure import find_maximum
from torchest.identification.fitting.searches import Region
from torchest.identification.fitting.selection import model_at
from torchest.identification.fitting.uncertainty import covariance_of
from torchest.identification.progress import Progress
from torchest.identification.robust import fit_robustly
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, common_batch, flag, follow, whole_number
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series
from torchest.models.validation.trials import build_trials


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Fitted):
    """What `fit` returns. Tensors have the batch shape, which is () for a pooled fit.

    Attributes
    ----------
    parameters, stderr : dict of Tensor
        The estimates and their standard errors, by name. The error is `inf` for a parameter that the data do
        not determine.
    cov : Tensor
        The estimates' covariance `(..., k, k)`, in the order of `parameters`.
    low, high : dict of Tensor, or None
        The ends of the intervals, if they were asked for.
    model : Model
        Built from the estimates. A series that failed has the model of its start.
    log_likelihood, converged, failed, iterations : Tensor
    history : dict of Tensor
        Each parameter's path `(..., steps)`, from its start to its estimate.
    outliers : Tensor or None
        With `robust=True`, marks `(..., T, m)` the readings that were left out.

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
    outliers: Tensor | None = None
    # The lower and the upper bounds `(..., parameters)`, and which estimates ended on one.
    _bounds: tuple[Tensor, Tensor, Tensor] | None = field(default=None, repr=False)
    cov: Tensor | None = None

    @property
    def model(self) -> Any:
        if self._model is None:
            raise InputError(
                "f and h are functions of one series, so no one model holds the parameters of a whole batch. "
                "Call build with one series' entries of .parameters."
            )
        return self._model

    def _table(self) -> ParameterTable:
        return parameter_table(self)


@labelled
def fit(
    build: Callable[..., Model],
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    start: Mapping[str, ArrayLike],
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    pool: bool = False,
    robust: bool = False,
    intervals: float | None = None,
    max_iterations: int = 200,
    method: str = "extended",
) -> FitResult:
    """Estimate named parameters of any model by maximum likelihood, for a whole batch at once.

    Parameters
    ----------
    build : callable
        `build(**parameters)` returns a model. Each parameter is a float64 tensor, with an axis of trial
        values and then the batch axes. The model reads it as one number, so `Q=q`, `Q=[q, 0]` and
        `A=[[1, dt], [0, phi]]` all work. Scale a matrix M as `q[..., None, None] * M`, and
        one number a step as `PerStep(r[..., None] * variances)`. The functions of a
        `NonlinearModel`, but for G, may use the parameters too.
    y : array_like
        `(..., T, m)`, with NaN for gaps and padding.
    u : array_like, optional
        `(..., T, q)`.
    start : dict
        A first value for each of up to 500 parameters: a number, or one for each series. Without P0, the kind
        of start that these values give, stationary or unknown, holds for the whole search.
    bounds : dict, optional
        `(low, high)` by name; either may be None. A variance is kept above zero without being asked.
    pool : bool
        One estimate from all the series.
    robust : bool
        Leave out outliers, as `estimate_noise` does.
    intervals : float, optional
        The coverage, such as 0.95, of profile-likelihood intervals to give in `.low` and `.high`.
    max_iterations : int
        For each search.
    method : "extended", "unscented" or "quadrature"
        The filter whose likelihood a nonlinear model gets. There is a warning if a later one in this list
        would move an estimate by more than its standard error.

    Returns
    -------
    FitResult
        Standard errors come from the observed information, which is minus the Hessian; or from the expected
        information where a parameter ends on its bound. The results carry no gradients.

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
    (0.8, 0.02)

    References
    ----------
    A. C. Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", 1989.
    """
    given, level = read_parameters(build, start, bounds), read_level(intervals)
    pool, max_iterations = flag("pool", pool), whole_number("max_iterations", max_iterations, 1)
    if flag("robust", robust):
        options: Any = {"pool": pool, "max_iterations": max_iterations, "method": method}
        plain = partial(fit, build, u=u, start=start, bounds=bounds, **options)
        return fit_robustly(partial(plain, intervals=level), y, u, plain)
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

    def of_trials(theta: Tensor) -> Any:
        values = {name: x.clone() for name, x in zip(given, theta.unbind(-1), strict=True)}
        return build_trials(build, values, (len(theta), *batch))

    with torch.inference_mode(False), torch.no_grad(), silently():
        first, axes = first.clone(), (1,) * len(batch) if pool else batch
        require_broadcasting(of_trials, first.view(*axes, -1), y, u, batch)
        # A start of zero would hide a factor, so a point beside it is tried too.
        size = torch.where(first[0] == 0, 1.0, first[0].abs()) / 128
        beside = (first[0] + size).minimum(first[0] / 2 + high[0] / 2)
        for point in (first[0], beside) if batch else ():
            of_numbers = partial(build, **dict(zip(given, point.clone(), strict=True)))
            require_one_reading(partial(of_trials, point.expand(1, *axes, -1)), of_numbers, y, u)
        objective, progress = (
            Objective(of_trials, first, y, u, batch, pool, Likelihood.by(method)),
            Progress(None, first),
        )
        region = Region(_above_zero(objective, low), high)
        best = find_maximum(objective, region, progress, max_iterations, names=list(given))
        cov, failed = covariance_of(objective, best, progress, list(given)), progress.failed
        check_approximation(objective, best, cov, progress, list(given))
        ends = None if level is None else profile_intervals(objective, best, cov, level, max_iterations)
        estimates = torch.where(failed[:, None], first, best.theta).mT.reshape(-1, *shape).clone()
        model = _fitted_model(objective, model_at(build, dict(zip(given, estimates, strict=True)), u))
    progress.warn(shape, "give a start nearer the answer, and bounds that keep the model valid")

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
        converged=shown(progress.converged & ~failed),
        failed=shown(failed),
        iterations=shown(best.iterations),
        history=by_name(best.history()[0]),
        cov=shown(cov),
        _model=model,
        _bounds=(shown(best.low), shown(best.high), shown(best.on_bound)),
    )


def _above_zero(objective: Objective, low: Tensor) -> Tensor:
    """The lower bounds, raised to zero for the parameters that make no model when they are just negative."""
    start = objective.start
    own = torch.eye(start.shape[-1], dtype=torch.bool, device=start.device)
    candidate = (low < 0) & (start >= 0)
    negative = torch.where(candidate, -1e-6 * torch.where(start > 0, start, 1e-30), start)
    valid = objective.is_valid(torch.where(own, negative[:, None], start[:, None]))
    return low.masked_fill(candidate & ~valid, 0)


def _fitted_model(objective: Objective, model: Any) -> Any:
    """A search may have kept the start unknown, which is not the default if A has become stable."""
    if model is None or not objective.unknown_start:
        return model
    diffuse = Likelihood()(model, objective.y, objective.u).diffuse
    return model if diffuse is not None and diffuse.all() else model.replace(P0=math.inf)
