"""Zhou and Wang's two-stage filter, which tracks a bias whose law of change is unknown.

The state's error is split as V (the bias's error) + a remainder that is uncorrelated with it. The first
stage carries the remainder's covariance P, as if the bias were known. The second estimates the bias, and
widens its covariance Pb by a fading factor whenever the innovations are too large for the noise.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.nonlinear.driver import NonlinearResult, collect, prepare_nonlinear, run
from torchest.filters.nonlinear.kalman_step import Approximation, filter_step, log_density
from torchest.filters.nonlinear.linearized import Moment, Plant, observe, propagate, residual
from torchest.filters.nonlinear.options import require_between
from torchest.filters.updates import add_correlated_noise, correct_mean, measurement_update, time_update
from torchest.linalg.jacobian import differentiation
from torchest.linalg.small import (
    add_product,
    diagonal,
    product,
    sandwich,
    subtract_product,
    symmetrize,
    transpose,
)
from torchest.linalg.timeline import Outputs
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_measurements, require_model


@dataclass(frozen=True, eq=False, repr=False)
class SeparateBiasResult(NonlinearResult):
    """What `separate_bias_filter` returns: the fields of a `NonlinearResult`, and one more.

    Attributes
    ----------
    fading : (..., T)
        The factor, 1 or more, by which each step widened the bias's covariance.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x + b, Q=0, R=1, P0=0, Pb0=1)
    >>> te.separate_bias_filter(model, [0, 0, 9]).fading.numpy().round(1)
    array([  1. ,   1. , 121.6])
    """

    fading: Tensor


class Tuning(NamedTuple):
    """Tensors, so that a compiled step serves every value."""

    weakening: Tensor
    forgetting: Tensor


class History(NamedTuple):
    """Each sensor's smoothed squared innovation, and the weight that it carries: 0 until it has one."""

    power: Tensor
    weight: Tensor


class Prediction(NamedTuple):
    """U is the sensitivity of the predicted state to the bias, and B is the last step's share of it."""

    x: Tensor
    P: Tensor
    U: Tensor
    B: Tensor
    b: Tensor
    Pb: Tensor
    history: History


@labelled
def separate_bias_filter(
    model: NonlinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    weakening: float = 1.0,
    forgetting: float = 0.95,
    fading: bool = True,
) -> SeparateBiasResult:
    """Estimate each state, and a bias that may drift or jump, from the measurements up to its step.

    Parameters
    ----------
    model : NonlinearModel
        With a finite P0, and Pb0 if it has a bias.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs that f and h get.
    weakening : float
        1 or more. The bias's past is faded out while the smoothed squared innovation exceeds this multiple of
        R, so a larger value gives a smoother estimate that reacts only to larger changes.
    forgetting : float
        From 0 to 1: the weight of the past in that smoothing.
    fading : bool
        If False the bias is constant, and the results are those of `extended_kalman_filter`.

    Returns
    -------
    SeparateBiasResult
        In the model's units, and differentiable. Fading looks at a measurement before it is scored, so with
        it the log-likelihood is too high to compare with another filter's. The covariances hold while
        the bias is steady. After a jump they are too small until the filter has caught up, which takes longer
        with a larger `weakening`.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x + b, Q=0, R=1, P0=0, Pb0=1)
    >>> te.separate_bias_filter(model, [0, 0, 9]).bias.mean[:, 0].numpy().round(1)
    array([0. , 0. , 8.8])

    References
    ----------
    Zhou and Wang, A separate bias and state estimation algorithm for nonlinear system with correlated noise.
    Friedland, Treatment of bias in recursive filtering, 1969.
    """
    require_model(model, NonlinearModel, "separate_bias_filter")
    require_between("weakening", weakening, 1, math.inf, "a finite number, 1 or more")
    require_between("forgetting", forgetting, 0, 1, "a number from 0 to 1")
    if not isinstance(fading, bool | np.bool_):
        raise InputError(
            f"fading must be True or False, but is {fading!r}. The filter finds the factor itself."
        )
    with differentiation():
        problem = prepare_nonlinear(model, read_measurements(model, y, u, any_inputs=True), {})
        x0, P0, b0, Pb0 = problem.x0, problem.P0, problem.b0, problem.Pb0
        if b0 is None or Pb0 is None:
            outputs = run(problem, filter_step, (x0, P0), Approximation())
            factors = x0.new_ones(1, 1, problem.record.steps, problem.layout.groups)
        else:
            lanes = problem.layout.groups
            history = History(x0.new_zeros(model.sensors, 1, lanes), x0.new_zeros(model.sensors, 1, lanes))
            no_effect = x0.new_zeros(model.states, model.biases, lanes)
            start = Prediction(x0, P0, no_effect, no_effect, b0, Pb0, history)
            tuning = Tuning(*(x0.new_full((1, 1, 1), float(value)) for value in (weakening, forgetting)))
            tracks = run(problem, separate_bias_step, start, tuning if fading else None)
            outputs, factors = tracks[:-1], tracks[-1]
        result = collect(problem, outputs)
        factors = blank(unpack_columns(problem.layout, factors).squeeze(-1), result.failed)
        return SeparateBiasResult(**vars(result), fading=factors)


