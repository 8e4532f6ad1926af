"""Runs any filter of a continuous-time nonlinear model, with each step repeated as substeps.

The engine's loop has a fixed length, so each interval gets a number of substeps in advance. Within those,
every series chooses its own step sizes, and idles once it has arrived. Where they were too few, the record is
run again with more. So a series' result depends neither on that number nor on the other series.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.functions import Function
from torchest.engine.matrix import Matrix, maximum, minimum, vstack, where, zeros_like
from torchest.engine.program import floating, leaves, map_leaves
from torchest.engine.protocol import Filter, Largest, Outputs
from torchest.engine.run import run
from torchest.errors import InputError, warn
from torchest.linalg.memory import memory_for
from torchest.linalg.timeline import TIME, is_transformed, map_tensors, needs_gradient, stretch, tensors
from torchest.models.nonlinear_integrator import Equation, Moved, substep

MOST_SUBSTEPS = 1 << 14
# A sample path gets new noise this many times in each interval.
PIECES = 8
# A substep this many times shorter than the interval is taken whatever its error, as at a jump of f.
_MOST_PARTS = {torch.float64: 2.0**36, torch.float32: 2.0**19}
_FEWEST_DOUBLINGS, _MOST_DOUBLINGS = 4, 48
# Past this many substeps, an interval waits until the first that needs so many has shown that they suffice.
_FEW_SUBSTEPS = 64


class Interval(NamedTuple):
    """An input that holds the time to the next step.

    Under `run_in_substeps`, a step finds in its place a function `(equation, points, P) -> Moved`.
    """

    dt: Any


class _Inputs(NamedTuple):
    """`first` and `last` mark an interval's substeps, and `final` a last one after which a series gives up.

    `parts`, if given, has the choices of an earlier run, which this one repeats.
    """

    at: Any
    first: Any
    last: Any
    final: Any
    parts: Any = None


class _Progress(NamedTuple):
    """The next substep is one of so many equal `parts` of the time that is `left`."""

    moved: Moved
    left: Matrix
    parts: Matrix
    gave_up: Matrix


class _Request(NamedTuple):
    dt: Matrix
    equation: Equation
    points: Matrix
    P: Matrix


def _chosen(condition: Matrix, if_true: Any, if_false: Any) -> Any:
    others = leaves(if_false)
    return map_leaves(lambda x: where(condition, x, next(others)), if_true)


@dataclass(frozen=True)
class _Substeps(Filter):
    """The inner filter's state is held until an interval's last substep."""

    inner: Filter
    doublings: int

    def _step(self, state: Any, at: Any, answer: Callable[[Any, _Request], Moved]) -> tuple[Any, Outputs]:
        def integrator(interval: Interval) -> Callable[..., Moved]:
            return lambda *given: answer(
                tuple(x.node for x in leaves((interval, given))), _Request(interval.dt, *given)
            )

        at = map_leaves(integrator, at, Interval)
        updated = self.inner.update(state, at)
        return self.inner.predict(updated, at), self.inner.outputs(updated, at)

    def _requests(self, state: Any, at: Any) -> dict[Any, _Request]:
        """What the inner filter wants integrated."""
        found: dict[Any, _Request] = {}
        self._step(state, at, lambda key, own: Moved.not_yet(found.setdefault(key, own).points))
        return found

    def init(self, at: _Inputs) -> Any:
        first, zero = self.inner.init(at.at), at.first.like(0)
        any_state = map_leaves(lambda x: Matrix(x.graph, x.graph.variable(x.shape)), first)
        shapes = (Moved.not_yet(own.points) for own in self._requests(any_state, at.at).values())
        return first, tuple(_Progress(map_leaves(zeros_like, x), zero, zero, zero) for x in shapes)

    def update(self, state: Any, at: _Inputs) -> Any:
        requests, advanced = self._requests(state[0], at.at), {}
        for place, (key, before) in enumerate(zip(requests, state[1], strict=True)):
            advanced[key] = self._advance(requests[key], before, at, place)
        following, found = self._step(state[0], at.at, lambda key, _: advanced[key][0].moved)
        progress, taken, doublings = zip(*advanced.values(), strict=True)
        found = {
            name: x if isinstance(x, Matrix) else type(x)(where(at.last, x.term, 0))
            for name, x in found.items()
        }
        found |= {
            "parts_taken": vstack(*taken),
            "parts_left": vstack(*(where(own.left > 0, own.parts, 0) for own in progress)).max(),
            "doublings": Largest(vstack(*doublings).max()),
            "gave_up": Largest(vstack(*(own.gave_up for own in progress)).max()),
        }
        return (_chosen(at.last, following, state[0]), progress), found

    def predict(self, updated: Any, at: _Inputs) -> Any:
        return updated[0]

    def outputs(self, updated: Any, at: _Inputs) -> Outputs:
        return updated[1]

    def _advance(self, request: _Request, before: _Progress, at: _Inputs, place: int) -> tuple[Any, ...]:
        """The progress; the parts of the substep if it was taken, and else 0; and its doublings."""
        dt, equation, points, P = request
        start = _Progress(Moved.not_yet(points), dt, dt.like(1), before.gave_up)
        moved, left, parts, gave_up = _chosen(at.first, start, before)
        left = where((abs(moved.points).max() < math.inf) & ~gave_up, left, 0)
        # With a gradient no substep is tried and dropped, since an overflow in it would spoil that.
        parts = parts if at.parts is None else where(at.parts[place] > 0, at.parts[place], math.inf)
        rest = left - left / parts
        trial = substep(equation, moved, where(abs(P) < math.inf, P, 0), left - rest, self.doublings)
        shrink = where(trial.doublings <= _MOST_DOUBLINGS, trial.shrink, math.inf)
        most = (_MOST_PARTS[equation.dtype] * left / dt).apply("ceil").detach()
        taken = (left > 0) & ((shrink <= 1) | (parts >= most)) if at.parts is None else parts < math.inf
        moved = _chosen(taken, trial.moved, moved)
        factor = minimum(maximum(1.2 * shrink, 0.2), 10)
        following = minimum(maximum((where(taken, parts - 1, parts) * factor).apply("ceil"), 1), most)
        doublings = where((left > 0) & (trial.doublings <= _MOST_DOUBLINGS), trial.doublings, 0)
        left = where(taken, rest, left)
        gave_up = gave_up | (at.final & (left > 0))
        moved = moved._replace(points=where(gave_up, math.nan, moved.points))
        following = following.detach() if at.parts is None else start.parts
        return (
            _Progress(moved, where(gave_up, 0, left), following, gave_up),
            where(taken, parts, 0),
            doublings,
        )


def run_in_substeps(filter: Filter, at: Any, steps: int, wanted: Iterable[str]) -> dict[str, Tensor]:
    """As the engine's `run`, for inputs that may hold `Interval`s."""
    if not any(leaves(at, Interval)):
        return run(filter, at, steps, wanted)
    wanted, control = tuple(wanted), ("parts_left", "doublings", "gave_up")
    trains = torch.is_grad_enabled() and any(function.trainable for function in leaves(at, Function))
    repeats = trains or needs_gradient(at) or is_transformed()
    budget, doublings = _Budget(steps), _FEWEST_DOUBLINGS
    while True:
        inputs, ends = _repeated(at, budget.substeps)
        length, own = inputs.first.shape[TIME], _Substeps(filter, doublings)
        with torch.no_grad():
            found = run(own, inputs, length, (*control, *(["parts_taken"] if repeats else wanted)))
        needed = 4 * math.ceil(float(found["doublings"].max()) / 4)
        if needed > doublings:
            doublings = needed
        elif not budget.extend(stretch(found["parts_left"], length)[0, 0, ends].amax(-1).cpu()):
            break
    if found["gave_up"].any():
        warn(
            f"The differential equation took more than {MOST_SUBSTEPS:,} substeps in one interval. Check the "
            "unit of dt, and smooth any switch in f. Cut a long interval with rows of NaN."
        )
    if repeats:
        found = run(own, inputs._replace(parts=found["parts_taken"].detach()), length, wanted)
    found = {name: found[name] for name in wanted}
    return {name: x if x.shape[TIME] == 1 else stretch(x, length)[:, :, ends] for name, x in found.items()}


