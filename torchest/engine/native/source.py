"""The C++ that every native loop shares: its operations, its operands, and its threads.

A value of type V holds one entry for each of W series, and is computed with SIMD instructions.
"""

import ctypes
from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

import torch

from torchest.engine.native.build import processor
from torchest.engine.operations import FUNCTIONS

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "strict_mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "stop": "{}",
    "abs": "{0} <= 0 ? 0 - {0} : {0}",
    "rsqrt": "1 / {sqrt}({})",
    "round": "{rint}({})",
    "maximum": "(({0} > {1}) | ({0} != {0})) ? {0} : {1}",
    "minimum": "(({0} < {1}) | ({0} != {0})) ? {0} : {1}",
    "where": "{} ? {} : {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "!{}",
}
_BINARY = {"atan2", "hypot", "fmod", "pow"}

_PRELUDE = """
typedef long long I;
constexpr V zero = {};

// An operand starts at `address`, which is counted from one of the buffers that `run` is given unless
// `buffer` is 0. Strides are in entries. A sequence shorter than the record holds its last value.
struct Operand { I buffer, address, row, col, time, series, group, length; };
struct Plan {
  I steps, series, count, lanes, columns, last, threads, scratch, scratch_size, code, status, operands;
  Operand o[];
};
// Where an operand's entries are for each of the series that are computed together.
struct Place { char* data; I at[W], row, col, time, length; bool shared; };

template <int L, typename T>
LINKAGE void load(REAL* to, const Place& from, I t, int rows, int cols) {
  const T* data = (const T*)from.data + (t < from.length ? t : from.length - 1) * from.time;
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < cols; j++) {
      const T* entry = data + i * from.row + j * from.col;
      if (L == 1) to[i * cols + j] = entry[from.at[0]];
      else ((V*)to)[i * cols + j] = from.shared ? (REAL)entry[from.at[0]] - zero : V{GATHERED};
    }
}

template <int L>
LINKAGE void store(const REAL* from, const Place& to, I t, int rows, int cols) {
  for (int l = 0; l < (to.shared ? 1 : L); l++) {
    REAL* data = (REAL*)to.data + t * to.time + to.at[l];
#pragma GCC unroll 4
    for (int i = 0; i < rows * cols; i++) data[i] = from[i * L + l];
  }
}

static void block(const Plan& plan, const Place* p, V* scratch);

static void share(const Plan& plan, char** buffers, I thread) {
  Place p[plan.operands];
  const I blocks = (plan.count + plan.lanes - 1) / plan.lanes;
  for (I b = blocks * thread / plan.threads; b < blocks * (thread + 1) / plan.threads; b++) {
    for (int l = 0; l < plan.lanes; l++) {
      const I index = b * plan.lanes + l < plan.count ? b * plan.lanes + l : plan.count - 1;
      // The last block of columns overlaps the one before it.
      const I first = index % plan.series * plan.columns, group = index / plan.series;
      const I series = first < plan.last ? first : plan.last;
      for (int i = 0; i < plan.operands; i++) {
        const Operand& o = plan.o[i];
        if (l == 0) p[i] = {buffers[o.buffer] + o.address, {}, o.row, o.col, o.time, o.length, true};
        p[i].at[l] = series * o.series + group * o.group;
        p[i].shared &= p[i].at[l] == p[i].at[0];
      }
    }
    block(plan, p, (V*)((plan.scratch + thread * plan.scratch_size + 63) & -64));
  }
}

// Returns whether any series has an entry other than zero in the operand `status`, if there is one.
extern "C" int run(const Plan& plan, char* a, char* b, char* c, char* d) {
  char* buffers[] = {0, a, b, c, d};
  if (plan.threads == 1) share(plan, buffers, 0);
  else {
#pragma omp parallel for num_threads(plan.threads)
    for (I thread = 0; thread < plan.threads; thread++) share(plan, buffers, thread);
  }
  for (I i = 0; plan.status && i < plan.count; i++) {
    const Operand& o = plan.o[plan.status];
    if (((REAL*)(buffers[o.buffer] + o.address))[i * o.group] != 0) return 1;
  }
  return 0;
}
"""


