"""The smoothers of a nonlinear model, plain and iterated.

The filter makes f and h affine at each step, so the errors of its predictions obey a linear, time-varying
model. Smoothing that model is the Rauch-Tung-Striebel smoother, and gets the linear smoother's precision.
Doing so again about the smoothed path is a Gauss-Newton step (Bell 1994), or with sigma points a step of
posterior linearisation (García-Fernández, Svensson and Särkkä 2017).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix, where
from torchest.engine.program import evaluate
from torchest.errors import InputError, silently, warn
from torchest.filters.failures import blank, name_series
from torchest.filters.gate import without
from torchest.filters.kalman import Affine, Moments, Updated
from torchest.filters.linear.precision import as_gaussian, warn_if_ill_conditioned
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.solution import Estimate
from torchest.filters.linear.start import resolution, split_start
from torchest.filters.nonlinear.consistency import FILTER_CURE, reported
from torchest.filters.nonlinear.driver import NonlinearResult, require_room, run_nonlinear
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs, NonlinearProblem, data_of, wrapped
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.small import diagonal, identity, precise
from torchest.linalg.timeline import TIME, map_tensors, stretch
from torchest.models.gaussian import Gaussian
from torchest.models.linear import Prior
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike, follow, whole_number
from torchest.smoothers.state_problem import StateProblem

# Enough to find the scale of the states.
_SAMPLED_STEPS = 32
_MOST_PASSES = 100
# Of the filter's results: its own, the Jacobians and noises, and the smoothed ones.
_COPIES = 4
# The share of a standard deviation by which a further pass may move a path that has converged.
_TOLERANCE = {torch.float64: 1e-4, torch.float32: 2e-2}
_SHORTEST_STEP = 1 / 64
_ITERATED_CURE = (
    "The path may be a wrong solution: give a closer x0, or use particle_filter. Otherwise Q or R is too "
    "small, or y has outliers."
)


@dataclass(frozen=True)
class AlongPath(GaussianFilter):
    """Makes f and h affine about the path `at.more`, which is `Moments`, in place of its own estimates."""

    def observe(self, prior: Moments, at: NonlinearInputs) -> tuple[Affine, Matrix]:
        sensors, residual = super().observe(at.more, at)
        shift = sensors.jacobian @ (prior.x - at.more.x)
        innovation = residual - (shift if at.observed is None else where(at.observed, shift, 0))
        return sensors._replace(value=sensors.value + shift), innovation

    def propagate(self, step: Updated, at: NonlinearInputs) -> Affine:
        dynamics = super().propagate(at.more, at)
        return dynamics._replace(value=dynamics.value + dynamics.jacobian @ (step.x - at.more.x))


class _Pass(NamedTuple):
    """`path` is smoothed, and in float64. Its P holds only the variances, unless more are needed."""

    path: Moments
    filtered: NonlinearResult
    problem: LinearProblem
    expected: Tensor  # each reading's prediction


class Smoothed(NamedTuple):
    state: Gaussian
    bias: Gaussian | None
    filtered: NonlinearResult
    converged: Tensor | None


def read_iterations(iterations: Any) -> int:
    """The most passes."""
    if isinstance(iterations, str) and iterations != "auto":
        raise InputError(f'iterations must be a whole number, 1 or more, or "auto", but is {iterations!r}.')
    return _MOST_PASSES if isinstance(iterations, str) else whole_number("iterations", iterations, 1)


@differentiation()
def smooth_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, full_cov: bool, iterations: Any
) -> Smoothed:
    (given, filter), passes, converged = options.prepare(model, y, u), read_iterations(iterations), None
    if passes == 1:
        path, filtered, problem, _ = _smoothed(given, filter, full_cov)
    else:
        (path, filtered, problem, _), converged = _iterated(given, filter, passes)
        path = path if full_cov else path._replace(P=diagonal(path.P))
        if isinstance(iterations, str) and (moving := ~converged & ~filtered.failed).any():
            warn(
                f"{name_series(moving)} still moved after {passes} passes of the smoother, and are not "
                "marked in `.converged`. Give a closer x0, or a larger number as iterations."
            )

    def part(rows: slice) -> Gaussian:
        own = Estimate(path.x[rows], path.P[rows, rows] if full_cov else path.P[rows])
        estimate = as_gaussian(problem, own, filtered.failed, full_cov)
        return type(estimate)(*map(partial(blank, failed=filtered.failed), vars(estimate).values()))

    state, bias = part(slice(model.states)), part(slice(model.states, None)) if model.biases else None
    return Smoothed(
        state, bias, reported(filtered, FILTER_CURE if passes == 1 else _ITERATED_CURE), converged
    )


@differentiation()
def errors_without(
    model: NonlinearModel, y: Tensor, u: ArrayLike, options: FilterOptions, iterations: Any, marks: Tensor
) -> tuple[LinearProblem, Tensor, Tensor]:
    """The errors' linear problem without the marked readings; y less its prediction; and the failures."""
    (given, filter), passes = options.prepare(model, without(y, marks), u), read_iterations(iterations)
    last = _smoothed(given, filter, False) if passes == 1 else _iterated(given, filter, passes)[0]
    readings = data_of(model, replace(given.record, y=y), given.layout)[0]
    innovation = evaluate(wrapped, readings - last.expected, given.at.turn)
    return last.problem, unpack_columns(given.layout, innovation), last.filtered.failed


