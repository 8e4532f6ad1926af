"""A nonlinear model about the path of a filter that follows faults, with its bias as further states."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.filters.gate import Gate, without
from torchest.filters.kalman import Moments, Updated
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.nonlinear.gate import gate_nonlinear
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS
from torchest.filters.nonlinear.separate_bias_filter import two_stages
from torchest.linalg.small import precise
from torchest.linalg.timeline import TIME
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import pack_columns
from torchest.models.nonlinear_substeps import run_in_substeps
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_series
from torchest.smoothers.nonlinear import error_problem, noise_outputs


def linearized(model: NonlinearModel, y: ArrayLike, u: ArrayLike) -> tuple[LinearProblem, Tensor]:
    """The problem of the distance from that path, and the series in which the filter failed."""
    y = read_series("y", y, model.sensors, "sensors")
    # A wild reading would throw the path far from the truth.
    found = two_stages(model, without(y, gate_nonlinear(model, y, u, DEFAULT_OPTIONS, Gate())[0]), u)
    means = torch.cat([part.mean for part in (found.state, found.bias) if part is not None], -1)
    given, _ = DEFAULT_OPTIONS.prepare(model, y, u)
    path, wanted = (
        pack_columns(given.layout, means),
        ["innovation", "next", "A", "C", *noise_outputs(given.at)],
    )
    with differentiation():
        along = run_in_substeps(_AlongPath(), given.at._replace(more=path), given.record.steps, wanted)
    shortfall = along["next"] - torch.cat([path[:, :, 1:], along["next"][:, :, -1:]], TIME)
    problem = error_problem(
        given, along | {"signal": torch.cat([along["innovation"], shortfall])}, found.failed
    )
    start = precise(given.at.x0 - path[:, :, :1]).nan_to_num(0)
    return replace(problem, prior=problem.prior._replace(mean=start)), found.failed


@dataclass(frozen=True)
class _AlongPath(GaussianFilter):
    """Linearises f and h about `at.more`, in place of its own estimates."""

    def update(self, state: Moments, at: NonlinearInputs) -> Updated:
        return super().update(Moments(at.more, at.P0), at)._replace(x=at.more)
