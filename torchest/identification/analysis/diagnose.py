"""Checks whether a model's innovations are white and of the size that it predicts."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.display.origin import sensor_names
from torchest.display.over_time import first_series
from torchest.display.text import Z95
from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.innovations import innovations_of
from torchest.filters.nonlinear.options import FilterOptions
from torchest.identification.innovations.moments import lag_sums
from torchest.identification.problem import read_lags
from torchest.linalg.small import (
    batch_first,
    batch_last,
    diagonal,
    precise,
    product,
    rounding_floor,
    whitener,
)
from torchest.models.base import Model
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.labels import labelled

WHITE_ABOVE = 0.01
CONSISTENT, OUTLIERS, CHANGING = "consistent", "outliers", "variance changes"
ABOUT_CHANGING = "adaptive_filter follows Q and R as they change"
_SIZE_WITHIN = 0.2
_OUTLIER_BELOW = _CHANGING_BELOW = 1e-3
# Levene's test compares at most this many parts of the record, each of at least this many readings.
_PARTS, _READINGS_PER_PART, _BLOCKS_PER_PART = 10, 15, 5
# In mean absolute innovations, which is four standard deviations. An outlier counts as no more.
_LARGEST_SIZE = 5
_USUAL_LAGS = 20
_CHUNK_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Batched):
    """A right model has most autocorrelations in the band, a `p_value` that is not small, and `nis` near 1.

    What the data cannot give is NaN.

    Attributes
    ----------
    autocorrelation, band : (..., lags, m)
        Of each sensor's whitened innovation at lags from 1, and its 95% half-width. For a sensor that
        usually skips steps, a lag is one of its own readings.
    p_value : (...)
        Tests all auto- and cross-correlations at those lags for zero.
    nis : (...)
        The mean normalised innovation squared, per measured entry.
    largest, largest_step : (...)
        The size of the largest whitened innovation, in standard deviations, and its step.
    failed : (...)
    sensor_p_value : (..., m)
        Tests each sensor's own autocorrelations.
    variance_p_value : (...)
        Tests that each sensor's whitened innovations keep one size through the record, whatever that size
        is. If it is small, see `adaptive_filter`. It needs 30 readings of a sensor.

    Examples
    --------
    >>> import torchest as te
    >>> te.diagnose(te.LinearModel(A=0, C=1, Q=0, R=1), [1, -1, 3, -1]).largest_step.item()
    2
    """

    autocorrelation: Tensor
    band: Tensor
    p_value: Tensor
    nis: Tensor
    largest: Tensor
    largest_step: Tensor
    failed: Tensor
    sensor_p_value: Tensor | None = None
    variance_p_value: Tensor | None = None
    _origin = None

    def to_frame(self) -> Any:
        """A data frame with a row for each lag, and each sensor's "autocorrelation" and "band"."""
        from torchest.display.frames import frame_of, numbered

        lags, sensors = self.band.shape[-2:]
        names = dict(enumerate(sensor_names(self._origin, sensors)))
        blocks = {"autocorrelation": (self.autocorrelation, names), "band": (self.band, names)}
        return frame_of(blocks, self.batch_shape, [numbered(1, lags, "lag")])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each sensor's autocorrelations in their band, and return the axes. Of a batch, the first."""
        from torchest.display.plots import plot_autocorrelations

        one, series = first_series(self, self.batch_shape)
        return plot_autocorrelations(one.autocorrelation, one.band, one._origin, series, ax)