def _smoothed(given: NonlinearProblem, filter: GaussianFilter, full_cov: bool) -> _Pass:
    at = given.at
    require_room(given, _COPIES)
    # The extended filter mostly keeps the model's own noise, which need not be written out for each step.
    own_noise = filter.points is not None or at.biases or at.G is not None or at.interval is not None
    wanted = ["predicted", "expected", "signal", "A", "C", *noise_outputs(at) * bool(own_noise)]
    filtered, found = run_nonlinear(given, filter, wanted)
    problem, failed = error_problem(given, found, filtered.failed), filtered.failed
    solution = StateProblem(problem).smoothed(full_cov)
    ill_conditioned = problem.layout.unpack_numbers(solution.ill_conditioned).to(failed.device)
    warn_if_ill_conditioned(ill_conditioned & ~failed, torch.zeros_like(failed))
    ((error, cov),) = solution.estimates
    return _Pass(Moments(error + precise(found["predicted"]), cov), filtered, problem, found["expected"])


def _iterated(given: NonlinearProblem, filter: GaussianFilter, passes: int) -> tuple[_Pass, Tensor]:
    """The last pass, and the series that have converged.

    The cost of a path is infinite wherever Q or R is singular, so the damping does without it. It compares
    the step that a pass proposes with the one before, as a line search compares slopes.
    """
    like, steps = given.record.y, given.record.steps
    require_room(given, 2 * _COPIES)

    def about(path: Moments) -> _Pass:
        at = given.at._replace(more=map_tensors(partial(follow, like=like), path))
        return _smoothed(replace(given, at=at), AlongPath(filter.points), True)

    def path_of(found: _Pass) -> Moments:
        failed = found.filtered.failed.reshape(-1).to(found.path.x.device)
        return Moments(torch.where(failed, torch.nan, found.path.x), stretch(found.path.P, steps))

    def between(first: Moments, second: Moments, share: Tensor) -> Moments:
        return Moments(*(a + share * (b - a) for a, b in zip(first, second, strict=True)))

    def either(chosen: Tensor, first: Moments, second: Moments) -> Moments:
        return Moments(*(torch.where(chosen, a, b) for a, b in zip(first, second, strict=True)))

    with silently():
        trial = base = target = path_of(_smoothed(given, filter, True))
        finished = lost = ~trial.x.isfinite().flatten(0, 2).all(0)
        length = torch.ones_like(trial.x[0, 0, 0])
        for done in range(2, passes):
            proposed = path_of(about(trial))
            finished = finished | _has_converged(trial, proposed, like.dtype)
            if finished.all():
                break
            kept, length = _damping(base, target, trial, proposed, length) if done > 2 else (~lost, length)
            base, target = either(kept, trial, base), either(kept, proposed, target)
            trial = either(finished, trial, between(base, target, length))
    last = about(trial)
    converged = _has_converged(trial, path_of(last), like.dtype)
    return last, converged.reshape(given.layout.batch).to(like.device)


