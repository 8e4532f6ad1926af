"""Runs the one-step kernel of a nonlinear filter over a record, for a whole batch at once."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.errors import InputError, warn
from torchest.filters.failures import blank, flag_failures, name_series
from torchest.filters.linear.precision import of_sensors
from torchest.filters.nonlinear.linearized import Moment, Noise, Plant
from torchest.filters.square_root.rescaled import Estimate
from torchest.linalg.compiled import kernel, native, report_eager
from torchest.linalg.jacobian import recorded, repays_recording
from torchest.linalg.layout import Layout, Shape
from torchest.linalg.native.loop import Recursion
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import TIME, Outputs, Tracks, aligned, map_tensors, needs_gradient, window
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import BatchedFunction, batched_functions
from torchest.models.nonlinear_layout import pack_columns, step_numbers, steps_of, unpack_columns
from torchest.models.validation.arrays import common_batch, follow, require_finite
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.measurements import (
    Measurements,
    matrices_like,
    matrix_like,
)

# A variance that shrinks to this many roundings of its last value has about two digits left.
_FEW_ROUNDINGS = 100

Step = Callable[[Any, Moment, Plant, Any], tuple[Any, Outputs]]
Loop = Callable[[Any, Moment, int], tuple[Any, Outputs]]


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """A model and its data in lanes. The start has all the lanes; b0 and Pb0 are None without a bias.

    f and h are evaluated at so many sigma `points`, or with their Jacobians if that is 0.
    """

    model: NonlinearModel
    record: Measurements
    layout: Layout
    moments: Moment
    x0: Tensor
    P0: Tensor
    b0: Tensor | None
    Pb0: Tensor | None
    noise_free: bool
    points: int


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
    outliers: Tensor | None = field(default=None, kw_only=True)


def prepare_nonlinear(
    model: NonlinearModel, record: Measurements, option_batches: Mapping[str, Shape], points: int = 0
) -> NonlinearProblem:
    batch = common_batch({"the model with its data": record.batch, **option_batches})
    layout, like = Layout(batch, batch), record.y

    def start(mean: Tensor | None, name: str, size: int) -> tuple[Tensor, Tensor]:
        cov = matrix_like(name, _finite_prior(model, name), like)
        mean = like.new_zeros(size) if mean is None else follow(mean, like)
        packed = pack_columns(layout, mean.unsqueeze(-2)), layout.pack_matrices(cov.unsqueeze(-3))
        return map_tensors(lambda part: _dense(part.squeeze(TIME).expand(-1, -1, layout.groups)), packed)

    x0, P0 = start(model.x0, "P0", model.states)
    b0, Pb0 = start(model.b0, "Pb0", model.biases) if model.biases else (None, None)
    matrices = matrices_like(model, like)
    moments, noise_free = moments_of(model, matrices, record, layout), is_singular(matrices["R"])
    return NonlinearProblem(model, record, layout, moments, x0, P0, b0, Pb0, noise_free, points)


def _finite_prior(model: NonlinearModel, name: str) -> Tensor:
    cure = " A nonlinear filter linearises about its start, so say how far off that may be, in squared units."
    if (cov := getattr(model, name)) is None:
        raise InputError(f"{name} is required to filter with a NonlinearModel, but was left out.{cure}")
    require_finite(name, cov, cure)
    return cov


def moments_of(
    model: NonlinearModel, matrices: Mapping[str, Tensor], record: Measurements, layout: Layout
) -> Moment:
    at = {name: layout.pack_matrices(values) for name, values in matrices.items()}
    w_mean, v_mean = (
        None if mean is None else follow(mean, record.y).unsqueeze(-2)
        for mean in (model.w_mean, model.v_mean)
    )
    y = record.y if v_mean is None else record.y - v_mean
    y, observed, u, w_mean = map_tensors(
        partial(pack_columns, layout), (y, record.observed, record.u, w_mean)
    )
    noise = Noise(w_mean, at["Q"], at.get("S"))
    if "G" in at:
        noise, G = aligned((noise, at["G"]))
        noise = noise.through(G)
    return Moment(y, observed, u, step_numbers(record.steps, y), at["R"], diagonal(at["R"]), noise)


def plant_of(problem: NonlinearProblem) -> tuple[Plant, bool, bool]:
    """The plant, whether its functions hold trainable parameters, and whether they can be traced."""
    model, start = problem.model, _first_arguments(problem)
    functions = batched_functions(model, *start)
    _require_regular_start(functions, start, derivatives=not problem.points)
    if readers := [name for name, function in functions.items() if function.reads_step]:
        report_eager(
            f"{readers[0]} uses k as a Python number, and not in torch functions such as torch.where"
        )
    calls: dict[str, Any] = {
        name: f.at_points if problem.points else f.values if name == "G" else f.linearized
        for name, f in functions.items()
    }
    turn = problem.x0.new_tensor([math.tau * (i in model.angles) for i in range(model.sensors)]).view(
        -1, 1, 1
    )
    plant = Plant(
        calls["f"], calls["h"], calls.get("G"), *start[:2], problem.noise_free, turn if model.angles else None
    )
    return plant, any(function.trainable for function in functions.values()), not readers


def _first_arguments(problem: NonlinearProblem) -> tuple[Tensor, Tensor | None, Tensor | None, Tensor]:
    first = next(steps_of(problem.moments, 1))
    return problem.x0, problem.b0, first.u, first.k


def run(problem: NonlinearProblem, step: Step, carry: Any, options: Any) -> Outputs:
    """The outputs `(rows, cols, T, lanes)` of `step(carry, moment, plant, options)`, which is pure."""
    steps, (plant, trainable, traceable) = problem.record.steps, plant_of(problem)
    differentiable = trainable or needs_gradient(carry, problem.moments, options)
    if (
        traceable
        and not differentiable
        and (loop := native_loop(step, carry, problem.moments, plant, options))
    ):
        return loop(carry, problem.moments, steps)[1]
    advance = kernel(_advance, problem.x0) if traceable else _advance
    replay = (
        advance is _advance and not differentiable and traceable and repays_recording(steps, problem.record.y)
    )
    if replay:
        x, b, u, k = _first_arguments(problem)
        x, b = map_tensors(lambda part: part.repeat(1, problem.points or 1, 1), (x, b))
        calls: dict[str, Any] = {name: call for name in "fhG" if (call := getattr(plant, name))}
        calls = {name: recorded(call, x, b, u, k) for name, call in calls.items()}
        plant = plant._replace(**calls)
    tracks = Tracks(steps, differentiable)
    carry = map_tensors(_dense, carry)
    for index, at in enumerate(steps_of(problem.moments, steps)):
        # A replay needs no autograd, whose bookkeeping is much of the cost of an operation on small tensors.
        with torch.inference_mode() if replay else nullcontext():
            carry, outputs = advance(step, carry, at, plant, options)
        tracks.put(index, tuple(values.unsqueeze(TIME) for values in outputs))
    return tracks.results()


def native_loop(step: Step, carry: Any, moments: Moment, plant: Plant, options: Any) -> Loop | None:
    """From a carry, moments and their number to the last carry and the outputs. None outside `compiled()`."""

    def one_step(carry: Any, given: Any) -> tuple[Any, Outputs]:
        at, (x0, b0, options) = given
        return step(carry, at, plant._replace(x0=x0, b0=b0), options)

    over_time = partial(map_tensors, lambda values: values.unsqueeze(TIME))
    constants = over_time((plant.x0, plant.b0, options))
    if (loop := native(Recursion(one_step), [over_time(carry)], (moments, constants), pure=False)) is None:
        return None

    def call(carry: Any, moments: Moment, steps: int) -> tuple[Any, Outputs]:
        (last,), outputs = loop([over_time(carry)], (moments, constants), steps)
        return map_tensors(lambda values: values.squeeze(TIME), last), outputs

    return call


def _advance(step: Step, carry: Any, at: Moment, plant: Plant, options: Any) -> tuple[Any, Outputs]:
    carry, outputs = step(carry, at, plant, options)
    return map_tensors(_dense, carry), outputs


def _dense(values: Tensor) -> Tensor:
    """With the same strides at every step, on axes of size 1 too: other strides mean another compilation."""
    return values.clone(memory_format=torch.contiguous_format)


def _require_regular_start(functions: Mapping[str, BatchedFunction], start: Any, derivatives: bool) -> None:
    for name in ("f", "h"):
        try:
            with torch.no_grad():
                function = functions[name]
                results = function.linearized(*start) if derivatives else (function.values(*start),)
        except RuntimeError as error:
            raise InputError(
                f"{name} must be differentiable by x and b, but torch said: {error} "
                "Use operations that have derivatives, and none that work in place; or use the unscented "
                "filter, which needs no derivatives."
            ) from error
        # f is first needed at a later estimate, so only h must be regular at the start.
        if name == "h" and not torch.cat(results, 1).isfinite().flatten(0, 1).all(0).any():
            raise InputError(
                "h or its derivative is not finite at x0 and b0, as a range or a bearing is at zero. "
                "Give a start that is away from that point."
            )


def collect(problem: NonlinearProblem, outputs: Outputs) -> NonlinearResult:
    """From the log-densities, and the means and covariances of the innovation, the state and any bias."""
    layout, record, densities, outputs = problem.layout, problem.record, outputs[0], outputs[1:]
    # Sums are cheaper than a test of each entry, and are finite only if every entry is.
    finite = torch.stack([values.detach().sum((0, 1, TIME)).isfinite() for values in outputs])
    failed = flag_failures(~finite.all(0).reshape(layout.batch), record.corrupt)
    if not problem.noise_free:
        spread, *variances = (diagonal(cov) for cov in outputs[1::2])
        rough = lost_digits(spread[:, :, 1:], window(problem.moments.variances, 1, record.steps), *variances)
        warn_of_lost_digits(rough.reshape(layout.batch) & ~failed, record.y.dtype)
    outputs = (*of_sensors(problem.model, problem, Estimate(*outputs[:2])), *outputs[2:])  # type: ignore[arg-type]
    innovation, state, *bias = (
        Gaussian(
            blank(unpack_columns(layout, mean), failed),
            blank(layout.unpack_covariances(cov, record.steps), failed),
        )
        for mean, cov in zip(outputs[::2], outputs[1::2], strict=True)
    )
    if record.observed is not None:
        innovation = Gaussian(innovation.mean.masked_fill(~record.observed, math.nan), innovation.cov)
    log_likelihood = blank(densities.sum(TIME).reshape(layout.batch), failed)
    return NonlinearResult(
        state, bias[0] if bias else None, innovation, failed, log_likelihood=log_likelihood
    )


@torch.no_grad()
def lost_digits(innovation: Tensor, noise: Tensor, *estimates: Tensor) -> Tensor:
    """Per lane: did a variance collapse in a step whose R was too small to count beside the prediction's?

    All are columns of variances. Those of the estimates start one step before the others.
    """
    resolution = _FEW_ROUNDINGS * torch.finfo(innovation.dtype).eps
    swamped = innovation > noise / resolution
    if not swamped.any():
        return swamped.new_zeros(innovation.shape[-1])
    variances = torch.cat(estimates)
    collapsed = variances[:, :, 1:] < resolution * variances[:, :, :-1]
    return (swamped.any(0) & collapsed.any(0)).any(1)[0]


def warn_of_lost_digits(rough: Tensor, dtype: torch.dtype) -> None:
    if rough.any():
        cure = "Pass the data as float64, or give" if dtype == torch.float32 else "Give"
        warn(
            f"{name_series(rough)} lost most digits of a variance to rounding, as the start is far wider "
            f"than the measurement noise. {cure} a smaller P0 and Pb0."
        )
