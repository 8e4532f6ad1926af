"""General matrix kernels, and a stage as a list of instructions for them.

With several lanes, each entry of a matrix is a vector over the series. With one, the vectors run along its
rows.
"""

from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchest.engine.graph import SERIES, TESTS
from torchest.engine.native.source import as_number, expression, prelude, vector_width
from torchest.engine.native.sweeps import Sweep
from torchest.engine.native.unrolled import Variant
from torchest.engine.operations import ELEMENTWISE
from torchest.engine.stages import Stage

_MOVES = "copy", "fill", "load", "load_mask", "store", "store_columns", "save", "restore"
_CODES = (*_MOVES, "product", "loop", *ELEMENTWISE)
_FIELDS = 12

_KERNELS = """
#define UNROLL _Pragma("GCC unroll 20")
// Row i of the result is the sum of a[i, k] times row k of b. N vectors of M rows stay in registers.
template <int L, int M, int N>
static void product(REAL* out, const REAL* a, const REAL* b, const int* f, int i, int first, int vectors) {
  const I a_row = f[5] * L, a_col = f[6] * L, b_row = f[7] * L, b_vector = L == 1 ? W : f[8] * L;
  if constexpr (N > 1) if (vectors < N) return product<L, M, N - 1>(out, a, b, f, i, first, vectors);
  for (; i + M <= f[9]; i += M) {
    V sums[M * N];
    UNROLL for (int s = 0; s < M * N; s++) sums[s] = zero;
    const REAL *entry = a + i * a_row, *row = b + first * b_vector;
    for (int k = f[10]; k > 0; k--, entry += a_col, row += b_row) {
      bool is_zero = L == 1;
      UNROLL for (int m = 0; m < M; m++) is_zero = is_zero && entry[m * a_row] == 0;
      if (is_zero) continue;
      V terms[N];
      UNROLL for (int v = 0; v < N; v++) terms[v] = *(const V*)(row + v * b_vector);
      UNROLL for (int m = 0; m < M; m++) {
        const V factor = L == 1 ? entry[m * a_row] - zero : *(const V*)(entry + m * a_row);
        UNROLL for (int v = 0; v < N; v++) sums[m * N + v] += factor * terms[v];
      }
    }
    UNROLL for (int s = 0; s < M * N; s++)
      *(V*)(out + (I)(i + s / N) * f[11] * L + (first + s % N) * W) = sums[s];
  }
  if constexpr (M > 1) product<L, 1, N>(out, a, b, f, i, first, vectors);
}

template <int L>
static void execute(const Plan& plan, const Place* p, REAL* memory, const int* f, const int* end, I t) {
  typedef REAL Entry __attribute__((vector_size(L * sizeof(REAL)), aligned(sizeof(REAL))));
  const int* code = (const int*)plan.code;
  for (; f < end; f += FIELDS) {
    REAL *out = memory + (I)f[1] * L, *a = memory + (I)f[2] * L;
    REAL *b = memory + (I)f[3] * L, *c = memory + (I)f[4] * L;
    REAL* saved = memory + (code[1] + t * code[2] + f[6]) * L;
    const I count = (I)f[5] * L;
    switch (f[0]) {
      case COPY:
        for (I i = 0; i < f[8]; i++) {
          Entry *to = (Entry*)out + i * f[5], *from = (Entry*)a + i * f[6];
          if (L == 1 && f[7] == 1 && f[9] > W) __builtin_memcpy(to, from, f[9] * sizeof(REAL));
          else for (I j = 0, n = f[9], stride = f[7]; j < n; j++) to[j] = from[j * stride];
        }
        break;
      case PRODUCT:
        // The last vector of a row may run into the next row, so the columns go from right to left.
        for (int left = (f[11] * L + W - 1) / W, some; left > 0; left -= some)
          some = left > 5 ? 5 : left, product<L, sizeof(V) / 16, 5>(out, a, b, f, 0, left - some, some);
        break;
      case FILL:
        for (I i = 0; i < count; i++) out[i] = ((const double*)(code + code[0] * FIELDS))[f[6] + i / L];
        break;
      case LOAD:
        if (t < p[f[5]].length || t == plan.steps - 1) load<L, REAL>(out, p[f[5]], t, f[6], f[7]);
        break;
      case LOAD_MASK: load<L, bool>(out, p[f[5]], t, f[6], f[7]); break;
      case STORE: store<L>(a, p[f[5]], t, f[6], f[7]); break;
      case STORE_COLUMNS:
        for (I j = 0, cols = f[7]; j < cols; j++) {
          REAL* to = (REAL*)p[f[5]].data + t * p[f[5]].time + p[f[5]].at[0] + j * p[f[5]].col;
          for (I i = 0, rows = f[6]; i < rows; i++) to[i] = a[i * cols + j];
        }
        break;
      case SAVE: __builtin_memcpy(saved, a, count * sizeof(REAL)); break;
      case RESTORE: __builtin_memcpy(out, saved, count * sizeof(REAL)); break;
      case LOOP:
        for (I k = 0; k < plan.steps; k++)
          execute<L>(plan, p, memory, f + FIELDS, f + FIELDS * (1 + f[5]), f[6] ? plan.steps - 1 - k : k);
        f += FIELDS * f[5];
        break;
      ELEMENTWISE
    }
  }
}

// The code starts with its length, the entries of working memory, and the entries saved at each step.
static void block(const Plan& plan, const Place* p, V* scratch) {
  const int* code = (const int*)plan.code;
  const auto chosen = plan.lanes == 1 ? execute<1> : execute<W>;
  chosen(plan, p, (REAL*)scratch, code + FIELDS, code + code[0] * FIELDS, 0);
}
"""


