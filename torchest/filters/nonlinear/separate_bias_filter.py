"""Zhou and Wang's two-stage filter, which tracks a bias whose law of change is unknown.

The state's error is split as V (the bias's error) + a remainder that is uncorrelated with it. The first
stage carries the remainder's covariance P, as if the bias were known. The second estimates the bias, and
widens its covariance Pb by a fading factor whenever the innovations are too large for the noise.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchest.engine.matrix import Matrix, maximum, placed, sandwich, vstack, where, zeros, zeros_like
from torchest.engine.protocol import Filter, Outputs
from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.kalman import Affine, Moments, Updated, log_density, measurement_update, time_update
from torchest.filters.nonlinear.consistency import reported
from torchest.filters.nonlinear.driver import NonlinearResult, run_nonlinear
from torchest.filters.nonlinear.gaussian_filter import estimates, tangent_of_f
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS, require_between
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_layout import unpack_columns
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import require_model

_CURE = (
    "That is expected for some steps after a jump of the bias, until the fading has caught up, and a smaller "
    "weakening shortens those. Otherwise Q or R is too small, or y has outliers."
)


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
    return reported(two_stages(model, y, u, weakening, forgetting, bool(fading)), _CURE)


def two_stages(
    model: NonlinearModel,
    y: ArrayLike,
    u: ArrayLike,
    weakening: float = 1,
    forgetting: float = 0.95,
    fades: bool = True,
) -> SeparateBiasResult:
    """For options that have been checked, and with no warning of inconsistent series."""
    problem, extended = DEFAULT_OPTIONS.prepare(model, y, u)
    if not model.biases:
        result = run_nonlinear(problem, extended)[0]
        factors = problem.record.y.new_ones(*problem.layout.batch, problem.record.steps)
    else:
        tuning = tuple(problem.record.y.new_full((1, 1, 1, 1), float(x)) for x in (weakening, forgetting))
        problem = replace(problem, at=problem.at._replace(more=tuning))
        result, found = run_nonlinear(problem, SeparateBiasFilter(fades), ["fading"])
        factors = unpack_columns(problem.layout, found["fading"]).squeeze(-1)
    return SeparateBiasResult(**vars(result), fading=blank(factors, result.failed))


class History(NamedTuple):
    """Each sensor's smoothed squared innovation, and the weight that it carries: 0 until it has one."""

    power: Matrix
    weight: Matrix


class Prediction(NamedTuple):
    """U is the sensitivity of the predicted state to the bias, and B is the last step's share of it."""

    state: Moments
    bias: Moments
    U: Matrix
    B: Matrix
    history: History


class Stages(NamedTuple):
    """The updates of the state with the bias known, of the bias, and of U, whose filtered value is V."""

    state: Updated
    bias: Updated
    sensitivity: Updated
    history: History
    fading: Matrix


