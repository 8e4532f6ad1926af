"""The innovations and the log-likelihood of a model of any kind."""

import math
from typing import NamedTuple

from torch import Tensor

from torchest.filters.descriptor.preparation import reduce_descriptor
from torchest.filters.descriptor.reduced import problem_of
from torchest.filters.linear.kalman_filter import filter_solution
from torchest.filters.linear.precision import as_gaussian, finalise, of_sensors
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Estimate
from torchest.filters.nonlinear.driver import run_nonlinear
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS, FilterOptions
from torchest.linalg.timeline import window
from torchest.models.base import Model
from torchest.models.descriptor import DescriptorModel
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_measurements


class Innovations(NamedTuple):
    """As the same fields of `kalman_filter`'s result: the innovation's mean is NaN at gaps."""

    innovation: Gaussian
    log_likelihood: Tensor
    failed: Tensor


def innovations_of(
    model: Model, y: ArrayLike, u: ArrayLike, caller: str, options: FilterOptions = DEFAULT_OPTIONS
) -> Innovations:
    """Exact, but for a nonlinear model, whose filter the options choose. Differentiable."""
    if isinstance(model, NonlinearModel):
        result = run_nonlinear(*options.prepare(model, y, u))[0]
        assert result.log_likelihood is not None
        return Innovations(result.innovation, result.log_likelihood, result.failed)
    problem = linear_problem(model, y, u, caller)
    options.read(model)
    solution = filter_solution(problem)
    *states, (residual, cov) = solution.estimates
    if (observed := problem.system.observed) is not None:
        residual = residual.masked_fill(~window(observed, 0, problem.steps), math.nan)
    _, log_likelihood, failed = finalise(problem, solution._replace(estimates=tuple(states[:1])))
    innovation = as_gaussian(problem, of_sensors(model, problem, Estimate(residual, cov)), failed)
    return Innovations(innovation, log_likelihood, failed)


def linear_problem(model: Model, y: ArrayLike, u: ArrayLike, caller: str) -> LinearProblem:
    """One with the same measurements as a linear, continuous or descriptor model."""
    if not isinstance(model, DescriptorModel):
        return prepare(model, y, u, caller)
    given = read_measurements(model, y, u)
    return problem_of(reduce_descriptor(model, given), given.y.new_empty(0))
