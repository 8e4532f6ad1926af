"""The extended or the unscented filter, made ready to run over a record."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.filters.failures import name_series
from torchest.filters.nonlinear.driver import (
    NonlinearProblem,
    NonlinearResult,
    Step,
    collect,
    prepare_nonlinear,
    run,
)
from torchest.filters.nonlinear.kalman_step import (
    Approximation,
    Moments,
    filter_step,
    lower_right,
    upper_left,
)
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.nonlinear.sigma_points import SigmaPoints
from torchest.linalg.jacobian import differentiation
from torchest.linalg.timeline import TIME, Outputs
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import Measurements, matrix_like, read_measurements

# The share of a standard deviation by which rounding may move a mean.
_ROUNDING_ALLOWED = {torch.float64: 0.01, torch.float32: 0.5}
# A slope's relative error. It adds up over the filter's memory, to some percent of a deviation.
_JACOBIAN_ALLOWED = 2e-3
_SMALL_WEIGHT = 2


@dataclass(frozen=True, eq=False)
class GaussianFilter:
    """Make it and run it inside `differentiation()`. `start` is that of [x; b]."""

    problem: NonlinearProblem
    start: Moments
    how: Approximation

    @staticmethod
    def of(model: NonlinearModel, record: Measurements, options: FilterOptions) -> "GaussianFilter":
        points, walk = options.read(model)
        batches = {} if walk is None else {"bias_variance": tuple(walk.shape[:-3])}
        problem = prepare_nonlinear(model, record, batches, 0 if points is None else 2 * points.size + 1)
        if walk is None or problem.b0 is None or problem.Pb0 is None:
            return GaussianFilter(problem, (problem.x0, problem.P0), Approximation(points))
        states, biases = model.states, model.biases
        walk = problem.layout.pack_matrices(matrix_like("bias_variance", walk, problem.x0)).squeeze(TIME)
        P0 = upper_left(problem.P0, biases, biases) + lower_right(problem.Pb0, states)
        start = torch.cat([problem.x0, problem.b0]), P0
        return GaussianFilter(problem, start, Approximation(points, lower_right(walk, states)))

    def run(self, step: Step = filter_step) -> tuple[NonlinearResult, Outputs]:
        """The filter's result, and whatever the step gives after the outputs of `filter_step`."""
        outputs, count = run(self.problem, step, self.start, self.how), 5 if self.how.walk is None else 7
        result = collect(self.problem, outputs[:count])
        sized = [(result.state.mean, result.state), (self.problem.record.y, result.innovation)]
        if self.how.points is not None and (rough := rounding_of_points(self.how.points, sized)) is not None:
            warn_of_close_points(rough.any(-1))
        return result, outputs[count:]


def filter_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions
) -> NonlinearResult:
    with differentiation():
        return GaussianFilter.of(model, read_measurements(model, y, u, any_inputs=True), options).run()[0]


@torch.no_grad()
def rounding_of_points(points: SigmaPoints, sized: list[tuple[Tensor, Gaussian]]) -> Tensor | None:
    """Marks where differences between the points' values keep too few digits; None where they cannot.

    `sized` pairs the functions' values with the estimates that they went into.
    """
    weight, dtype = points.size / points.spread**2, sized[0][0].dtype
    if weight <= _SMALL_WEIGHT and dtype == torch.float64:
        return None
    magnified = max(weight / _ROUNDING_ALLOWED.get(dtype, 0.5), 1 / points.spread / _JACOBIAN_ALLOWED)
    share = magnified * torch.finfo(dtype).eps / 2
    of_f, of_h = (((share * values.abs() > x.std) & (x.std > 0)).any(-1) for values, x in sized)
    return of_f | of_h


def warn_of_close_points(rough: Tensor) -> None:
    if rough.any():
        warn(
            f"{name_series(rough)} had sigma points so close together, beside the size of x or y, that "
            "rounding has spoilt the estimates. Pass the data as float64, raise alpha towards 1, or subtract "
            "an offset."
        )
