"""Writes the graph of a step, and of any backward step, as C++."""

from typing import NamedTuple

import numpy as np

from torchest.linalg.native.graph import TESTS, Graph

# By torch's name. The C library computes these one lane at a time.
_SAME_NAME = (
    "sqrt exp expm1 log log1p log2 log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh erf erfc "
    "floor ceil trunc hypot fmod"
)
FUNCTIONS = {name: name for name in _SAME_NAME.split()} | {"round": "rint", "power": "pow"}
_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "maximum": "(({0} > {1}) | ({0} != {0})) ? {0} : {1}",
    "minimum": "(({0} < {1}) | ({0} != {0})) ? {0} : {1}",
    "where": "{} ? {} : {}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
}

_PRELUDE = """
typedef long long I;
typedef REAL V __attribute__((vector_size(32)));
constexpr int W = 32 / sizeof(REAL);
constexpr V zero = {};
// Strides are in entries. A sequence shorter than the record holds its last value.
struct Operand { char* data; I row, col, time, inner, outer, length; };
struct Place { I at[W]; bool shared; };

static void locate(Place* places, const Operand* operands, int count, I first, I inner, I lanes) {
  for (int l = 0; l < W; l++) {
    I lane = first + l < lanes ? first + l : lanes - 1, a = lane % inner, b = lane / inner;
    for (int i = 0; i < count; i++) places[i].at[l] = a * operands[i].inner + b * operands[i].outer;
  }
  for (int i = 0; i < count; i++) {
    places[i].shared = true;
    for (int l = 1; l < W; l++) places[i].shared &= places[i].at[l] == places[i].at[0];
  }
}

template <typename T, int R, int C>
__attribute__((noinline)) static void load(V* to, const Operand& from, const Place& place, I t) {
  const T* data = (const T*)from.data + (t < from.length ? t : from.length - 1) * from.time;
  for (int i = 0; i < R; i++)
    for (int j = 0; j < C; j++) {
      const T* entry = data + i * from.row + j * from.col;
      to[i * C + j] = place.shared ? (REAL)entry[place.at[0]] - zero : V{GATHERED};
    }
}

template <int R, int C, bool adds>
__attribute__((noinline)) static void store(
    const V* from, const Operand& to, const Place& place, I t, int count) {
  const I row = to.row, col = to.col;
  for (int l = 0; l < count; l++) {
    REAL* data = (REAL*)to.data + t * to.time + place.at[l];
#pragma GCC unroll 8
    for (int i = 0; i < R; i++)
#pragma GCC unroll 8
      for (int j = 0; j < C; j++)
        data[i * row + j * col] = adds ? data[i * row + j * col] + from[i * C + j][l] : from[i * C + j][l];
  }
}
"""
_ENTRY = """
extern "C" void run(
    const Operand* o, const double* parameters, I steps, I inner, I lanes, I threads, V* scratch) {
  const I blocks = (lanes + W - 1) / W;
#pragma omp parallel for num_threads(threads) if (threads > 1)
  for (I thread = 0; thread < threads; thread++)
    for (I b = blocks * thread / threads; b < blocks * (thread + 1) / threads; b++)
      block(o, parameters, steps, b * W, inner, lanes, scratch + thread * steps * SAVED);
}
"""


class Sweep(NamedTuple):
    """One direction. Each array holds the nodes of a `(rows, cols)` matrix."""

    carry: list[np.ndarray]
    following: list[np.ndarray]
    outputs: list[np.ndarray]
    reverse: bool


class Program(NamedTuple):
    """`sequences` are the C types and nodes of the inputs. The first sweep keeps `saved` for the second.

    The loop's operands are the sequences, and then for each sweep its first carry, last carry and outputs.
    With `adds`, the first output is added to what its memory holds.
    """

    graph: Graph
    real: str
    sequences: list[tuple[str, np.ndarray]]
    sweeps: list[Sweep]
    saved: list[int]
    adds: bool