@dataclass(frozen=True)
class SeparateBiasFilter(Filter):
    """`at.more` has the weakening and the forgetting factor.

    Numbers in brackets are the paper's equations. Its (9) is the whole step, in which P is Po and a comment
    names the line meant.
    """

    fades: bool

    def init(self, at: NonlinearInputs) -> Prediction:
        n = at.x0.rows - at.biases
        none = zeros(n, at.biases, at.x0)
        history = History(zeros_like(at.y), zeros_like(at.y))
        return Prediction(
            Moments(at.x0[:n], at.P0[:n, :n]), Moments(at.x0[n:], at.P0[n:, n:]), none, none, history
        )

    def update(self, state: Prediction, at: NonlinearInputs) -> Stages:
        (x, P), (b, Pb), U, B, history = state
        # H and D of (5), and gamma of (9).
        expected, jacobian = at.linearized(at.h, vstack(x, b))
        H, D, innovation = jacobian[:, : x.rows], jacobian[:, x.rows :], at.innovation(expected)

        def first_stage(mean: Matrix, residual: Matrix) -> Updated:
            return measurement_update(
                Moments(mean, P), Affine(expected, H, at.R), residual, at.observed, at.noise_free
            )

        # The second stage sees the bias through C, with the first stage's innovation as its noise.
        # These are C, Ko and V of (9).
        C = D + H @ U
        sensitivity, factor = first_stage(U, -C), x.like(1)
        if self.fades:
            history = _remember(history, innovation, at)
            effect = _effect_of_bias(D, C, B, at.observed)
            factor = _fading_factor(history.power, effect, Pb, sensitivity.F, at)
            # A bias that no sensor shows in this step is spared: nothing would stop its variance from
            # growing.
            scale = where(effect.any(0), factor.sqrt(), 1)
            Pb = Pb * (factor if at.biases == 1 else scale * scale.T)
        # Kb, Pb and the bias of (9).
        bias = measurement_update(
            Moments(b, Pb), Affine(expected, C, sensitivity.F), innovation, at.observed, at.noise_free
        )
        # The first stage corrects the state with what the new bias leaves of the innovation. That comes to
        # the gain Ko + V Kb of (9).
        change = bias.U @ bias.z
        return Stages(
            first_stage(x + U @ change, innovation - C @ change), bias, sensitivity, history, factor
        )

    def predict(self, updated: Stages, at: NonlinearInputs) -> Prediction:
        state, bias, sensitivity, history, _ = updated
        point = vstack(state.x, bias.x)
        dynamics = tangent_of_f(point, placed(state.P, 0, 0, (point.rows, point.rows)), at)
        # A and B of (4), and U and Po of (9). The time update allows for S, in place of J in (6) and (8).
        A, B = dynamics.jacobian[:, : state.x.rows], dynamics.jacobian[:, state.x.rows :]
        U = time_update(sensitivity, dynamics._replace(value=A @ sensitivity.x + B, jacobian=A)).x
        return Prediction(
            time_update(state, dynamics._replace(jacobian=A)), Moments(bias.x, bias.P), U, B, history
        )

    def outputs(self, updated: Stages, at: NonlinearInputs) -> Outputs:
        state, bias, sensitivity, _, factor = updated
        found = estimates(bias, state.x, state.P + sandwich(sensitivity.x, bias.P), log_density(bias))
        return found | {"bias": bias.x, "bias_cov": bias.P, "fading": factor}


def _remember(history: History, innovation: Matrix, at: NonlinearInputs) -> History:
    """The diagonal of (14). A sensor's history stands still in its gaps."""
    power = (innovation.square() + history.weight * history.power) / (1 + history.weight)
    if at.observed is None:
        return History(power, at.more[1].expand(*power.shape))
    return History(where(at.observed, power, history.power), where(at.observed, at.more[1], history.weight))


def _effect_of_bias(D: Matrix, C: Matrix, B: Matrix, observed: Matrix | None) -> Matrix:
    """How each bias shows in this step's sensors: directly as in the paper, or else through the state.

    One that has stopped acting, as the gain of an idle actuator has, counts as not showing. Its trace in C
    dies away, and the factor would grow Pb without bound to make up for that.
    """
    effect = where(B.any(0) & ~D.any(0), C, D)
    return effect if observed is None else where(observed, effect, 0)


def _fading_factor(
    power: Matrix, effect: Matrix, Pb: Matrix, unbiased_cov: Matrix, at: NonlinearInputs
) -> Matrix:
    """(10) and (11), from the diagonals of N in (12) and M in (13), each over R's so that units cancel."""
    unit, of_bias = at.R.diagonal(), ((effect @ Pb) * effect).sum(1)
    excess = power - at.more[0] * unit
    excess = excess if at.observed is None else where(at.observed, excess, 0)
    if at.noise_free:
        # A noise-free sensor is weighed by the variance of its prediction, and not at all if that is zero.
        predicted = of_bias + unbiased_cov.diagonal()
        unit = where(unit > 0, unit, where(predicted > 0, predicted, math.inf))
    explained = (of_bias / unit).sum(0)
    return maximum((excess / unit).sum(0) / where(explained > 0, explained, math.inf), 1)
