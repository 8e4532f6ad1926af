"""The gradient of a filter's outputs, as a smoother whose backward state is the adjoint of the filter's.

It runs on the same routes as any other, and keeps no tape of the steps.
"""

from contextvars import copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.derivative import pull_back
from torchest.engine.graph import SERIES
from torchest.engine.matrix import Matrix, symmetric, where, zeros_like
from torchest.engine.native.loop import NativeLoop, kernels
from torchest.engine.plan import Plan
from torchest.engine.program import Job, leaves, map_leaves
from torchest.engine.protocol import Columns, CovarianceMap, Filter, Largest, MeanMap, Outputs, Sum
from torchest.engine.routes import may_be_native, native_plan, torch_plan
from torchest.engine.setting import current
from torchest.linalg.timeline import TIME, is_transformed, map_tensors, stretch


class AdjointInputs(NamedTuple):
    """`weights` are the adjoints of the outputs, and `is_first` is 1 at the first step and 0 after it."""

    at: Any
    weights: tuple
    is_first: Any


@dataclass(frozen=True)
class Adjoint(Filter):
    """Its outputs are the gradients of the weighted `names` by the inputs, named by their places."""

    inner: Filter
    names: tuple[str, ...]
    is_constant: tuple[bool, ...]
    has_maps: bool

    def init(self, at: AdjointInputs) -> Any:
        return self.inner.init(at.at)

    def update(self, state: Any, at: AdjointInputs) -> Any:
        return state, self.inner.update(state, at.at)

    def predict(self, updated: Any, at: AdjointInputs) -> Any:
        return self.inner.predict(updated[1], at.at)

    def init_backward(self, state: Any, at: AdjointInputs) -> Any:
        return tuple(map(zeros_like, leaves(state)))

    def backward(self, later: Any, updated: Any, at: AdjointInputs) -> tuple[Any, Outputs]:
        state, inputs = list(leaves(updated[0])), list(leaves(at.at))
        outputs = [next(leaves(self.inner.outputs(updated[1], at.at)[name])) for name in self.names]
        values = [*leaves(self.predict(updated, at)), *outputs]
        found = pull_back(zip(values, [*later, *at.weights], strict=True), state + inputs)
        earlier, of_step = found[: len(state)], found[len(state) :]
        for place, own in enumerate(self.maps(updated, later, at)[1] or ()):
            earlier[place] = symmetric(earlier[place]) if isinstance(own, CovarianceMap) else earlier[place]
        of_start = pull_back(zip(leaves(self.init(at)), earlier, strict=True), inputs)
        gradients = (
            step + where(at.is_first, start, 0) for step, start in zip(of_step, of_start, strict=True)
        )
        return tuple(earlier), {str(i): Sum(x) if self.is_constant[i] else x for i, x in enumerate(gradients)}

    def maps(self, updated: Any, later: Any, at: AdjointInputs) -> tuple[Any, Any]:
        if not self.has_maps or (forward := self.inner.maps(updated[1], (), at.at)[0]) is None:
            return None, None
        # A covariance's adjoint is indefinite, so its entries cancel further than a covariance's do.
        return forward, tuple(
            MeanMap(own.F.T) if isinstance(own, MeanMap) else CovarianceMap(own.F.T, precision=1e-9)
            for own in leaves(forward, (MeanMap, CovarianceMap))
        )