def in_pieces(inputs: Any) -> Any:
    """With each step's values repeated for its pieces."""
    return map_tensors(lambda x: x if x.shape[TIME] == 1 else x.repeat_interleave(PIECES, TIME), inputs)


class _Budget:
    """The number of substeps of each interval."""

    def __init__(self, steps: int) -> None:
        self.substeps = torch.ones(steps, dtype=torch.int64, device="cpu")
        self._short, self._least = torch.ones_like(self.substeps, dtype=torch.bool), 2

    def extend(self, parts_left: Tensor) -> bool:
        """Whether any interval was short of substeps."""
        if not (short := parts_left > 0).any():
            return False
        now, first = self.substeps, int(short.nonzero()[0])
        # Steps are shortest at the start of a transient, where the parts left overstate the need.
        more = (now + 1 + now // 2 + 1.5 * parts_left).minimum(8 * now).long()
        most = max(_FEW_SUBSTEPS, 2 * int(now.masked_fill(short, 0).max()))
        more[first + 1 :].clamp_(max=most)
        if (short & ~self._short).any():
            # A change in one interval can move the hard places of all later ones.
            self._least = min(2 * self._least, int(more[short].max()))
            now[first:].clamp_(min=self._least)
        self.substeps, self._short = now.maximum(more * short).clamp(max=MOST_SUBSTEPS), short
        return True


def _repeated(at: Any, substeps: Tensor) -> tuple[_Inputs, Tensor]:
    """The inputs of every substep, and the places of the intervals' last ones."""
    like, ends = floating([at]), substeps.cumsum(0) - 1
    shapes = [x.shape for x in tensors(at)]
    groups, size = max(shape[3] for shape in shapes), max(shape[0] for shape in shapes)
    length = int(ends[-1]) + 1
    if (needed := 4 * length * groups * (size + 1) ** 2 * like.itemsize) > memory_for(needed, like.device):
        raise InputError(
            f"The differential equation needs {length:,} substeps, or about {needed / 1e9:.0f} GB for these "
            f"{groups:,} series. Pass fewer series or steps at a time, or check the unit of dt."
        )
    interval = torch.repeat_interleave(substeps)
    marks = torch.zeros(3, length, dtype=torch.bool, device="cpu")
    marks[0, ends + 1 - substeps], marks[1, ends], marks[2, ends] = True, True, substeps >= MOST_SUBSTEPS
    interval, marks, ends = (x.to(like.device) for x in (interval, marks, ends))

    def repeated(values: Tensor) -> Tensor:
        return values if values.shape[TIME] == 1 else values[:, :, interval.clamp(max=values.shape[TIME] - 1)]

    return _Inputs(map_tensors(repeated, at), *marks.view(3, 1, 1, length, 1)), ends
