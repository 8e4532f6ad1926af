"""The engine's entry point."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchest.engine.functions import Function
from torchest.engine.gradient import WithoutTape
from torchest.engine.plan import SCAN_ERROR
from torchest.engine.program import Job
from torchest.engine.protocol import Filter
from torchest.engine.routes import choose_route
from torchest.linalg.layout import distinct
from torchest.linalg.timeline import is_transformed, map_tensors, needs_gradient, tensors


def run(filter: Filter, at: Any, steps: int, wanted: Iterable[str]) -> dict[str, Tensor]:
    """The wanted outputs of the filter over a record, differentiable by its inputs.

    `at` is a tuple of the inputs: sequences `(rows, cols, time, groups)`, `Columns` and `Function`s. Other
    fields reach the steps as they are. An input or an output that is shorter than the record holds its last
    value.
    """
    job = Job(filter, at, steps, tuple(wanted))
    functions = [x for x in job.inputs if isinstance(x, Function)]
    if not (needs_gradient(*job.inputs) or any(function.trainable for function in functions)):
        return choose_route(job).run()
    # The caller may write to its data before it asks for the gradient.
    at = map_tensors(lambda x: x if x.requires_grad else distinct(x).clone().expand_as(x), at)
    plan = choose_route(replace(job, at=at))
    at = plan.job.at
    if not needs_gradient(at) or is_transformed() or Function in plan.job.kinds:
        return plan.run()
    return dict(zip((*plan.job.wanted, SCAN_ERROR), WithoutTape.apply(plan, *tensors(at)), strict=True))
