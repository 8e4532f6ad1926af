"""What a step of a nonlinear filter is given. Every series is a group, since each has its own Jacobians."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix, sandwich, where
from torchest.engine.program import evaluate
from torchest.errors import InputError
from torchest.filters.failures import GUARDED_DERIVATIVE
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import aligned, map_tensors
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import checked_functions
from torchest.models.nonlinear_integrator import Equation, Moved
from torchest.models.nonlinear_layout import pack_columns, pack_intervals, step_numbers
from torchest.models.nonlinear_substeps import Interval
from torchest.models.validation.arrays import common_batch, follow, require_finite
from torchest.models.validation.covariances import is_singular, joint_covariance
from torchest.models.validation.measurements import Measurements, matrices_like, matrix_like


class Noise(NamedTuple):
    """The mean and covariance of the process noise, and its covariance with the measurement noise."""

    mean: Any
    cov: Any
    cross: Any

    def through(self, G: Matrix) -> "Noise":
        """The same for G w."""
        mean, cross = (None if part is None else G @ part for part in (self.mean, self.cross))
        return Noise(mean, sandwich(G, self.cov), cross)


class NonlinearInputs(NamedTuple):
    """x0 and P0 are the start of the state with its `biases` appended, and `walk` is their step's covariance.

    y is less the mean of v. `noise` is that of G w, or of w if G is a function. `turn` is a column that holds
    2 pi for each sensor that is an angle and 0 for the others, or None. `more` is for a filter's own inputs.
    A continuous model has an `interval`, and its filters must be run by `run_in_substeps`.
    """

    y: Any
    observed: Any
    u: Any
    k: Any
    R: Any
    noise: Noise
    f: Any
    h: Any
    G: Any
    x0: Any
    P0: Any
    walk: Any
    turn: Any
    biases: int
    dtype: torch.dtype
    noise_free: torch.dtype | None
    more: Any = ()
    interval: Any = None

    def arguments(self, points: Matrix) -> tuple[Any, ...]:
        """Of f and h.

        A failed series gets its start: NaN could make a table look-up raise, and end the batch.
        """
        return self.finite_arguments(where(points.isnan(), self.x0, points))

    def finite_arguments(self, points: Matrix) -> tuple[Any, ...]:
        states = points.rows - self.biases
        return points[:states], points[states:] if self.biases else None, self.u, self.k

    def linearized(self, function: Any, point: Matrix) -> tuple[Matrix, Matrix]:
        """The value of f or h, and its Jacobian by the state and the bias."""
        both = function(*self.arguments(point), variables=2 if self.biases else 1)
        return both[:, 0], both[:, 1:]

    def noise_at(self, point: Matrix) -> Noise:
        """Of G w."""
        return self.noise if self.G is None else self.noise.through(self.G(self.arguments(point)[0], self.k))

    def integrated(self, points: Matrix, P: Matrix) -> Moved:
        """Points of a continuous model at the next step, without the bias. P is the errors' scale."""
        states, equation = points.rows - self.biases, (self.f, self.G, *self.noise[:2], self.u, self.k)
        points, A, noise = self.interval(Equation(*equation, self.biases, self.dtype), points, P)
        return Moved(points[:states], A[:states], noise[:states, :states])

    def wrapped(self, difference: Matrix, near: Matrix | float = 0) -> Matrix:
        return wrapped(difference, self.turn, near)

    def innovation(self, expected: Matrix) -> Matrix:
        """Zero in gaps."""
        innovation = self.wrapped(self.y - expected)
        return innovation if self.observed is None else where(self.observed, innovation, 0)


def wrapped(difference: Matrix, turn: Matrix | None, near: Matrix | float = 0) -> Matrix:
    """Within half a turn of `near`, for the sensors that are angles."""
    return difference if turn is None else difference - turn * ((difference - near) / math.tau).apply("round")


@dataclass(frozen=True, eq=False)
class NonlinearProblem:
    model: NonlinearModel
    record: Measurements
    layout: Layout
    at: NonlinearInputs