@labelled
def diagnose(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int | None = None,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: ArrayLike = 0.0,
) -> Diagnostics:
    """Test whether a model's innovations are white, of the size that it predicts, and of a constant size.

    Parameters
    ----------
    model : any model
    y : (..., T, m)
        The measurements. Gaps, and the first measurements after an unknown start, are left out.
    u : (..., T, q), optional
        The inputs.
    lags : int, optional
        By default 20, or a quarter of a shorter record.
    method, alpha, beta, kappa, bias_variance
        The filter for a nonlinear model, as in `smooth`.

    Returns
    -------
    Diagnostics
        Without units.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=1, C=1, Q=0.1, R=1)
    >>> y = te.simulate(model, 300).y
    >>> [bool(te.diagnose(model.replace(Q=Q), y).p_value > 0.01) for Q in (0.1, 10)]
    [True, False]

    References
    ----------
    Ljung and Box, On a measure of lack of fit in time series models, 1978.
    Levene, Robust tests for equality of variances, 1960.
    Mehra, On the identification of variances and adaptive Kalman filtering, 1970.
    """
    lags = None if lags is None else read_lags(lags)
    result = innovations_of(model, y, u, "diagnose", FilterOptions(method, alpha, beta, kappa, bias_variance))
    return diagnose_innovations(result, lags)


