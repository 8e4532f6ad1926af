"""Cuts a program into stages, each of which is one pass over the record.

A Kalman filter's covariances do not depend on its means. In a stage of their own they are computed once for
all the series of a group, can be scanned, and can stop at their steady state.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.graph import SERIES, Graph
from torchest.engine.matrix import Matrix
from torchest.engine.program import Carry, Output, Program, leaves
from torchest.engine.protocol import CovarianceMap


@dataclass(eq=False)
class Stage:
    """It takes the sequences of the `given` nodes. `by_series`: its carries have a column for each series."""

    graph: Graph
    carries: list[Carry]
    given: list[int]
    outputs: list[Output]
    nodes: list[int]
    by_series: bool
    memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def has_steady_state(self) -> bool:
        maps = {(type(carry.map), carry.reverse) for carry in self.carries}
        return not self.by_series and maps in ({(CovarianceMap, False)}, {(CovarianceMap, True)})


class Pass(NamedTuple):
    """What running a stage gives. A sum or a largest value may be given for each step, or for several."""

    outputs: list[Tensor]
    state: list[Tensor]
    scan_error: Tensor | float = 0.0


def _by_series(graph: Graph, node: int) -> bool:
    return any(SERIES in graph.nodes[x].shape for x in (node, *graph.nodes[node].arguments))


def _separate_recursions(program: Program) -> list[list[Carry]]:
    """The carries that depend on each other, in an order in which they can be run."""
    graph, carries = program.graph, program.carries
    direct = {x.node: {x.node, *graph.needed_for([x.following])} for x in carries}
    needs = {node: found.intersection(direct) for node, found in direct.items()}
    for middle in needs:
        needs = {node: found | needs[middle] if middle in found else found for node, found in needs.items()}
    recursions: dict[frozenset[int], list[Carry]] = {}
    for carry in carries:
        recursions.setdefault(frozenset(needs[carry.node]), []).append(carry)
    order = sorted(recursions, key=lambda nodes: (any(_by_series(graph, x) for x in nodes), len(nodes)))
    return [recursions[nodes] for nodes in order]


def _partition(program: Program, split: bool, natively: bool) -> list[list[Carry]]:
    """Only a native loop can go forwards and backwards in one stage."""
    if not split:
        directions = [[x for x in program.carries if x.reverse == reverse] for reverse in (False, True)]
        parts = [program.carries] if natively else directions
    else:
        parts = _separate_recursions(program)
        means = [part for part in parts if _by_series(program.graph, part[0].node)]
        if natively and parts[len(parts) - len(means) :] == means:
            parts = [*parts[: len(parts) - len(means)], [carry for part in means for carry in part]]
    return [part for part in parts if part] or [[]]


def stages_of(program: Program, split: bool, natively: bool) -> list[Stage]:
    """A stage keeps its carries for later ones, which compute the rest again.

    It also keeps the values of a user's function, and what a group's series share.
    """
    if (key := ("stages", split, natively)) in program.memo:
        return program.memo[key]
    graph, parts = program.graph, _partition(program, split, natively)
    by_series = [any(_by_series(graph, carry.node) for carry in part) for part in parts]
    # The first stage that can compute each node, or -1 for one that needs only inputs.
    home = {carry.node: index for index, part in enumerate(parts) for carry in part}
    for node, (_, arguments, _, _) in enumerate(graph.nodes):
        earliest = by_series.index(True) if any(by_series) and _by_series(graph, node) and arguments else -1
        home.setdefault(node, max([earliest, *(home[x] for x in arguments)]))
    outputs: list[list[Output]] = [[] for _ in parts]
    for output in dict.fromkeys(program.outputs.values()):
        own = by_series.index(True) if any(by_series) and _by_series(graph, output.node) else 0
        outputs[max(home[output.node], own)].append(output)
    stages = []
    for index, part in reversed(list(enumerate(parts))):
        earlier = ((x, graph.nodes[x].operation) for x, own in home.items() if 0 <= own < index)
        kept = {
            node
            for node, operation in earlier
            if operation in ("variable", "call")
            or (split and _by_series(graph, node) != by_series[index] and operation != "transpose")
        }
        results = [*(x.node for x in outputs[index]), *(x.following for x in part), *(x.node for x in part)]
        nodes = graph.needed_for(results, kept)
        of_maps = [] if natively else [x.node for carry in part for x in leaves(carry.map)]
        given = [x for x in graph.needed_for(results + of_maps, kept) if x in kept or x in program.inputs]
        for node in kept.intersection(given):
            if Output(Matrix, node) not in outputs[home[node]]:
                outputs[home[node]].append(Output(Matrix, node))
        stages.append(Stage(graph, part, given, outputs[index], nodes, by_series[index]))
    program.memo[key] = stages[::-1]
    return program.memo[key]
