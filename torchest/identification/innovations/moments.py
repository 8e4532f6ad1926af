"""What one pass of the filter says about the unknowns. Every field adds up over records."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchest.identification.structure import Structure

# On a CPU, touching fresh memory costs more than the transforms, so they work on this much at a time.
_CACHED_ENTRIES = 1 << 18


class Autocovariances(NamedTuple):
    """Sums of e[t + lag] e[t]' over the innovations, whose expectation is `design @ [theta, 1]`."""

    sums: Tensor  # (records, lags, m, m)
    design: Tensor  # (records, k + 1, lags, m, m); the last is the fixed entries' part
    pairs: Tensor  # (records, lags, m, m), the number of terms in each sum


class Scoring(NamedTuple):
    """The slope and expected curvature of the fit, so that the best step is information^-1 score."""

    score: Tensor  # (records, k)
    information: Tensor  # (records, k, k)
    log_likelihood: Tensor  # (records,), NaN for a fit to a limited number of lags


def unset_scoring(theta: Tensor) -> Scoring:
    """NaN in every field, for the runs and unknowns of theta."""
    runs, k = theta.shape
    return Scoring(*(theta.new_full(shape, torch.nan) for shape in ((runs, k), (runs, k, k), (runs,))))


def with_fixed(structure: Structure) -> Tensor:
    """The parts of a constant noise covariance, (records, k + 1, d, d)."""
    return structure.parts()[:, :, 0]


def weigh(moments: Autocovariances, theta: Tensor, taper: Tensor | float = 1.0) -> Scoring:
    """The weighted least-squares fit to whitened autocovariances, as a step from theta (records, k).

    White innovations of unit variance give uncorrelated sums, each with its number of pairs as variance.
    At lag 0 a square has twice that, and a cross product appears twice, so that lag has half the weight.
    """
    weight = torch.where(moments.pairs > 0, taper / moments.pairs, 0.0)
    weight[:, 0] /= 2
    design = moments.design.flatten(2)
    free, fixed = design[:, :-1], design[:, -1:]
    residual = moments.sums.flatten(1)[:, None] - fixed - theta[:, None] @ free
    weighted = free * weight.flatten(1)[:, None]
    score = (residual @ weighted.mT)[:, 0]
    information = (weighted @ free.mT).expand(len(score), -1, -1)
    return Scoring(score, information, torch.full_like(score[:, 0], torch.nan))


def lag_sums(z: Tensor, lags: int) -> Tensor:
    """The sum over t of z[t + lag] z[t]', from (records, T, m) to (records, lags, m, m)."""
    size = _fft_size(z.shape[1] + lags)
    records, _, sensors = z.shape
    sums = z.new_empty(records, lags, sensors, sensors)
    chunk = max(1, _CACHED_ENTRIES // (size * sensors**2)) if z.device.type == "cpu" else records
    for part, buffer in zip(z.split(chunk), sums.split(chunk), strict=True):
        spectrum = torch.fft.rfft(part.mT, size)
        circular = torch.fft.irfft(spectrum[:, :, None] * spectrum[:, None].conj(), size)
        buffer.copy_(circular[..., :lags].permute(0, 3, 1, 2))
    return sums


def _fft_size(least: int) -> int:
    """The next size that is a power of two times a small odd number."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9))
