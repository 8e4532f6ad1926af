"""The threshold that holds the chance of any false alarm in a series to a given rate.

Bonferroni's bound counts a false alarm once for each candidate that passes, and neighbours pass together.
That count is measured by importance sampling (Owen, Maximov and Chertkov 2019), with fixed draws.
"""

import numpy as np
import torch
from torch import Tensor

from torchest.identification.analysis.faults.signatures import Signatures

_DRAWS = 64
# Standard errors that are added to the estimate, so that the rate is seldom above the stated one.
_MARGIN = 1.5
_ENTRIES_AT_ONCE = 1 << 23


def threshold_for(signatures: Signatures, false_alarm: float) -> Tensor:
    """Of the squared score in standard deviations, `(groups, 1)`."""
    information = signatures.information
    testable = information > signatures.floor
    ranks = testable.cumsum(-1)
    tests = ranks[..., -1].clamp(min=1).double()
    tail, rng = false_alarm / (2 * tests), np.random.default_rng(0)
    places, depths = (tail.new_tensor((np.arange(_DRAWS) + 0.5) / _DRAWS) for _ in range(2))
    depths = depths[rng.permutation(_DRAWS).tolist()]
    shares, at_once = [], max(1, _ENTRIES_AT_ONCE // information.numel())
    for place, depth in zip(places.split(at_once), depths.split(at_once), strict=True):
        # White noise, given that one candidate passes.
        chosen = torch.searchsorted(ranks[:, 0], (place * tests).long() + 1).clamp(max=ranks.shape[-1] - 1)
        direction = signatures.beyond_start(signatures.of(chosen))
        direction = direction / direction.norm(dim=-1, keepdim=True)
        noise = tail.new_tensor(rng.standard_normal(direction.shape[1:])).expand_as(direction)
        shift = -torch.special.ndtri(tail * depth) - (direction * noise).sum(-1)
        scores = signatures.scores(signatures.beyond_start(noise) + shift[..., None] * direction)
        passed = testable & (scores.square() > torch.special.ndtri(tail).square()[..., None] * information)
        shares.append(1 / passed.sum(-1).clamp(min=1).double())
    drawn = torch.cat(shares, 1)
    share = drawn.mean(1, keepdim=True) + _MARGIN * drawn.std(1, keepdim=True) / _DRAWS**0.5
    return torch.special.ndtri(tail / share.clamp(max=1)).square()
