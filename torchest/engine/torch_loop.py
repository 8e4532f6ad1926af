"""Runs a stage as torch operations: step by step, or by a scan over time.

Only what a carry needs must wait for the step before. The rest is computed for many steps at once.
"""

from typing import Any

import torch
from torch import Tensor

from torchest.engine.matrix import Matrix
from torchest.engine.operations import Evaluation
from torchest.engine.program import leaves
from torchest.engine.protocol import CovarianceMap, Sum
from torchest.engine.stages import Pass, Stage
from torchest.linalg.routes import entries_at_once
from torchest.linalg.scan import AffineMap, RiccatiMap, scan
from torchest.linalg.small import discrepancy
from torchest.linalg.timeline import (
    TIME,
    Track,
    is_transformed,
    joined,
    needs_gradient,
    packed,
    reverse_time,
    spans,
    window,
)

_ENTRIES_AT_ONCE, _COPIES = 1 << 18, 32
_FEWEST_AT_ONCE, _MOST_STEPPED = 8, 1024


class _Equations:
    """A stage's nodes, by when they are computed. `constant` lists the given nodes that do not vary."""

    def __init__(
        self, stage: Stage, constant: tuple[int, ...], series: int, like: Tensor, scans: bool
    ) -> None:
        graph, carries, given = stage.graph, [x.node for x in stage.carries], set(stage.given)
        following, outputs = [x.following for x in stage.carries], [x.node for x in stage.outputs]
        of_map = [x.node for x in leaves(stage.carries[0].map)] if scans else []
        nodes = graph.needed_for([*outputs, *following, *of_map], given)
        varying = graph.depending_on([*carries, *given.difference(constant)], nodes) - set(constant)
        recursive = graph.depending_on(carries, (x for x in nodes if x not in given))
        steady, prepared = set(nodes) - varying, set(nodes) - recursive

        def evaluation(results: list[int], known: set[int]) -> Evaluation:
            return Evaluation(graph, results, known | given | set(carries), series, like)

        stepped = recursive.intersection(graph.needed_for(following, given))
        self.after = evaluation(outputs, prepared | stepped)
        self.handed = [node for node in self.after.uses if node in recursive]
        self.step = evaluation(following + self.handed, prepared)
        self.map = evaluation(following + of_map, prepared)
        self.whole = evaluation(following + outputs, prepared)
        used = [x for x in {*self.map.uses, *self.whole.uses} if x not in recursive]
        self.before = evaluation(used, steady)
        self.once = evaluation([x for x in self.before.uses if x in steady], set())
        self.largest = max((graph.entries(node, series) for node in varying), default=1)


