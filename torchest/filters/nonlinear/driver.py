"""Runs the one-step kernel of a nonlinear filter over a record, for a whole batch at once."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError, warn
from torchest.filters.failures import blank, flag_failures, name_series
from torchest.filters.nonlinear.linearized import Moment, Noise, Plant
from torchest.linalg.compiled import kernel, native, report_eager
from torchest.linalg.jacobian import recorded, repays_recording
from torchest.linalg.layout import Layout, Shape
from torchest.linalg.native.loop import Recursion
from torchest.linalg.small import diagonal
from torchest.linalg.timeline import TIME, Outputs, Tracks, aligned, map_tensors, needs_gradient, window
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import LaneFunction, lane_functions
from torchest.models.nonlinear_lanes import pack_columns, step_numbers, steps_of, unpack_columns
from torchest.models.validation.arrays import ArrayLike, common_batch, follow, require_finite
from torchest.models.validation.covariances import is_singular
from torchest.models.validation.measurements import (
    Measurements,
    matrices_like,
    matrix_like,
    read_measurements,
)

# A variance that shrinks to this many roundings of its last value has about two digits left.
_FEW_ROUNDINGS = 100

Step = Callable[[Any, Moment, Plant, Any], tuple[Any, Outputs]]


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    """A model and its data in lanes. The start has all the lanes; b0 and Pb0 are None without a bias."""

    model: NonlinearModel
    record: Measurements
    layout: Layout
    moments: Moment
    x0: Tensor
    P0: Tensor
    b0: Tensor | None
    Pb0: Tensor | None
    exact: bool


@dataclass(frozen=True, eq=False)
class NonlinearResult:
    """x[k] and b[k] given y up to k, and y[k] less its prediction, whose mean is NaN at gaps.

    `bias` is None for a model without one. `failed` has the batch shape.
    """

    state: Gaussian
    bias: Gaussian | None
    innovation: Gaussian
    failed: Tensor


def prepare_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, option_batches: Mapping[str, Shape]
) -> NonlinearProblem:
    record = read_measurements(model, y, u, any_inputs=True)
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
    moments = _moments(model, matrices, record, layout)
    return NonlinearProblem(model, record, layout, moments, x0, P0, b0, Pb0, is_singular(matrices["R"]))


def _finite_prior(model: NonlinearModel, name: str) -> Tensor:
    cure = " A nonlinear filter linearises about its start, so say how far off that may be, in squared units."
    if (cov := getattr(model, name)) is None:
        raise InputError(f"{name} is required to filter with a NonlinearModel, but was left out.{cure}")
    require_finite(name, cov, cure)
    return cov


def _moments(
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


def run(problem: NonlinearProblem, step: Step, carry: Any, options: Any) -> Outputs:
    """The outputs `(rows, cols, T, lanes)` of `step(carry, moment, plant, options)`, which is pure."""
    first, steps = next(steps_of(problem.moments, 1)), problem.record.steps
    start = problem.x0, problem.b0, first.u, first.k
    functions = lane_functions(problem.model, *start)
    _require_derivatives(functions, start)
    trainable = any(function.trainable for function in functions.values())
    differentiable = trainable or needs_gradient(carry, problem.moments, options)
    readers = [name for name, function in functions.items() if function.reads_step]
    if readers:
        report_eager(
            f"{readers[0]} uses k as a Python number, and not in torch functions such as torch.where"
        )
    advance = _advance if readers else kernel(_advance, problem.x0)
    calls: dict[str, Any] = {name: f.values if name == "G" else f.linearized for name, f in functions.items()}
    if not (differentiable or readers) and (outputs := _natively(problem, step, calls, carry, options)):
        return outputs
    replay = advance is _advance and not differentiable and not readers and repays_recording(steps)
    if replay:
        calls = {name: recorded(call, *start) for name, call in calls.items()}
    plant = Plant(calls["f"], calls["h"], calls.get("G"), problem.x0, problem.b0, problem.exact)
    tracks = Tracks(steps, differentiable)
    carry = map_tensors(_dense, carry)
    for k, at in enumerate(steps_of(problem.moments, steps)):
        # A replay needs no autograd, whose bookkeeping is much of the cost of an operation on small tensors.
        with torch.inference_mode() if replay else nullcontext():
            carry, outputs = advance(step, carry, at, plant, options)
        tracks.put(k, tuple(values.unsqueeze(TIME) for values in outputs))
    return tracks.results()


def _natively(
    problem: NonlinearProblem, step: Step, calls: dict[str, Any], carry: Any, options: Any
) -> Outputs:
    """Empty if there is no native loop."""

    def one_step(carry: Any, given: Any) -> tuple[Any, Outputs]:
        at, x0, b0, options = given
        return step(carry, at, Plant(calls["f"], calls["h"], calls.get("G"), x0, b0, problem.exact), options)

    carry, *constants = map_tensors(lambda x: x.unsqueeze(TIME), (carry, problem.x0, problem.b0, options))
    sequences = (problem.moments, *constants)
    loop = native(Recursion(one_step), [carry], sequences, pure=False)
    return () if loop is None else loop([carry], sequences, problem.record.steps)[1]


def _advance(step: Step, carry: Any, at: Moment, plant: Plant, options: Any) -> tuple[Any, Outputs]:
    carry, outputs = step(carry, at, plant, options)
    return map_tensors(_dense, carry), outputs


def _dense(values: Tensor) -> Tensor:
    """With the same strides at every step, on axes of size 1 too: other strides mean another compilation."""
    return values.clone(memory_format=torch.contiguous_format)


def _require_derivatives(functions: Mapping[str, LaneFunction], start: Any) -> None:
    for name in ("f", "h"):
        try:
            with torch.no_grad():
                results = functions[name].linearized(*start)
        except RuntimeError as error:
            raise InputError(
                f"{name} must be differentiable by x and b, but torch said: {error} "
                "Use operations that have derivatives, and none that work in place."
            ) from error
        # f is first needed at a later estimate, so only h must be regular at the start.
        if name == "h" and not torch.cat(results, 1).isfinite().flatten(0, 1).all(0).any():
            raise InputError(
                "h or its derivative is not finite at x0 and b0, as a range or a bearing is at zero. "
                "Give a start that is away from that point."
            )


def collect(problem: NonlinearProblem, outputs: Outputs) -> NonlinearResult:
    """From the means and covariances of the innovation, the state and, if there is one, the bias."""
    layout, record = problem.layout, problem.record
    # Sums are cheaper than a test of each entry, and are finite only if every entry is.
    finite = torch.stack([values.detach().sum(TIME).isfinite().flatten(0, 1).all(0) for values in outputs])
    failed = flag_failures(~finite.all(0).reshape(layout.batch), record.corrupt)
    if not problem.exact and (rough := _lost_digits(problem, outputs).reshape(layout.batch) & ~failed).any():
        cure = "Pass the data as float64, or give" if record.y.dtype == torch.float32 else "Give"
        warn(
            f"{name_series(rough)} lost most digits of a variance to rounding, as the start is far wider "
            f"than the measurement noise. {cure} a smaller P0 and Pb0."
        )
    innovation, state, *bias = (
        Gaussian(
            blank(unpack_columns(layout, mean), failed),
            blank(layout.unpack_covariances(cov, record.steps), failed),
        )
        for mean, cov in zip(outputs[::2], outputs[1::2], strict=True)
    )
    if record.observed is not None:
        innovation = Gaussian(innovation.mean.masked_fill(~record.observed, math.nan), innovation.cov)
    return NonlinearResult(state, bias[0] if bias else None, innovation, failed)


@torch.no_grad()
def _lost_digits(problem: NonlinearProblem, outputs: Outputs) -> Tensor:
    """Per lane: did a variance collapse in a step whose R was too small to count beside the prediction's?"""
    innovation, *estimates = (diagonal(cov) for cov in outputs[1::2])
    resolution = _FEW_ROUNDINGS * torch.finfo(innovation.dtype).eps
    swamped = innovation[:, :, 1:] > window(problem.moments.variances, 1, problem.record.steps) / resolution
    if not swamped.any():
        return swamped.new_zeros(problem.layout.groups)
    variances = torch.cat(estimates)
    collapsed = variances[:, :, 1:] < resolution * variances[:, :, :-1]
    return (swamped.any(0) & collapsed.any(0)).any(1)[0]
