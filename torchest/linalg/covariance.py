"""Runs a covariance recursion over a record, by the quickest route that gives the plain recursion's result.

Many groups go step by step. Few groups, or on an accelerator thousands, go by a scan over time, which is
checked against the step. Once the coefficients are constant, either stops when the covariance has settled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.linalg.compiled import kernel, native
from torchest.linalg.native.loop import NativeLoop, Recursion
from torchest.linalg.routes import entries_at_once, on_accelerator
from torchest.linalg.scan import RiccatiMap, scan
from torchest.linalg.small import batch_first, batch_last, discrepancy
from torchest.linalg.steady import spectral_radius
from torchest.linalg.timeline import (
    TIME,
    Outputs,
    Tracks,
    constant_from,
    each_step,
    needs_gradient,
    packed,
    reverse_time,
    spans,
    window,
)

# A scan does about three times the arithmetic, which pays while a plain step is mostly Python overhead.
_SCAN_WORK = 160
# On an accelerator, while a step's launches take longer than its memory traffic: about 10,000 4 x 4 matrices.
_ACCELERATOR_SCAN_WORK = 1 << 15
_SCAN_COPIES = 16
_SHORTEST_SCAN = 8
_CHUNK_ENTRIES = 1 << 18
_STEPPED_CHUNK = 4096
_LARGE = 32
# Steps before the first look at whether the covariance has settled.
_FIRST_SCANNED, _FIRST_STEPPED, _FIRST_ON_ACCELERATOR = 256, 32, 2048


@dataclass(frozen=True)
class CovarianceRecursion:
    """`step(cov, at)` returns the next covariance and the outputs to record; `at` are the coefficients.

    `as_map(at)` is the same step as a map of `cov - reference`. `floor` is a column of variances below
    which differences are rounding. `precision` is a relative error that does no harm. `is_lyapunov` says
    that the map has no J and no reference, and that every output depends on `cov`.
    """

    step: Callable[[Tensor, Any], tuple[Tensor, Outputs]]
    as_map: Callable[[Any], RiccatiMap]
    reference: Tensor | float = 0.0
    floor: Tensor | None = None
    precision: float = 0.0
    is_lyapunov: bool = False


def run_covariances(
    recursion: CovarianceRecursion, start: Tensor, coefficients: Any, steps: int, *, reverse: bool = False
) -> tuple[Outputs, Tensor | float]:
    """The outputs of every step, from `start` `(n, n, 1, groups)`. Forwards, they end where they settle.

    Also returns, for each group, the most by which a scanned covariance differs from a step's.
    """
    run = _CovarianceRun(recursion, start, coefficients, steps, reverse)
    edge = min(constant_from(coefficients), steps - 1)
    if reverse:
        settled_at = run.until_settled(edge, steps)
        run.hold(edge, settled_at)
        run.varying(edge)
        return run.tracks.results(), run.rounding
    run.varying(edge)
    return run.tracks.results(run.until_settled(edge, steps)), run.rounding


class _CovarianceRun:
    def __init__(
        self, recursion: CovarianceRecursion, start: Tensor, coefficients: Any, steps: int, reverse: bool
    ) -> None:
        size, _, _, groups = start.shape
        self.recursion, self.coefficients, self.reverse = recursion, coefficients, reverse
        self.cov = start.contiguous()
        self.latest: Outputs = ()
        self.rounding: Tensor | float = 0.0
        self.differentiable = needs_gradient(start, coefficients)
        self.native = native(Recursion(recursion.step, reverse=reverse), [self.cov], coefficients)
        # Large covariances that may settle are kept in pieces, so that no memory is reserved past that.
        in_pieces = (
            size >= _LARGE and not reverse and 2 * constant_from(coefficients) < steps - _STEPPED_CHUNK
        )
        self.tracks = Tracks(steps, self.differentiable or in_pieces, by_lane=self.native is not None)
        most_work = _ACCELERATOR_SCAN_WORK if on_accelerator(start) else _SCAN_WORK
        self.scans = groups * (1 + size**3 / 32) <= most_work
        self.first_scanned = _FIRST_ON_ACCELERATOR if on_accelerator(start) else _FIRST_SCANNED
        self.in_turn = recursion.is_lyapunov and not self.scans and groups == 1
        self.chunk = _STEPPED_CHUNK
        if self.scans or self.in_turn:
            self.chunk = max(
                1, entries_at_once(start, _CHUNK_ENTRIES, _SCAN_COPIES) // (size * size * groups)
            )
        self.chunk = steps if self.native else self.chunk
        self.eps = torch.finfo(start.dtype).eps

    def varying(self, stop: int) -> None:
        for span in spans(0, stop, self.chunk, self.reverse):
            self._advance(*span, window(self.coefficients, *span))

    def until_settled(self, start: int, stop: int) -> int:
        """Run through constant coefficients. Returns the edge of the steps that were computed."""
        at = window(self.coefficients, start, stop)
        done = 0
        while done < stop - start:
            length = max(self.first_scanned, done) if self.scans else max(_FIRST_STEPPED, done // 8)
            length = max(_FIRST_SCANNED // 2, done // 2) if self.native else length
            length = min(length, self.chunk, stop - start - done)
            first = stop - done - length if self.reverse else start + done
            earlier = self._advance(first, first + length, at)
            done += length
            if done < stop - start and self._has_settled(earlier, length, done, at):
                break
        return stop - done if self.reverse else start + done

    def hold(self, start: int, stop: int) -> None:
        if start < stop:
            self.tracks.put(start, tuple(x.expand(-1, -1, stop - start, -1) for x in self.latest))

    def _has_settled(self, earlier: Tensor, length: int, done: int, at: Any) -> bool:
        precision = self.recursion.precision
        # Half an ulp a step is no more than the plain recursion's own rounding.
        if not (
            discrepancy(self.cov, earlier, self.recursion.floor)
            <= max(self.eps * min(length / 2, 256), precision / 1000)
        ).all():
            return False
        if not self.differentiable:
            return True
        # A covariance can start at its fixed point while its derivative is still on the way there.
        with torch.no_grad():
            loop = self.recursion.as_map(at).closed_loop(self.cov - self.recursion.reference)
        return bool((spectral_radius(batch_first(loop)) ** (2 * done) <= self.eps).all())

    def _advance(self, start: int, stop: int, at: Any) -> Tensor:
        """Run these steps. Returns a covariance from at least half their number of steps ago."""
        if self.native is not None:
            return self._natively(self.native, start, stop, at)
        if self.scans and stop - start >= _SHORTEST_SCAN:
            halfway = self._scan(start, stop, packed(reverse_time(at) if self.reverse else at))
            if halfway is not None:
                return halfway
        if self.in_turn and stop - start >= _SHORTEST_SCAN:
            return self._in_turn(start, stop, at)
        before = self.cov
        step = self.recursion.step if self.scans else kernel(self.recursion.step, before)
        cov = before.squeeze(TIME)
        order = range(start, stop)[:: -1 if self.reverse else 1]
        for k, at_k in zip(order, each_step(at, stop - start, self.reverse), strict=True):
            cov, outputs = step(cov, at_k)
            self.latest = tuple(x.unsqueeze(TIME) for x in outputs)
            self.tracks.put(k, self.latest)
        self.cov = cov.unsqueeze(TIME)
        return before

    def _in_turn(self, start: int, stop: int, at: Any) -> Tensor:
        """Only two products of a Lyapunov recursion must wait for the last step. The rest are batched."""
        before, cov, covs = self.cov, self.cov[:, :, 0, 0], []
        for F, Q, _ in each_step(self.recursion.as_map(at), stop - start, self.reverse):
            covs.append(cov)
            cov = torch.addmm(Q[..., 0], F[..., 0] @ cov, F[..., 0].T)
        in_order = torch.stack(covs[::-1] if self.reverse else covs)
        following, outputs = self.recursion.step(batch_last(in_order.unsqueeze(1)), at)
        self.tracks.put(start, outputs)
        last = slice(0, 1) if self.reverse else slice(-1, None)
        self.cov, self.latest = following[:, :, last], tuple(x[:, :, last] for x in outputs)
        return before

    def _natively(self, loop: NativeLoop, start: int, stop: int, at: Any) -> Tensor:
        def buffer(index: int, rows: int, cols: int) -> Tensor:
            shape = (rows, cols, stop - start, before.shape[-1])
            return self.tracks.first(index + 1)[index].reserve(start, shape, before)

        before = self.cov
        (self.cov,), outputs = loop([before], at, stop - start, buffer)
        self.latest = tuple(x[:, :, :1] if self.reverse else x[:, :, -1:] for x in outputs)
        return before

    def _scan(self, start: int, stop: int, at: Any) -> Tensor | None:
        """None if the scan lost accuracy, as it can with exact sensors or unstable noise-free states."""
        recursion, length = self.recursion, stop - start
        covs = scan(recursion.as_map(at), self.cov - recursion.reference, length) + recursion.reference
        following, outputs = recursion.step(covs[:, :, :-1].contiguous(), at)
        rounding = discrepancy(following, covs[:, :, 1:], recursion.floor).amax(0)
        if not (rounding <= max(self.eps**0.75, recursion.precision)).all():
            return None
        self.rounding = rounding.clamp(min=self.rounding)
        outputs = tuple(x.expand(-1, -1, length, -1) for x in outputs)
        self.tracks.put(start, reverse_time(outputs) if self.reverse else outputs)
        self.latest = tuple(x[:, :, -1:] for x in outputs)
        self.cov = following[:, :, -1:]
        return covs[:, :, length // 2, None]
