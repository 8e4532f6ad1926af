"""Calls a stage's native loop, and builds the unrolled one once its work repays that."""

import ctypes
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.engine.graph import SERIES
from torchest.engine.matrix import Matrix
from torchest.engine.native import build
from torchest.engine.native.interpreted import Instructions, kernel_source
from torchest.engine.native.scalars import pattern_of
from torchest.engine.native.source import vector_width
from torchest.engine.native.sweeps import sweeps_of
from torchest.engine.native.unrolled import Unrolled, Variant
from torchest.engine.stages import Pass, Stage
from torchest.linalg.timeline import TIME, allocate

# Of a step's operations on entries: before and after its zeros are left out. The second keeps a build short.
_MOST_DENSE, _MOST_UNROLLED = 150_000, 16_000
# Seconds: of any build, and more for each operation. Of an instruction, and more for each of its operations.
_BUILD, _BUILD_EACH, _INSTRUCTION, _INSTRUCTION_EACH = 0.25, 3e-4, 1e-8, 3e-10
# An unrolled loop is built when the interpreted one has taken this share of the time to build it.
_REPAID = 0.25
# Vectors over the series need enough series, and matrices that fit in the cache so many times.
_FEWEST_FOR_LANES, _LARGEST_WITH_LANES, _MOST_SCRATCH = 3, 600, 1 << 28
# Longer means of series that share their matrices are the columns of one product.
_LARGEST_MEAN, MOST_COLUMNS = 16, 32
# Operations below which a second thread costs more than it saves.
_ONE_THREAD = 1 << 21

_kernels: dict[torch.dtype, Callable[..., int] | None] = {}


def _entry(library: ctypes.CDLL) -> Callable[..., int]:
    library.run.argtypes = [ctypes.c_void_p] * 5
    return library.run


def kernels(dtype: torch.dtype, may_build: bool) -> Callable[..., int] | None:
    """The general matrix kernels, if they are at hand or may be built."""
    if dtype not in _kernels or (may_build and _kernels[dtype] is None):
        library = build.cached(name := build.name_for(dtype))
        library = library or (build.build(name, kernel_source(dtype)) if may_build else None)
        _kernels[dtype] = None if library is None else _entry(library)
    return _kernels[dtype]


@dataclass
class Code:
    """A loop, and the entries of scratch memory that it needs for each lane: `working + steps * saved`."""

    route: str
    run: Callable[..., Any]
    working: int
    saved: int
    instructions: array | None = None


class _Loops:
    """Both loops of one variant of a stage.

    `spent` is the estimated time that the interpreted one has taken.
    """

    def __init__(self, stage: Stage, variant: Variant) -> None:
        self.stage, self.variant, self.spent = stage, variant, 0.0
        self.sweeps, self.work = sweeps_of(stage, variant.dtype == torch.float32), _work(stage)
        self.interpreted: Code | None = None
        self.unrolled: Code | None = None
        self.written: Unrolled | None = None
        self.may_unroll = self.work <= _MOST_DENSE and variant.columns == 1
        if self.may_unroll:
            equations = [(node, stage.graph.nodes[node]) for node in stage.nodes]
            carries = [carry[:4] for carry in stage.carries]
            self.name = build.name_for(
                (equations, carries, stage.given, stage.outputs, stage.has_steady_state, variant)
            )
            self._take(build.cached(self.name))

    def _take(self, library: ctypes.CDLL | None) -> None:
        if library is not None:
            self.unrolled = Code("unrolled", _entry(library), 0, library.scratch_per_step())

    def choose(self, route: str | None, steps: float) -> Code:
        """For so many steps of a block of series. Asking for the route "unrolled" builds it at once."""
        if self.unrolled is None and self.may_unroll and route != "interpreted":
            self.spent += steps * (len(self.stage.nodes) * _INSTRUCTION + self.work * _INSTRUCTION_EACH)
            if route == "unrolled" or self.spent > _REPAID * _BUILD:
                self.written = self.written or Unrolled(self.stage, self.sweeps, self.variant)
                self.may_unroll = self.written.size <= _MOST_UNROLLED
                repaid = route == "unrolled" or self.spent > _REPAID * (
                    _BUILD + _BUILD_EACH * self.written.size
                )
                if self.may_unroll and repaid:
                    self._build(self.written, route)
        if self.unrolled is not None and route != "interpreted":
            return self.unrolled
        if self.interpreted is None:
            found, run = (
                Instructions(self.stage, self.sweeps, self.variant),
                kernels(self.variant.dtype, True),
            )
            assert run is not None
            self.interpreted = Code("interpreted", run, found.working, found.saved, found.code)
        return self.interpreted

    def _build(self, written: Unrolled, route: str | None) -> None:
        self.may_unroll, self.written = False, None
        try:
            self._take(build.cached(self.name) or build.build(self.name, written.source()))
        except build.BuildError:
            if route == "unrolled":
                raise


def _work(stage: Stage) -> int:
    if "work" not in stage.memo:
        stage.memo["work"] = stage.graph.work(stage.nodes)
    return stage.memo["work"]


