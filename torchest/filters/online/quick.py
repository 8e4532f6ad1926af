"""A linear online filter's routine steps, each as one native call.

The stream validates the first step whose arguments have a given set of shapes. Later ones go straight to a
kept plan, which checks their values. If it finds anything amiss, the stream takes that step instead.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.engine.matrix import identity, symmetric, vstack, where
from torchest.engine.protocol import Changing, Filter, Outputs
from torchest.engine.stepper import KeptPlan, run_step
from torchest.filters.kalman import Affine, LinearInputs, Moments, time_update
from torchest.filters.linear.precision import coarsest_data
from torchest.filters.linear.rounding import EPS
from torchest.filters.online.forms import CovarianceForm, CovarianceStep, condition_of
from torchest.filters.online.linear import LinearStream
from torchest.linalg.small import discrepancy
from torchest.linalg.timeline import map_tensors, tensors
from torchest.models.continuous import ContinuousModel
from torchest.models.discretize import Rates, exponential, rates_of
from torchest.models.gaussian import Gaussian, unread
from torchest.models.validation.arrays import holds_array

_WANTED = "filtered", "filtered_cov", "innovation", "innovation_cov", "z", "is_amiss"
# A plan is made again after so many steps, since by then a quicker loop may repay its build.
_REPLANNED = 8192
# So many steps at the steady state take as long as one of torch's.
_STEADY_STEPS = 32
# Without a native loop: the steps between looks at whether there is one now, or a steady state.
_LOOK_EVERY = 16
# A step of its own dt is native up to 2^this times the model's quickest time constant.
_DOUBLINGS = 6
# Entries of the covariances past which it is quicker to compute one that the batch shares only once.
_MOST_COPIED = 1 << 14
# Of a step's own R: the asymmetry that is rounding, and the condition past which it may be singular.
_ASYMMETRY, _SINGULAR = 1e-10, 1e12


class _Readings(NamedTuple):
    """A step's arguments as they came, and the model. `rates` are a continuous model's."""

    y: Any
    u: Any
    dt: Any
    C: Any
    R: Any
    model: LinearInputs
    B: Any
    D: Any
    rates: Rates | None
    largest_data: float


@dataclass(frozen=True)
class _RoutineStep(Filter):
    """For a continuous model, the state also has the last estimate and input, to predict over any dt."""

    def update(self, state: Any, at: _Readings) -> Any:
        prediction, observed, R = state[0], ~at.y.isnan(), at.model.R
        y, valid = where(observed, at.y, 0), []
        if at.dt is not None:
            (filtered, u), (A, Q, B) = state[1:], exponential(at.rates, at.dt, _DOUBLINGS)  # type: ignore[arg-type]
            x = A @ filtered.x if B is None else A @ filtered.x + B @ u
            prediction = time_update(filtered, Affine(x, A, Q)), prediction[1]
            valid += [at.dt >= 0, 2 * at.rates.rate * at.dt <= 2**_DOUBLINGS]  # type: ignore[union-attr]
        if at.R is not None:
            given = at.R if at.R.shape[1] > 1 else identity(y.rows, y) * at.R
            R, deviation = symmetric(given), given.diagonal().sqrt()
            valid += [condition_of(R, deviation.square()) < _SINGULAR, deviation > 0, deviation < 1e150]
            valid += [~(abs(given - given.T) > _ASYMMETRY * (deviation @ deviation.T)).any()]
        signal = vstack(y if at.D is None else y - at.D @ at.u, *([] if at.B is None else [at.B @ at.u]))
        inputs = at.model._replace(
            C=at.model.C if at.C is None else at.C, R=R, observed=observed, signal=signal
        )
        updated = CovarianceStep().update(prediction, inputs)
        valid += [y.square() <= at.largest_data * updated[0].F.diagonal()]
        return updated, inputs, valid

    def predict(self, updated: Any, at: _Readings) -> Any:
        following, step = CovarianceStep().predict(*updated[:2]), updated[0][0]
        # Detached, they are outputs of their own, which share no memory with the caller's results.
        last = () if at.rates is None else (Moments(step.x.detach(), step.P.detach()), at.u)
        return following, *last

    def outputs(self, updated: Any, at: _Readings) -> Outputs:
        found: Any = CovarianceStep().outputs(*updated[:2])
        (x, _), total = CovarianceStep().predict(*updated[:2])
        finite = abs(vstack(x, found["filtered"], total, updated[1].signal).sum()) < math.inf
        return found | {
            "is_amiss": (~vstack(finite, found["condition"] < CovarianceStep.LIMIT, *updated[2])).any()
        }


class _Route(NamedTuple):
    """For one set of shapes: the arrays that take the arguments, and the call that reads them."""

    boxes: list[np.ndarray]
    plan: KeptPlan
    call: Callable[..., int]
    filtered: tuple
    innovation: tuple


def _array(value: Any) -> np.ndarray:
    """It raises an error for whatever needs the stream's care, such as a gradient or a mask."""
    if type(value) is Tensor:
        return value.numpy()
    if isinstance(value, float | int | np.generic) or (
        type(value) in (list, tuple) and not holds_array(value)
    ):
        return np.array(value)
    if type(value) is np.ndarray:
        return value
    raise TypeError


