"""Differentiates a graph in reverse mode, by adding the adjoint equations to it.

At a kink, such as `abs` at zero, each rule gives what torch's autograd gives.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from torchest.engine.graph import SCALAR, TESTS
from torchest.engine.matrix import Matrix, hstack, identity, placed, symmetric, vstack, where

_CONSTANT = {*TESTS, "stop", "max", "floor", "ceil", "trunc", "round"}
_ERF_SLOPE = 2 / math.sqrt(math.pi)

# The slope of a function of one argument x, whose value is y.
_SLOPES: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "abs": lambda x, y: where(x > 0, 1, where(x < 0, -1, 0)),
    "sqrt": lambda x, y: 0.5 / y,
    "rsqrt": lambda x, y: -0.5 * y * y * y,
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (x + 1),
    "log2": lambda x, y: 1 / (x * math.log(2)),
    "log10": lambda x, y: 1 / (x * math.log(10)),
    "sin": lambda x, y: x.apply("cos"),
    "cos": lambda x, y: -x.apply("sin"),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: (1 - x * x).apply("rsqrt"),
    "acos": lambda x, y: -(1 - x * x).apply("rsqrt"),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: x.apply("cosh"),
    "cosh": lambda x, y: x.apply("sinh"),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: (x * x + 1).apply("rsqrt"),
    "acosh": lambda x, y: (x * x - 1).apply("rsqrt"),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: _ERF_SLOPE * (-x * x).apply("exp"),
    "erfc": lambda x, y: -_ERF_SLOPE * (-x * x).apply("exp"),
}


def _of_larger(g: Matrix, a: Matrix, b: Matrix) -> Matrix:
    return where(a < b, 0, where(a.equals(b), g / 2, g))


def _of_atan2(g: Matrix, y: Matrix, a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    squares = a * a + b * b
    weight = where(squares.equals(0), 0, 1 / squares)
    return g * b * weight, -(g * a * weight)


# From the adjoint g of the value y, and the arguments, to the arguments' adjoints.
_ADJOINTS: dict[str, Callable[..., tuple[Matrix | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "neg": lambda g, y, a: (-g,),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "strict_mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g * (y / b))),
    "where": lambda g, y, condition, a, b: (None, where(condition, g, 0), where(condition, 0, g)),
    "maximum": lambda g, y, a, b: (_of_larger(g, a, b), _of_larger(g, b, a)),
    "minimum": lambda g, y, a, b: (_of_larger(g, b, a), _of_larger(g, a, b)),
    "atan2": _of_atan2,
    "hypot": lambda g, y, a, b: (g * (a / y), g * (b / y)),
    "fmod": lambda g, y, a, b: (g, -(g * (a / b).apply("trunc"))),
    "pow": lambda g, y, a, b: (
        where(b.equals(0), 0, g * (b * a.apply("pow", b - 1))),
        g * where(a.equals(0) & (b >= 0), 0, y * a.log()),
    ),
    "product": lambda g, y, a, b: (g @ b.T, a.T @ g),
    "as_symmetric": lambda g, y, a: (symmetric(g),),
    "transpose": lambda g, y, a: (g.T,),
    "diagonal": lambda g, y, a: (where(identity(a.rows, a), g, 0),),
    "expand": lambda g, y, a: (g,),
    "sum": lambda g, y, a: (g.expand(*a.shape),),
}


def _adjoints_of_arguments(g: Matrix, y: Matrix, arguments: list[Matrix]) -> Sequence[Matrix | None]:
    operation, _, option, _ = y.graph.nodes[y.node]
    if operation in _SLOPES:
        return [g * _SLOPES[operation](arguments[0], y)]
    if operation == "block":
        return [placed(g, option[0], option[1], arguments[0].shape)]
    if operation == "join":
        edges = np.cumsum([0] + [x.shape[option] for x in arguments]).tolist()
        spans = map(slice, edges, edges[1:])
        return [g[span] if option == 0 else g[:, span] for span in spans]
    if operation == "whitener":
        halved_diagonal = y.like(np.tri(y.rows) - np.eye(y.rows) / 2)
        return [-symmetric(y.T @ ((g @ y.T) * halved_diagonal) @ y)]
    return _ADJOINTS[operation](g, y, *arguments)


def pull_back(seeds: Iterable[tuple[Matrix, Matrix]], points: Sequence[Matrix]) -> list[Matrix]:
    """The derivative by each point of the sum, over the pairs `(value, adjoint)`, of their products."""
    graph, seeds = points[0].graph, list(seeds)
    sources = {point.node for point in points}
    order = graph.needed_for([value.node for value, _ in seeds], sources)
    active = graph.depending_on(sources, (x for x in order if graph.nodes[x].operation not in _CONSTANT))
    adjoints: dict[int, Matrix] = {}
    # A user's function reads its arguments entry by entry, and one matrix takes all those adjoints.
    by_entry: dict[int, dict[tuple[int, int], Matrix]] = {}

    def add(value: Matrix, adjoint: Matrix) -> None:
        for axis in (0, 1):
            adjoint = adjoint.sum(axis) if value.shape[axis] == 1 else adjoint
        adjoint = adjoint.expand(*value.shape)
        adjoints[value.node] = adjoints[value.node] + adjoint if value.node in adjoints else adjoint

    for value, adjoint in seeds:
        add(value, adjoint)
    for node in reversed(order):
        value, (operation, arguments, option, (rows, cols)) = Matrix(graph, node), graph.nodes[node]
        if entries := by_entry.get(node):
            zero = value.like(0)
            add(
                value,
                vstack(*(hstack(*(entries.get((i, j), zero) for j in range(cols))) for i in range(rows))),
            )
        if node in sources or node not in active or node not in adjoints:
            continue
        if operation == "block" and (rows, cols) == SCALAR:
            by_entry.setdefault(arguments[0], {})[option] = adjoints[node]
            continue
        operands = [Matrix(graph, argument) for argument in arguments]
        for operand, found in zip(operands, _adjoints_of_arguments(adjoints[node], value, operands)):  # noqa: B905
            if found is not None and operand.node in active:
                add(operand, found)
    return [adjoints.get(point.node, point.like(0).expand(*point.shape)) for point in points]
