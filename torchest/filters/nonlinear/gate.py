"""The gate on a nonlinear filter, whose estimate no outlier ever moves."""

from dataclasses import replace

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.filters.gate import Gate, Gated, warn_if_overused, without
from torchest.filters.nonlinear.driver import NonlinearResult, require_room, run_nonlinear
from torchest.filters.nonlinear.options import FilterOptions
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.nonlinear_substeps import run_in_substeps
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_series


@torch.no_grad()
def gate_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, gate: Gate
) -> tuple[Tensor, Tensor]:
    """The outliers `(..., T, m)`, and the steps `(..., T, 1)` at which the filter restarted."""
    problem, filter = options.prepare(model, y, u)
    require_room(problem)
    with differentiation():
        gated = Gated(filter, gate, problem.at.dtype)
        found = run_in_substeps(gated, problem.at, problem.record.steps, ["outliers", "restarted"])
    outliers, restarted = (unpack_columns(problem.layout, found[x]) > 0 for x in ("outliers", "restarted"))
    return outliers, restarted


def filter_with_gate(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, gate: Gate | None
) -> NonlinearResult:
    if gate is None:
        return run_nonlinear(*options.prepare(model, y, u))[0]
    y = read_series("y", y, model.sensors, "sensors")
    outliers, restarted = gate_nonlinear(model, y, u, options, gate)
    warn_if_overused(outliers, y)
    if not restarted.any():
        # The second estimate, which takes any wild reading, then stays out of the gradient.
        return replace(run_nonlinear(*options.prepare(model, without(y, outliers), u))[0], outliers=outliers)
    problem, filter = options.prepare(model, y, u)
    result = run_nonlinear(problem, Gated(filter, gate, problem.at.dtype))[0]
    innovation = Gaussian(without(result.innovation.mean, outliers), result.innovation.cov)
    return replace(result, innovation=innovation, outliers=outliers)