def separate_bias_step(
    prediction: Prediction, at: Moment, plant: Plant, tuning: Tuning | None
) -> tuple[Prediction, Outputs]:
    x, P, U, B, b, Pb, history = prediction
    expected, H, D = observe(plant, at, x, b)
    innovation = residual(plant, at, expected)
    first, unbiased_cov = measurement_update(P, H, at.R, at.observed, plant.noise_free)

    # The second stage sees the bias through C, with the first stage's innovation as its noise.
    C = add_product(D, H, U)
    if tuning is None:
        factor = torch.ones_like(x[:1])
    else:
        history = _remember(history, innovation, at.observed, tuning.forgetting)
        effect = _effect_of_bias(D, C, B, at.observed)
        unit = _sensor_units(at.variances, unbiased_cov, effect, Pb) if plant.noise_free else at.variances
        excess = history.power - tuning.weakening * at.variances
        factor = _fading_factor(excess, effect, Pb, unit, at.observed)
        Pb = _fade(Pb, factor, effect)
    second, innovation_cov = measurement_update(Pb, C, unbiased_cov, at.observed, plant.noise_free)
    whitened = product(second.W, innovation)
    change = product(second.U, whitened)
    b = b + change

    # The first stage corrects the state with what the new bias leaves of the innovation.
    x, z = correct_mean(add_product(x, U, change), subtract_product(innovation, C, change), first)
    V, z_by_bias = correct_mean(U, -C, first)
    state_cov = symmetrize(sandwich(V, second.cov, first.cov))

    following, (A, B), noise = propagate(plant, at, x, b)
    prediction = Prediction(
        x=add_correlated_noise(following, z, first, noise.cross),
        P=time_update(first, A, noise.cov, noise.cross),
        U=add_correlated_noise(add_product(B, A, V), z_by_bias, first, noise.cross),
        B=B,
        b=b,
        Pb=second.cov,
        history=history,
    )
    density = log_density(second, whitened)
    return prediction, (density, innovation, innovation_cov, x, state_cov, b, second.cov, factor)


def _remember(history: History, innovation: Tensor, observed: Tensor | None, forgetting: Tensor) -> History:
    """The diagonal of the paper's (14). A sensor's history stands still in its gaps."""
    power = torch.addcmul(innovation.square(), history.weight, history.power) / (1 + history.weight)
    if observed is None:
        return History(power, forgetting.expand_as(power))
    return History(
        torch.where(observed, power, history.power), torch.where(observed, forgetting, history.weight)
    )


def _effect_of_bias(D: Tensor, C: Tensor, B: Tensor, observed: Tensor | None) -> Tensor:
    """How each bias shows in this step's sensors: directly as in the paper, or else through the state.

    One that has stopped acting, as the gain of an idle actuator has, counts as not showing. Its trace in C
    dies away, and the factor would grow Pb without bound to make up for that.
    """
    through_state = B.any(0, keepdim=True) & ~D.any(0, keepdim=True)
    effect = torch.where(through_state, C, D)
    return effect if observed is None else torch.where(observed, effect, 0.0)


def _sensor_units(noise_variance: Tensor, unbiased_cov: Tensor, effect: Tensor, Pb: Tensor) -> Tensor:
    """A noise-free sensor is weighed by the variance of its prediction, and not at all if that is zero."""
    predicted = diagonal(sandwich(effect, Pb, unbiased_cov))
    return torch.where(noise_variance > 0, noise_variance, torch.where(predicted > 0, predicted, math.inf))


def _fading_factor(
    excess: Tensor, effect: Tensor, Pb: Tensor, unit: Tensor, observed: Tensor | None
) -> Tensor:
    """The paper's tr N / tr M, with each sensor's term divided by its `unit` so that units cancel."""
    excess = excess if observed is None else torch.where(observed, excess, 0.0)
    unexplained = (excess / unit).sum(0, keepdim=True)
    explained = (product(effect, Pb) * effect / unit).sum((0, 1), keepdim=True)
    return (unexplained / torch.where(explained > 0, explained, math.inf)).clamp_min(1)


def _fade(Pb: Tensor, factor: Tensor, effect: Tensor) -> Tensor:
    """A bias that no sensor shows in this step is spared: nothing would stop its variance from growing."""
    if len(Pb) == 1:
        return Pb * factor
    scale = torch.where(effect.any(0, keepdim=True), factor.sqrt(), 1.0)
    return Pb * (scale * transpose(scale))
