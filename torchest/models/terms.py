"""Models of one sensor that are made to be added: regressors, and coloured noises."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.linalg.precise.stationary import is_stable
from torchest.linalg.small import precise
from torchest.linalg.steady import spectral_radius
from torchest.models.linear import LinearModel
from torchest.models.parts import Part
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, require_finite, whole_number
from torchest.models.validation.entries import interpretations
from torchest.models.validation.matrices import PerStep
from torchest.models.validation.trials import marking

MAX_STATES = 500
MAX_STEPS = 10**9
# The decay rates of a power law's states: the slowest times the record's length, and the fastest, per step.
_SLOWEST, _FASTEST = 0.15, 1.8
_RATE_RATIO = 3.7
_LAGS_PER_STATE = 8
# Of a moving average: 1, and what rounding adds to a repeated one.
_LARGEST_ZERO = 1.001


def regression(X: ArrayLike, *, R: ArrayLike = 0, name: str = "regression") -> LinearModel:
    """Known regressors with constant, unknown coefficients, which are the states: `y[k] = X[k] x + v[k]`.

    Added to a model of the noise, it gives generalised least squares, and `fit` then maximises the restricted
    likelihood.

    Parameters
    ----------
    X : (..., T, k)
        A column for each regressor, or `(T,)` for one. A data frame's columns name the states. For a
        forecast, it has rows for the steps ahead too.
    R : float, array_like or PerStep
        The variance of the white noise v. An array is a batch of values.
    name : str
        Of this part in a sum.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import torchest as te
    >>> line = te.regression([[1, 0], [1, 1], [1, 2]], R=1)
    >>> te.smooth(line, [1, 3, 5]).state.mean[-1].numpy().round(6)
    array([1., 2.])

    References
    ----------
    J. Durbin and S. J. Koopman, "Time Series Analysis by State Space Methods", 2012.
    """
    values = precise(as_tensor("X", X))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim < 2 or not values.numel() or values.shape[-1] > MAX_STATES:
        raise InputError(
            f"X must be (..., T, k), with a row for each step and 1 to {MAX_STATES} regressors, but has "
            f"shape {tuple(values.shape)}."
        )
    require_finite("X", values, " Where y has a gap, any number will do.")
    model = LinearModel(A=1, C=PerStep(values[..., None, :].clone()), Q=0, R=_white(R), P0=math.inf)
    columns = [x for x in getattr(X, "columns", [getattr(X, "name", None)]) if isinstance(x, str)]
    part = _part(name, model)._replace(start="constant")
    return model._with_parts(
        part._replace(states=tuple(columns)) if len({*columns}) == model.states else part
    )


def gauss_markov(
    variance: ArrayLike, tau: ArrayLike, *, R: ArrayLike = 0, name: str = "gauss_markov"
) -> LinearModel:
    """Stationary first-order noise, whose autocovariance is `variance exp(-|lag| / tau)`.

    Parameters
    ----------
    variance : float or array_like
        Of the noise itself, and not of what drives it. An array is a batch of values.
    tau : float or array_like
        The correlation time, in steps.
    R : float, array_like or PerStep
        The variance of a white noise that is added.
    name : str
        Of this part in a sum.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import torchest as te
    >>> model = te.gauss_markov(4, 20) + te.gauss_markov(1, 2, R=0.1)
    >>> model.states, model.P0.diagonal().tolist()
    (2, [4.0, 1.0])

    References
    ----------
    A. Gelb (editor), "Applied Optimal Estimation", 1974.
    """
    variance, tau = _numbers(variance=read_variance("variance", variance), tau=_finite("tau", tau))
    _refuse(tau <= 0, tau, "tau is a correlation time in steps, so it must be above zero, but is {}.")
    model = LinearModel(A=(-1 / tau).exp(), C=1, Q=-variance * (-2 / tau).expm1(), R=_white(R), P0=variance)
    return model._with_parts(_part(name, model)._replace(start="stationary"))


def power_law(
    variance: ArrayLike, *, steps: int, index: ArrayLike = -1, R: ArrayLike = 0, name: str = "power_law"
) -> LinearModel:
    """Noise whose spectrum goes as the frequency to the power `index`: `(1 - B)^(index / 2) w`.

    B delays by one step, and the white noise w begins at step 0. The impulse response is matched, to 1% at
    every lag, by first-order states that share w. They are 10 for 1,826 steps, and 13 for 100,000.

    Parameters
    ----------
    variance : float or array_like
        Of w. An array is a batch of values. Geodesists quote `sqrt(variance) dt^(index / 4)`, dt in years.
    steps : int
        The length of the longest record that it will serve, with any forecast. A longer one is refused.
    index : float or array_like
        From 0, which is white noise, through -1, flicker noise, to -2, a random walk. It may be fitted.
    R : float, array_like or PerStep
        The variance of a white noise that is added.
    name : str
        Of this part in a sum.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import torchest as te
    >>> flicker = te.power_law(1, steps=1000)
    >>> [round((flicker.C @ flicker.A.matrix_power(k) @ flicker.G).item(), 2) for k in (0, 1, 3, 100)]
    [1.0, 0.5, 0.31, 0.06]

    References
    ----------
    J. R. M. Hosking, "Fractional differencing", 1981.
    S. D. P. Williams, "The effect of coloured noise on the uncertainties of rates estimated from geodetic
    time series", 2003.
    """
    if (steps := whole_number("steps", steps, 1)) > MAX_STEPS:
        raise InputError(f"steps must be at most {MAX_STEPS:,}, but is {steps:,}.")
    variance, index = _numbers(variance=read_variance("variance", variance), index=_finite("index", index))
    _refuse((index < -2) | (index > 0), index, "index must be between -2 and 0, but is {}. Flicker is -1.")
    poles, G = _mixture(-index / 2, max(steps, 2 * _LAGS_PER_STATE))
    ones = poles.new_ones(1, len(poles))
    model = LinearModel(A=poles.diag(), G=G, C=ones, Q=variance, R=_white(R), P0=variance * (G * G.mT))
    return model._with_parts(_part(name, model)._replace(start="rest", steps=steps))


def _mixture(d: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Poles `(n,)` and weights `(..., n, 1)` whose powers add up to the impulse response of `(1 - B)^-d`.

    That is `h[k] = Gamma(k + d) / (Gamma(d) k!)`. The weights minimise the relative error from lag 1 on, and
    a last pole at zero makes h[0] exact.
    """
    span = math.log(_FASTEST * steps / _SLOWEST)
    count = math.ceil(span / math.log(_RATE_RATIO)) + 1
    rates = _FASTEST * torch.linspace(-span, 0, count, dtype=d.dtype, device=d.device).exp()
    lags = torch.linspace(0, math.log(steps), _LAGS_PER_STATE * count, dtype=d.dtype, device=d.device)
    lags = lags.exp().round().unique()[:, None]
    # Divided by d, the response stays above zero when d reaches it.
    response = (torch.lgamma(lags + d) - torch.lgamma(1 + d) - torch.lgamma(lags + 1)).exp()
    relative = (-rates * lags).exp() / response
    weights = d * torch.linalg.inv_ex(relative.mT @ relative).inverse @ relative.sum(-2)[..., None]
    return pad((-rates).exp(), (0, 1)), torch.cat([weights, 1 - weights.sum(-2, keepdim=True)], -2)


