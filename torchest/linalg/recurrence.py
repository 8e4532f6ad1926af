"""Runs a linear recurrence over a record, by the quickest route that gives the plain recursion's result.

The caller writes one step. States and signals are `(size, series, time, groups)`: the series of a group
are columns that share the step's coefficients. Because the step is linear, running it on unit vectors
gives the matrices of a whole block of steps, and a record becomes a few large matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchest.linalg.compiled import compiles_natively, kernel, native
from torchest.linalg.layout import Layout
from torchest.linalg.native.loop import Recursion
from torchest.linalg.routes import entries_at_once, on_accelerator
from torchest.linalg.scan import AffineMap, scan
from torchest.linalg.small import add_product, identity, product
from torchest.linalg.timeline import (
    TIME,
    Outputs,
    Track,
    Tracks,
    constant_from,
    each_step,
    map_tensors,
    needs_gradient,
    packed,
    reverse_time,
    spans,
    window,
)

Step = Callable[[Tensor, Tensor, Any], tuple[Tensor, Outputs]]

# Multiplications per step below which a plain step is mostly Python overhead, so that a scan pays.
_SCAN_WORK = 4096
_ACCELERATOR_SCAN_WORK = 1 << 20
_SCAN_COPIES = 8
_SHORTEST_SCAN = 8
_CHUNK_ENTRIES = 1 << 18
_STEPPED_CHUNK = 64
# Below this many state entries in the whole record, setting up blocks costs more than one scan.
_SMALL_RECORD = 1 << 14
# Multiplications from which a step that is one product costs less than its share of a block.
_LARGE_STEP = 1 << 17
# From this many series in one group, BLAS is twice as quick with the series last in memory.
_MANY_SERIES = 48


def run_linear(
    step: Step,
    start: Tensor,
    signal: Tensor,
    coefficients: Any,
    *,
    reverse: bool = False,
    add_to: Tensor | None = None,
    by_steps: bool = False,
) -> Outputs:
    """The outputs of every step of `state, outputs = step(state, signal[k], coefficients[k])`.

    The step must be linear in the state and the signal together, with no constant term. `start` is
    `(n, series, 1, groups)`. The first output is added to `add_to`, which the caller gives up.
    """
    if not needs_gradient(add_to) and (
        outputs := _natively(step, start, signal, coefficients, reverse, add_to)
    ):
        return outputs
    if by_steps:
        tracks = Tracks(signal.shape[TIME], needs_gradient(start, signal, coefficients, add_to), base=add_to)
        run = _Run(step, signal, coefficients, reverse, tracks, len(start), False)
        run.unblocked(
            start.expand(-1, signal.shape[1], 1, signal.shape[-1]), 0, signal.shape[TIME], may_scan=False
        )
        return tracks.results()
    return _run(step, start, signal, coefficients, reverse, add_to)[1]


@cache
def _with_signal(step: Step) -> Callable[[Tensor, Any], tuple[Tensor, Outputs]]:
    return lambda state, at: step(state, *at)


def _natively(
    step: Step, start: Tensor, signal: Tensor, coefficients: Any, reverse: bool, add_to: Tensor | None
) -> Outputs:
    """Empty if there is no native loop. Each series is a lane of its own."""
    if not compiles_natively(signal):
        return ()
    _, series, steps, groups = signal.shape
    first, at = _as_lanes(start), (_as_lanes(signal), coefficients)
    if (
        loop := native(Recursion(_with_signal(step), reverse=reverse, adds=add_to is not None), [first], at)
    ) is None:
        return ()
    tracks = Tracks(steps, False, by_series=True, base=add_to)

    def buffer(index: int, rows: int, _: int) -> Tensor:
        return _as_lanes(tracks.first(index + 1)[index].reserve(0, (rows, series, steps, groups), signal))

    loop([first], at, steps, buffer)
    return tracks.results()


def _as_lanes(vectors: Tensor) -> Tensor:
    return vectors.transpose(1, TIME).unsqueeze(1)


def _run(
    step: Step, start: Tensor, signal: Tensor, coefficients: Any, reverse: bool, add_to: Tensor | None = None
) -> tuple[Tensor, Outputs]:
    _, series, steps, groups = signal.shape
    state = start.expand(-1, series, 1, groups)
    settled = min(constant_from(coefficients), steps)
    suits_blocks = series >= groups or settled == 0
    by_series = suits_blocks and (groups > 1 or series < _MANY_SERIES)
    differentiable = needs_gradient(start, signal, coefficients, add_to)
    tracks = Tracks(steps, differentiable, by_series=by_series, base=add_to)
    run = _Run(step, signal, coefficients, reverse, tracks, len(start), by_series)

    one_large_product = step is accumulate and state.is_cpu and len(state) * state.numel() >= _LARGE_STEP
    if not suits_blocks or one_large_product or state.numel() * steps <= _SMALL_RECORD:
        parts: list[tuple[int, int, Callable[..., Tensor]]] = [(0, steps, run.unblocked)]
    else:
        # A block's matrices cost as much as one series for each of their columns.
        columns = len(start) + run.block * len(signal)
        end = steps // run.block * run.block
        edge = min(-(-settled // run.block) * run.block, end)
        if edge and series >= 32 * columns:
            edge = end  # Constant blocks would save less than a second set-up costs.
        parts = [
            (0, edge, run.blocked if 2 * series >= columns else run.unblocked),
            (edge, end, run.blocked if series * (end - edge) >= 2 * run.block * columns else run.unblocked),
            (end, steps, run.unblocked),
        ]
    for first, stop, advance in parts[:: -1 if reverse else 1]:
        if first < stop:
            state = advance(state, first, stop)
    return state, tracks.results()


def accumulate(state: Tensor, forcing: Tensor, F: Tensor) -> tuple[Tensor, Outputs]:
    """The step s[k+1] = F s[k] + drive[k], which records s[k]."""
    return add_product(forcing, F, state), (state,)


@dataclass(frozen=True)
class _Run:
    step: Step
    signal: Tensor
    coefficients: Any
    reverse: bool
    tracks: Tracks
    size: int
    by_series: bool

    @property
    def block(self) -> int:
        """Steps. A longer block makes fewer calls but more multiplications, which large states feel."""
        return 4 if self.size >= 32 and self.signal.is_cpu else 8

    def unblocked(self, state: Tensor, start: int, stop: int, may_scan: bool = True) -> Tensor:
        _, series, _, groups = self.signal.shape
        width = self.size * (self.size + series) * groups
        most_work = _ACCELERATOR_SCAN_WORK if on_accelerator(state) else _SCAN_WORK
        scans = may_scan and width * self.size <= most_work and stop - start >= _SHORTEST_SCAN
        length = (
            max(1, entries_at_once(state, _CHUNK_ENTRIES, _SCAN_COPIES) // width) if scans else _STEPPED_CHUNK
        )
        if needs_gradient(self.signal, self.coefficients):
            length = stop - start  # The gradient of each slice is as large as the whole record.
        for first, last in spans(start, stop, length, self.reverse):
            signal, at = self.signal[:, :, first:last], window(self.coefficients, first, last)
            state = (self._scan if scans else self._loop)(state, signal, at, first)
        return state

    def _loop(self, state: Tensor, signal: Tensor, at: Any, start: int) -> Tensor:
        _, _, length, groups = signal.shape
        step = kernel(self.step, state) if groups > 1 and length >= _SHORTEST_SCAN else self.step
        signal = signal.movedim(TIME, 0).contiguous().movedim(0, TIME)
        state = state.squeeze(TIME).contiguous()
        order = range(start, start + length)[:: -1 if self.reverse else 1]
        for k, (signal_k, at_k) in zip(order, each_step((signal, at), length, self.reverse), strict=True):
            state, outputs = step(state, signal_k, at_k)
            self.tracks.put(k, tuple(x.unsqueeze(TIME) for x in outputs))
        return state.unsqueeze(TIME)

    def _scan(self, state: Tensor, signal: Tensor, at: Any, start: int) -> Tensor:
        signal, at = packed(reverse_time((signal, at)) if self.reverse else (signal, at))
        inputs, series, length, _ = signal.shape
        F, _ = self.step(identity(self.size, state), state.new_zeros(inputs, self.size, 1, 1), at)
        forcing, _ = self.step(state.new_zeros(self.size, series, 1, 1), signal, at)
        states = scan(AffineMap(F, forcing), state, length)
        _, outputs = self.step(states[:, :, :-1].contiguous(), signal, at)
        self.tracks.put(start, reverse_time(outputs) if self.reverse else outputs)
        return states[:, :, -1:]

    def blocked(self, state: Tensor, start: int, stop: int) -> Tensor:
        inputs, series, _, groups = self.signal.shape
        blocks = (stop - start) // self.block
        to_end, to_outputs = self._block_matrices(window(self.coefficients, start, stop), blocks)
        signal = self.signal[:, :, start:stop].permute(3, 1, 2, 0).reshape(groups, series, blocks, -1)
        from_signal = self.block * inputs

        forcing = Track(blocks, self.tracks.differentiable, by_series=self.by_series)
        _put_products(forcing, 0, blocks, [(signal, to_end[:, :, :from_signal])])
        F = to_end[:, :, from_signal:].permute(3, 2, 1, 0).contiguous()
        state, (firsts,) = _run(accumulate, state, forcing.result(), F, self.reverse)

        factors = signal, firsts.permute(3, 1, 2, 0)
        for track, matrix in zip(self.tracks.first(len(to_outputs)), to_outputs, strict=True):
            terms = zip(factors, matrix.split([from_signal, self.size], 2), strict=True)
            _put_products(track, start, stop - start, list(terms))
        return state

    def _block_matrices(self, at: Any, blocks: int) -> tuple[Tensor, list[Tensor]]:
        """Matrices `(groups, blocks, cols, rows)` from a block's [signal, first state] to its last state,
        and to each output."""
        inputs, groups = self.signal.shape[0], self.signal.shape[-1]
        units = identity(self.block * inputs + self.size, self.signal)
        state = units[-self.size :]
        by_step = {}
        for k in range(self.block)[:: -1 if self.reverse else 1]:
            at_k = map_tensors(lambda x, k=k: x if x.shape[TIME] == 1 else x[:, :, k :: self.block], at)  # type: ignore[misc]
            state, by_step[k] = self.step(state, units[k * inputs : (k + 1) * inputs], at_k)

        def joined(pieces: tuple[Tensor, ...]) -> Tensor:
            lanes = (state.shape[TIME] if constant_from(at) == 0 else blocks, groups)
            return torch.cat([x.expand(-1, -1, *lanes).permute(3, 2, 1, 0) for x in pieces], -1)

        by_output = zip(*(by_step[k] for k in range(self.block)), strict=True)
        return joined((state,)), [joined(pieces) for pieces in by_output]


def _put_products(track: Track, start: int, steps: int, terms: list[tuple[Tensor, Tensor]]) -> None:
    """Record the sum of values `(groups, series, blocks, i)` times matrices `(groups, blocks, i, o)`."""
    groups, series, blocks, _ = terms[0][0].shape
    _, distinct, _, outputs = terms[0][1].shape
    rows = outputs * blocks // steps
    if track.differentiable or (groups > 1 and (series > 1 or distinct > 1)):
        all_values, matrices = zip(*terms, strict=True)
        total = torch.einsum("gbio,gsbi->gbos", torch.cat(matrices, 2), torch.cat(all_values, 3))
        track.put(start, total.reshape(groups, steps, rows, series).permute(2, 3, 1, 0))
        return
    # Straight into the track's own memory: fresh memory for a temporary would cost as much as the product.
    buffer = track.reserve(start, (rows, series, steps, groups), terms[0][0])
    buffer = buffer.permute(3, 1, 2, 0).view(groups, series, blocks, -1)
    for index, (values, matrix) in enumerate(terms):
        beta = int(track.adds or index > 0)
        if distinct == 1 and series == 1:
            buffer[:, 0].baddbmm_(values[:, 0], matrix[:, 0], beta=beta)
        elif distinct == 1 and buffer.stride(1) > 1:
            buffer[0].baddbmm_(values[0], matrix[0].expand(series, -1, -1), beta=beta)
        else:
            by_block = values[0].permute(1, 2, 0)
            buffer[0].permute(1, 2, 0).baddbmm_(matrix[0].mT.expand(blocks, -1, -1), by_block, beta=beta)


def _system_step(state: Tensor, signal: Tensor, at: tuple[Tensor, ...]) -> tuple[Tensor, Outputs]:
    F, G, H, D = at
    return add_product(product(G, signal), F, state), (add_product(product(D, signal), H, state),)


def run_system(F: Tensor, G: Tensor, H: Tensor, D: Tensor, signal: Tensor, start: Tensor) -> Tensor:
    """out[k] = H s[k] + D signal[k], where s[k+1] = F s[k] + G signal[k] and s[0] = start.

    Matrices are `(..., rows, cols)`, `signal` is `(..., T, inputs)`, `start` is `(..., n)`, and the result
    is `(..., T, outputs)`.
    """
    layout = Layout.of([x.shape[:-2] for x in (F, G, H, D)], [signal.shape[:-2], start.shape[:-1]])
    matrices = tuple(layout.pack_matrices(x.unsqueeze(-3)) for x in (F, G, H, D))
    first = layout.pack_vectors(start.unsqueeze(-2))
    (outputs,) = run_linear(_system_step, first, layout.pack_vectors(signal), matrices)
    return layout.unpack_vectors(outputs)