class QuickSteps:
    """While `buffer` is set, it holds the filter's state, `taken` steps after the stream's."""

    def __init__(self) -> None:
        self.routes: dict[tuple, _Route] = {}
        self.buffer: Any = None
        self.taken = 0
        self._wait = 0

    def step(self, y: Any, u: Any, dt: Any, C: Any, R: Any) -> Gaussian | None:
        """The filtered state, or None for a step that is not routine."""
        try:
            if u is None and dt is None and C is None and R is None:
                y = y.numpy() if type(y) is Tensor else _array(y)
                route = self.routes[y.shape, y.dtype]
                route.boxes[0][...] = y
            else:
                key, arrays = _described(y, u, dt, C, R)
                route = self.routes[key]
                for box, values in zip(route.boxes, arrays, strict=True):
                    box[...] = values
        except (KeyError, TypeError, ValueError, RuntimeError):
            return None
        plan = route.plan
        if self.taken == _REPLANNED or route.call(
            plan.address, self.buffer, buffer := plan.new_buffer(), None, None
        ):
            return None
        self.buffer, self.last = buffer, route
        self.taken += 1
        return unread(buffer, route.filtered)

    @property
    def innovation(self) -> Gaussian:
        return unread(self.buffer, self.last.innovation)

    def caught_up(self, stream: LinearStream) -> LinearStream:
        """The stream as it would be after the steps taken here."""
        plan, later = self.last.plan, copy.copy(stream)
        x, P, total, *last = (plan.read(self.buffer, name).clone() for name in plan.places if name.isdigit())
        later.form, later.steps = CovarianceForm(x, P, total, stream.form.scale), stream.steps + self.taken
        if last:
            before, batch = copy.copy(later), stream.layout.batch
            before.form, before.steps, before.redo = (
                replace(later.form, x=last[0], P=last[1]),
                later.steps - 1,
                None,
            )
            u = last[2][:, 0, 0].T.reshape(*batch, -1) if last[2:] else None
            later.redo = before, x.new_full((*batch, stream.model.sensors), math.nan), u, {}
        return later

    def follow(
        self, stream: LinearStream | None, before: LinearStream | None, filtered: Gaussian, *arguments: Any
    ) -> None:
        """Go on from a step that the stream has taken with these arguments, if it is in a routine state."""
        repeats = 1
        if self.taken == _REPLANNED:
            repeats = _REPLANNED // (_STEADY_STEPS if self.last.plan.call is None else 1)
        if self.taken == _REPLANNED or self._wait:
            self.routes.clear()
        self.buffer, self.taken, self._wait = None, 0, max(self._wait - 1, 0)
        if self._wait or stream is None or not _is_routine(stream, *arguments[3:]):
            return
        try:
            key, _ = _described(*arguments)
        except (TypeError, ValueError, RuntimeError):
            return
        form: Any = stream.form
        state = [(Moments(form.x, form.P), form.log_likelihood)]
        if stream.redo is not None:
            parts = (
                filtered.mean[..., None],
                filtered.cov,
                None if stream.redo[2] is None else stream.redo[2][..., None],
            )
            x, P, u = map_tensors(lambda x: stream.layout.pack_matrices(x.unsqueeze(-3)), parts)
            state += [Moments(x, P), u]
        if key not in self.routes:
            route = _route(stream, before, tuple(state), arguments, repeats)
            if route is None or route.call is not route.plan.call:
                self._wait = _LOOK_EVERY if route is None else 1
            if route is None:
                return
            self.routes[key] = route
        self.buffer = self.routes[key].plan.buffer_of(tuple(state))


def _described(*arguments: Any) -> tuple[tuple, list[np.ndarray]]:
    """The key of their route, and those that were given."""
    arrays = [None if value is None else _array(value) for value in arguments]
    given = [x for x in arrays if x is not None]
    if len(given) == 1:
        return (given[0].shape, given[0].dtype), given
    return tuple(None if x is None else (x.shape, x.dtype) for x in arrays), given


