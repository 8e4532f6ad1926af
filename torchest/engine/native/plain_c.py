"""Writes matrices as plain C99 for people to read, with the model's numbers worked into the statements."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchest.engine.graph import ONE, SCALAR, TESTS, ZERO, Graph, Shape
from torchest.engine.matrix import Matrix
from torchest.engine.native.scalars import Scalars, entries_of
from torchest.engine.native.source import Dialect
from torchest.engine.operations import ELEMENTWISE
from torchest.errors import InputError

WIDTH = 110
# On a microcontroller, these take about 0.3 MB.
_MOST_OPERATIONS = 60_000
# Operations bind more tightly the higher their number. A name, a number or a call has the highest.
_BINDING = {"add": 2, "sub": 2, "mul": 3, "div": 3, "rsqrt": 3, "neg": 3}
_BINDING |= dict.fromkeys((*TESTS, "where", "maximum", "minimum"), 0)
_WHOLE = 4


def require_small(operations: int, slack: int = 1) -> None:
    """`slack` is for a count that includes operations which will not be written."""
    if operations > slack * _MOST_OPERATIONS:
        raise InputError(
            f"The filter is too large to export, as a step has over {_MOST_OPERATIONS:,} operations. Export "
            "independent axes one by one, or leave out robust=True or an uneven dt."
        )


class _Folding(Graph):
    """Works out at once whatever has only numbers for arguments."""

    def scalar(self, operation: str, *arguments: int) -> int:
        """A mask is tested as it is, and the mean of an entry and its equal mirror image is that entry."""
        operation, first, last = operation.removeprefix("strict_"), min(arguments), max(arguments)
        if self.nodes[last].operation in TESTS:
            if (operation, first) in (("and", ONE), ("or", ZERO)) or (operation, arguments[0]) == (
                "lt",
                ZERO,
            ):
                return last
            if operation == self.nodes[last].operation == "not":
                return self.nodes[last].arguments[0]
            if (operation, first) == ("eq", ZERO):
                return self.scalar("not", last)
            if operation == "maximum" and self.nodes[first].operation in TESTS:
                return self.scalar("or", first, last)
        for half, total in (arguments, arguments[::-1]) if operation == "mul" else ():
            adds, terms, *_ = self.nodes[total]
            if self.nodes[half].option == "0.5" and adds == "add" and terms[0] == terms[1]:
                return terms[0]
        return ONE if (operation, first) == ("or", ONE) else super().scalar(operation, *arguments)

    def add(self, operation: str, arguments: tuple[int, ...], option: Any, shape: Shape) -> int:
        if not arguments or any(self.nodes[x].operation != "number" for x in arguments):
            return super().add(operation, arguments, option, shape)
        values = torch.from_numpy(np.array([float(self.nodes[x].option) for x in arguments]))
        return self.number(float(ELEMENTWISE[operation](*values)) + 0.0)


class Section(NamedTuple):
    """Under its `comment` stand the statements that lead to a matrix, whose entries are called by `name`."""

    comment: str
    name: str
    matrix: Matrix


class PlainC:
    """Each variable of `graph` is made here, with its entries. `places` has the C text of those in memory."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.graph, self.scalars, self.places = Graph(), Scalars(_Folding(), {}), dict[int, str]()
        self.real, self._suffix = ("double", "") if dtype == torch.float64 else ("float", "f")
        self._dialect = Dialect(function="{}" + self._suffix, mask=f"({self.real}){{}}")

    def matrix(self, entries: np.ndarray) -> Matrix:
        node = self.graph.variable((len(entries), entries.shape[1]))
        self.scalars.entries[node] = entries.astype(object)
        return Matrix(self.graph, node)

    def constant(self, values: np.ndarray) -> Matrix:
        return self.matrix(np.frompyfunc(lambda x: self.scalars.graph.number(x + 0.0), 1, 1)(values))

    def place(self, text: str) -> int:
        self.places[node := self.scalars.graph.variable(SCALAR)] = text
        return node

    def array(self, name: str, shape: Shape, first: int = 0, symmetric: bool = False) -> Matrix:
        """Row by row in the C array `name`. Of a symmetric one, the lower triangle is read."""
        nodes = np.reshape([self.place(f"{name}[{first + i}]") for i in range(math.prod(shape))], shape)
        return self.matrix(np.where(np.tri(*shape), nodes, nodes.T) if symmetric else nodes)

    @np.errstate(all="ignore")
    def entries(self, matrix: Matrix) -> np.ndarray:
        known = self.scalars.entries
        for node in self.graph.needed_for([matrix.node], known):
            if node not in known:
                known[node] = entries_of(self.scalars, self.graph, node, {})
                require_small(len(self.scalars.graph.nodes), slack=3)
        return known[matrix.node]

    def is_number(self, node: int) -> bool:
        return self.scalars.graph.nodes[node].operation == "number"

    def needed_for(self, results: Iterable[int]) -> list[int]:
        return self.scalars.graph.needed_for(results)

    def literal(self, value: float) -> str:
        with np.errstate(over="ignore"):
            text = str(np.float32(value)) if self._suffix else repr(float(value))
        cast = "" if self._suffix else "(double)"
        special = {"inf": f"{cast}INFINITY", "-inf": f"-{cast}INFINITY", "nan": f"{cast}NAN"}
        return special.get(text, text + self._suffix)

    def statements(self, sections: Sequence[Section], stores: Mapping[str, int]) -> list[str]:
        """A function's body. `stores` has a node for each statement, such as "s->x[0] = {};".

        They come last, so they may write to what the others read.
        """
        nodes, needed = self.scalars.graph.nodes, self.needed_for(stores.values())
        uses = Counter(x for node in needed for x in nodes[node].arguments)
        # The C forms of these repeat their arguments.
        uses.update(x for own in needed if nodes[own].operation.endswith("mum") for x in nodes[own].arguments)
        uses.update(2 * list(stores.values()))
        texts: dict[int, tuple[str, int]] = {x: (self.places[x], _WHOLE) for x in needed if x in self.places}
        lines: list[str] = []

        def declare(node: int, text: str, name: str | None) -> None:
            name, kind = name or f"t{len(lines)}", "int" if nodes[node].operation in TESTS else self.real
            lines.append(f"const {kind} {name} = {text};")
            texts[node] = name, _WHOLE

        def write(comment: str, names: Mapping[int, str | None]) -> None:
            pending = [x for x in self.scalars.graph.needed_for(names, texts) if x not in texts]
            lines.extend(["", f"/* {comment} */"] if any(nodes[x].arguments for x in pending) else [])
            for node in pending:
                texts[node] = text, _ = self._expression(node, texts)
                if nodes[node].arguments and (uses[node] > 1 or node in names or len(text) > 2 * WIDTH):
                    declare(node, text, names.get(node))

        for comment, name, matrix in sections:
            entries = reversed(list(np.ndenumerate(self.entries(matrix))))
            axes = slice(1 if matrix.shape[1] == 1 else 2)
            write(comment, {x: "_".join([name, *map(str, at[axes])]) for at, x in entries if uses[x]})
        write("The rest of the filter's state", dict.fromkeys(stores.values()))
        for node in dict.fromkeys(x for x in stores.values() if x in self.places):
            declare(node, self.places[node], None)
        values = (self._dialect.as_number(texts[x][0], nodes[x].operation in TESTS) for x in stores.values())
        lines += ["", *map(str.format, stores, values)]
        return [part for line in lines for part in wrapped(line) or [""]]

    def _expression(self, node: int, texts: Mapping[int, tuple[str, int]]) -> tuple[str, int]:
        """With the brackets that keep the order of the operations, and how tightly the whole binds."""
        nodes = self.scalars.graph.nodes
        operation, arguments, option, _ = nodes[node]
        if operation == "number":
            return (text := self.literal(float(option))), _BINDING["neg"] if text[0] == "-" else _WHOLE
        own = _BINDING.get(operation, _WHOLE)
        masks = [place for place, x in enumerate(arguments) if nodes[x].operation in TESTS]
        least = (
            [own, own + 1]
            if operation in ("add", "sub", "mul", "div")
            else [_WHOLE * (operation == "neg")] * 3
        )
        least = [2] * 3 if own == 0 else least
        given = [
            text if binding >= (_WHOLE if place in masks else least[place]) else f"({text})"
            for place, (text, binding) in enumerate(map(texts.__getitem__, arguments))
        ]
        if operation in ("maximum", "minimum") and any(map(self.is_number, arguments)):
            number, other = given if self.is_number(arguments[0]) else given[::-1]
            return f"{other} {'<' if operation == 'maximum' else '>'} {number} ? {number} : {other}", own
        if operation == "abs":
            return f"fabs{self._suffix}({given[0]})", own
        return self._dialect.expression(operation, given, masks), own


def wrapped(line: str, indent: str = "  ", further: str = "    ") -> list[str]:
    return textwrap.wrap(
        line,
        WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + further,
        break_long_words=False,
        break_on_hyphens=False,
    )
