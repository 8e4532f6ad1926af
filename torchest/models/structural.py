"""The structural model of a time series: a level, its slope and a season."""

import math

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.models.linear import LinearModel
from torchest.models.terms import read_variance
from torchest.models.validation.arrays import ArrayLike, as_tensor, common_batch, require_finite, whole_number
from torchest.models.validation.matrices import PerStep
from torchest.models.validation.trials import marking

MAX_HARMONICS = 500


def structural(
    *,
    level: ArrayLike,
    R: ArrayLike,
    slope: ArrayLike = None,
    season: ArrayLike = None,
    period: ArrayLike = None,
    harmonics: int | None = None,
) -> LinearModel:
    """A level, with a slope and a season if they are given, measured in noise::

        y[k] = level[k] + season[k] + v[k]
        level[k+1] = level[k] + slope[k] + noise        slope[k+1] = slope[k] + noise

    The season is a sum of sinusoids that drift. Harmonic j is a pair of states that turns by
    `2 pi j / period` at each step. The level is state 0, the slope is next, and the pairs follow; the first
    state of each is measured. The start is unknown.

    Parameters
    ----------
    level, slope, season : float or array_like
        The variance of that part's noise at each step; for the season, in each of its states. Zero gives a
        part that does not drift. An array is a batch of values.
    R : float, array_like or PerStep
        The variance of the measurement noise.
    period : float or array_like
        Of the season, in steps. It need not be whole.
    harmonics : int, optional
        By default all, which is half the period. A few give a smooth season and far fewer states.

    Returns
    -------
    LinearModel

    Examples
    --------
    >>> import torchest as te
    >>> model = te.structural(level=0, season=0, period=3, R=1)
    >>> te.smooth(model, [1, 5, 3, 1, 5, 3]).state.mean[0, 0].round(decimals=6).item()
    3.0

    References
    ----------
    A. C. Harvey, "Forecasting, Structural Time Series Models and the Kalman Filter", 1989.
    """
    if (season is None) != (period is None) or (season is None and harmonics is not None):
        raise InputError("A season needs both season, its noise's variance (0 if it is fixed), and period.")
    variances = [read_variance("level", level)] + ([] if slope is None else [read_variance("slope", slope)])
    trend = len(variances)
    A = torch.ones(trend, trend, dtype=torch.float64, device=variances[0].device).triu()
    measured = [1.0, 0.0][:trend]
    if season is not None:
        A = _with_season(A, _angles(period, harmonics))
        size = A.shape[-1] - trend
        variances += [read_variance("season", season)] * size
        measured += ([1.0, 0.0] * size)[:size]
    batch = common_batch({f"Q[{i},{i}]": tuple(values.shape) for i, values in enumerate(variances)})
    device = next((values.device for values in variances if not values.is_cpu), A.device)
    Q = torch.stack([values.to(device).expand(batch) for values in variances], -1).diag_embed()
    R = R if isinstance(R, PerStep) else read_variance("R", R)[..., None, None]
    return LinearModel(A=A, C=[measured], Q=Q, R=R)


def _angles(period: ArrayLike, harmonics: int | None) -> Tensor:
    """By how much each harmonic turns in a step, `(..., harmonics)`."""
    steps = as_tensor("period", period)
    require_finite("period", steps)
    steps = steps if steps.device.type == "mps" else steps.double()
    if harmonics is None:
        if steps.ndim:
            raise InputError("Give harmonics too, as period is not one number.")
        harmonics = max(1, int(steps.item() // 2))
    harmonics = whole_number("harmonics", harmonics, 1)
    if (short := steps < 2 * harmonics).any():
        message = (
            f"period is {steps.min().item():.6g} steps, but must be at least 2 for each of the {harmonics} "
            "harmonic(s). Give it in steps, or give fewer harmonics."
        )
        raise marking(InputError(message), short)
    if harmonics > MAX_HARMONICS:
        raise InputError(
            f"harmonics must be at most {MAX_HARMONICS}, but this season has {harmonics:,}. A smooth season "
            "needs only a few, such as harmonics=4."
        )
    return torch.arange(1, harmonics + 1, device=steps.device) * 2 / steps[..., None] * math.pi


def _with_season(trend: Tensor, angles: Tensor) -> Tensor:
    size = len(trend) + 2 * angles.shape[-1]
    A = angles.new_zeros(*angles.shape[:-1], size, size)
    A[..., : len(trend), : len(trend)] = trend
    first = torch.arange(len(trend), size, 2, device=angles.device)
    A[..., first, first] = A[..., first + 1, first + 1] = angles.cos()
    A[..., first, first + 1], A[..., first + 1, first] = angles.sin(), -angles.sin()
    # A harmonic of period 2 only changes its sign, so its second state is never seen.
    return A[..., :-1, :-1] if angles.ndim == 1 and angles[-1] == math.pi else A
