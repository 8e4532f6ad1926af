"""Translates a recorded list of torch operations into a graph of scalars.

Each block of memory has a shadow that holds a node for every entry, so views and writes in place need no
rules of their own. An operation is translated with all its options and dtypes, or not at all.
"""

import inspect
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from torchest.engine.derivative import pull_back
from torchest.engine.graph import SCALAR, Graph, Shape
from torchest.engine.matrix import Matrix
from torchest.engine.tracing import rules
from torchest.engine.tracing.recording import Constant, Indices, Operation, Stored, Untraceable

# Beyond this, torch's own operations are as quick.
_MOST_NODES = 30_000


class Translation:
    def __init__(self, operations: Sequence[Operation]) -> None:
        self._graph, self._dtype = Graph(), operations[0].results[0].dtype
        self._arguments: list[int] = []
        self._constants: dict[int, int] = {}
        self._shadows: dict[int, np.ndarray] = {}
        self._jacobians: dict[int, list[list[Matrix]]] = {}
        for operation in operations[:-1]:
            found = self._translated(operation)
            for result, values in zip(operation.results, found if isinstance(found, tuple) else (found,)):  # noqa: B905
                self._shadows.setdefault(result.block, np.full(result.size, None))
                self._view(result)[...] = self._entries(values)
            if len(self._graph.nodes) > _MOST_NODES:
                raise Untraceable("f, h or G is too large to be compiled")
        self._value = self._entries(self._read(operations[-1].arguments[0]))

    def results(self, shape: Shape, variables: int) -> list[list[Matrix]]:
        """Each row of the value, followed by its derivatives by the first entries of the arguments."""
        if variables not in self._jacobians:
            points = [Matrix(self._graph, node) for node in self._arguments[:variables]]
            self._jacobians[variables] = [
                [*row, *(pull_back([(row[0], row[0].like(1))], points) if points else ())]
                for row in self._value.reshape(shape)
            ]
        return self._jacobians[variables]

    def at(
        self, results: list[list[Matrix]], arguments: list[Matrix], constants: list[Matrix]
    ) -> list[list[Matrix]]:
        """The results as part of another graph, in which the arguments' entries may be rows."""
        values = dict(zip(self._arguments, arguments, strict=True))
        values |= {node: constants[place] for place, node in self._constants.items()}
        for node in self._graph.needed_for(x.node for row in results for x in row):
            operation, operands, option, _ = self._graph.nodes[node]
            if operation == "number":
                values[node] = arguments[0].like(float(option))
            elif operands:
                values[node] = values[operands[0]].apply(operation, *(values[x] for x in operands[1:]))
        return [[values[x.node] for x in row] for row in results]

    def _view(self, tensor: Stored) -> np.ndarray:
        shadow = self._shadows[tensor.block]
        strides = [shadow.itemsize * stride for stride in tensor.strides]
        return np.lib.stride_tricks.as_strided(shadow[tensor.offset :], tensor.shape, strides)

    def _entries(self, values: Any) -> Any:
        """Numbers as nodes. None stands for an output that has no translation."""
        zero = Matrix(self._graph, 0)
        return rules.each(lambda x: x if x is None else zero.like(x if isinstance(x, Matrix) else float(x)))(
            values
        )

    def _read(self, value: Any) -> Any:
        """A tensor as an array of nodes, and anything else as it is."""
        if isinstance(value, Stored):
            found = self._view(value).copy()
            if value.dtype not in (self._dtype, torch.bool) or any(x is None for x in found.flat):
                raise Untraceable(f"f, h or G cannot be compiled, as it computes with {value.dtype}")
            return found
        if isinstance(value, Constant):
            places = range(value.place, value.place + math.prod(value.shape))
            self._constants |= {place: self._graph.variable(SCALAR) for place in places}
            return self._matrices(np.reshape([self._constants[place] for place in places], value.shape))
        if isinstance(value, Indices):
            return self._entries(np.reshape(value.values, value.shape))
        return tuple(map(self._read, value)) if isinstance(value, tuple) else value

    def _matrices(self, nodes: np.ndarray) -> np.ndarray:
        return rules.each(lambda node: Matrix(self._graph, node))(nodes)

    def _translated(self, operation: Operation) -> Any:
        function, arguments, options, results = operation
        if function == "argument":
            self._arguments += (new := [self._graph.variable(SCALAR) for _ in range(results[0].size)])
            return self._matrices(np.reshape(new, results[0].shape))
        if function in ("keep", "stop"):
            return rules.each(Matrix.detach)(self._read(arguments[0]))
        name = function.overloadpacket.__name__.removesuffix("_")
        if name == "_linalg_check_errors":
            return ()  # A singular matrix gives values that are not finite, which fail its series.
        refusal = Untraceable(f"f, h or G cannot be compiled, as it uses {function} in that way")
        if not results or results[0].dtype not in (self._dtype, torch.bool) or "out" in dict(options):
            raise refusal
        if name in rules.MOVES:
            return self._moved(function, arguments, dict(options))
        if results[0].dtype == torch.bool:
            # torch would compare tensors of two precisions in one of them.
            kinds = {x.dtype for x in arguments if isinstance(x, Stored | Constant)}
            if name not in rules.LOGICAL or kinds - {self._dtype, torch.bool, None}:
                raise refusal
        rule = rules.RULES.get(f"{name}.{function._overloadname}")
        named, parameters = dict(options), function._schema.arguments
        rest = [named.get(x.name, x.default_value) for x in parameters[len(arguments) :]]
        given = [self._read(x) for x in (*arguments, *rest)]
        try:
            inspect.signature(rule).bind(*given)  # type: ignore[arg-type]
            found = rule(self._entries(given[0]), *given[1:])  # type: ignore[misc]
        except (TypeError, NotImplementedError):
            raise refusal from None
        return rules.truth(found) if results[0].dtype == torch.bool else found

    def _moved(self, function: Any, arguments: tuple, options: dict[str, Any]) -> np.ndarray:
        """These only move entries about, so they do the same to the nodes' numbers.

        Node 0 is the number 0.
        """

        def as_nodes(value: Any) -> Any:
            if type(value) is tuple:
                return list(map(as_nodes, value))
            nodes = rules.each(lambda x: x.node)(self._entries(self._read(value)))
            return torch.from_numpy(nodes.astype(np.int64))

        def as_given(value: Any) -> Any:
            if isinstance(value, Stored | Constant):
                raise Untraceable(
                    "f, h or G cannot be compiled, as it looks up a table by a value that changes"
                )
            if isinstance(value, Indices):
                return torch.tensor(value.values, dtype=value.dtype, device="cpu").view(value.shape)
            return list(map(as_given, value)) if isinstance(value, tuple) else value

        rest = list(map(as_given, arguments[1:]))
        if function is torch.ops.aten.constant_pad_nd.default and len(rest) == 2:
            rest[1] = self._graph.number(rest[1])
        return self._matrices(function(as_nodes(arguments[0]), *rest, **options).numpy())


@lru_cache(maxsize=256)
def _translated(operations: tuple[Operation, ...]) -> Translation | str:
    try:
        return Translation(operations)
    except Untraceable as error:
        return str(error)


def translate(operations: tuple[Operation, ...]) -> Translation:
    """The same object for equal lists, so that it can be part of a signature."""
    if isinstance(found := _translated(operations), str):
        raise Untraceable(found)
    return found