def _is_routine(stream: LinearStream, C: Any, R: Any) -> bool:
    form, dynamics = stream.form, stream.constant
    if (
        not isinstance(form, CovarianceForm)
        or dynamics is None
        or stream.shift is not None
        or not form.x.is_cpu
    ):
        return False
    system, is_shared = dynamics.system, form.P.shape[-1] < stream.layout.groups
    if system.noise_free or (R is not None and system.GS is not None) or (C is not None and np.ndim(C) < 2):
        return False
    # A continuous model goes on from the last result, which must have all its digits.
    if stream.redo is not None and stream.like.dtype != torch.float64:
        return False
    trained = any(x.requires_grad for x in tensors((form.x, form.P, form.log_likelihood, system)))
    return not trained and not (is_shared and form.P.numel() * stream.layout.groups > _MOST_COPIED)


def _route(
    stream: LinearStream, before: LinearStream | None, state: tuple, arguments: tuple, repeats: int
) -> _Route | None:
    layout, model, dynamics = stream.layout, stream.model, stream.constant
    assert dynamics is not None
    _, u, dt, C, R = arguments
    m, n = model.sensors if C is None else np.shape(C)[-2], model.states
    shapes = [(m,), u is not None and (model.inputs,), dt is not None and (), C is not None and (m, n)]
    shapes.append(R is not None and ((m, m) if np.ndim(R) > 1 else (m,)))
    boxes = [None if shape is False else np.ones((*layout.batch, *shape)) for shape in shapes]
    for box, value in zip(boxes, arguments, strict=True):
        if box is not None:
            box[...] = _array(value)
    fed = [
        None
        if box is None
        else Changing(torch.from_numpy(box).view(layout.groups, 1, *(*shape, 1, 1)[:2]).permute(2, 3, 1, 0))  # type: ignore[misc]
        for box, shape in zip(boxes, shapes, strict=True)
    ]
    B, D = (layout.pack_matrices(dynamics.inputs[name]) if name in dynamics.inputs else None for name in "BD")
    rates = None
    if isinstance(model, ContinuousModel):
        given = map_tensors(lambda x: x.double().unsqueeze(-3), (model.A, model.G, model.Q, model.B))
        rates = map_tensors(layout.pack_matrices, rates_of(*given))
    system = LinearInputs(*dynamics.system[:5], None, None, None, None, None)
    at = _Readings(*fed, system, B, D, rates, coarsest_data(stream.like.dtype))  # type: ignore[call-arg, arg-type]
    plan = KeptPlan(_RoutineStep(), state, at, _WANTED, repeats)
    used = [box for box in boxes if box is not None]
    if (call := plan.call) is None:
        steady = (
            before is not None
            and isinstance(before.form, CovarianceForm)
            and dt is None
            and C is None
            and R is None
        )
        if not (steady and layout.groups == 1 and discrepancy(state[0][0].P, before.form.P) <= 4 * EPS):  # type: ignore[union-attr]
            return None
        call = _at_steady_state(plan, state, at, used)

    def places(name: str) -> tuple:
        (start, rows, _), (cov_start, *_) = plan.places[name], plan.places[f"{name}_cov"]
        return stream.like.dtype, (start, (*layout.batch, rows)), (cov_start, (*layout.batch, rows, rows))

    return _Route(used, plan, call, places("filtered"), places("innovation"))


def _at_steady_state(
    plan: KeptPlan, state: tuple, at: _Readings, boxes: list[np.ndarray]
) -> Callable[..., int]:
    """Without a native loop. The step is then one matrix on [1; x; y; u], which its unit responses give."""
    ((x, P), total), *last = state
    n, m = len(x), boxes[0].size
    size = 1 + n + sum(box.size for box in boxes)
    _, x, y, u = (
        torch.eye(size, dtype=P.dtype, device=P.device)
        .view(size, 1, 1, size)
        .tensor_split([1, 1 + n, 1 + n + m])
    )
    unit_state = (Moments(x, P), torch.zeros_like(total)), *last
    _, found = run_step(_RoutineStep(), unit_state, at._replace(y=y, u=u if len(u) else None), _WANTED)
    responses = torch.cat([found[name].reshape(-1, size) for name in plan.places]).numpy()
    (total_place, *_), (z, *_) = plan.places["2"], plan.places["z"]
    responses[:, 1:] -= responses[:, :1]
    responses[total_place, 1:], responses[-1] = 0, 0
    given, limit = (
        np.ones(size),
        at.largest_data * found["innovation_cov"][..., 0, 0].diagonal().numpy().min(),
    )

    def call(_: int, old: Any, new: Any, *unused: None) -> int:
        given[1 : 1 + n], given[1 + n :] = old[:n], np.concatenate(boxes, None)
        if not given[1 + n :] @ given[1 + n :] < limit:
            return 1
        result = np.dot(responses, given, out=np.frombuffer(new))
        new[total_place] += old[total_place] - result[z : z + m] @ result[z : z + m] / 2
        return not math.isfinite(new[total_place])

    return call
