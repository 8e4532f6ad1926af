"""What each operation of a graph is in torch, on tensors `(rows, cols, time, groups)`."""

from collections.abc import Callable, Collection, Iterable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchest.engine.graph import SERIES, Graph, Node
from torchest.linalg import small
from torchest.linalg.precise.factors import narrowing_rotation

# These have the same name in torch and in the C library.
FUNCTIONS = (
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "floor", "ceil", "trunc"),
    *("atan2", "hypot", "fmod", "pow"),
)
_ARITHMETIC = "add", "sub", "mul", "div", "neg", "abs", "rsqrt", "round", "maximum", "minimum"
ELEMENTWISE: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in (*FUNCTIONS, *_ARITHMETIC, "eq", "ne", "lt", "le")},
    **{name: getattr(torch, f"logical_{name}") for name in ("and", "or", "not")},
    "strict_mul": torch.mul,
    "stop": Tensor.detach,
    "where": lambda condition, a, b: torch.where(condition.bool(), a, b),
}
_SHORT_AXIS, _LARGE_TENSOR = 8, 1 << 13
_TAKE_MASKS = {"and", "or", "not", "where", "stop", "transpose", "block", "expand", "whitener", "call"}


def _whitener(given: tuple[bool, bool], cov: Tensor, *rest: Tensor) -> Tensor:
    return small.whitener(cov, rest[0].bool() if given[0] else None, rest[-1] if given[1] else None)


def _join(axis: int, *parts: Tensor) -> Tensor:
    batch = [max(part.shape[own] for part in parts) for own in (2, 3)]
    return torch.cat([part.expand(-1, -1, *batch) for part in parts], axis)


def _reduced(at_once: Callable[..., Tensor], of_two: Callable[..., Tensor], axis: int, a: Tensor) -> Tensor:
    """A CPU's own reduction over a short axis of a large tensor takes ten times as long."""
    if a.is_cpu and a.shape[axis] <= _SHORT_AXIS and a.numel() > _LARGE_TENSOR:
        return reduce(of_two, a.split(1, axis))
    return at_once(a, axis, keepdim=True)


def _in_torch(node: Node, series: int, kind: dict[str, Any]) -> Callable[..., Tensor]:
    operation, _, option, shape = node
    if operation in ELEMENTWISE:
        return ELEMENTWISE[operation]
    rows, cols = (series if size == SERIES else size for size in shape)
    functions: dict[str, Callable[..., Tensor]] = {
        "number": lambda: torch.full((1, 1, 1, 1), float(option), **kind),
        "constant": lambda: torch.tensor(np.frombuffer(option).reshape(rows, cols, 1, 1), **kind),
        "product": small.product,
        "as_symmetric": lambda a: a,
        "transpose": small.transpose,
        "block": lambda a: a[option[0] : option[0] + rows, option[1] : option[1] + cols],
        "diagonal": small.diagonal,
        "expand": lambda a: a.expand(rows, cols, -1, -1),
        "join": partial(_join, option),
        "sum": partial(_reduced, torch.sum, torch.add, option),
        "max": partial(_reduced, torch.amax, torch.maximum, option),
        "whitener": partial(_whitener, option),
        "solve_shifted": small.solve_shifted,
        "narrowing_rotation": lambda a: small.batch_last(narrowing_rotation(small.batch_first(a))),
        "call": lambda function, *arguments: function.evaluate(option, arguments),
    }
    return functions[operation]


class Evaluation:
    """Computes the `results` from the `known` nodes. Other values are dropped after their last use."""

    def __init__(
        self, graph: Graph, results: Iterable[int], known: Collection[int], series: int, like: Tensor
    ) -> None:
        self.results, self._dtype = set(results), like.dtype
        needed = graph.needed_for(self.results, known)
        self.uses = [node for node in needed if node in known]
        order = [(node, graph.nodes[node]) for node in needed if node not in known]
        last_use = {argument: node for node, own in order for argument in own.arguments}
        self._steps = [
            (
                node,
                _in_torch(own, series, {"dtype": like.dtype, "device": like.device}),
                own.arguments,
                own.operation not in _TAKE_MASKS,
                [x for x in set(own.arguments) if last_use[x] == node and x not in self.results],
            )
            for node, own in order
        ]

    def __call__(self, known: dict[int, Any]) -> dict[int, Any]:
        values = {node: known[node] for node in self.uses}
        for node, function, arguments, needs_numbers, finished in self._steps:
            operands = [values[argument] for argument in arguments]
            if needs_numbers:
                operands = [x.to(self._dtype) if x.dtype is torch.bool else x for x in operands]
            values[node] = function(*operands)
            for argument in finished:
                del values[argument]
        return values