def source_of(program: Program) -> str:
    graph, lanes = program.graph, 4 if program.real == "double" else 8
    prelude = _PRELUDE.replace(
        "GATHERED", ", ".join(f"(REAL)entry[place.at[{lane}]]" for lane in range(lanes))
    )
    lines = [f"typedef {program.real} REAL;", f"constexpr int SAVED = {len(program.saved)};", prelude]
    suffix = "f" * (program.real == "float")
    for name in sorted({node[0] for node in graph.nodes} & set(FUNCTIONS)):
        second = name in ("atan2", "hypot", "fmod", "power")
        call = f"__builtin_{FUNCTIONS[name]}{suffix}(a[l]{', b[l]' * second})"
        lines.append(
            f"static inline V of_{name}(V a{', V b' * second}) {{ V r;\n#pragma omp simd\n"
            f"for (int l = 0; l < W; l++) r[l] = {call}; return r; }}"
        )
    count = len(program.sequences) + sum(
        2 * len(sweep.carry) + len(sweep.outputs) for sweep in program.sweeps
    )
    lines += [
        "static void block(const Operand* o, const double* parameters, I steps,",
        "    I first, I inner, I lanes, V* scratch) {",
        f"Place p[{count}]; locate(p, o, {count}, first, inner, lanes);",
        "const int count = lanes - first < W ? lanes - first : W;",
        f"V k[{len(graph.parameters) + 1}];",
        f"for (int i = 0; i < {len(graph.parameters)}; i++) k[i] = (REAL)parameters[i] - zero;",
        *(f"V s{i}[{nodes.size}];" for i, (_, nodes) in enumerate(program.sequences)),
    ]
    operand = len(program.sequences)
    for index, sweep in enumerate(program.sweeps):
        lines += _sweep(program, index, operand)
        operand += 2 * len(sweep.carry) + len(sweep.outputs)
    return "\n".join([*lines, "}", _ENTRY])


def _sweep(program: Program, index: int, operand: int) -> list[str]:
    graph, (carry, following, outputs, reverse) = program.graph, program.sweeps[index]
    saved = program.saved if index == 0 else []
    results = [int(node) for nodes in (*following, *outputs) for node in nodes.flat]
    needed = graph.needed_for(results + saved)
    used = {graph.nodes[node][1].partition("[")[0] for node in needed if graph.nodes[node][0] == "input"}

    def moved(call: str, nodes: np.ndarray, name: str, at: int, rest: str) -> str:
        return f"{call.format(*nodes.shape)}({name}, o[{at}], p[{at}], {rest});"

    lines = []
    for i, nodes in enumerate(carry):
        lines += [
            f"V c{index}_{i}[{nodes.size}];",
            moved("load<REAL, {}, {}>", nodes, f"c{index}_{i}", operand + i, "0"),
        ]
    lines += [
        "for (I step = 0; step < steps; step++) {",
        f"const I t = {'steps - 1 - step' if reverse else 'step'};",
    ]
    lines.append("V* saved = scratch + t * SAVED;")
    for i, (kind, nodes) in enumerate(program.sequences):
        if f"s{i}" in used:
            lines.append(
                f"if (step == 0 || t < o[{i}].length) "
                + moved(f"load<{kind}, {{}}, {{}}>", nodes, f"s{i}", i, "t")
            )
    lines += [f"const auto v{node} = {_expression(graph, node)};" for node in needed]
    lines += [f"saved[{i}] = {_number(graph, node)};" for i, node in enumerate(saved)]
    for i, nodes in enumerate(outputs):
        adds = str(program.adds and i == 0).lower()
        values = ", ".join(_number(graph, node) for node in nodes.flat)
        at = operand + 2 * len(carry) + i
        lines.append(
            f"{{ const V out[] = {{{values}}}; "
            + moved(f"store<{{}}, {{}}, {adds}>", nodes, "out", at, "t, count")
            + " }"
        )
    for i, nodes in enumerate(following):
        lines += [f"c{index}_{i}[{j}] = {_number(graph, node)};" for j, node in enumerate(nodes.flat)]
    lines.append("}")
    return lines + [
        moved("store<{}, {}, false>", nodes, f"c{index}_{i}", operand + len(carry) + i, "0, count")
        for i, nodes in enumerate(carry)
    ]


def _number(graph: Graph, node: int) -> str:
    return f"(v{node} ? zero + 1 : zero)" if graph.nodes[node][0] in TESTS else f"v{node}"


def _test(graph: Graph, node: int) -> str:
    return f"v{node}" if graph.nodes[node][0] in TESTS else f"(v{node} != 0)"


def _expression(graph: Graph, node: int) -> str:
    operation, *arguments = graph.nodes[node]
    if operation == "literal":
        return f"(REAL){repr(arguments[0]).replace('inf', '__builtin_inf()')} - zero"
    if operation in ("parameter", "input"):
        return f"k[{arguments[0]}]" if operation == "parameter" else arguments[0]
    tests = len(arguments) if operation in ("and", "or", "not") else operation == "where"
    values = [(_test if place < tests else _number)(graph, x) for place, x in enumerate(arguments)]
    return (
        _FORMS[operation].format(*values) if operation in _FORMS else f"of_{operation}({', '.join(values)})"
    )
