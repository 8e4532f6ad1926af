"""Stepwise regression on the candidates for a fault. Each round takes a step in every part of every series.

Arrays are `(series, T, families)`. The families are a spike in each sensor, a jump in each state, and an
offset in each sensor.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchest.filters.linear.problem import LinearProblem
from torchest.identification.analysis.faults.evidence import Evidence, evidence_given

_MOST_ROUNDS, _MOST_SWEEPS, _MOST_RETURNS, _MOST_REFINEMENTS = 300, 8, 3, 4
# Candidates within so many steps, and events within so many places of each other, are not changed at once.
_BESIDE, _CLASSES = 3, 8
# A level that comes back within so many steps was a burst of spikes.
_LONGEST_BURST = 12
# An explanation whose squared score is within this of the best is about a seventh as likely, or more.
_AS_GOOD = 4.0
# Shares of a score that decide between equals: the earlier family, the present event, the later step.
_BY_FAMILY, _BY_INCUMBENT, _BY_STEP = 1e-5, 1e-6, 1e-7
# In standard errors: the change of a size that calls for another pass, and a spike that is never put back.
_UNSETTLED, _VAST = 30, 1e3
# The factor on a candidate's variance from which the accepted events are taken to stand for it.
_COLLINEAR = 1e3


class Search:
    """`accepted` marks the events, and `evidence` is that beside them. `threshold` is `(series, 1, 1)`."""

    def __init__(self, problem: LinearProblem, alone: Evidence, threshold: Tensor, spikes: Tensor) -> None:
        self._problem, self._alone, self._threshold = problem, alone, threshold
        self._sensors = m = len(problem.system.C)
        steps, families = alone.size.shape[1:]
        self._step = torch.arange(steps, device=spikes.device)
        family = torch.arange(families, device=spikes.device)
        self._is_spike = family < m
        self._preference = 1 - _BY_FAMILY * family.double() + _BY_STEP * self._step[:, None].double() / steps
        self._dropped = torch.zeros_like(alone.size, dtype=torch.uint8)
        self.accepted, self.evidence = self._dropped > 0, alone
        self._accept(pad(spikes, (0, families - m)))

    def run(self, most: int) -> Tensor:
        """Marks the series that have more than `most` events, or that were left unfinished."""
        for sweep in range(_MOST_SWEEPS):
            self._add_and_drop(most)
            before = self.accepted
            self._judge_again()
            self._merge()
            if torch.equal(before, self.accepted) or sweep == _MOST_SWEEPS // 2:
                self._replace_bursts()
            if torch.equal(before, self.accepted):
                break
        self._add_and_drop(most)
        # A jump's wide prior moves the other events' sizes a little, unless it is centred on the estimate.
        several = _in_any(self.accepted & ~self._is_spike) & (self.accepted.sum((1, 2)) > 1)
        self.evidence = self._given(self.accepted, several)
        return _in_any(self._strongest())

    def alternatives(self) -> Tensor:
        """`(events, families)`, in the order of `accepted`: the families that would do about as well."""
        series, step, family = self.accepted.nonzero().unbind(1)
        marks = self.accepted.new_zeros(len(step), len(self._is_spike))
        for kind in (self._is_spike & (self.evidence.z < _VAST), ~self._is_spike):
            for removed, cell in self._classes(self.accepted & kind):
                without = self._without(removed)
                own = (without.z * removed).amax(-1).gather(1, cell)[..., None] * (1 - _BY_INCUMBENT)
                alike = (self.evidence.variance > 2 * without.variance) & ~self.accepted
                rivals = (alike & (without.z.square() > own.square() - _AS_GOOD)).double()
                by_cell = torch.zeros_like(rivals).scatter_add(1, cell[..., None].expand_as(rivals), rivals)
                marks |= (by_cell[series, step] > 0) & removed[series, step, family, None]
        return marks

    def _given(self, accepted: Tensor, changed: Tensor, passes: int = _MOST_REFINEMENTS) -> Evidence:
        """The evidence beside these events. Only the `changed` series are computed."""
        empty = ~_in_any(accepted)
        found = Evidence(*map(torch.where, [empty[:, None, None]] * 2, self._alone, self.evidence))
        changed = changed & ~empty
        for _ in range(passes):
            if not len(some := changed.nonzero()[:, 0]):
                break
            last = Evidence(found.size[some], found.variance[some])
            own = evidence_given(self._problem.take(some), accepted[some], last, self._alone.variance[some])
            found.size[some], found.variance[some] = own
            moved = (own.size - last.size).abs() > _UNSETTLED * own.variance.sqrt()
            changed = changed.index_put((some,), _in_any(moved & accepted[some] & ~self._is_spike))
        return found

    def _accept(self, accepted: Tensor, stale: Tensor | bool = False) -> None:
        changed = _in_any(accepted != self.accepted) | stale
        self.accepted, self.evidence = accepted, self._given(accepted, changed)

    def _add_and_drop(self, most: int) -> None:
        for _ in range(_MOST_ROUNDS):
            weak = self._weakest()
            may_add = ~_in_any(weak) & (self.accepted.sum((1, 2)) < most)
            changes = weak | (self._strongest() & may_add[:, None, None])
            if not changes.any():
                break
            self._dropped += weak
            self._accept(self.accepted ^ changes)

    def _passing(self, evidence: Evidence, barred: Tensor) -> Tensor:
        """The scores, and zero for the candidates that are barred or below the threshold."""
        z = evidence.z
        passes = (z > self._threshold) & ~barred & (self._dropped < _MOST_RETURNS)
        return torch.where(passes, z * self._preference, 0.0)

    def _strongest(self) -> Tensor:
        """The best of each stretch of candidates that pass, and the spikes that stand out in it."""
        top, family = self._passing(self.evidence, self.accepted).max(-1)
        nearby = max_pool1d(top[:, None], 2 * _BESIDE + 1, 1, _BESIDE)[:, 0]
        stretches = ((nearby == 0) | (self.accepted & ~self._is_spike).any(-1)).cumsum(1)
        best = _over(stretches, top, "amax")
        chosen = (
            (top > 0) & (top == nearby) & torch.where(family < self._sensors, top >= best / 2, top == best)
        )
        # The effect of a large event reaches far, so much smaller ones wait for it to be removed.
        return self._marks(family, chosen & (top >= top.amax(1, keepdim=True) / 8))

    def _marks(self, family: Tensor, chosen: Tensor) -> Tensor:
        return torch.zeros_like(self.accepted).scatter(-1, family[..., None], chosen[..., None])

    def _weakest(self) -> Tensor:
        """The events that no longer pass, and are weaker than those next to them."""
        weak = self.accepted & ~(self.evidence.z > self._threshold)
        if not weak.any():
            return weak
        reach, series = _CLASSES // 2, self.accepted.nonzero()[:, 0]
        z, owner = (
            pad(x.double(), (reach, reach), value=-1).unfold(0, 2 * reach + 1, 1)
            for x in (self.evidence.z[self.accepted], series)
        )
        least = z.masked_fill(owner != series[:, None], math.inf).argmin(-1) == reach
        return weak & weak.masked_scatter(self.accepted, least)

    def _classes(self, events: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Every eighth of these in turn, and for each step that of the nearest one."""
        place = (events.flatten(1).cumsum(1).view_as(events) - 1) % _CLASSES
        for turn in range(_CLASSES):
            if (some := events & self.accepted & (place == turn)).any():
                before, after = _nearest(some.any(-1), self._step)
                cell = torch.where(self._step - before <= after - self._step, before, after)
                yield some, cell.clamp(0, len(self._step) - 1)

    def _without(self, removed: Tensor) -> Evidence:
        return self._given(self.accepted & ~removed, _in_any(removed), passes=1)

    def _judge_again(self) -> None:
        """Let a better candidate replace a jump or an offset."""
        for moves, cell in self._classes(self.accepted & ~self._is_spike):
            without = self._without(moves)
            own = (without.z * moves).amax(-1).gather(1, cell)[..., None] * (1 + _BY_INCUMBENT)
            # No candidate can gain more than it would add. One that seems to has met another cell's event.
            gain = without.z.square() - own.square()
            better = (gain > 0) & (gain <= self.evidence.z.square() + 1) & _in_cell(cell, moves)
            new = self._best_in(cell, without, better & ~self.accepted)
            self._accept((self.accepted & ~(moves & _in_cell(cell, new))) | new)

    def _merge(self) -> None:
        """Let one candidate replace a jump or an offset and the spikes of the nearest step, if it can."""
        for moves, cell in self._classes(self.accepted & ~self._is_spike):
            spikes = self.accepted & self._is_spike & (self.evidence.z < _VAST) & _in_cell(cell, moves)
            distance = (self._step - cell).abs()
            nearness = (_LONGEST_BURST - distance).clamp(min=0) * spikes.any(-1)
            spikes &= ((nearness > 0) & (nearness == _over(cell, nearness, "amax")))[..., None]
            if (both := (moves | spikes) & _in_cell(cell, spikes)).any():
                near = (distance <= _LONGEST_BURST)[..., None] & _in_cell(cell, both)
                others = self.accepted & ~both
                trial = others | self._best_in(cell, self._without(both), near & ~others)
                needed = both & ~(self._given(trial, _in_any(both)).z <= self._threshold) & self._is_spike
                self._accept(torch.where(_in_cell(cell, needed), self.accepted, trial), _in_any(both))

    def _best_in(self, cell: Tensor, evidence: Evidence, allowed: Tensor) -> Tensor:
        """In each cell, the best of the allowed candidates. A new one's estimate is kept, as its start."""
        top, family = (self._passing(evidence, ~allowed)).max(-1)
        best = self._marks(family, (top > 0) & (top == _over(cell, top, "amax")))
        self.evidence = Evidence(*map(torch.where, [best & ~self.accepted] * 2, evidence, self.evidence))
        return best

    def _replace_bursts(self) -> None:
        """Put spikes on all the steps between close jumps or offsets, wherever little that lasts is left.

        The good readings among them come back as the weakest events.
        """
        m, step, moves = self._sensors, self._step, self.accepted & ~self._is_spike
        before, after = _nearest(moves.any(-1), step)
        filled = self.accepted.any(-1).cumsum(1)

        def close(first: Tensor, last: Tensor) -> Tensor:
            """Whether two moves are near each other, or spikes fill half of the steps between them."""
            start, end = (filled.gather(1, x.clamp(0, len(step) - 1)) for x in (first, last))
            return last - first <= (2 * (end - start)).clamp(min=_LONGEST_BURST)

        inside, joined = close(before, after), pad(close(before[:, :-1], after[:, 1:]), (1, 0))
        cluster = (~joined).cumsum(1)
        length, count = (_over(cluster, x.long(), "sum") for x in (inside, self.accepted.sum(-1)))
        inside = (inside & (length > 1) & ((length <= _LONGEST_BURST + 1) | (3 * count >= length)))[..., None]
        if not inside.any():
            return
        suspect = self.accepted | (self.evidence.variance > _COLLINEAR * self._alone.variance)
        suspect = _over(cluster, (self.accepted[..., :m] | suspect[..., -m:]).long(), "amax") > 0
        spikes = pad(
            inside & suspect & self._alone.variance[..., :m].isfinite(), (0, len(self._is_spike) - m)
        )
        # The last move stays for the trial, so that a lasting change does not spoil other clusters' tests.
        trial = (self.accepted & ~(moves & inside & pad(joined[:, 1:], (0, 1))[..., None])) | spikes
        found = self._given(trial, _in_any(inside))
        height = _over(cluster, (found.z * spikes).amax(-1), "amax")[..., None]
        # Across a long stretch of spikes the process noise hides a lasting change, so a fainter one counts.
        is_long = (length > _LONGEST_BURST + 1)[..., None]
        least = torch.where(is_long, height / 4, self._threshold.maximum(height / 2))
        lasting = (found.z > least) & ~self._is_spike
        burst = inside & ~_in_cell(cluster, lasting)
        self._accept(torch.where(burst, trial, self.accepted))


def _in_any(marks: Tensor) -> Tensor:
    return marks.flatten(1).any(1)


def _over(labels: Tensor, values: Tensor, reduction: str) -> Tensor:
    """At each step, the sum or the largest of the values, all positive, at the steps that have its label."""
    labels = labels.view(*labels.shape, *[1] * (values.ndim - 2)).expand_as(values)
    totals = values.new_zeros(len(values), values.shape[1] + 1, *values.shape[2:])
    return totals.scatter_reduce(1, labels, values, reduction).gather(1, labels)


def _in_cell(cell: Tensor, marks: Tensor) -> Tensor:
    """Marks the steps of each cell that holds one of these."""
    return _over(cell, marks.any(-1).long(), "amax")[..., None] > 0


def _nearest(marks: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The last marked step up to each step, and the first from it on. Without one, they are far outside."""
    far = 4 * len(step) + _LONGEST_BURST
    before = torch.where(marks, step, -far).cummax(1).values
    return before, torch.where(marks, step, far).flip(1).cummin(1).values.flip(1)