class WithoutTape(torch.autograd.Function):
    """Runs a plan with no tape. A smoother's gradient, or a second derivative, runs it again with one."""

    @staticmethod
    def forward(context: Any, plan: Plan, *inputs: Tensor) -> tuple:
        context.set_materialize_grads(False)
        context.save_for_backward(*inputs)
        context.job, context.outputs, context.settings = plan.job, plan.program.outputs, copy_context()
        # On a GPU, what made the forward pass a scan holds for the backward pass too.
        context.natively = plan.job.like.is_cpu or isinstance(plan.loops[0], NativeLoop)
        kinds = {name: output.kind for name, output in plan.program.outputs.items()}
        # A derivative can reach its steady state later than its covariance, so every step is written out.
        found = {
            name: (stretch(x, plan.job.steps) if kinds.get(name) is Matrix else x).detach()
            for name, x in plan.run().items()
        }
        context.mark_non_differentiable(
            *(x for name, x in found.items() if kinds.get(name, Largest) is Largest)
        )
        return tuple(found.values())

    @staticmethod
    def backward(context: Any, *adjoints: Tensor | None) -> tuple:
        needed = context.needs_input_grad[1:]
        weights = {name: x for name, x in zip(context.job.wanted, adjoints, strict=False) if x is not None}
        if not weights:
            return (None,) * (1 + len(needed))
        with torch.enable_grad():
            # Some inputs were computed from others. A view of each separates its own gradient.
            inputs = (x.view_as(x) for x in context.saved_tensors)
            job = replace(
                context.job, at=map_tensors(lambda _: next(inputs), context.job.at), wanted=tuple(weights)
            )
        has_tape = torch.is_grad_enabled() or job.goes_backwards or is_transformed()
        method: Any = _by_tape if has_tape else partial(_by_adjoint, natively=context.natively)
        found = context.settings.copy().run(method, job, weights, [i for i, own in enumerate(needed) if own])
        return None, *(found.pop(0) if own else None for own in needed)


def _by_tape(job: Job, weights: dict[str, Tensor], places: list[int]) -> list:
    second_order = torch.is_grad_enabled()
    with torch.enable_grad():
        results = torch_plan(job, current().route).run()
    if not (used := [name for name in weights if results[name].requires_grad]):
        return [None] * len(places)
    values, points = [results[name] for name in used], [job.inputs[place] for place in places]
    adjoints = [weights[name] for name in used]
    return list(torch.autograd.grad(values, points, adjoints, create_graph=second_order, allow_unused=True))


def _by_adjoint(job: Job, weights: dict[str, Tensor], places: list[int], natively: bool) -> list:
    program, is_first = job.program(False), job.like.new_tensor([1, 0]).view(1, 1, 2, 1)
    by_series = [program.graph.nodes[x.node].shape[1] == SERIES for x in program.outputs.values()]
    given = tuple(Columns(x) if own else x for x, own in zip(weights.values(), by_series, strict=True))
    at = AdjointInputs(job.at, given, is_first)
    # A native loop cannot sum over a group's series. They become groups, or the columns of plain matrices.
    natively &= may_be_native(job) and not (job.like.is_cpu and kernels(job.like.dtype, False) is None)
    as_groups = natively and job.groups == 1 and job.series > 2 * job.largest
    if as_groups:
        at = at._replace(weights=tuple(x if isinstance(x, Columns) else x / job.series for x in given))
    if natively:
        at = map_leaves(
            lambda x: x.values.expand(-1, job.series, -1, -1).transpose(1, 3 if as_groups else 1), at, Columns
        )
    adjoint = Adjoint(job.filter, job.wanted, tuple(x.shape[TIME] == 1 for x in job.inputs), not natively)
    own = Job(adjoint, at, job.steps, tuple(map(str, places)))
    plan = native_plan(own) if natively else torch_plan(own, current().route, current().taken)
    if plan is None:
        return _by_adjoint(job, weights, places, natively=False)
    found, gradients = plan.run(), []
    for place in places:
        gradient, is_columns = (
            found[str(place)],
            program.graph.nodes[program.inputs[place]].shape[1] == SERIES,
        )
        gradient = gradient.transpose(1, 3) if as_groups and is_columns else gradient
        gradients.append(_summed_to(gradient, job.inputs[place], job.steps))
    return gradients


def _summed_to(gradient: Tensor, like: Tensor, steps: int) -> Tensor:
    """To the shape of an input, whose last step stands for all later ones."""
    length = like.shape[TIME]
    gradient = gradient if length == 1 else stretch(gradient, steps)
    if gradient.shape[TIME] > length:
        gradient = torch.cat(
            [gradient[:, :, : length - 1], gradient[:, :, length - 1 :].sum(TIME, True)], TIME
        )
    return pad(gradient, (0, 0, 0, length - gradient.shape[TIME])).sum_to_size(like.shape)
