"""Records a filter's equations as a graph, once for each set of shapes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from inspect import isfunction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.functions import Called, Function
from torchest.engine.graph import SERIES, Graph, Shape
from torchest.engine.matrix import Matrix
from torchest.engine.operations import Evaluation
from torchest.engine.protocol import Changing, Columns, CovarianceMap, Filter, MeanMap
from torchest.linalg.timeline import map_tensors, tensors, window


class _Input(NamedTuple):
    """Stands for a tensor or a `Function` in a signature."""

    shape: Shape
    kind: type


class Carry(NamedTuple):
    """A part of the state: the nodes of its value at a step, before the first step, and at the next step."""

    node: int
    first: int
    following: int
    reverse: bool = False
    map: MeanMap | CovarianceMap | None = None


class Output(NamedTuple):
    """`kind` is `Matrix` for a value at each step, or else `Sum` or `Largest`."""

    kind: type
    node: int


@dataclass(eq=False)
class Program:
    """Only the carries that the outputs depend on. `memo` holds what the routes work out from the program."""

    graph: Graph
    inputs: list[int]
    carries: list[Carry]
    outputs: dict[str, Output]
    nodes: list[int]
    memo: dict[Any, Any] = field(default_factory=dict)


def leaves(tree: Any, kind: Any = Matrix) -> Iterator[Any]:
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch, kind)


def map_leaves(function: Callable[[Any], Any], tree: Any, kind: Any = Matrix) -> Any:
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)([map_leaves(function, branch, kind) for branch in tree])
    return tree


def signature_of(at: Any) -> tuple[Any, list[Any], list[type]]:
    """All that the equations depend on, which is not the length, the batch or the values.

    Then the inputs, and their kinds.
    """
    inputs, kinds = [], []

    def described(leaf: Tensor | Columns | Changing | Function) -> _Input:
        inputs.append(values := leaf.values if isinstance(leaf, tuple) else leaf)
        kinds.append(kind := Tensor if isinstance(leaf, Tensor) else type(leaf))
        return _Input((values.shape[0], SERIES if kind is Columns else values.shape[1]), kind)

    return map_leaves(described, at, (Tensor, Columns, Changing, Function)), inputs, kinds


def _variables(graph: Graph, signature: Any) -> tuple[Any, list[int]]:
    nodes: list[int] = []

    def variable(given: _Input) -> Matrix | Called:
        nodes.append(graph.variable(given.shape))
        return Called(Matrix(graph, nodes[-1])) if given.kind is Function else Matrix(graph, nodes[-1])

    return map_leaves(variable, signature, _Input), nodes


def _carries(state: Any, first: Any, following: Any, maps: Any, reverse: bool) -> list[Carry]:
    parts = [list(leaves(tree)) for tree in (state, first, following)]
    if len({tuple(x.shape for x in part) for part in parts}) > 1:
        raise ValueError(f"A step must keep the state's shapes, but gave {[x.shape for x in parts[2]]}.")
    own = [None] * len(parts[0]) if maps is None else leaves(maps, (MeanMap, CovarianceMap))
    return [Carry(a.node, b.node, c.node, reverse, map) for a, b, c, map in zip(*parts, own, strict=True)]


@lru_cache(maxsize=1024)
def program_of(filter: Filter, signature: Any, wanted: tuple[str, ...], native: bool) -> Program:
    graph = Graph(native)
    at, inputs = _variables(graph, signature)
    first = filter.init(at)
    last = filter.init_backward(first, at)
    state, later = map_leaves(lambda x: Matrix(graph, graph.variable(x.shape)), (first, last))
    updated = filter.update(state, at)
    following, found = filter.predict(updated, at), filter.outputs(updated, at)
    earlier, smoothed = filter.backward(later, updated, at)
    maps = filter.maps(updated, later, at)
    carries = _carries(state, first, following, maps[0], False) + _carries(
        later, last, earlier, maps[1], True
    )
    chosen = {name: (found | smoothed)[name] for name in wanted}
    outputs = {name: Output(type(x), next(leaves(x)).node) for name, x in chosen.items()}
    results = [output.node for output in outputs.values()]
    for _ in range(len(carries) + 1):
        nodes = graph.needed_for(results)
        used = [carry for carry in carries if carry.node in nodes]
        if not (missing := [carry.following for carry in used if carry.following not in results]):
            break
        results += missing
    return Program(graph, inputs, used, outputs, nodes)


def evaluate(equations: Callable[..., Any], *operands: Any) -> Any:
    """A function of matrices at every step at once, for tensors `(rows, cols, time or 1, groups or 1)`."""
    signature, inputs, _ = signature_of(operands)
    like = floating(inputs)
    # Only a module's own function is called again, and is sure to hold no tensors.
    record = (
        _recorded if isfunction(equations) and "<" not in equations.__qualname__ else _recorded.__wrapped__
    )
    nodes, results, evaluation = record(equations, signature, like.dtype, like.device)
    values = evaluation(dict(zip(nodes, inputs, strict=True)))
    return map_leaves(lambda result: values[result.node], results)


@lru_cache(maxsize=64)
def _recorded(
    equations: Callable[..., Any], signature: Any, dtype: torch.dtype, device: torch.device
) -> tuple[list[int], Any, Evaluation]:
    at, nodes = _variables(graph := Graph(native=False), signature)
    results, like = equations(*at), torch.empty(0, dtype=dtype, device=device)
    return nodes, results, Evaluation(graph, [result.node for result in leaves(results)], nodes, 1, like)


def floating(inputs: Sequence[Any]) -> Tensor:
    """An input that has the dtype and the device of the work."""
    return next(x for x in tensors(tuple(inputs)) if x.is_floating_point())


@dataclass(eq=False)
class Job:
    """A filter with its inputs. From step `edge` on, all but its `Columns` are constant."""

    filter: Filter
    at: Any
    steps: int
    wanted: tuple[str, ...]

    def __post_init__(self) -> None:
        self.signature, self.inputs, self.kinds = signature_of(self.at)
        pairs = zip(self.inputs, self.kinds, strict=True)
        shapes = [(x.shape, kind) for x, kind in pairs if kind is not Function]
        matrices = [shape for shape, kind in shapes if kind is not Columns]
        self.like = floating(self.inputs)
        self.series = max((shape[1] for shape, kind in shapes if kind is Columns), default=1)
        self.groups = max(shape[3] for shape, _ in shapes)
        self.edge = max(shape[2] for shape in matrices) - 1
        self.largest = max(shape[0] for shape in matrices)
        self._values: dict[Any, dict[int, Any]] = {}

    def program(self, native: bool) -> Program:
        return program_of(self.filter, self.signature, self.wanted, native)

    @property
    def goes_backwards(self) -> bool:
        return any(carry.reverse for carry in self.program(False).carries)

    def values(self, program: Program) -> dict[int, Any]:
        """Of the inputs, and of the carries before the first step."""
        if (key := (program, torch.is_grad_enabled())) not in self._values:
            values = dict(zip(program.inputs, self.inputs, strict=True))
            for node, kind in zip(program.inputs, self.kinds, strict=True):
                if kind is Columns and values[node].shape[1] < self.series:
                    values[node] = values[node].expand(-1, self.series, -1, -1)
            firsts = self._at_step(0, program, values, tuple(carry.first for carry in program.carries))
            self._values[key] = values | {carry.node: firsts[carry.first] for carry in program.carries}
        return dict(self._values[key])

    def changing(self, program: Program) -> list[int]:
        return [node for node, kind in zip(program.inputs, self.kinds, strict=True) if kind is Changing]

    def floors(self, program: Program, values: dict[int, Any]) -> dict[int, Tensor]:
        floors = {
            x.node: floor.node
            for x in program.carries
            if (floor := getattr(x.map, "floor", None)) is not None
        }
        found = self._at_step(self.steps - 1, program, values, tuple(floors.values()))
        return {node: found[floor] for node, floor in floors.items()}

    def _at_step(
        self, k: int, program: Program, values: dict[int, Any], nodes: tuple[int, ...]
    ) -> dict[int, Any]:
        if (key := (nodes, self.series, self.like.dtype, self.like.device)) not in program.memo:
            program.memo[key] = Evaluation(program.graph, nodes, program.inputs, self.series, self.like)
        evaluation = program.memo[key]
        return evaluation({node: window(values[node], k, k + 1) for node in evaluation.uses})

    def sample(self, size: int, series: int) -> "Job":
        """So many of the first steps and groups, and of the first series."""
        at = map_leaves(lambda x: Columns(x.values[:, :series]), self.at, Columns)
        return replace(
            self, at=map_tensors(lambda x: x.detach()[:, :, :size, :size], at), steps=min(size, self.steps)
        )
