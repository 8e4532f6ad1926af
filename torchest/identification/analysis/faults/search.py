"""Stepwise regression of the whitened innovations on the signatures of faults, for all series at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.identification.analysis.faults.signatures import Signatures

_MOST_SWEEPS = 8
# A level that comes back within so many steps was a burst of spikes. No jump is sought beside it either.
_LONGEST_BURST, _BESIDE = 12, 3
# An explanation whose squared score is within this of the best is about a seventh as likely, or more.
_AS_GOOD = 4.0
# Shares of a score that decide between equals: the earlier family, and then the later step.
_BY_FAMILY, _BY_STEP = 1e-5, 1e-7


class Evidence(NamedTuple):
    """For every candidate, given the faults that have been accepted."""

    score: Tensor
    information: Tensor


class Search:
    """Each series has the same number of slots. `chosen` is the candidate in each, or -1."""

    def __init__(self, signatures: Signatures, threshold: Tensor, barred: Tensor) -> None:
        self._signatures, self._threshold = signatures, threshold
        self._floor = signatures.floor.masked_fill(barred, math.inf)
        self._data = data = signatures.innovations.nan_to_num(0, 0, 0)
        self._evidence = Evidence(signatures.scores(signatures.beyond_start(data)), signatures.information)
        count, steps = len(signatures.families), signatures.steps
        family, step = (torch.arange(size, device=data.device).double() / size for size in (count, steps))
        self._preference = (1 - _BY_FAMILY * count * family[:, None] + _BY_STEP * step).flatten()
        self.chosen = data[..., :0].long()
        self.alternatives: list[Tensor] = []
        self.first_steps: list[Tensor] = []
        # The signatures, without what the start explains; and their products, with 1 for an empty slot.
        self._columns: list[Tensor] = []
        self._gram = data.new_zeros(*data.shape[:2], 0, 0)

    def run(self, most: int) -> Tensor:
        """Take the strongest and repeat, then judge each again beside the others. Marks unfinished series."""
        for _ in range(_MOST_SWEEPS):
            while ((best := self._best(self._evidence)[0]) >= 0).any() and len(self._columns) < most:
                self.chosen, self._gram = pad(self.chosen, (0, 1), value=-1), pad(self._gram, (0, 1, 0, 1))
                self._columns.append(self._data)
                self.first_steps.append(best)
                self._empty(len(self._columns) - 1)
                self._fill(len(self._columns) - 1, best)
            before = self.chosen.clone()
            self.alternatives = [self._judge_again(slot) for slot in range(len(self._columns))]
            if torch.equal(before, self.chosen):
                break
        return (self._best(self._evidence)[0] >= 0) & (len(self._columns) >= most)

    def sizes(self) -> tuple[Tensor, Tensor]:
        """Estimated together, with their standard errors, for each slot."""
        unit = self._gram.diagonal(dim1=-2, dim2=-1).rsqrt().unsqueeze(-1)
        cov = torch.linalg.inv_ex(self._gram * unit * unit.mT).inverse * unit * unit.mT
        return (cov @ self._products(self._data)[..., None])[..., 0], cov.diagonal(dim1=-2, dim2=-1).sqrt()

    def bursts(self) -> Tensor:
        """Marks the jumps and offsets at the steps where a sensor's level left and soon came back."""
        signatures, (sizes, _) = self._signatures, self.sizes()
        steps, sensors = signatures.steps, signatures.sensors
        like_offset = torch.stack(self.alternatives, -2)[..., -sensors:].any(-1) & (self.chosen >= 0)
        places, order = torch.where(like_offset, self.chosen, -1).sort(-1)
        sizes, level = sizes.gather(-1, order), torch.zeros_like(sizes)
        farthest, edges = level, self._data.new_zeros(*places.shape[:2], steps + 1)
        for later in range(min(_LONGEST_BURST, places.shape[-1])):
            end, level = (
                pad(places[..., later:], (0, later), value=-1),
                level + pad(sizes[..., later:], (0, later)),
            )
            farthest = torch.maximum(farthest, level.abs())
            near = (places >= 0) & (end // steps == places // steps) & (end - places <= _LONGEST_BURST)
            back = (near & (level.abs() < farthest / 3)).double()
            edges.scatter_add_(-1, (places % steps - _BESIDE).clamp(min=0), back)
            edges.scatter_add_(-1, (end % steps + _BESIDE + 1).clamp(max=steps), -back)
        inside = (edges.cumsum(-1)[..., None, :-1] > 0).expand(-1, -1, len(signatures.families) - sensors, -1)
        return pad(inside, (0, 0, sensors, 0)).flatten(2)

    def _best(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """The candidate that passes best, or -1; and every candidate's squared score."""
        testable = evidence.information > self._floor
        strength = torch.where(testable, evidence.score.square() / evidence.information, 0.0)
        top, best = (strength * self._preference).max(-1)
        return torch.where(top > self._threshold, best, -1), strength

    def _products(self, records: Tensor) -> Tensor:
        return torch.stack([torch.linalg.vecdot(column, records) for column in self._columns], -1)

    def _own_part(self, slot: int) -> tuple[Tensor, Tensor]:
        """The data's and each candidate's extent along what only this slot explains. Zero if it is empty."""
        unit = self._gram.diagonal(dim1=-2, dim2=-1).rsqrt()
        target = torch.zeros_like(unit)
        target[..., slot] = 1
        weights = torch.linalg.solve_ex(self._gram * unit[..., None] * unit[..., None, :], target).result
        weights = weights * unit / weights[..., slot, None].sqrt()
        direction = torch.zeros_like(self._data)
        for column, weight in zip(self._columns, weights.split(1, -1), strict=True):
            direction.addcmul_(column, weight)
        return (direction * self._data).sum(-1, keepdim=True), self._signatures.scores(direction)

    def _empty(self, slot: int) -> None:
        self._columns[slot] = torch.zeros_like(self._data)
        self._gram[..., slot, :] = self._gram[..., slot] = 0
        self._gram[..., slot, slot] = 1

    def _fill(self, slot: int, best: Tensor) -> None:
        used = (best >= 0).unsqueeze(-1)
        signature = torch.where(used, self._signatures.of(best.clamp(min=0)), 0.0)
        shows = signature.abs() > 1e-6 * signature.abs().amax(-1, keepdim=True)
        self.chosen[..., slot], self.first_steps[slot] = (
            best,
            shows.int().argmax(-1) // self._signatures.sensors,
        )
        self._columns[slot] = torch.where(used, self._signatures.beyond_start(signature), 0.0)
        self._gram[..., slot, :] = self._gram[..., slot] = self._products(signature)
        self._gram[..., slot, slot] += best < 0
        along, scores = self._own_part(slot)
        self._evidence = Evidence(
            self._evidence.score - along * scores, self._evidence.information - scores**2
        )

    def _judge_again(self, slot: int) -> Tensor:
        """Give the slot to whatever is now best without it. Marks the families that would do as well."""
        along, scores = self._own_part(slot)
        without = Evidence(self._evidence.score + along * scores, self._evidence.information + scores**2)
        best, strength = self._best(without)
        if not torch.equal(best, self.chosen[..., slot]):
            self._evidence = without
            self._empty(slot)
            self._fill(slot, best)
        alike = scores.square() > without.information / 2
        rivals = alike & (strength > strength.amax(-1, keepdim=True) * (1 - _BY_STEP) - _AS_GOOD)
        return rivals.unflatten(-1, (-1, self._signatures.steps)).any(-1)


def search_for_faults(
    signatures: Signatures, threshold: Tensor, failed: Tensor, most: int
) -> tuple[Search, Tensor]:
    """Also marks the series that have more than `most` events."""
    barred = failed.unsqueeze(-1)
    for _ in range(_MOST_SWEEPS):
        search = Search(signatures, threshold, barred)
        unfinished = search.run(most)
        if search.chosen.shape[-1] < 2 or not (bursts := search.bursts()).any():
            break
        barred = barred | bursts
    return search, unfinished
