"""The extended and the unscented smoother.

The filter makes f and h affine at each step, so the errors of its predictions obey a linear, time-varying
model. Smoothing that model is the Rauch-Tung-Striebel smoother, and gets the linear smoother's precision.
"""

from functools import partial

import torch
from torch import Tensor

from torchest.filters.failures import blank
from torchest.filters.linear.precision import as_gaussian, warn_if_ill_conditioned
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.rounding import sampled
from torchest.filters.linear.start import resolution, split_start
from torchest.filters.nonlinear.driver import NonlinearResult
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.kalman_step import Approximation, Moments, kalman_step
from torchest.filters.nonlinear.linearized import Moment, Plant
from torchest.filters.nonlinear.options import FilterOptions
from torchest.filters.square_root.rescaled import Estimate
from torchest.filters.updates import add_correlated_noise
from torchest.linalg.jacobian import differentiation
from torchest.linalg.small import identity, precise, product
from torchest.linalg.timeline import TIME, Outputs, map_tensors, tensors
from torchest.models.gaussian import Gaussian
from torchest.models.linear import Prior
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_measurements
from torchest.smoothers.state_problem import StateProblem


def smooth_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, full_cov: bool
) -> tuple[Gaussian, Gaussian | None, NonlinearResult]:
    """The state, any bias, and the filter's result."""
    with differentiation():
        forward = GaussianFilter.of(model, read_measurements(model, y, u, any_inputs=True), options)
        filtered, (predicted, *affine) = forward.run(_linearizing_step)
        problem, failed = error_problem(forward, affine, filtered.failed), filtered.failed
        solution = StateProblem(problem).smoothed(full_cov)
        ill_conditioned = problem.layout.unpack_numbers(solution.ill_conditioned).to(failed.device)
        warn_if_ill_conditioned(ill_conditioned & ~failed, torch.zeros_like(failed))
        ((error, cov),) = solution.estimates
        mean = error + precise(predicted)

        def part(rows: slice) -> Gaussian:
            own = Estimate(mean[rows], cov[rows, rows] if full_cov else cov[rows])
            estimate = as_gaussian(problem, own, failed, full_cov)
            return type(estimate)(*map(partial(blank, failed=failed), vars(estimate).values()))

        return part(slice(model.states)), part(slice(model.states, None)) if model.biases else None, filtered


def _linearizing_step(
    prediction: Moments, at: Moment, plant: Plant, how: Approximation
) -> tuple[Moments, Outputs]:
    """Also gives the predicted mean, and the signal and the matrices of the model of its error."""
    following, found = kalman_step(prediction, at, plant, how)
    (_, A, GQG, GS), (_, C, R, _), update = found.dynamics, found.sensors, found.update
    forcing = -add_correlated_noise(product(A, product(update.U, found.z)), found.z, update, GS)
    noises = (R, GQG) if GS is None else (R, GQG, GS)
    matrices = (A, C) if _keeps_the_noise(how, plant.G) else (A, C, *noises)
    signal = torch.cat([found.innovation, forcing])
    return following, (*found.outputs(len(plant.x0)), prediction[0], signal, *matrices)


def _keeps_the_noise(how: Approximation, G: object) -> bool:
    """Then the model's own covariances serve, and need not be written out for each step."""
    return how.points is None and how.walk is None and not callable(G)


def error_problem(forward: GaussianFilter, affine: list[Tensor], failed: Tensor) -> LinearProblem:
    given = forward.problem
    if len(affine) == 3:  # The step left out the noise, which is the model's own.
        affine = [*affine, *tensors((given.moments.R, given.moments.noise.cov, given.moments.noise.cross))]
    signal, A, C, R, GQG, *cross = map(precise, affine)
    if failed.any():
        # Harmless values, so that these series are not computed again in square-root form.
        lost = failed.reshape(-1).to(A.device)
        signal, A, C, *cross = (torch.where(lost, 0.0, x) for x in (signal, A, C, *cross))
        R, GQG = (torch.where(lost, identity(len(x), x), x) for x in (R, GQG))
    observed = map_tensors(lambda x: x.to(A.device), given.moments.observed)
    system = LinearSystem(A, C, R, GQG, cross[0] if cross else None, observed, given.noise_free)
    noise = {"G": identity(len(A), A), "Q": GQG} | ({"S": cross[0]} if cross else {})
    mean, P0 = (precise(x).unsqueeze(TIME) for x in forward.start)
    scale = resolution(*(sampled(x, given.record.steps) for x in (A, C, GQG, R)))
    prior = Prior(torch.zeros_like(mean), P0)
    start, like = split_start(P0, None, scale), given.record.y.new_empty(0)
    return LinearProblem(system, noise, prior, start, signal, scale, given.layout, given.record, like)
