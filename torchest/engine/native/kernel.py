"""Runs a stage on a GPU as one kernel, with a thread for each series and the loop over time inside it."""

from array import array
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from torchest.engine.graph import SERIES, Graph
from torchest.engine.native.gpu import BLOCK, Launcher
from torchest.engine.native.loop import Code, NativeLoop, variant_of
from torchest.engine.native.scalars import MOST_READ
from torchest.engine.native.source import Dialect
from torchest.engine.native.sweeps import sweeps_of
from torchest.engine.native.unrolled import Unrolled, Variant
from torchest.engine.stages import Pass, Stage
from torchest.engine.tracing.recording import Untraceable
from torchest.linalg.layout import distinct
from torchest.linalg.routes import on_host
from torchest.linalg.timeline import TIME

# Of a step's operations on entries: before and after its zeros are left out. Beyond the second, a build takes
# minutes, and the values no longer fit in registers.
_MOST_DENSE, _MOST_UNROLLED = 100_000, 12_000
# A kernel's arguments may take 4096 bytes.
_MOST_OPERANDS = 63

_PRELUDE = """
typedef {real} REAL;
typedef REAL V;
typedef long long I;
// Strides are in entries. A sequence shorter than the record holds its last value.
struct Operand {{ I buffer, address, row, col, time, series, group, length; }};
struct Plan {{ I steps, series, count, scratch; Operand o[{operands}]; }};
#define AT(T, i, t) ((T*)p[i].address + series * p[i].series + group * p[i].group + (t) * p[i].time)
// Neighbouring threads keep their values at neighbouring addresses.
struct Scratch {{
  REAL* data;
  I count;
  __device__ REAL& operator[](I i) const {{ return data[i * count]; }}
}};

// Without the second bound, the compiler keeps to 32 registers.
extern "C" __global__ void __launch_bounds__({block}, 1) run(const Plan plan) {{
const I index = (I)blockIdx.x * {block} + threadIdx.x;
if (index >= plan.count) return;
const I steps = plan.steps, series = index % plan.series, group = index / plan.series;
const Operand* const p = plan.o;
const Scratch scratch = {{(REAL*)plan.scratch + index, plan.count}};
"""


class _Source(Unrolled):
    dialect = Dialect(number="(REAL){}", infinity="(1.0 / 0.0)", function="{}", mask="(REAL){}")

    def __init__(self, stage: Stage, variant: Variant, device: torch.device) -> None:
        super().__init__(stage, sweeps_of(stage, variant.dtype == torch.float32), variant)
        self.device = device
        self.operands = (
            len(stage.given) + len(stage.carries) * (1 + stage.has_steady_state) + len(stage.outputs)
        )

    @cached_property
    def code(self) -> Code:
        return Code("cuda", Launcher(self.source(), self.device), 0, len(self.saved))

    def head(self) -> str:
        real = "double" if self.variant.dtype == torch.float64 else "float"
        return _PRELUDE.format(real=real, operands=self.operands, block=BLOCK)

    def _entry(self, node: int, operand: int, place: int) -> str:
        row, col = divmod(place, self.entries[node].shape[1])
        return f"at[{row} * p[{operand}].row + {col} * p[{operand}].col]"

    def _load(self, node: int, operand: int, step: str) -> str:
        kind, last = "bool" if self.variant.is_mask[operand] else "REAL", f"p[{operand}].length - 1"
        copies = (f"m{node}[{place}] = {self._entry(node, operand, place)};" for place in self.places(node))
        start = f"const {kind}* at = AT({kind}, {operand}, {step} < {last} ? {step} : {last});"
        return " ".join(["{", start, *copies, "}"])

    def _store(self, node: int, operand: int, step: str) -> str:
        """What the series of a group share is written by the first of them."""
        values = enumerate(map(self.number, self.entries[node].flat))
        copies = (f"{self._entry(node, operand, place)} = {value};" for place, value in values)
        start = f"if (series == 0 || p[{operand}].series) {{ REAL* at = AT(REAL, {operand}, {step});"
        return " ".join([start, *copies, "}"])


def for_patterns(known: dict[int, Tensor], graph: Graph) -> dict[int, Tensor]:
    """With the matrices whose zeros and symmetry the code may rely on copied to the host, in one read."""
    matrices = {node: distinct(x) for node, x in known.items() if graph.nodes[node].shape[1] > 1}
    matrices = {node: x for node, x in matrices.items() if x.numel() <= MOST_READ}
    copies = zip(matrices, on_host(*matrices.values()), strict=True)
    return known | {node: x.expand(*known[node].shape[:3], -1) for node, x in copies}


class Kernel(NativeLoop):
    """`known` has the values of the inputs and first carries, with the small matrices on the host."""

    def __init__(
        self, stage: Stage, known: dict[int, Tensor], series: int, groups: int, steps: int, like: Tensor
    ) -> None:
        self.stage, self.like = stage, like
        if stage.graph.work(stage.nodes) > _MOST_DENSE:
            raise Untraceable("The model is too large for a GPU kernel")
        if (key := (variant_of(stage, known, like.dtype), like.device)) not in stage.memo:
            stage.memo[key] = _Source(stage, *key)
        self.source = stage.memo[key]
        if self.source.size > _MOST_UNROLLED or self.source.operands > _MOST_OPERANDS:
            raise Untraceable("The model is too large for a GPU kernel")

    def prepare(self, route: str | None, steps: float) -> str:
        self.code = self.source.code
        return self.code.route

    def __call__(self, given: list[Tensor], state: list[Tensor], steps: int) -> Pass:
        given = list(map(self._coalesced, self.stage.given, given))
        results, operands, series, groups = self.operands(given, state, steps)
        saved = steps * self.code.saved * series * groups
        # torch gives freed memory only to later work on the same stream, so none has to outlive this call.
        scratch = self.like.new_empty(saved) if saved else self.like
        head = steps, series, series * groups, scratch.data_ptr()
        self.code.run(series * groups, array("q", [*head, *chain.from_iterable(operands)]))
        return results

    def _memory(self, node: int, steps: int, series: int, groups: int) -> Tensor:
        """With the threads adjacent, so that a warp's writes are coalesced."""
        rows, cols = self.stage.graph.nodes[node].shape
        if cols == SERIES:
            return self.like.new_empty(steps, rows, groups, series).permute(1, 3, 0, 2)
        return self.like.new_empty(steps, rows, cols, groups).permute(1, 2, 0, 3)

    def _coalesced(self, node: int, values: Tensor) -> Tensor:
        """The caller's data have each series in one piece, and are copied to that layout too."""
        threads = 1 if self._by_series(node) and values.shape[1] > 1 else 3
        if values.stride(threads) <= 1 or values.shape[threads] < BLOCK // 2 or values.shape[TIME] == 1:
            return values
        return distinct(values).movedim(threads, 3).contiguous().movedim(3, threads).expand_as(values)