def variant_of(
    stage: Stage, known: dict[int, Tensor], dtype: torch.dtype, lanes: int = 1, columns: int = 1
) -> Variant:
    nodes = [*stage.given, *(carry.node for carry in stage.carries)]
    values = [known.get(node) if stage.graph.nodes[node].shape[1] > 1 else None for node in nodes]
    # A stage that stops at its steady state goes on from carries that have lost their first pattern.
    patterned = (
        0 if _work(stage) > _MOST_DENSE else len(stage.given) if stage.has_steady_state else len(nodes)
    )
    return Variant(
        dtype,
        lanes,
        tuple(node in known and known[node].dtype is torch.bool for node in nodes),
        tuple(x is not None and x.shape[TIME] == 1 for x in values),
        tuple(
            pattern_of(x) if x is not None and place < patterned else None for place, x in enumerate(values)
        ),
        columns,
    )


class NativeLoop:
    """`known` has the values of the inputs and first carries, whose patterns the code may rely on."""

    def __init__(
        self, stage: Stage, known: dict[int, Tensor], series: int, groups: int, steps: int, like: Tensor
    ) -> None:
        graph, self.stage, self.groups, self.like = stage.graph, stage, groups, like
        self.series, self.steps = series if stage.by_series else 1, steps
        if "sizes" not in stage.memo:
            stage.memo["sizes"] = [graph.entries(carry.node) for carry in stage.carries] or [1]
        width, sizes = vector_width(like.dtype), stage.memo["sizes"]
        fits = (
            max(sizes) <= _LARGEST_WITH_LANES and steps * sum(sizes) * width * like.itemsize <= _MOST_SCRATCH
        )
        self.lanes = width if fits and self.series * groups >= _FEWEST_FOR_LANES else 1
        self.columns = 1
        if (
            max(sizes) > _LARGEST_MEAN
            and self.series >= width
            and all(self._by_series(x.node) for x in stage.carries)
        ):
            self.lanes, self.columns = 1, min(self.series // width * width, MOST_COLUMNS)
        variant = variant_of(stage, known, like.dtype, self.lanes, self.columns)
        if variant not in stage.memo:
            stage.memo[variant] = _Loops(stage, variant)
        self._loops = stage.memo[variant]

    def prepare(self, route: str | None, steps: float) -> str:
        """Chooses the code for work of so many steps, and returns its route."""
        self.code = self._loops.choose(route, steps * -(-self.series * self.groups // self.lanes))
        return self.code.route

    def __call__(self, given: list[Tensor], state: list[Tensor], steps: int) -> Pass:
        results, operands, series, groups = self.operands(given, state, steps)
        plan, _scratch = self.plan(operands, steps, series, groups)
        self.code.run(plan.buffer_info()[0], None, None, None, None)
        return results

    def operands(self, given: list[Tensor], state: list[Tensor], steps: int) -> tuple[Pass, list, int, int]:
        """Room for the results, each operand `described`, and the numbers of series and groups."""
        stage, stops = self.stage, self.stage.has_steady_state
        carries, inputs = [carry.node for carry in stage.carries], [*given, *state]
        nodes = [*stage.given, *carries, *(node for _, node in stage.outputs), *carries]
        # From the operands, since they may be a sample of the job's.
        groups = max((x.shape[-1] for x in inputs), default=1)
        columns = (x.shape[1] for node, x in zip(nodes, inputs, strict=False) if self._by_series(node))
        series = max(columns, default=1)
        outputs = [
            self._memory(node, steps if kind is Matrix or stops else 1, series, groups)
            for kind, node in stage.outputs
        ]
        lasts = [self._memory(carry.node, 1, series, groups) for carry in stage.carries if stops]
        operands = [
            self.described(node, x, 0, x.data_ptr())
            for node, x in zip(nodes, [*given, *state, *outputs, *lasts], strict=False)
        ]
        return Pass(outputs, lasts), operands, series, groups

    def _by_series(self, node: int) -> bool:
        return self.stage.graph.nodes[node].shape[1] == SERIES

    def _memory(self, node: int, steps: int, series: int, groups: int) -> Tensor:
        """With each series in one piece, as the user gets it."""
        rows, cols = self.stage.graph.nodes[node].shape
        if cols == SERIES:
            return allocate((groups, series, steps, rows), self.like).permute(3, 1, 2, 0)
        return allocate((groups, steps, rows, cols), self.like).permute(2, 3, 1, 0)

    def described(self, node: int, values: Tensor, buffer: int, address: int) -> tuple[int, ...]:
        """As the source's `Operand`."""
        (_, cols, length, groups), (row, col, time, group) = values.shape, values.stride()
        series = col if cols > 1 and self._by_series(node) else 0
        return buffer, address, row, col, time, series, group if groups > 1 else 0, length

    def plan(
        self, operands: Sequence[tuple[int, ...]], steps: int, series: int, groups: int, status: int = 0
    ) -> tuple[array, Any]:
        """As the source's `Plan`, and its scratch memory, which the caller must keep while it runs."""
        code, last, series = self.code, series - self.columns, -(-series // self.columns)
        blocks = -(-series * groups // self.lanes)
        threads = (
            min(torch.get_num_threads(), blocks) if blocks * steps * _work(self.stage) > _ONE_THREAD else 1
        )
        size = (code.working + steps * code.saved) * self.lanes * self.like.itemsize + 128
        scratch = np.empty(threads * size, np.uint8)
        instructions = 0 if code.instructions is None else code.instructions.buffer_info()[0]
        sizes = steps, series, series * groups, self.lanes, self.columns, last
        memory = threads, scratch.ctypes.data, size, instructions, status, len(operands)
        return array("q", [*sizes, *memory, *chain.from_iterable(operands)]), scratch
