"""The extended and the unscented smoother.

The filter makes f and h affine at each step, so the errors of its predictions obey a linear, time-varying
model. Smoothing that model is the Rauch-Tung-Striebel smoother, and gets the linear smoother's precision.
"""

from functools import partial

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.filters.failures import blank
from torchest.filters.linear.precision import as_gaussian, warn_if_ill_conditioned
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.solution import Estimate
from torchest.filters.linear.start import resolution, split_start
from torchest.filters.nonlinear.driver import NonlinearResult, run_nonlinear
from torchest.filters.nonlinear.inputs import NonlinearInputs, NonlinearProblem
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.small import identity, precise
from torchest.linalg.timeline import TIME, map_tensors
from torchest.models.gaussian import Gaussian
from torchest.models.linear import Prior
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike
from torchest.smoothers.state_problem import StateProblem

# Enough to find the scale of the states.
_SAMPLED_STEPS = 32


def smooth_nonlinear(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike, options: FilterOptions, full_cov: bool
) -> tuple[Gaussian, Gaussian | None, NonlinearResult]:
    """The state, any bias, and the filter's result."""
    with differentiation():
        given, filter = options.prepare(model, y, u)
        # The extended filter mostly keeps the model's own noise, which need not be written out for each step.
        own_noise = filter.points is not None or model.biases or given.at.G is not None
        filtered, found = run_nonlinear(
            given, filter, ["predicted", "signal", "A", "C", *noise_outputs(given.at) * bool(own_noise)]
        )
        problem, failed = error_problem(given, found, filtered.failed), filtered.failed
        solution = StateProblem(problem).smoothed(full_cov)
        ill_conditioned = problem.layout.unpack_numbers(solution.ill_conditioned).to(failed.device)
        warn_if_ill_conditioned(ill_conditioned & ~failed, torch.zeros_like(failed))
        ((error, cov),) = solution.estimates
        mean = error + precise(found["predicted"])

        def part(rows: slice) -> Gaussian:
            own = Estimate(mean[rows], cov[rows, rows] if full_cov else cov[rows])
            estimate = as_gaussian(problem, own, failed, full_cov)
            return type(estimate)(*map(partial(blank, failed=failed), vars(estimate).values()))

        return part(slice(model.states)), part(slice(model.states, None)) if model.biases else None, filtered


def noise_outputs(at: NonlinearInputs) -> list[str]:
    return ["R", "GQG"] if at.noise.cross is None else ["R", "GQG", "GS"]


def error_problem(given: NonlinearProblem, found: dict[str, Tensor], failed: Tensor) -> LinearProblem:
    """From the outputs of a `GaussianFilter`. Noise that is not among them is the model's own."""
    at = given.at
    found = {"R": at.R, "GQG": at.noise.cov, "GS": at.noise.cross} | found
    signal, A, C, R, GQG, *cross = (precise(found[name]) for name in ("signal", "A", "C", *noise_outputs(at)))
    if failed.any():
        # Harmless values, so that these series are not computed again in square-root form.
        lost = failed.reshape(-1).to(A.device)
        signal, A, C, *cross = (torch.where(lost, 0.0, x) for x in (signal, A, C, *cross))
        R, GQG = (torch.where(lost, identity(len(x), x), x) for x in (R, GQG))
    observed = map_tensors(lambda x: x.to(A.device), at.observed)
    system = LinearSystem(A, C, R, GQG, cross[0] if cross else None, observed, bool(at.noise_free))
    noise = {"G": identity(len(A), A), "Q": GQG} | ({"S": cross[0]} if cross else {})
    mean, P0 = precise(at.x0), precise(at.P0).expand(-1, -1, -1, given.layout.groups)
    scale = resolution(*(x[:, :, :: max(1, x.shape[TIME] // _SAMPLED_STEPS)] for x in (A, C, GQG, R)))
    prior = Prior(torch.zeros_like(mean), P0)
    start, like = split_start(P0, None, scale), given.record.y.new_empty(0)
    return LinearProblem(system, noise, prior, start, signal, scale, given.layout, given.record, like)
