"""The extended Kalman filter, on the state with the bias appended."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.filters.nonlinear.driver import NonlinearResult, collect, prepare_nonlinear, run
from torchest.filters.nonlinear.linearized import Moment, Plant, observe, propagate
from torchest.filters.updates import add_revealed_noise, correct_mean, measurement_update, time_update
from torchest.linalg.jacobian import differentiation
from torchest.linalg.small import identity
from torchest.linalg.timeline import TIME, Outputs
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.arrays import ArrayLike, as_tensor, require_finite
from torchest.models.validation.covariances import valid_covariance
from torchest.models.validation.matrices import PerStep, over_time
from torchest.models.validation.measurements import matrix_like, require_model

Prediction = tuple[Tensor, Tensor]


def extended_kalman_filter(
    model: NonlinearModel, y: ArrayLike, u: ArrayLike = None, *, bias_variance: ArrayLike = 0.0
) -> NonlinearResult:
    """Estimate each state and bias from the measurements up to its step, by linearising about the estimate.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. The bias is a random walk whose steps have
    the covariance `bias_variance`: a number, a diagonal or `(..., r, r)`, in the bias's squared units. At
    zero the bias is constant. Results are on y's device, in its dtype, and are differentiable.
    """
    require_model(model, NonlinearModel, "extended_kalman_filter")
    with differentiation():
        walk = _read_bias_variance(bias_variance, model.biases)
        problem = prepare_nonlinear(
            model, y, u, {} if walk is None else {"bias_variance": tuple(walk.shape[:-3])}
        )
        if walk is None or problem.b0 is None or problem.Pb0 is None:
            return collect(problem, run(problem, state_step, (problem.x0, problem.P0), None))
        states, biases = model.states, model.biases
        walk = problem.layout.pack_matrices(matrix_like("bias_variance", walk, problem.x0)).squeeze(TIME)
        P0 = _upper_left(problem.P0, biases, biases) + _lower_right(problem.Pb0, states)
        start = torch.cat([problem.x0, problem.b0]), P0
        return collect(problem, run(problem, appended_step, start, _lower_right(walk, states)))


def state_step(prediction: Prediction, at: Moment, plant: Plant, _: None) -> tuple[Prediction, Outputs]:
    """One step for a model without a bias."""
    x, P = prediction
    innovation, H = observe(plant, at, x, None)
    update, innovation_cov = measurement_update(P, H, at.R, at.observed, plant.exact)
    x, z = correct_mean(x, innovation, update)

    following, (A,), noise = propagate(plant, at, x, None)
    following = add_revealed_noise(following, z, update, noise.cross)
    P = time_update(update, A, noise.cov, noise.cross)
    return (following, P), (innovation, innovation_cov, x, update.cov)


def appended_step(
    prediction: Prediction, at: Moment, plant: Plant, walk: Tensor
) -> tuple[Prediction, Outputs]:
    """One step on [x; b]. `walk` is the covariance that the bias's random walk adds to it."""
    mean, P = prediction
    n, r = len(plant.x0), len(mean) - len(plant.x0)
    innovation, H, D = observe(plant, at, mean[:n], mean[n:])
    update, innovation_cov = measurement_update(P, torch.cat([H, D], 1), at.R, at.observed, plant.exact)
    mean, z = correct_mean(mean, innovation, update)
    x, b = mean[:n], mean[n:]

    following, jacobians, noise = propagate(plant, at, x, b)
    A = torch.cat([torch.cat(jacobians, 1), identity(n + r, P)[n:].expand(-1, -1, P.shape[-1])])
    GS = None if noise.cross is None else _upper_left(noise.cross, r, 0)
    following = add_revealed_noise(torch.cat([following, b]), z, update, GS)
    P = time_update(update, A, _upper_left(noise.cov, r, r) + walk, GS)
    outputs = innovation, innovation_cov, x, update.cov[:n, :n], b, update.cov[n:, n:]
    return (following, P), outputs


def _upper_left(block: Tensor, rows_below: int, cols_right: int) -> Tensor:
    return pad(block, (0, 0, 0, cols_right, 0, rows_below))


def _lower_right(block: Tensor, offset: int) -> Tensor:
    return pad(block, (0, 0, offset, 0, offset, 0))


def _read_bias_variance(given: ArrayLike, biases: int) -> Tensor | None:
    """`(..., 1, r, r)`, or None for a model without a bias."""
    if isinstance(given, PerStep):
        raise InputError("bias_variance must be the same at every step, but is a PerStep.")
    cov = as_tensor("bias_variance", given)
    require_finite("bias_variance", cov)
    if not biases:
        if cov.any():
            raise InputError(
                "bias_variance is not zero, but the model has no bias. Give the model b0 and Pb0."
            )
        return None
    if cov.shape[-2:] not in ((), (biases,), (biases, biases)):
        raise InputError(
            f"bias_variance must be a number, a diagonal ({biases},) or a matrix (..., {biases}, {biases}) "
            f"for a model with biases = {biases}, but has shape {tuple(cov.shape)}."
        )
    full = torch.diag_embed(cov.expand(biases)) if cov.ndim < 2 else cov
    return over_time(valid_covariance("bias_variance", full))
