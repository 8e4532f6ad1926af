"""A stage as a native loop runs it: forwards, and then for a smoother backwards.

The loop's operands are numbered: the given sequences, the carries' first values, the outputs, and, for a
stage that may stop at a steady state, the carries' last values.
"""

from typing import NamedTuple

from torchest.engine.matrix import Matrix, maximum
from torchest.engine.protocol import Sum
from torchest.engine.stages import Stage


class Variable(NamedTuple):
    """It starts as the operand `source`, or else as zero, and ends in any operand `target`."""

    node: int
    following: int
    source: int | None
    target: int | None


class Sweep(NamedTuple):
    """`records` has the operand that each output node is written to.

    The forward sweep keeps the `saved` carries of each step. From them the backward one computes the rest
    again.
    """

    reverse: bool
    variables: list[Variable]
    records: list[tuple[int, int]]
    saved: list[int]

    @property
    def results(self) -> list[int]:
        return [*(x.following for x in self.variables), *(node for node, _ in self.records)]


def sweeps_of(stage: Stage, compensated: bool) -> list[Sweep]:
    """A sum of numbers, and if `compensated` of matrices, carries its rounding error along (Kahan 1965)."""
    graph, forward, backward = stage.graph, Sweep(False, [], [], []), Sweep(True, [], [], [])
    first_output = len(stage.given) + len(stage.carries)
    for place, carry in enumerate(stage.carries):
        target = first_output + len(stage.outputs) + place if stage.has_steady_state else None
        variable = Variable(carry.node, carry.following, len(stage.given) + place, target)
        (backward if carry.reverse else forward).variables.append(variable)
    later = graph.depending_on([x.node for x in backward.variables], stage.nodes)
    for place, (kind, node) in enumerate(stage.outputs, first_output):
        sweep = backward if node in later or (backward.variables and not forward.variables) else forward
        if kind is Matrix or stage.has_steady_state:
            sweep.records.append((node, place))
            continue
        term = Matrix(graph, node)
        total = Matrix(graph, graph.variable(term.shape))
        if kind is Sum and (compensated or graph.entries(node) == 1):
            lost = Matrix(graph, graph.variable(term.shape))
            term = term + lost
            sweep.variables.append(Variable(lost.node, (term - (total + term - total)).node, None, None))
        following = total + term if kind is Sum else maximum(total, term)
        sweep.variables.append(Variable(total.node, following.node, None, place))
    needed = graph.needed_for(backward.results, stage.given)
    for sweep in (forward, backward):
        sweep.saved.extend(x.node for x in forward.variables if x.node in needed)
    return [sweep for sweep in (forward, backward) if sweep.results]