def prepare_nonlinear(
    model: NonlinearModel,
    record: Measurements,
    walk: Tensor | None = None,
    derivatives: bool = True,
    tried: bool = True,
) -> NonlinearProblem:
    """`walk` is `bias_variance`. Unless they are `tried`, f and h are left out, and so are not called."""
    walks = {} if walk is None else {"bias_variance": tuple(walk.shape[:-3])}
    batch = common_batch({"the model with its data": record.batch, **walks})
    layout, like, matrices = Layout(batch, batch), record.y, matrices_like(model, record.y)
    x0, P0 = _start(model, "x0", "P0", model.states, like)
    if model.biases:
        b0, Pb0 = _start(model, "b0", "Pb0", model.biases, like)
        lead = torch.broadcast_shapes(x0.shape[:-1], b0.shape[:-1])
        x0, P0 = torch.cat([x0.expand(*lead, -1), b0.expand(*lead, -1)], -1), joint_covariance(P0, Pb0, None)
    at = NonlinearInputs(
        *data_of(model, record, layout),
        step_numbers(record.steps, like),
        layout.pack_matrices(matrices["R"]),
        _noise(model, matrices, layout),
        f=None,
        h=None,
        G=None,
        x0=pack_columns(layout, x0).expand(-1, -1, -1, layout.groups),
        P0=layout.pack_matrices(P0),
        walk=None if walk is None else layout.pack_matrices(matrix_like("bias_variance", walk, like)),
        turn=turns_of(model, like),
        biases=model.biases,
        dtype=like.dtype,
        noise_free=like.dtype if is_singular(matrices["R"]) else None,
    )
    if model.dt is not None:
        at = at._replace(interval=Interval(pack_intervals(layout, model.dt, record.steps, like)))
    return NonlinearProblem(model, record, layout, with_functions(model, at, derivatives) if tried else at)


def turns_of(model: NonlinearModel, like: Tensor) -> Tensor | None:
    turn = like.new_tensor([math.tau * (i in model.angles) for i in range(model.sensors)])
    return turn.view(-1, 1, 1, 1) if model.angles else None


def data_of(model: NonlinearModel, record: Measurements, layout: Layout) -> tuple[Tensor, Any, Any]:
    y = record.y if model.v_mean is None else record.y - follow(model.v_mean, record.y).unsqueeze(-2)
    return map_tensors(partial(pack_columns, layout), (y, record.observed, record.u))


def _start(model: NonlinearModel, mean: str, name: str, size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """With an axis for time."""
    cure = " A nonlinear filter linearises about its start, so say how far off that may be, in squared units."
    if (cov := getattr(model, name)) is None:
        raise InputError(f"{name} is required to filter with a NonlinearModel, but was left out.{cure}")
    require_finite(name, cov, cure)
    first = like.new_zeros(size) if getattr(model, mean) is None else follow(getattr(model, mean), like)
    return first.unsqueeze(-2), matrix_like(name, cov, like).unsqueeze(-3)


def _noise(model: NonlinearModel, matrices: Mapping[str, Tensor], layout: Layout) -> Noise:
    at = {name: layout.pack_matrices(matrices[name]) for name in "GQS" if name in matrices}
    mean = None if model.w_mean is None else pack_columns(layout, follow(model.w_mean, at["Q"]).unsqueeze(-2))
    noise = Noise(mean, at["Q"], at.get("S"))
    return evaluate(Noise.through, *aligned((noise, at["G"]))) if "G" in at else noise


def with_functions(model: NonlinearModel, at: NonlinearInputs, derivatives: bool) -> NonlinearInputs:
    """With f, h and any function G, once they have been tried at the start."""
    x, b = at.x0[: model.states], at.x0[model.states :] if model.biases else None
    start = map_tensors(lambda values: values[:, :, :1].detach(), (x, b, at.u, at.k))
    functions: dict[str, Any] = checked_functions(model, *start)
    for name, needed in (("f", derivatives or model.continuous), ("h", derivatives)):
        option = tuple(part is not None for part in start), needed * (1 + (b is not None))
        try:
            with torch.no_grad():
                results = functions[name].evaluate(option, [part for part in start if part is not None])
        except RuntimeError as error:
            raise InputError(
                f"{name} must be differentiable by x and b, but torch said: {error} "
                "Use operations that have derivatives, and none that work in place; or use the unscented "
                "filter, which needs none but those of a continuous model's f."
            ) from error
    # f is first needed at a later estimate, so only h must be regular at the start.
    if not results.isfinite().flatten(0, 2).all(0).any():
        raise InputError(
            "h or its derivative is not finite at x0 and b0, as a range or a bearing is at zero. "
            f"Give a start that is away from that point. {GUARDED_DERIVATIVE}"
        )
    return at._replace(**functions)
