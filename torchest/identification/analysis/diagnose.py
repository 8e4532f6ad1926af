"""Checks whether a model's innovations are white and of the size that it predicts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.failures import blank
from torchest.filters.linear.kalman_filter import kalman_filter
from torchest.identification.innovations.moments import lag_sums
from torchest.identification.problem import read_lags
from torchest.linalg.small import diagonal, from_lanes, precise, product, rounding_floor, to_lanes, whitener
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.measurements import require_model

_NORMAL_95 = 1.959963984540054
_USUAL_LAGS = 20
_CHUNK_ENTRIES = 1 << 21


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """A right model has most autocorrelations in the band, a `p_value` that is not small, and `nis` near 1.

    `autocorrelation` is `(..., lags, m)`, for lags from 1, of each sensor's whitened innovation, and `band`
    is its 95% half-width. `p_value` tests all auto- and cross-correlations at those lags for zero. `nis` is
    the mean normalised innovation squared, per measured entry. `largest` is the size of the largest whitened
    innovation, in standard deviations, and `largest_step` its step. What the data cannot give is NaN.
    """

    autocorrelation: Tensor
    band: Tensor
    p_value: Tensor
    nis: Tensor
    largest: Tensor
    largest_step: Tensor
    failed: Tensor


def diagnose(
    model: LinearModel, y: ArrayLike, u: ArrayLike = None, *, lags: int | None = None
) -> Diagnostics:
    """Filter y `(..., T, m)`, with inputs u `(..., T, q)`, and test the innovations. Results have no units.

    `lags` defaults to 20, or a quarter of a shorter record. Gaps, and the first measurements after an unknown
    start, are left out.
    """
    require_model(model, LinearModel, "diagnose")
    lags = None if lags is None else read_lags(lags)
    result = kalman_filter(model, y, u)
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
    autocorrelation, band, p_value, nis, largest = (blank(follow(x, mean), result.failed) for x in measures)
    return Diagnostics(autocorrelation, band, p_value, nis, largest, step.to(mean.device), result.failed)


def _whiten(mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """Innovations (series, T, m) of unit variance, zero where they are not used, and which are used."""
    known = mean.isfinite() & cov.diagonal(dim1=-2, dim2=-1).isfinite()
    cov = to_lanes(cov.nan_to_num(0.0, 0.0, 0.0))
    W = whitener(cov, to_lanes(known[..., None]), rounding_floor(diagonal(cov)))
    z = product(W, to_lanes(mean.masked_fill(~known, 0)[..., None]))
    return from_lanes(z)[..., 0], from_lanes(diagonal(W) != 0)[..., 0]


def _test(z: Tensor, used: Tensor, lags: int) -> tuple[Tensor, ...]:
    """The portmanteau test of Ljung and Box, over all pairs of sensors, with each lag's own count."""
    sums, pairs = lag_sums(z, lags + 1), lag_sums(used.to(z.dtype), lags + 1).round()
    squares, counts = z.square().sum(1), used.sum(1)
    deviation = (squares / counts).sqrt()
    pairs = pairs[:, 1:]
    correlation = sums[:, 1:] / (pairs * (deviation[:, :, None] * deviation[:, None])[:, None])
    tested = (pairs > 0) & correlation.isfinite()
    correlation = correlation.masked_fill(~tested, torch.nan)

    # Dividing by the record's own variance takes a little from each sensor's autocorrelations.
    own = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    variance = (1 - own * 2 / (counts[:, None, :, None] + 2)) / pairs.masked_fill(~tested, torch.nan)
    statistic = (correlation.square() / variance).nansum((1, 2, 3))
    freedom = tested.sum((1, 2, 3)).to(z.dtype)
    p_value = torch.special.gammaincc(freedom / 2, statistic / 2).masked_fill(freedom == 0, torch.nan)
    band = _NORMAL_95 * variance.diagonal(dim1=-2, dim2=-1).sqrt()
    nis, (largest, step) = squares.sum(-1) / counts.sum(-1), z.abs().amax(-1).max(-1)
    largest = largest.masked_fill(nis.isnan(), torch.nan)
    return correlation.diagonal(dim1=-2, dim2=-1), band, p_value, nis, largest, step
