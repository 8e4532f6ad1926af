"""Traces, builds and calls the native loop of a step.

Operands are `(rows, cols, time, lanes)`, or have two axes of lanes. A step sees `(rows, cols, 1)`.
"""

import itertools
import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.linalg.native.build import built
from torchest.linalg.native.graph import Graph, Untraceable
from torchest.linalg.native.source import Program, Sweep, source_of
from torchest.linalg.native.trace import Tracer
from torchest.linalg.timeline import TIME, Outputs, allocate, map_tensors, tensors

_C_TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "unsigned char"}
# Entries of all lanes and steps below which a second thread costs more than it saves.
_ONE_THREAD = 4096

Buffer = Callable[[int, int, int], Tensor]


class Recursion(NamedTuple):
    """`step(carry, at)` gives the next carry and the outputs.

    With a `backward` step it also gives what that needs, and `backward(carry, (at, saved))` then runs from
    the last step to the first. With `adds`, the first output is added to its memory.
    """

    step: Callable[..., Any]
    backward: Callable[..., Any] | None = None
    reverse: bool = False
    adds: bool = False


class NativeLoop:
    def __init__(self, recursion: Recursion, carries: Sequence[Any], sequences: Any) -> None:
        """`carries` has the first carry of each direction."""
        program = _traced(recursion, carries, sequences)
        self._run = built(source_of(program))
        self._parameters = array("d", [*program.graph.parameters, 0.0])
        self._shapes = [[nodes.shape for nodes in sweep.outputs] for sweep in program.sweeps]
        self._saved = len(program.saved)

    def __call__(
        self, carries: Sequence[Any], sequences: Any, steps: int, buffer: Buffer | None = None
    ) -> tuple[list[Any], Outputs]:
        """The last carries, and the outputs. `buffer(index, rows, cols)` gives the memory for each."""
        inputs, like = list(tensors(sequences)), next(tensors(carries[0]))
        lanes = _lanes_of([*inputs, *tensors(tuple(carries))])
        lasts = [map_tensors(lambda x: x.new_empty(*x.shape[:TIME], 1, *lanes), carry) for carry in carries]
        outputs: list[Tensor] = []
        operands = inputs
        for first, last, shapes in zip(carries, lasts, self._shapes, strict=True):
            own = [
                _by_series(shape, steps, lanes, like)
                if buffer is None
                else buffer(len(outputs) + index, *shape)
                for index, shape in enumerate(shapes)
            ]
            operands, outputs = [*operands, *tensors(first), *tensors(last), *own], outputs + own
        described = array("q", [number for tensor in operands for number in _described(tensor)])
        count = math.prod(lanes)
        threads = 1 if count * steps < _ONE_THREAD else min(torch.get_num_threads(), -(-count // 4))
        scratch = np.empty(threads * steps * self._saved * 32 + 32, np.uint8)
        start = scratch.ctypes.data if self._saved else 0
        addresses = described.buffer_info()[0], self._parameters.buffer_info()[0]
        self._run(*addresses, steps, lanes[0] if len(lanes) == 2 else 1, count, threads, start + -start % 32)
        return lasts, tuple(outputs)


def signature_of(tree: Any) -> Any:
    """All that a step's graph depends on. The length and the lanes are not part of it."""
    if isinstance(tree, Tensor):
        return tree.shape[0], tree.shape[1], tree.dtype
    return tuple(map(signature_of, tree)) if isinstance(tree, tuple) else tree


def _lanes_of(operands: list[Tensor]) -> tuple[int, ...]:
    outer = max(tensor.shape[-1] for tensor in operands)
    inner = [tensor.shape[3] for tensor in operands if tensor.ndim == 5]
    return (max(inner), outer) if inner else (outer,)


def _by_series(shape: tuple[int, ...], steps: int, lanes: tuple[int, ...], like: Tensor) -> Tensor:
    memory = allocate((*lanes[::-1], steps, *shape), like)
    return memory.permute(-2, -1, -3, *range(len(lanes) - 1, -1, -1))


def _described(tensor: Tensor) -> tuple[int, ...]:
    """As the source's `Operand`."""
    shape, strides = tensor.shape, tensor.stride()
    outer = strides[-1] if shape[-1] > 1 else 0
    inner = strides[3] if len(shape) == 5 and shape[3] > 1 else 0
    return tensor.data_ptr(), *strides[:3], inner, outer, shape[TIME]


def _traced(recursion: Recursion, carries: Sequence[Any], sequences: Any) -> Program:
    graph = Graph()
    tracer = Tracer(graph)
    if strangers := {x.dtype for x in tensors((sequences, *carries))} - set(_C_TYPES):
        raise Untraceable(f"it has data of type {strangers.pop()}")

    def inputs(tree: Any, names: Iterator[str]) -> Any:
        def example(values: Tensor) -> Tensor:
            first = values.detach().as_strided((*values.shape[:TIME], 1), (*values.stride()[:TIME], 1))
            one = first.clone(memory_format=torch.contiguous_format)
            name = next(names)
            tracer.assign(
                one, np.array([graph.input(f"{name}[{i}]") for i in range(one.numel())]).reshape(one.shape)
            )
            return one

        return map_tensors(example, tree)

    def matrices(tree: Any) -> list[np.ndarray]:
        return [tracer.nodes(tensor)[..., 0].copy() for tensor in tensors(tree)]

    def restored(tensor: Tensor) -> Tensor:
        """The backward step reads what the forward one saved, each node once."""
        nodes, copy = tracer.nodes(tensor), tensor.clone(memory_format=torch.contiguous_format)
        places = [saved.setdefault(int(node), len(saved)) for node in nodes.flat]
        tracer.assign(
            copy, np.array([graph.input(f"saved[{place}]") for place in places]).reshape(nodes.shape)
        )
        return copy

    saved: dict[int, int] = {}
    with torch.inference_mode(False), torch.no_grad():
        at = inputs(sequences, map("s{}".format, itertools.count()))
        firsts = [
            inputs(carry, map(f"c{index}_{{}}".format, itertools.count()))
            for index, carry in enumerate(carries)
        ]
        given = [
            (_C_TYPES[tensor.dtype], nodes) for tensor, nodes in zip(tensors(at), matrices(at), strict=True)
        ]
        with tracer:
            following, outputs, *kept = recursion.step(firsts[0], at)
        sweeps = [Sweep(matrices(firsts[0]), matrices(following), matrices(outputs), recursion.reverse)]
        if recursion.backward is not None:
            kept = map_tensors(restored, kept[0])
            with tracer:
                following, outputs = recursion.backward(firsts[1], (at, kept))
            sweeps.append(Sweep(matrices(firsts[1]), matrices(following), matrices(outputs), True))
    return Program(
        graph, _C_TYPES[next(tensors(carries[0])).dtype], given, sweeps, list(saved), recursion.adds
    )
