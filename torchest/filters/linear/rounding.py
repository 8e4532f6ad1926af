"""Warns where the dtype is too short for a linear filter's results."""

import torch
from torch import Tensor

from torchest.filters.failures import warn
from torchest.filters.linear.problem import LinearSystem
from torchest.filters.updates import Update
from torchest.linalg.small import add_product, diagonal, identity, product, subtract_product, transpose
from torchest.linalg.timeline import TIME, window

_SAMPLED_STEPS = 16


def least_ratio(dtype: torch.dtype) -> float:
    """A variance found as a difference has few digits left if it is this far below the terms."""
    eps = torch.finfo(dtype).eps
    return max(eps**0.75, 2048 * eps)


@torch.no_grad()
def warn_of_rounding(system: LinearSystem, update: Update, signal: Tensor) -> None:
    """`signal` starts with the measurements, as the mean step takes them."""
    single = signal.dtype == torch.float32
    if _data_are_too_large(update, signal[: len(system.C)]):
        warn(
            "The measurements are so large beside their noise that rounding has spoilt the estimates. "
            + ("Pass the data as float64, or subtract" if single else "Subtract")
            + " a constant offset from them."
        )
    if not system.exact and _update_cancelled(system, update):
        warn(
            "A measurement shrank the covariance so far that rounding has spoilt it, as it can after a "
            "long gap in an unstable model. "
            + ("Pass the data as float64." if single else "Split the record at the gap.")
        )


def _data_are_too_large(update: Update, y: Tensor) -> bool:
    """Is the spacing of the numbers near a measurement more than a quarter of its innovation's deviation?"""
    steps = y.shape[TIME]
    sample = torch.arange(steps - 1, -1, -max(1, steps // _SAMPLED_STEPS), device=y.device)
    weights = diagonal(update.W)[:, :, sample.clamp(max=update.W.shape[TIME] - 1)]
    return bool((y[:, :, sample].abs() * weights > 0.25 / torch.finfo(y.dtype).eps).any())


def _update_cancelled(system: LinearSystem, update: Update) -> bool:
    least, weights = least_ratio(update.cov.dtype), diagonal(update.W)
    # No variance shrinks by more than the ratio of an innovation's variance to its sensor's noise.
    weakest = weights.masked_fill(weights == 0, torch.inf).amin(TIME, keepdim=True)
    if not (weakest.square() * diagonal(system.R).amin(TIME, keepdim=True) < least).any():
        return False
    # Joseph's form leaves the rounding of the predicted covariance, multiplied by I - K C on both sides.
    C = window(system.C, 0, update.cov.shape[TIME])
    keep = subtract_product(identity(len(update.cov), C), update.U, product(update.W, C))
    deviation = diagonal(add_product(update.cov, update.U, transpose(update.U))).abs().sqrt()
    return bool((diagonal(update.cov) < least * product(keep.abs(), deviation).square()).any())