def diagnose_innovations(result: Any, lags: int | None) -> Diagnostics:
    """Of any filter's result."""
    mean, cov = result.innovation.mean.detach(), result.innovation.cov.detach()
    *batch, steps, sensors = mean.shape
    lags = max(1, min(_USUAL_LAGS, steps // 4)) if lags is None else lags
    if lags >= steps:
        raise InputError(
            f"lags must be less than the {steps} steps of y, but is {lags}. Give fewer, or a longer record."
        )

    size = max(1, _CHUNK_ENTRIES // (steps * sensors**2))
    chunks = zip(
        mean.reshape(-1, steps, sensors).split(size),
        cov.reshape(-1, steps, sensors, sensors).split(size),
        strict=True,
    )
    parts = [_test(*_whiten(precise(means), precise(covs)), lags) for means, covs in chunks]
    *measures, step = (
        torch.cat(values).reshape((*batch, *values[0].shape[1:])) for values in zip(*parts, strict=True)
    )
    autocorrelation, band, p_value, nis, largest, *more = (
        blank(follow(x, mean), result.failed) for x in measures
    )
    return Diagnostics(
        autocorrelation, band, p_value, nis, largest, step.to(mean.device), result.failed, *more
    )


def verdict(nis: float, p_value: float, largest: float, measured: int, variance_p_value: float) -> str:
    """In words. The NIS of n measurements has a standard deviation of sqrt(2 / n)."""
    if math.isnan(nis) or math.isnan(p_value):
        return "-"
    faults = ["not white"] if p_value < WHITE_ABOVE else []
    if abs(nis - 1) > max(_SIZE_WITHIN, 3 * math.sqrt(2 / measured)):
        faults.append("bands too narrow" if nis > 1 else "bands too wide")
    if variance_p_value < _CHANGING_BELOW:
        faults.append(CHANGING)
    # Against the record's own scatter, since tuning hides an outlier by raising the covariances.
    if nis > 0 and measured * math.erfc(largest / math.sqrt(2 * nis)) < _OUTLIER_BELOW:
        faults.append(OUTLIERS)
    return ", ".join(faults) or CONSISTENT


def _whiten(mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Innovations (series, T, m) of unit variance, zero where they are not used, and which are used."""
    known = mean.isfinite() & cov.diagonal(dim1=-2, dim2=-1).isfinite()
    cov = batch_last(cov.nan_to_num(0.0, 0.0, 0.0))
    W = whitener(cov, batch_last(known[..., None]), rounding_floor(diagonal(cov)))
    z = product(W, batch_last(mean.masked_fill(~known, 0)[..., None]))
    return batch_first(z)[..., 0], batch_first(diagonal(W) != 0)[..., 0]


def _test(z: Tensor, used: Tensor, lags: int) -> tuple[Tensor, ...]:
    """The portmanteau test of Ljung and Box, over all pairs of sensors, with each lag's own count."""
    own = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    sums, pairs = lag_sums(z, lags + 1), lag_sums(used.to(z.dtype), lags + 1).round()
    # A slow sensor has pairs at few of the lags, or at none, so its readings are moved together.
    slow = (2 * pairs[:, 1].diagonal(dim1=-2, dim2=-1) < used.sum(1) - 1).unsqueeze(1)
    if slow.any():
        order, replaced = (~used).int().argsort(dim=1, stable=True), (slow[..., None] * own).bool()
        sums = torch.where(replaced, lag_sums(z.gather(1, order), lags + 1), sums)
        pairs = torch.where(replaced, lag_sums(used.gather(1, order).to(z.dtype), lags + 1).round(), pairs)
    squares, counts = z.square().sum(1), used.sum(1)
    deviation = (squares / counts).sqrt()
    pairs = pairs[:, 1:]
    correlation = sums[:, 1:] / (pairs * (deviation[:, :, None] * deviation[:, None])[:, None])
    tested = (pairs > 0) & correlation.isfinite()
    correlation = correlation.masked_fill(~tested, torch.nan)

    # Dividing by the record's own variance takes a little from each sensor's autocorrelations.
    variance = (1 - own * 2 / (counts[:, None, :, None] + 2)) / pairs.masked_fill(~tested, torch.nan)
    statistic, freedom = (correlation.square() / variance).nansum(1), tested.sum(1).to(z.dtype)
    p_value = _chi_square_tail(statistic.sum((1, 2)), freedom.sum((1, 2)))
    of_each = _chi_square_tail(statistic, freedom).diagonal(dim1=-2, dim2=-1)
    band = Z95 * variance.diagonal(dim1=-2, dim2=-1).sqrt()
    nis, (largest, step) = squares.sum(-1) / counts.sum(-1), z.abs().amax(-1).max(-1)
    largest = largest.masked_fill(nis.isnan(), torch.nan)
    return (
        # A few pairs can be larger than the sensor's other readings, whose variance they are divided by.
        correlation.diagonal(dim1=-2, dim2=-1).clamp(-1, 1),
        band,
        p_value,
        nis,
        largest,
        of_each,
        _levene(z, used),
        step,
    )


def _levene(z: Tensor, used: Tensor) -> Tensor:
    """The p-value that |z| has the same mean in consecutive parts of each sensor's readings.

    It compares the means of blocks, which are independent even where neighbouring innovations are not.
    """
    count, size = used.sum(1, keepdim=True), z.abs()
    size = torch.minimum(size, _LARGEST_SIZE * size.sum(1, keepdim=True) / count)
    parts = (count // _READINGS_PER_PART).clamp(1, _PARTS)
    blocks = parts * _BLOCKS_PER_PART
    edges = (torch.arange(_PARTS * _BLOCKS_PER_PART + 1, device=z.device)[:, None] * count // blocks).minimum(
        count
    )
    steps = torch.searchsorted(used.cumsum(1).mT.contiguous(), edges.mT.contiguous(), right=True).mT
    deviation = (size - size.sum(1, keepdim=True) / count) * used
    sums = torch.nn.functional.pad(deviation.cumsum(1), (0, 0, 1, 0)).gather(1, steps)
    of_parts, of_blocks = (
        (sums[:, ::stride].diff(dim=1).square() / edges[:, ::stride].diff(dim=1).clamp(min=1)).sum(1)
        for stride in (_BLOCKS_PER_PART, 1)
    )
    # Bartlett's chi-square form of the F test, which adds up over the sensors.
    parts, blocks = parts[:, 0].to(z.dtype), blocks[:, 0].to(z.dtype)
    statistic = -(blocks - (parts + 3) / 2) * torch.log1p(-(of_parts / of_blocks).clamp(max=1))
    return _chi_square_tail(statistic.nansum(-1), ((parts - 1) * ~statistic.isnan()).sum(-1))


def _chi_square_tail(statistic: Tensor, freedom: Tensor) -> Tensor:
    return torch.special.gammaincc(freedom / 2, statistic / 2).masked_fill(freedom == 0, torch.nan)
