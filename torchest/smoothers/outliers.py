"""Finds the readings that all the others contradict, by their deletion residuals (de Jong 1989)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.matrix import Matrix, vstack
from torchest.engine.protocol import Outputs
from torchest.errors import silently, warn
from torchest.filters.failures import name_series
from torchest.filters.gate import GATE, Gate, distance_of, without
from torchest.filters.innovations import linear_problem
from torchest.filters.kalman import LinearInputs, Updated
from torchest.filters.linear.forward import FilterPass, filter_pass
from torchest.filters.linear.kalman_filter import filter_solution
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.nonlinear.driver import run_nonlinear
from torchest.filters.nonlinear.gate import gate_nonlinear
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS, FilterOptions
from torchest.linalg.memory import require_memory
from torchest.linalg.small import diagonal, product
from torchest.linalg.timeline import TIME, add_to_head, stretch
from torchest.models.base import Model
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.smoothers.backward import Later, Smoother
from torchest.smoothers.nonlinear import errors_without

# After the first number of rounds no reading comes back, which ends any cycle.
_FREE_ROUNDS, _MOST_ROUNDS = 20, 40
# Of a variance from which the start's share was subtracted: less than this is rounding.
NOTHING_LEFT = 1e-7
_MEDIAN_OF_NORMAL = 0.6745
_LEAST_THRESHOLD, _LEAST_FREEDOM = 2.75, 6
# The standard error of a scale from the median of N absolute values, times the root of N.
_ERROR_OF_MEDIAN = 1.17


@torch.no_grad()
def find_outliers(
    model: Model,
    y: Tensor,
    u: ArrayLike,
    caller: str,
    options: FilterOptions = DEFAULT_OPTIONS,
    *,
    earlier: Tensor | None = None,
    rescale: bool = False,
    iterations: int | str = 1,
) -> Tensor:
    """Marks `(..., T, m)`, from any `earlier` ones. `rescale`: the model's noise may be too large."""
    measured = ~y.isnan()
    marks = torch.zeros_like(measured) if earlier is None else earlier
    if isinstance(model, NonlinearModel):
        marks = marks | _wild_readings(model, y, u, options)
    for turn in range(_MOST_ROUNDS):
        with silently():
            if isinstance(model, NonlinearModel):
                problem, readings, failed = errors_without(model, y, u, options, iterations, marks)
            else:
                problem, readings, failed = linear_problem(model, without(y, marks), u, caller), y, None
            _require_room(problem)
            forward = filter_pass(problem, ["residuals"], ["residuals_variance"], filter=DeletionResiduals())
        size = _distances(forward, readings, marks)
        size = (
            size
            if failed is None
            else torch.where(failed[..., None, None], torch.where(marks, math.inf, 0.0), size)
        )
        beyond = size > _threshold(size, measured, rescale)
        beyond = beyond | _explains_the_scatter(size, measured & ~marks, forward) if rescale else beyond
        # An outlier biases the estimate and so its neighbours' residuals. The largest are removed first.
        others = size.masked_fill(marks, 0)
        nearby = pad(others.amax(-1), (1, 1)).unfold(-1, 3, 1).amax(-1, keepdim=True)
        worst = (others >= nearby) & (others >= nearby.amax(-2, keepdim=True) / 4)
        marks, before = (beyond & (marks | worst)) | (marks & (turn >= _FREE_ROUNDS)), marks
        if torch.equal(marks, before.expand_as(marks)):
            break
    if not rescale:
        warn_if_rounded(forward, "The outliers")
    return marks


def _require_room(problem: LinearProblem) -> None:
    """Gaps keep the covariances from a steady state, so the backward pass needs each step's."""
    states, sensors = len(problem.system.A), len(problem.system.C)
    covariances = 2 * (states**2 + sensors**2)
    needed = 8 * problem.steps * problem.groups * (covariances + 4 * (states + sensors) * problem.series)
    require_memory(needed, problem.signal.device, "The search for outliers")


def _wild_readings(model: NonlinearModel, y: Tensor, u: ArrayLike, options: FilterOptions) -> Tensor:
    """The gate's outliers, as a start from which f and h are linearised near the truth.

    A gate that restarts takes a long burst for a jump, at which a filter without restarts may diverge.
    """
    marks, restarted = gate_nonlinear(model, y, u, options, Gate())
    if restarted.any():
        with silently():
            failed = run_nonlinear(*options.prepare(model, without(y, marks), u))[0].failed
        if failed.any():
            strict = gate_nonlinear(model, y, u, options, Gate(patience=None))[0]
            return torch.where(failed[..., None, None], strict, marks)
    return marks


def warn_if_rounded(forward: FilterPass, what: str) -> None:
    """Warns where the covariance form is ill-conditioned and the square-root form's likelihood differs."""
    problem: LinearProblem = forward.problem
    if not forward.solution().ill_conditioned.any():
        return
    square_root_form = filter_solution(problem, False).log_likelihood
    spoilt = square_root_form.isfinite() & ~forward.log_likelihood.isclose(square_root_form, 1e-9, 0.1)
    if spoilt.any():
        warn(
            f"{name_series(problem.layout.unpack_numbers(spoilt))} lost digits to rounding. {what} found "
            "there may be wrong. Centre large offsets and regressors, and split the record at a long gap."
        )