class TorchLoop:
    def __init__(self, stage: Stage, series: int, groups: int, like: Tensor, scans: bool) -> None:
        self.stage, self.series, self.groups, self.like, self.scans = stage, series, groups, like, scans
        self.reverse = any(carry.reverse for carry in stage.carries)

    def __call__(self, given: list[Any], state: list[Tensor], steps: int) -> Pass:
        stage, values = self.stage, dict(zip(self.stage.given, given, strict=True))
        constant = tuple(
            node for node, x in values.items() if not isinstance(x, Tensor) or x.shape[TIME] == 1
        )
        key = "torch", constant, self.series, self.like.dtype, self.like.device, self.scans
        if key not in stage.memo:
            stage.memo[key] = _Equations(stage, constant, self.series, self.like, self.scans)
        equations, state = stage.memo[key], [self._full(x, 1) for x in state]
        once, error = equations.once(values), self.like.new_zeros(())
        if steps == 1 and len(constant) == len(values):
            found, state = self._stepped(equations, equations.before(once), state, 1)
            outputs = (self._full(found[node], 1).to(self.like.dtype, copy=True) for _, node in stage.outputs)
            return Pass(list(outputs), state)
        length = entries_at_once(self.like, _ENTRIES_AT_ONCE, _COPIES) // (equations.largest * self.groups)
        length = 1 if length < _FEWEST_AT_ONCE else length if self.scans else min(length, _MOST_STEPPED)
        varying = {node: _by_step(x, length) for node, x in values.items() if node not in constant}
        taped = (
            needs_gradient(*given, *state)
            or is_transformed()
            or any(getattr(x, "trainable", False) for x in given)
        )
        # A stage that may stop at its steady state gives each step's term, of which the last one then holds.
        kinds = [Matrix if stage.has_steady_state else output.kind for output in stage.outputs]
        tracks = [Track(steps if kind is Matrix else -(-steps // length), taped) for kind in kinds]
        for start, stop in spans(0, steps, length, self.reverse):
            now = {node: _window(x, start, stop) for node, x in varying.items()}
            known = equations.before(
                once | (dict(zip(now, packed(tuple(now.values())), strict=True)) if self.scans else now)
            )
            scanned = self._scanned(equations, known, state, stop - start) if self.scans else None
            if scanned is None:
                found, state = self._stepped(equations, known, state, stop - start)
            else:
                found, state, error = scanned[0], scanned[1], error.maximum(scanned[2])
            for track, kind, (_, node) in zip(tracks, kinds, stage.outputs, strict=True):
                own = self._full(found[node].to(self.like.dtype), stop - start)
                if kind is Matrix:
                    track.put(start, own)
                else:
                    track.put(start // length, own.sum(TIME, True) if kind is Sum else own.amax(TIME, True))
        return Pass([track.result() for track in tracks], state, error if self.scans else 0.0)

    def _full(self, values: Tensor, steps: int) -> Tensor:
        return values.expand(-1, -1, steps, self.groups)

    def _stepped(
        self, equations: _Equations, known: dict, state: list[Tensor], steps: int
    ) -> tuple[dict, list]:
        carries, handed = self.stage.carries, []
        nodes = [carry.node for carry in carries]
        if steps == 1 or not carries:
            found = equations.whole(known | dict(zip(nodes, state, strict=True)))
            return found, [self._full(found[carry.following], 1) for carry in carries]
        varying = [
            x for x in equations.step.uses if isinstance(known.get(x), Tensor) and known[x].shape[TIME] > 1
        ]
        each, now = [known[node].split(1, TIME) for node in varying], dict(known)
        for k in range(steps)[:: -1 if self.reverse else 1]:
            now.update(zip([*varying, *nodes], [*(values[k] for values in each), *state], strict=True))
            found = equations.step(now)
            state = [self._full(found[carry.following], 1) for carry in carries]
            handed.append([found[node] for node in equations.handed])
        columns = zip(*handed[:: -1 if self.reverse else 1], strict=True)
        return equations.after(known | dict(zip(equations.handed, map(joined, columns), strict=True))), state

    def _scanned(self, equations: _Equations, known: dict, state: list[Tensor], steps: int) -> tuple | None:
        """None if the scan lost accuracy, as it can with noise-free sensors or unstable states."""
        (carry,), (start,) = self.stage.carries, state
        own: Any = carry.map

        def value(matrix: Matrix | None, values: dict) -> Any:
            return None if matrix is None else values[matrix.node]

        reference = value(getattr(own, "reference", None), known)
        reference = start.new_zeros(*start.shape[:2], 1, 1) if reference is None else reference
        at = equations.map(known | {carry.node: reference})
        if isinstance(own, CovarianceMap):
            maps: Any = RiccatiMap(at[own.F.node], at[carry.following] - reference, value(own.J, at))
        else:
            maps = AffineMap(at[own.F.node], at[carry.following])
        path = scan(reverse_time(maps) if self.reverse else maps, start - reference, steps)
        path = path + reference if isinstance(own, CovarianceMap) else path
        before, after = path[:, :, :-1], path[:, :, 1:]
        before, after = reverse_time((before, after)) if self.reverse else (before.contiguous(), after)
        found, error = equations.whole(known | {carry.node: before}), start.new_zeros(())
        if isinstance(own, CovarianceMap):
            error = discrepancy(found[carry.following], after, value(own.floor, known)).amax(0)
            if not (error <= max(torch.finfo(start.dtype).eps ** 0.75, own.precision)).all():
                return None
            # Only a gain's rounding matters to later results.
            error = error if own.J is not None else torch.zeros_like(error)
        last = window(found[carry.following], *((0, 1) if self.reverse else (steps - 1, steps)))
        return found, [self._full(last, 1)], error


def _by_step(values: Tensor, length: int) -> Any:
    """With each step in one piece of memory. Autograd would copy a whole record for each slice of it."""
    if needs_gradient(values):
        return values.split(length, TIME), length, values[:, :, -1:]
    is_by_step = values.stride(TIME) == max(values.stride())
    if values.shape[1] * values.shape[3] > 1 and length < _MOST_STEPPED and not is_by_step:
        values = joined([values])
    return values


def _window(values: Any, start: int, stop: int) -> Tensor:
    if isinstance(values, Tensor):
        return window(values, start, stop)
    pieces, length, last = values
    return window(pieces[start // length], 0, stop - start) if start // length < len(pieces) else last