def arma(
    ar: ArrayLike = (), ma: ArrayLike = (), *, variance: ArrayLike, R: ArrayLike = 0, name: str = "arma"
) -> LinearModel:
    """Stationary autoregressive moving-average noise, with the signs of statsmodels::

        e[k] = ar[0] e[k-1] + ar[1] e[k-2] + ... + w[k] + ma[0] w[k-1] + ma[1] w[k-2] + ...

    State 0 is e. The poles must be inside the unit circle, and the zeros inside or on it.

    Parameters
    ----------
    ar, ma : array_like
        The coefficients: `(..., order)`, or a list of tensors that each hold a batch, or one number.
    variance : float or array_like
        Of the white noise w. An array is a batch of values.
    R : float, array_like or PerStep
        The variance of another white noise that is added.
    name : str
        Of this part in a sum.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import torchest as te
    >>> te.forecast(te.arma([0.5], variance=1), [8], steps=2).measurement.mean[:, 0].numpy().round(6)
    array([4., 2.])

    References
    ----------
    A. C. Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", 1989.
    """
    ar, ma, variance = _coefficients("ar", ar), _coefficients("ma", ma), read_variance("variance", variance)
    common_batch({"ar": ar.shape[:-1], "ma": ma.shape[:-1], "variance": variance.shape})
    if (size := max(ar.shape[-1], ma.shape[-1] + 1)) > MAX_STATES:
        raise InputError(f"ar and ma make {size:,} states, past the limit of {MAX_STATES}.")
    eye = torch.eye(size, dtype=ar.dtype, device=ar.device)
    A, inverse = (
        pad(x, (0, size - x.shape[-1]))[..., None] * eye[0] + pad(eye[1:], (0, 0, 0, 1)) for x in (ar, -ma)
    )
    radius, zero = spectral_radius(A), spectral_radius(inverse)
    # A zero and its reciprocal give the same noise, so a fit could end at either.
    _refuse(
        zero > _LARGEST_ZERO,
        zero,
        "ma must be invertible, but has a zero of magnitude {}. Use its reciprocal.",
    )
    _refuse(
        ~is_stable(A, radius, torch.finfo(A.dtype).eps),
        radius,
        "ar must be stationary, but has a pole of magnitude {}. For a unit root, add a random walk.",
    )
    G = pad(pad(ma, (1, 0), value=1), (0, size - 1 - ma.shape[-1]))[..., None]
    model = LinearModel(A=A, G=G, C=eye[:1], Q=precise(variance)[..., None, None].clone(), R=_white(R))
    return model._with_parts(_part(name, model))


def read_variance(name: str, given: ArrayLike) -> Tensor:
    values = _finite(name, given)
    _refuse(values < 0, values, f"{name} is a variance, so it cannot be {{}}.")
    return values


def _finite(name: str, given: ArrayLike) -> Tensor:
    values = as_tensor(name, given)
    require_finite(name, values)
    return values


def _refuse(wrong: Tensor, values: Tensor, message: str) -> None:
    if wrong.any():
        raise marking(InputError(message.format(f"{values[wrong][0].item():.6g}")), wrong)


def _numbers(**given: Tensor) -> list[Tensor]:
    """Each as float64 matrices `(..., 1, 1)` of its own, on one device."""
    common_batch({name: tuple(values.shape) for name, values in given.items()})
    device = next((values.device for values in given.values() if not values.is_cpu), "cpu")
    return [precise(values.to(device))[..., None, None].clone() for values in given.values()]


def _white(R: ArrayLike) -> Tensor | PerStep:
    return R if isinstance(R, PerStep) else _numbers(R=read_variance("R", R))[0]


def _coefficients(name: str, given: ArrayLike) -> Tensor:
    reading = interpretations(name, given)[-1]
    require_finite(name, reading.tensor)
    return precise(reading.tensor if reading.shape else reading.tensor[..., None])


def _part(name: str, model: LinearModel) -> Part:
    if not isinstance(name, str) or not name:
        raise InputError(f"name must be some text, but is {name!r}.")
    return Part(name, (name,) if model.states == 1 else tuple(f"{name}_{i}" for i in range(model.states)))