def _unit(path: Moments, dtype: torch.dtype) -> Tensor:
    """Its standard deviations, or more where rounding exceeds the tolerance."""
    rounding = 8 * torch.finfo(dtype).eps * path.x.abs().amax(TIME, True)
    return (diagonal(path.P).clamp(min=0).sqrt() + rounding / _TOLERANCE[dtype]).clamp(min=1e-300)


@torch.no_grad()
def _has_converged(path: Moments, proposed: Moments, dtype: torch.dtype) -> Tensor:
    unit = _unit(proposed, dtype)
    moved = (proposed.x - path.x).abs().maximum((unit - _unit(path, dtype)).abs())
    return (moved / unit).amax((0, 1, 2)) <= _TOLERANCE[dtype]


@torch.no_grad()
def _damping(
    base: Moments, target: Moments, trial: Moments, proposed: Moments, length: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether to keep the trial, which lies at `length` from base to target, and the next step's length."""
    unit = _unit(target, torch.float64)
    before, now = (target.x - base.x) / unit, (proposed.x - trial.x) / unit
    size = before.square().sum((0, 1, 2))
    along, growth = (now * before).sum((0, 1, 2)) / size, (now.square().sum((0, 1, 2)) / size).sqrt()
    # A step that has grown is harmless only if it goes on in the same direction.
    kept = (growth < 1) | (along > growth / 2) | ((length <= _SHORTEST_STEP) & growth.isfinite())
    # By the secant, this length would have left nothing to do along the last step.
    best = torch.where(along < 0.5, length / (1 - along), 2 * length)
    return kept, torch.where(kept, best, length / 3).nan_to_num(1).clamp(_SHORTEST_STEP, 1)


def noise_outputs(at: NonlinearInputs) -> list[str]:
    return ["R", "GQG"] if at.noise.cross is None else ["R", "GQG", "GS"]


def error_problem(given: NonlinearProblem, found: dict[str, Tensor], failed: Tensor) -> LinearProblem:
    """From the outputs of a `GaussianFilter`. Noise that is not among them is the model's own."""
    at = given.at
    found = {"R": at.R, "GQG": at.noise.cov, "GS": at.noise.cross} | found
    signal, A, C, R, GQG, *cross = (precise(found[name]) for name in ("signal", "A", "C", *noise_outputs(at)))
    if failed.any():
        # Harmless values, so that these series are not computed again in square-root form.
        lost = failed.reshape(-1).to(A.device)
        signal, A, C, *cross = (torch.where(lost, 0.0, x) for x in (signal, A, C, *cross))
        R, GQG = (torch.where(lost, identity(len(x), x), x) for x in (R, GQG))
    observed = map_tensors(lambda x: x.to(A.device), at.observed)
    system = LinearSystem(A, C, R, GQG, cross[0] if cross else None, observed, bool(at.noise_free))
    noise = {"G": identity(len(A), A), "Q": GQG} | ({"S": cross[0]} if cross else {})
    mean, P0 = precise(at.x0), precise(at.P0).expand(-1, -1, -1, given.layout.groups)
    scale = resolution(*(x[:, :, :: max(1, x.shape[TIME] // _SAMPLED_STEPS)] for x in (A, C, GQG, R)))
    prior = Prior(torch.zeros_like(mean), P0)
    start, like = split_start(P0, None, scale), given.record.y.new_empty(0)
    return LinearProblem(system, noise, prior, start, signal, scale, given.layout, given.record, like)