def vector_width(dtype: torch.dtype) -> int:
    """How many series one instruction can take."""
    return (64 if "avx512f" in processor() else 32) // dtype.itemsize


class Dialect(NamedTuple):
    """How a kind of C writes a `number`, `infinity`, a library `function`, and a `mask` as a number."""

    number: str = "(REAL){} - zero"
    infinity: str = "__builtin_inf()"
    function: str = "of_{}"
    mask: str = "(({}) ? zero + 1 : zero)"

    def literal(self, text: str) -> str:
        special = {"inf": self.infinity, "-inf": f"-{self.infinity}", "nan": f"({self.infinity} * 0)"}
        return self.number.format(special.get(text, text))

    def as_number(self, value: str, is_mask: bool) -> str:
        return self.mask.format(value) if is_mask else value

    def expression(self, operation: str, arguments: Sequence[str], masks: Collection[int] = ()) -> str:
        """The arguments at the places `masks` are the results of comparisons, and the others are numbers."""
        tested = len(arguments) if operation in ("and", "or", "not") else operation == "where"
        values = [
            (x if place in masks else f"({x} != 0)") if place < tested else self.as_number(x, place in masks)
            for place, x in enumerate(arguments)
        ]
        named = self.function.format
        if operation in _FORMS:
            return _FORMS[operation].format(*values, sqrt=named("sqrt"), rint=named("rint"))
        return f"{named(operation)}({', '.join(values[: 1 + (operation in _BINARY)])})"


# That of the loops for a CPU.
expression, as_number = Dialect().expression, Dialect().as_number


@cache
def _vector_library() -> ctypes.CDLL | None:
    """The GNU C library has most functions for whole vectors."""
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None


def _function(name: str, dtype: torch.dtype, width: int) -> str:
    names = ["a", "b"][: 1 + (name in _BINARY)]
    scalar = name + "f" * (dtype == torch.float32)
    head = f"static inline V of_{name}({', '.join(f'V {x}' for x in names)})"
    if width == 1:
        return f"{head} {{ return __builtin_{scalar}({', '.join(names)}); }}"
    each = f"__builtin_{scalar}({', '.join(f'{x}[l]' for x in names)})"
    by_lane = f"{head} {{ V r;\n#pragma omp simd\nfor (int l = 0; l < W; l++) r[l] = {each}; return r; }}"
    letter, feature = ("e", "__AVX512F__") if width * dtype.itemsize == 64 else ("d", "__AVX2__")
    if not hasattr(_vector_library(), symbol := f"_ZGV{letter}N{width}{'v' * len(names)}_{scalar}"):
        return by_lane
    whole = f'extern "C" V {symbol}({", ".join("V" for _ in names)}) __attribute__((const));'
    call = f"{head} {{ return {symbol}({', '.join(names)}); }}"
    return "\n".join([f"#ifdef {feature}", whole, call, "#else", by_lane, "#endif"])


def prelude(dtype: torch.dtype, width: int, operations: Collection[str]) -> str:
    """All that a loop needs but its function `block`, which computes `plan.lanes` series."""
    vector = f" __attribute__((vector_size({width * dtype.itemsize}), aligned({dtype.itemsize})))" * (
        width > 1
    )
    lines = [
        f"typedef {'double' if dtype == torch.float64 else 'float'} REAL;",
        f"typedef REAL V{vector};",
        f"constexpr int W = {width};",
        f"#define LINKAGE static inline __attribute__(({'always_inline' if width == 1 else 'noinline'}))",
        "#define GATHERED " + ", ".join(f"(REAL)entry[from.at[{lane}]]" for lane in range(width)),
        _PRELUDE,
    ]
    used = {"sqrt", "rint", *set(operations).intersection(FUNCTIONS)}
    return "\n".join(lines + [_function(name, dtype, width) for name in sorted(used)])
