"""Runs a filter from a given state: one step at a time, as an online filter does, or part of a record."""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.engine.matrix import where
from torchest.engine.native.loop import NativeLoop
from torchest.engine.program import Job, leaves
from torchest.engine.protocol import Changing, Filter, Outputs, Sum
from torchest.engine.routes import choose_route, torch_plan
from torchest.engine.run import run
from torchest.engine.setting import current
from torchest.linalg.timeline import map_tensors, tensors


@dataclass(frozen=True)
class _OneStep(Filter):
    """The state is an input, and the parts of the next one are the outputs "0", "1" and so on."""

    inner: Filter

    def outputs(self, updated: Any, at: Any) -> Outputs:
        state, at = at
        updated = self.inner.update(state, at)
        following = {str(place): x for place, x in enumerate(leaves(self.inner.predict(updated, at)))}
        return following | {name: next(leaves(x)) for name, x in self.inner.outputs(updated, at).items()}


def _one_step(filter: Filter, state: Any, at: Any, wanted: Iterable[str]) -> tuple[Filter, Any, int, tuple]:
    parts = [str(place) for place, _ in enumerate(tensors(state))]
    return _OneStep(filter), (map_tensors(Changing, state), at), 1, (*parts, *wanted)


def run_step(
    filter: Filter, state: Any, at: Any, wanted: Iterable[str], run: Callable[..., Any] = run
) -> tuple[Any, dict[str, Tensor]]:
    """The next state and the outputs. `evaluate(filter.init, at)` gives the first state."""
    found = run(*_one_step(filter, state, at, wanted))
    following = iter(found.values())
    return map_tensors(lambda _: next(following), state), found


@dataclass(frozen=True)
class _Resumed(Filter):
    """Its inputs are the first state, the filter's own, and a mark on the last step."""

    inner: Filter

    def init(self, at: Any) -> Any:
        return at[0]

    def update(self, state: Any, at: Any) -> Any:
        return self.inner.update(state, at[1])

    def predict(self, updated: Any, at: Any) -> Any:
        return self.inner.predict(updated, at[1])

    def outputs(self, updated: Any, at: Any) -> Outputs:
        last = {
            f"_{place}": Sum(where(at[2], x, 0)) for place, x in enumerate(leaves(self.predict(updated, at)))
        }
        return {**self.inner.outputs(updated, at[1]), **last}


def run_from(
    filter: Filter, state: Any, at: Any, steps: int, wanted: Iterable[str], in_torch: bool
) -> tuple[Any, dict[str, Tensor]]:
    """The state after the steps, and the outputs.

    They have a gradient only `in_torch`, where a tape is kept.
    """
    parts = [f"_{place}" for place, _ in enumerate(tensors(state))]
    is_last = torch.arange(steps, device=next(tensors(state)).device).view(1, 1, -1, 1) == steps - 1
    job = Job(_Resumed(filter), (map_tensors(Changing, state), at, is_last), steps, (*parts, *wanted))
    found = (torch_plan(job, "loop", current().taken) if in_torch else choose_route(job)).run()
    following = iter(found.values())
    return map_tensors(lambda _: next(following), state), found


class KeptPlan:
    """A step as one native call, in float64.

    Each step fills a new buffer with the next state and the outputs.

    The call reads the inputs where they are, so a caller refills those that are `Changing`. It returns
    whether the last of the outputs is other than zero for any series. `call` is None where there is no native
    loop.
    """

    def __init__(self, filter: Filter, state: Any, at: Any, wanted: Sequence[str], repeats: int) -> None:
        job = Job(*_one_step(filter, state, at, wanted))
        plan, self.groups, self._at = choose_route(job, repeats), job.groups, at
        program, (stage,), (loop,) = plan.program, plan.stages, plan.loops
        self.places: dict[str, tuple[int, int, int]] = {}
        size = 0
        for name, (_, node) in program.outputs.items():
            rows, cols = program.graph.nodes[node].shape
            self.places[name], size = (size, rows, cols), size + job.groups * rows * cols
        self.new_buffer, self.call, self.address = ctypes.c_double * size, None, 0
        if not isinstance(loop, NativeLoop) or len(stage.outputs) < len(program.outputs):
            return
        example = self.new_buffer()
        operands = {node: loop.described(node, x, 0, x.data_ptr()) for node, x in job.values(program).items()}
        for node, name in zip(program.inputs, job.wanted[: -len(wanted)], strict=False):
            operands[node] = loop.described(node, self.read(example, name), 1, 8 * self.places[name][0])
        described = [operands[node] for node in stage.given]
        described += [
            loop.described(node, self.read(example, name), 2, 8 * self.places[name][0])
            for name, (_, node) in program.outputs.items()
        ]
        self._plan = loop.plan(described, 1, 1, job.groups, len(described) - 1), loop
        self.call, self.address = loop.code.run, self._plan[0][0].buffer_info()[0]

    def read(self, buffer: Any, name: str) -> Tensor:
        """A view `(rows, cols, 1, groups)` of an output, or of the part of the state at that place."""
        start, rows, cols = self.places[name]
        values = torch.frombuffer(
            buffer, dtype=torch.float64, count=self.groups * rows * cols, offset=8 * start
        )
        return values.view(self.groups, 1, rows, cols).permute(2, 3, 1, 0)

    def buffer_of(self, state: Any) -> Any:
        buffer = self.new_buffer()
        for place, values in enumerate(tensors(state)):
            self.read(buffer, str(place)).copy_(values)
        return buffer