def kernel_source(dtype: torch.dtype) -> str:
    cases = []
    for name in ELEMENTWISE:
        value = as_number(expression(name, [f"(*(V*)({x} + i))" for x in "abc"]), name in TESTS)
        cases.append(
            f"case {name.upper()}: for (I i = 0; i < count; i += W) *(V*)(out + i) = {value}; break;"
        )
    codes = f"enum {{ {', '.join(name.upper() for name in _CODES)}, FIELDS = {_FIELDS} }};"
    kernels = _KERNELS.replace("ELEMENTWISE", "\n".join(cases))
    return "\n".join([prelude(dtype, vector_width(dtype), ELEMENTWISE), codes, kernels])


class _View(NamedTuple):
    """Part of a buffer, with the strides of its rows and columns in entries."""

    buffer: int
    offset: int
    rows: int
    cols: int
    row: int
    col: int

    @property
    def T(self) -> "_View":
        return _View(self.buffer, self.offset, self.cols, self.rows, self.col, self.row)

    def block(self, row: int, col: int, rows: int, cols: int) -> "_View":
        return self._replace(offset=self.offset + row * self.row + col * self.col, rows=rows, cols=cols)

    def expand(self, rows: int, cols: int) -> "_View":
        return _View(*self[:2], rows, cols, self.row * (self.rows > 1), self.col * (self.cols > 1))


