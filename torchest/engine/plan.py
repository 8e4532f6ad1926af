"""A job with its routes chosen: runs the stages in turn, and stops each at its steady state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix
from torchest.engine.program import Job, Program
from torchest.engine.protocol import Largest, Sum
from torchest.engine.stages import Pass, Stage
from torchest.linalg.small import discrepancy
from torchest.linalg.timeline import TIME, constant_from, joined, needs_gradient, sum_over_time, window

Loop = Callable[[list[Any], list[Tensor], int], Pass]
# Besides a job's outputs: for each group, the most by which a scanned covariance differs from a step's.
SCAN_ERROR = "scan_error"


@dataclass(frozen=True, eq=False)
class Plan:
    """`first_looks` has the steps that each stage takes before its first test for a steady state."""

    job: Job
    program: Program
    stages: list[Stage]
    loops: list[Loop]
    first_looks: list[int]

    def run(self, job: Job | None = None) -> dict[str, Tensor]:
        """Of its own job, or of a sample of it."""
        job = job or self.job
        values, totals, error = job.values(self.program), {}, job.like.new_zeros(())
        firsts = {carry.node: values.pop(carry.node) for carry in self.program.carries}
        floors = job.floors(self.program, values) if any(x.has_steady_state for x in self.stages) else {}
        for stage, loop, look in zip(self.stages, self.loops, self.first_looks, strict=True):
            given, state = [values[node] for node in stage.given], [firsts[x.node] for x in stage.carries]
            edge = max((x.shape[TIME] - 1 for x in given if isinstance(x, Tensor)), default=0)
            stops = stage.has_steady_state and job.steps - edge > max(edge, 3 * look)
            if stops and not needs_gradient(*given, *state):
                found = _until_steady(stage, loop, given, state, job.steps, look, floors)
            else:
                found, stops = loop(given, state, job.steps), False
            for output, own in zip(stage.outputs, found.outputs, strict=True):
                if output.kind is Matrix:
                    values[output.node] = own
                elif output.kind is Sum and stops:
                    totals[output] = sum_over_time(own, job.steps)
                else:
                    reduce = own.amax if output.kind is Largest else own.sum
                    totals[output] = own if own.shape[TIME] == 1 else reduce(TIME, keepdim=True)
            error = error if isinstance(found.scan_error, float) else error.maximum(found.scan_error)
        outputs = self.program.outputs.items()
        return {name: values[x.node] if x.kind is Matrix else totals[x] for name, x in outputs} | {
            SCAN_ERROR: error
        }


def _until_steady(
    stage: Stage,
    loop: Loop,
    given: list[Tensor],
    state: list[Tensor],
    steps: int,
    look: int,
    floors: dict[int, Tensor],
) -> Pass:
    """Once the inputs are constant, in pieces until the covariances stop changing.

    Forwards, the outputs end there.
    """
    edge, reverse, eps = (
        constant_from(tuple(given)),
        stage.carries[0].reverse,
        torch.finfo(state[0].dtype).eps,
    )
    passes: list[Pass] = []

    def advance(start: int, stop: int) -> None:
        if start < stop:
            passes.append(
                loop(
                    list(window(tuple(given), start, stop)),
                    passes[-1].state if passes else state,
                    stop - start,
                )
            )

    advance(0, 0 if reverse else edge)
    done, is_steady = 0, False
    while done < steps - edge and not is_steady:
        length, before = min(max(look, done // 2), steps - edge - done), passes[-1].state if passes else state
        advance(edge, edge + length)
        done, is_steady = done + length, True
        for carry, now, earlier in zip(stage.carries, passes[-1].state, before, strict=True):
            # Half an ulp a step is no more than the recursion's own rounding.
            allowed = max(eps * min(length / 2, 256), carry.map.precision / 1000)  # type: ignore[union-attr]
            is_steady &= bool((discrepancy(now, earlier, floors.get(carry.node)) <= allowed).all())
    if reverse:
        held = [x[:, :, :1].expand(-1, -1, steps - edge - done, -1) for x in passes[-1].outputs]
        passes.append(passes[-1]._replace(outputs=held))
        advance(0, edge)
    pieces = zip(*(own.outputs for own in passes[:: -1 if reverse else 1]), strict=True)
    errors = [own.scan_error for own in passes if isinstance(own.scan_error, Tensor)]
    error = torch.stack(torch.broadcast_tensors(*errors)).amax(0) if errors else 0.0
    return Pass(list(map(joined, pieces)), passes[-1].state, error)