def _threshold(size: Tensor, measured: Tensor, rescale: bool) -> Tensor | float:
    """Outliers inflate a fitted noise, which masks them. The median residual gives the scale without them.

    Where outliers are frequent, it is lowered to where a reading is as likely to be one as not.
    """
    if not rescale:
        return GATE
    sizes = torch.where(measured, size, math.nan).flatten(-2)
    count = measured.sum((-2, -1)).unsqueeze(-1)
    median = sizes.nanmedian(-1, keepdim=True).values
    # Readings that repeat, as from a coarse sensor, can make the median tiny without any outlier.
    quartile = torch.where(sizes > median, sizes, math.nan).nanmedian(-1, keepdim=True).values
    scale = torch.maximum(median / _MEDIAN_OF_NORMAL, quartile / 2)
    inflated = scale.log() < -3 * _ERROR_OF_MEDIAN / count.sqrt()
    scale = torch.where(inflated, scale, 1.0)
    density = ((sizes > GATE * scale) & (sizes <= 2 * GATE * scale)).sum(-1, keepdim=True) / (GATE * count)
    even_odds = (-2 * (density * math.sqrt(math.pi / 2)).log()).sqrt().nan_to_num(GATE)
    return (scale * even_odds.clamp(_LEAST_THRESHOLD, GATE)).unsqueeze(-1)


def _explains_the_scatter(size: Tensor, used: Tensor, forward: FilterPass) -> Tensor:
    """In a short record no residual can be four fitted deviations. This is the test with the scale free."""
    squared_innovations = follow(forward.problem.layout.unpack_numbers(forward.squared_innovations), size)[
        ..., None, None
    ]
    freedom = used.sum((-2, -1), keepdim=True) - len(forward.problem.system.A) - 1
    least = -squared_innovations * (-(GATE**2) / freedom.to(size)).expm1()
    return used & (freedom >= _LEAST_FREEDOM) & (size.square() > least) & (size > _LEAST_THRESHOLD)


def deletion_residuals(forward: FilterPass) -> tuple[Tensor, Tensor]:
    """The outputs of `DeletionResiduals` and their variances, with the start's diffuse part."""
    problem, sensors = forward.problem, len(forward.problem.system.C)
    residual, variance = (
        forward.found["residuals"],
        stretch(forward.found["residuals_variance"], problem.steps),
    )
    if forward.sensitivity is not None and (posterior := forward.posterior) is not None:
        sensitivity = forward.sensitivity["residuals"]
        add_to_head(residual, product(sensitivity, posterior.mean))
        extra, unknown = posterior.variance_of(sensitivity)
        extra, head = diagonal(extra), variance[:, :, : sensitivity.shape[TIME]]
        left = head[:sensors] - extra[:sensors]
        head[:sensors] = torch.where(left > NOTHING_LEFT * head[:sensors], left, math.inf)
        head[sensors:] += extra[sensors:].masked_fill(unknown[sensors:], math.inf)
    return residual, variance


def _distances(forward: FilterPass, y: Tensor, blanked: Tensor) -> Tensor:
    """Of each reading from its estimate by all the other readings that were used, in standard deviations."""
    (residual, variance), layout, sensors = deletion_residuals(forward), forward.problem.layout, y.shape[-1]
    used, unused = follow(layout.unpack_vectors(residual), y).split(sensors, -1)
    std = follow(layout.unpack_matrices(variance.clamp(min=0).sqrt())[..., 0], y).split(sensors, -1)
    return torch.where(blanked, distance_of(unused + y, std[1]), distance_of(used, std[0]))


@dataclass(frozen=True)
class DeletionResiduals(Smoother):
    """Rows for the readings that were used, and then for those that were not, which are taken to be zero."""

    def smoothed(self, later: Later, step: Updated, at: LinearInputs) -> Outputs:
        weight, gain = self.weight(later, step, at), (self.loop(step, at).K @ step.W).T
        # The covariance of the innovation with the next prediction's error.
        cross = at.C @ (at.A @ step.prior.P).T - step.F @ gain
        cross = cross if at.GS is None else cross + at.GS.T
        gain_on_z = step.F @ step.W.T
        of_weight = step.W.square().sum(0).T + variances_of(gain, later.N)
        explained = gain_on_z.square().sum(1) + variances_of(cross, later.N)
        return {
            "residuals": vstack(weight, step.innovation - gain_on_z @ step.z - cross @ later.r),
            "residuals_variance": vstack(of_weight, step.F.diagonal() - explained),
            "weight_variance": of_weight,
        }


def variances_of(rows: Matrix, cov: Matrix) -> Matrix:
    """The diagonal of `rows cov rows'`, as a column."""
    return ((rows @ cov) * rows).sum(1)