class Instructions:
    """`code` is what `block` reads. It needs `working + steps * saved` entries of memory for each lane."""

    def __init__(self, stage: Stage, sweeps: Sequence[Sweep], variant: Variant) -> None:
        self._graph, self._lanes, self._padding = stage.graph, variant.lanes, vector_width(variant.dtype)
        self._columns = variant.columns
        self._sizes: list[int] = []
        self._numbers: list[float] = []
        self._varying: set[int] = set()
        self._dense: dict[_View, _View] = {}
        self._list: list[tuple] = []
        self._step: list[tuple] = []
        self._views: dict[int, _View] = {}
        for node in (*stage.given, *(x.node for sweep in sweeps for x in sweep.variables)):
            self._views[node] = self._new(
                *self._shape(node),
                node not in stage.given or not variant.is_constant[stage.given.index(node)],
            )
        kept = dict(self._views)
        self.saved = sum(self._graph.entries(node, self._columns) for node in sweeps[0].saved)
        for sweep in sweeps:
            self._views, self._dense = dict(kept), {}
            self._add_sweep(stage, sweep, variant)
        self.code = self._assembled(len(kept))

    def _shape(self, node: int) -> tuple[int, int]:
        rows, cols = self._graph.nodes[node].shape
        return self._columns if rows == SERIES else rows, self._columns if cols == SERIES else cols

    def _new(self, rows: int, cols: int, varies: bool) -> _View:
        self._varying |= {len(self._sizes)} if varies else set()
        self._sizes.append(rows * cols)
        return _View(len(self._sizes) - 1, 0, rows, cols, cols, 1)

    def _varies(self, *views: _View) -> bool:
        return any(view.buffer in self._varying for view in views)

    def _add(self, code: str, out: _View, operands: Sequence[_View], *numbers: int) -> _View:
        """What does not vary is done once, before the steps."""
        (self._step if self._varies(out) else self._list).append((code, out, operands, numbers))
        return out

    def _copy(self, source: _View, target: _View) -> _View:
        return self._add(
            "copy", target, [source], target.row, source.row, source.col, source.rows, source.cols
        )

    def _packed(self, view: _View) -> _View:
        """With its entries next to each other, row by row."""
        if (view.cols == 1 or view.col == 1) and (view.rows == 1 or view.row == view.cols):
            return view
        if view not in self._dense:
            self._dense[view] = self._copy(view, self._new(view.rows, view.cols, self._varies(view)))
        return self._dense[view]

    def _filled(self, values: np.ndarray) -> _View:
        self._numbers += values.flatten().tolist()
        return self._add(
            "fill",
            self._new(len(values), values.shape[1], False),
            [],
            values.size,
            len(self._numbers) - values.size,
        )

    def _each(self, operation: str, operands: Sequence[_View], rows: int, cols: int) -> _View:
        packed = [self._packed(x.expand(rows, cols)) for x in operands]
        return self._add(operation, self._new(rows, cols, self._varies(*operands)), packed, rows * cols)

    def _product(self, a: _View, b: _View) -> _View:
        if b.cols == 1 and a.rows > 1:
            return self._product(b.T, a.T).T
        b = b if self._lanes > 1 or b.col == 1 else self._packed(b)
        out = self._new(a.rows, b.cols, self._varies(a, b))
        return self._add("product", out, [a, b], a.row, a.col, b.row, b.col, a.rows, a.cols, b.cols)

    def _over_rows(self, operation: str, a: _View) -> _View:
        if operation == "sum":
            return self._product(self._filled(np.ones((1, a.rows))), a)
        while a.rows > 1:
            half = (a.rows + 1) // 2
            a = self._each(
                "maximum", [a.block(first, 0, half, a.cols) for first in (0, a.rows - half)], half, a.cols
            )
        return a

    def _computed(self, node: int) -> _View:
        (operation, arguments, option, _), (rows, cols) = self._graph.nodes[node], self._shape(node)
        if operation in ("number", "constant"):
            return self._filled(
                np.reshape(float(option) if operation == "number" else np.frombuffer(option), (rows, cols))
            )
        a, *rest = operands = [self._views[argument] for argument in arguments]
        match operation:
            case "product":
                return self._product(a, rest[0])
            case "sum" | "max":
                return self._over_rows(operation, a) if option == 0 else self._over_rows(operation, a.T).T
            case "transpose":
                return a.T
            case "block":
                return a.block(option[0], option[1], rows, cols)
            case "diagonal":
                return a._replace(cols=1, row=a.row + a.col)
            case "expand" | "stop" | "as_symmetric":
                return a.expand(rows, cols)
            case "join":
                out, edge = self._new(rows, cols, self._varies(*operands)), 0
                for part in operands:
                    self._copy(
                        part, out.block(edge * (option == 0), edge * (option == 1), part.rows, part.cols)
                    )
                    edge += part.cols if option else part.rows
                return out
        return self._each(operation, operands, rows, cols)

    def _add_sweep(self, stage: Stage, sweep: Sweep, variant: Variant) -> None:
        views, needed = self._views, self._graph.needed_for(sweep.results, stage.given)
        for operand, node in enumerate(stage.given):
            if node in needed:
                self._add(
                    "load_mask" if variant.is_mask[operand] else "load",
                    views[node],
                    [],
                    operand,
                    *views[node][2:4],
                )
        for node, _, source, _ in sweep.variables:
            own = views[node]
            zeros = self._filled(np.zeros((1, 1))) if source is None else own
            self._list.append(
                ("copy", own, [zeros], (own.row, 0, 0, *own[2:4]))
                if source is None
                else ("load", own, [], (source, *own[2:4]))
            )
        place = 0
        for view in map(views.__getitem__, sweep.saved):
            self._add("restore" if sweep.reverse else "save", view, [view], view.rows * view.cols, place)
            place += view.rows * view.cols
        for node in needed:
            if node not in views:
                views[node] = self._computed(node)
        for node, operand in sweep.records:
            view = self._packed(views[node])
            self._step.append(self._store(node, view, operand))
        carried = {views[x.node].buffer for x in sweep.variables}
        following = [views[x.following] for x in sweep.variables]
        following = [
            self._copy(x, self._new(x.rows, x.cols, True)) if x.buffer in carried else x for x in following
        ]
        for variable, view in zip(sweep.variables, following, strict=True):
            self._copy(view, views[variable.node])
        self._list += [("loop", None, [], (len(self._step), sweep.reverse)), *self._step]
        self._step = []
        for node, _, _, target in sweep.variables:
            self._list += [] if target is None else [self._store(node, views[node], target)]

    def _store(self, node: int, view: _View, operand: int) -> tuple:
        by_column = self._columns > 1 and self._graph.nodes[node].shape[1] == SERIES
        return "store_columns" if by_column else "store", view, [view], (operand, view.rows, view.cols)

    def _assembled(self, kept: int) -> array:
        """A step's temporary values share their memory, so that it stays in the cache."""
        last_use = {x.buffer: i for i, (_, out, used, _) in enumerate(self._list) for x in (out, *used) if x}
        starts: dict[int, int] = {}
        free: dict[int, list[int]] = {}
        code, self.working = array("i", [0] * _FIELDS), 0
        for i, (name, out, operands, numbers) in enumerate(self._list):
            views = [x for x in (out, *operands) if x]
            for view in (x for x in views if x.buffer not in starts):
                size = self._sizes[view.buffer]
                if view.buffer >= kept and self._varies(view) and free.get(size):
                    starts[view.buffer] = free[size].pop()
                else:
                    starts[view.buffer] = self.working
                    self.working += size if self._lanes > 1 else (size // self._padding + 2) * self._padding
            places = [starts[view.buffer] + view.offset for view in views]
            code.extend(
                [_CODES.index(name), *places, *[0] * (4 - len(places)), *numbers, *[0] * (7 - len(numbers))]
            )
            for buffer in {
                x.buffer for x in views if x.buffer >= kept and self._varies(x) and last_use[x.buffer] == i
            }:
                free.setdefault(self._sizes[buffer], []).append(starts[buffer])
        code[:3] = array("i", [len(code) // _FIELDS, self.working, self.saved])
        code.frombytes(array("d", self._numbers).tobytes())
        return code
