"""Scalar arithmetic as a graph: equal expressions are one node and products with 0 and 1 are gone."""

import math

# Small loops compile in seconds, and beyond this BLAS is as quick.
MOST_NODES = 20_000

_COMMUTING = {"add", "mul", "and", "or", "eq", "ne", "maximum", "minimum"}
_LITERALS = (0.0, 1.0, -1.0, 0.5, 2.0, math.inf, -math.inf)
TESTS = {"and", "or", "not", "eq", "ne", "lt", "le"}
ZERO, ONE = 0, 1


class Untraceable(Exception):
    """The step does something that a native loop cannot."""


class TooLarge(Untraceable):
    pass


class Graph:
    """A node is its position in `nodes`, each of which is an operation's name and its arguments.

    Numbers other than a few are `parameters`, which the loop is given when it runs. So a change of value
    in a user's function needs no new build.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple] = []
        self.parameters: list[float] = []
        self._known: dict[tuple, int] = {}
        self._numbers: dict[object, int] = {}
        for value in _LITERALS:
            self._numbers[value] = self._node(("literal", value))

    def number(self, value: float) -> int:
        key = "nan" if math.isnan(value) else float(value)
        if key not in self._numbers:
            self._numbers[key] = self._node(("parameter", len(self.parameters)))
            self.parameters.append(float(value))
        return self._numbers[key]

    def input(self, name: str) -> int:
        return self._node(("input", name))

    def apply(self, operation: str, *arguments: int) -> int:
        if operation in _COMMUTING:
            arguments = tuple(sorted(arguments))
        first, last = arguments[0], arguments[-1]
        if operation in ("mul", "and", "div") and first == ZERO:
            return ZERO
        if (operation == "add" and first == ZERO) or (operation == "mul" and first == ONE):
            return last
        if (operation == "sub" and last == ZERO) or (operation == "div" and last == ONE):
            return first
        if operation in ("neg", "abs") and first == ZERO:
            return ZERO
        if operation == "where" and (first in (ZERO, ONE) or arguments[1] == last):
            return arguments[1] if first == ONE else last
        return self._node((operation, *arguments))

    def needed_for(self, results: list[int]) -> list[int]:
        """In an order in which they can be computed."""
        needed = set(results)
        for node in range(max(results, default=-1), -1, -1):
            operation, *arguments = self.nodes[node]
            if node in needed and operation not in ("literal", "parameter", "input"):
                needed.update(arguments)
        return sorted(needed)

    def _node(self, key: tuple) -> int:
        if key not in self._known:
            if len(self.nodes) == MOST_NODES:
                raise TooLarge
            self._known[key] = len(self.nodes)
            self.nodes.append(key)
        return self._known[key]
