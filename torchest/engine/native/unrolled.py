"""Writes a stage as C++ with one statement for each operation on an entry."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchest.engine.graph import TESTS
from torchest.engine.native.scalars import Pattern, unroll
from torchest.engine.native.source import Dialect, prelude
from torchest.engine.native.sweeps import Sweep
from torchest.engine.stages import Stage


class Variant(NamedTuple):
    """All but the stage that a loop's code depends on. The tuples describe its first operands.

    With several `columns`, so many series that share their matrices are computed as one matrix of means.
    """

    dtype: torch.dtype
    lanes: int
    is_mask: tuple[bool, ...]
    is_constant: tuple[bool, ...]
    patterns: tuple[Pattern, ...]
    columns: int = 1


class Unrolled:
    """A subclass for another kind of C has its own `dialect`, `head`, `_load` and `_store`."""

    dialect = Dialect()

    def __init__(self, stage: Stage, sweeps: Sequence[Sweep], variant: Variant) -> None:
        self.stage, self.sweeps, self.variant = stage, sweeps, variant
        self.graph, self.entries = unroll(stage, sweeps, variant.patterns)
        self.needed = [self.graph.needed_for(self._flat(sweep.results)) for sweep in sweeps]
        self.saved = sorted(set(self._flat(sweeps[0].saved)).intersection(self.needed[-1]) - {0, 1})
        self.size = sum(map(len, self.needed))

    def _flat(self, matrices: Sequence[int]) -> list[int]:
        return [node for matrix in matrices for node in self.entries[matrix].flat]

    def number(self, node: int) -> str:
        return self.dialect.as_number(f"v{node}", self.graph.nodes[node].operation in TESTS)

    def statement(self, node: int) -> str:
        """An entry of the matrix node m is read from the array `m`."""
        operation, arguments, option, _ = self.graph.nodes[node]
        if operation == "number":
            value = self.dialect.literal(option)
        elif operation == "entry":
            value = f"m{option[0]}[{option[1]}]"
        else:
            masks = [place for place, x in enumerate(arguments) if self.graph.nodes[x].operation in TESTS]
            value = self.dialect.expression(operation, [f"v{x}" for x in arguments], masks)
        return f"const auto v{node} = {value};"

    def head(self) -> str:
        """All up to the first statement of the function that computes a block of series."""
        lines = [prelude(self.variant.dtype, self.variant.lanes, {x.operation for x in self.graph.nodes})]
        lines += [f'extern "C" int scratch_per_step() {{ return {len(self.saved)}; }}']
        lines += ["static void block(const Plan& plan, const Place* p, V* scratch) {"]
        return "\n".join([*lines, "const I steps = plan.steps;"])

    def source(self) -> str:
        lines = [self.head()]
        arrays = [*self.stage.given, *(x.node for sweep in self.sweeps for x in sweep.variables)]
        lines += [f"V m{node}[{self.entries[node].size}] = {{}};" for node in arrays]
        for sweep, needed in zip(self.sweeps, self.needed, strict=True):
            lines += ["{", *self._sweep(sweep, needed), "}"]
        return "\n".join([*lines, "}"])

    def places(self, node: int) -> list[int]:
        """Those of a matrix's entries that its pattern does not give."""
        entries = map(self.graph.nodes.__getitem__, self.entries[node].flat)
        return sorted({x.option[1] for x in entries if x.operation == "entry"})

    def _load(self, node: int, operand: int, step: str) -> str:
        """Through a copy, so that the compiler may keep the array in registers."""
        (rows, cols), kind = self.entries[node].shape, "bool" if self.variant.is_mask[operand] else "REAL"
        copies = " ".join(f"m{node}[{place}] = in[{place}];" for place in self.places(node))
        load = f"load<W, {kind}>((REAL*)in, p[{operand}], {step}, {rows}, {cols});"
        return f"{{ V in[{rows * cols}]; {load} {copies} }}"

    def _store(self, node: int, operand: int, step: str) -> str:
        values = ", ".join(map(self.number, self.entries[node].flat))
        store = f"store<W>((const REAL*)out, p[{operand}], {step}, 1, {self.entries[node].size});"
        return f"{{ const V out[] = {{{values}}}; {store} }}"

    def _sweep(self, sweep: Sweep, needed: list[int]) -> list[str]:
        nodes, given = self.graph.nodes, self.stage.given
        used = {nodes[x].option[0] for x in needed if nodes[x].operation == "entry"}
        constant = {node for node, own in zip(given, self.variant.is_constant, strict=False) if own}
        changing = [x for x in needed if nodes[x].operation == "entry" and nodes[x].option[0] not in constant]
        varying = self.graph.depending_on(changing, needed)
        lines = [self._load(node, i, "0") for i, node in enumerate(given) if node in used & constant]
        lines += [self._load(x.node, x.source, "0") for x in sweep.variables if x.source is not None]
        lines += [self.statement(node) for node in needed if node not in varying]
        lines += ["for (I step = 0; step < steps; step++) {"]
        lines += [f"const I t = {'steps - 1 - step' if sweep.reverse else 'step'};"]
        for i, node in enumerate(given):
            if node in used - constant:
                lines.append(f"if (step == 0 || t < p[{i}].length) {self._load(node, i, 't')}")
        for i, node in enumerate(self.saved):
            both = [f"scratch[t * {len(self.saved)} + {i}]", "m{}[{}]".format(*nodes[node].option)]
            lines.append(" = ".join(both[:: -1 if sweep.reverse else 1]) + ";")
        lines += [self.statement(node) for node in needed if node in varying]
        lines += [self._store(node, operand, "t") for node, operand in sweep.records]
        ends = [self._store(x.following, x.target, "0") for x in sweep.variables if x.target is not None]
        lines += ["if (step == steps - 1) {", *ends, "}"]
        for variable in sweep.variables:
            pairs = dict(zip(*(self.entries[x].flat for x in variable[:2]), strict=True))
            own = ((nodes[entry].option, following) for entry, following in pairs.items() if entry > 1)
            lines += [f"m{matrix}[{place}] = {self.number(following)};" for (matrix, place), following in own]
        return [*lines, "}"]
