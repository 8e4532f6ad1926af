"""The equations of a step, as a list of operations on matrices. Equal expressions are one node."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

Shape = tuple[int, int]
# The number of columns of a matrix that has one for each series, as the means of series that share a gain do.
SERIES = -1
SCALAR = (1, 1)
ZERO, ONE = 0, 1
# These give a mask. In arithmetic, a mask counts as 0 or 1.
TESTS = {"and", "or", "not", "eq", "ne", "lt", "le"}
_COMMUTING = {"add", "mul", "strict_mul", "and", "or", "eq", "ne", "maximum", "minimum"}


class Node(NamedTuple):
    operation: str
    arguments: tuple[int, ...]
    option: Any
    shape: Shape


class Graph:
    """A node is its position in `nodes`. A `native` graph has only operations that can be written in C."""

    def __init__(self, native: bool = True) -> None:
        self.native = native
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        self.number(0.0)
        self.number(1.0)

    def number(self, value: float) -> int:
        # As text, NaN equals itself and -0.0 differs from 0.0.
        return self.add("number", (), repr(float(value)), SCALAR)

    def variable(self, shape: Shape) -> int:
        return self.add("variable", (), len(self.nodes), shape)

    def add(self, operation: str, arguments: tuple[int, ...], option: Any, shape: Shape) -> int:
        node = Node(operation, arguments, option, shape)
        if (known := self._known.get(node)) is None:
            known = self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return known

    def scalar(self, operation: str, *arguments: int) -> int:
        """An operation on single entries. Sums with 0 and products with 0 or 1 are left out.

        "strict_mul" keeps a product with 0, which is NaN if the other factor is not finite.
        """
        if operation in _COMMUTING and arguments[0] > arguments[1]:
            arguments = arguments[::-1]
        first, last = arguments[0], arguments[-1]
        if first == ZERO and operation in ("mul", "and", "neg", "abs", "sqrt", "stop"):
            return ZERO
        if (first == ZERO and operation == "add") or (first == ONE and operation in ("mul", "strict_mul")):
            return last
        if (last == ZERO and operation == "sub") or (last == ONE and operation == "div"):
            return first
        if operation == "where" and (first <= ONE or arguments[1] == last):
            return arguments[1] if first == ONE else last
        return self.add(operation, arguments, None, SCALAR)

    def needed_for(self, results: Iterable[int], known: Collection[int] = ()) -> list[int]:
        """In an order in which they can be computed. The `known` nodes among them need no arguments."""
        needed, pending = set(), list(results)
        while pending:
            if (node := pending.pop()) not in needed:
                needed.add(node)
                pending += () if node in known else self.nodes[node].arguments
        return sorted(needed)

    def depending_on(self, sources: Iterable[int], among: Iterable[int]) -> set[int]:
        """The sources, and those of the ordered nodes `among` that are computed from them."""
        found = set(sources)
        for node in among:
            if not found.isdisjoint(self.nodes[node].arguments):
                found.add(node)
        return found

    def entries(self, node: int, series: int = 1) -> int:
        rows, cols = (series if size == SERIES else size for size in self.nodes[node].shape)
        return rows * cols

    def work(self, nodes: Iterable[int], series: int = 1) -> int:
        """Roughly the number of multiplications and additions."""
        total = 0
        for node in nodes:
            operation, arguments, *_ = self.nodes[node]
            inner = self.nodes[arguments[0]].shape[1] if operation in ("product", "whitener") else 1
            total += self.entries(node, series) * (series if inner == SERIES else inner)
        return total
