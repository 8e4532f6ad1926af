"""Rewrites a stage's matrices entry by entry, leaving out what its zeros, ones and symmetry make needless."""

from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchest.engine.graph import ONE, SCALAR, SERIES, ZERO, Graph
from torchest.engine.native.sweeps import Sweep
from torchest.engine.stages import Stage

# For each entry of a matrix: the place of the first entry that equals it, or one of these.
Pattern = tuple[int, ...] | None
_IS_ZERO, _IS_ONE = -1, -2
# Reading a longer sequence for its pattern would take a large share of the time that the pattern saves.
MOST_READ = 1 << 18


def pattern_of(values: Tensor) -> Pattern:
    """What holds at every step of every group. Vectors are data, whose zeros are chance, and have none."""
    rows, cols, steps, groups = values.shape
    if cols == 1 or rows * cols * steps * groups > MOST_READ:
        return None
    array = values.detach().numpy()
    return _pattern_of_one(array.tobytes(), array.dtype, rows) if steps == groups == 1 else _pattern(array)


@lru_cache(maxsize=256)
def _pattern_of_one(content: bytes, dtype: np.dtype, rows: int) -> Pattern:
    return _pattern(np.frombuffer(content, dtype).reshape(rows, -1, 1, 1))


def _pattern(array: np.ndarray) -> Pattern:
    """A symmetric matrix is mostly a covariance, in which a 1 is chance too."""
    places = np.arange(array.shape[0] * array.shape[1]).reshape(array.shape[:2])
    if np.array_equal(array, array.swapaxes(0, 1)):
        places = np.minimum(places, places.T)
    else:
        places[(array == 1).all((2, 3))] = _IS_ONE
    places[~array.any((2, 3))] = _IS_ZERO
    return tuple(places.flatten().tolist())


class Scalars(NamedTuple):
    """`entries` has the scalar nodes of each matrix node.

    The option of an "entry" is its matrix and its place.
    """

    graph: Graph
    entries: dict[int, np.ndarray]


def unroll(stage: Stage, sweeps: Sequence[Sweep], patterns: Sequence[Pattern]) -> Scalars:
    """`patterns` are those of the loop's first operands.

    A carry keeps what every step keeps of its pattern.
    """
    variables = [x for sweep in sweeps for x in sweep.variables]
    known = dict(zip(stage.given, patterns, strict=False))
    known |= {x.node: None if x.source is None else patterns[x.source] for x in variables}
    nodes = stage.graph.needed_for([*known, *(node for sweep in sweeps for node in sweep.results)], known)
    while True:
        scalars = Scalars(Graph(), {})
        for node in nodes:
            scalars.entries[node] = entries_of(scalars, stage.graph, node, known)
        kept = {x.node: _kept(known[x.node], scalars.entries[x.following]) for x in variables}
        if all(known[node] == pattern for node, pattern in kept.items()):
            return scalars
        known |= kept


def _kept(pattern: Pattern, following: np.ndarray) -> Pattern:
    if pattern is None:
        return None
    nodes, places = following.flatten(), np.arange(following.size).reshape(len(following), -1)
    kept = list(range(len(pattern)))
    mirrors = places.T.flatten().tolist() if places.shape[0] == places.shape[1] else kept
    for place, (own, mirror) in enumerate(zip(pattern, mirrors, strict=True)):
        if own == _IS_ZERO and nodes[place] == ZERO:
            kept[place] = _IS_ZERO
        elif own == pattern[mirror] and nodes[place] == nodes[mirror]:
            kept[place] = min(place, mirror)
    return tuple(kept)


def entries_of(scalars: Scalars, source: Graph, node: int, patterns: dict[int, Pattern]) -> np.ndarray:
    graph, (operation, arguments, option, shape) = scalars.graph, source.nodes[node]
    rows, cols = (1 if size == SERIES else size for size in shape)

    def each(operation: str, *operands: np.ndarray) -> np.ndarray:
        return np.frompyfunc(partial(graph.scalar, operation), len(operands), 1)(*operands)

    if node in patterns:
        constants = {_IS_ZERO: ZERO, _IS_ONE: ONE}
        places = patterns[node] or range(rows * cols)
        found = [constants[x] if x < 0 else graph.add("entry", (), (node, x), SCALAR) for x in places]
        return np.array(found, dtype=object).reshape(rows, cols)
    if operation in ("number", "constant"):
        values = [float(option)] if operation == "number" else np.frombuffer(option)
        return np.array(list(map(graph.number, values)), dtype=object).reshape(rows, cols)
    a, *rest = (scalars.entries[argument] for argument in arguments)
    match operation:
        case "product":
            return reduce(partial(each, "add"), each("mul", a.T[:, :, None], rest[0][:, None]))
        case "sum" | "max":
            terms = np.split(a, a.shape[option], option)
            return reduce(partial(each, "add" if operation == "sum" else "maximum"), terms)
        case "transpose":
            return a.T
        case "block":
            return a[option[0] : option[0] + rows, option[1] : option[1] + cols]
        case "diagonal":
            return a.diagonal()[:, None]
        case "expand":
            return np.broadcast_to(a, (rows, cols))
        case "join":
            return np.concatenate([a, *rest], option)
        case "stop" | "as_symmetric":
            return a
    return each(operation, a, *rest)
