"""Records what a function does to small tensors as a graph of scalars.

Each tensor's memory has a shadow that holds a node for every entry. Views and writes in place then need no
rules of their own, and neither do vmap and autograd, which end as plain operations.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from torchest.linalg.native.graph import ONE, ZERO, Graph, Untraceable
from torchest.linalg.native.source import FUNCTIONS

# These only move entries about, so they do the same to node numbers. They fill with zero, which is node 0.
_MOVES = {
    *("cat", "stack", "clone", "flip", "roll", "repeat", "constant_pad_nd", "diag_embed", "tril", "triu"),
    *(
        "select_backward",
        "slice_backward",
        "diagonal_backward",
        "index",
        "index_select",
        "gather",
        "_unsafe_view",
    ),
}
_FACTORIES = {
    f"{before}{name}{after}"
    for name in ("empty", "zeros", "ones", "full")
    for before, after in (("new_", ""), ("", "_like"), ("new_", "_strided"))
}
_SAME = {
    **{
        name: name
        for name in ("mul", "neg", "abs", "maximum", "minimum", "eq", "ne", "lt", "le", "where", *FUNCTIONS)
    },
    **{f"{kind}_{name}": name for kind in ("logical", "bitwise") for name in ("and", "or", "not")},
    "clamp_min": "maximum",
    "clamp_max": "minimum",
}
_REDUCTIONS = {
    "sum": "add",
    "mean": "add",
    "prod": "mul",
    "amax": "maximum",
    "amin": "minimum",
    "any": "or",
    "all": "and",
}


class Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        # The tensors are kept, so that no address is used twice.
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it would take longer than all the rest.

    def nodes(self, value: Any) -> np.ndarray:
        """A view of the tensor's shadow. A tensor that does not depend on the inputs holds numbers."""
        if not isinstance(value, Tensor):
            return np.array(self.graph.number(value))
        if not self._is_traced(value):
            with torch.utils._python_dispatch._disable_current_modes():
                numbers = value.detach().double().contiguous().flatten().tolist()
            return np.array([self.graph.number(x) for x in numbers], dtype=np.int64).reshape(value.shape)
        shadow = self._shadows[value.untyped_storage().data_ptr()][1]
        strides = [shadow.itemsize * stride for stride in value.stride()]
        return np.lib.stride_tricks.as_strided(shadow[value.storage_offset() :], value.shape, strides)

    def assign(self, tensor: Tensor, nodes: np.ndarray) -> None:
        if tensor.numel() == 0:
            return
        if not self._is_traced(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            shadow = (
                np.zeros(size, np.int64)
                if size == tensor.numel()
                else self.nodes(tensor.as_strided((size,), (1,), 0))
            )
            self._shadows[tensor.untyped_storage().data_ptr()] = tensor, shadow
        self.nodes(tensor)[...] = nodes

    def _is_traced(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.untyped_storage().data_ptr() in self._shadows

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = options or {}, function.overloadpacket.__name__
        if (
            function.is_view
            or name in _FACTORIES
            or not any(map(self._is_traced, tree_leaves((arguments, options))))
        ):
            return function(*arguments, **options)
        if name in ("squeeze_", "unsqueeze_", "detach_", "t_", "transpose_"):
            return function(*arguments, **options)
        nodes = self._result(name.removesuffix("_"), function, arguments, options)
        if nodes is None:
            from torch._decomp import decomposition_table  # Slow to import, and seldom needed.

            if function not in decomposition_table or name in self._decomposing:
                raise Untraceable(f"it uses {name}")
            self._decomposing = (*self._decomposing, name)
            with self:
                result = decomposition_table[function](*arguments, **options)
            self._decomposing = self._decomposing[:-1]
            return result
        result = function(*arguments, **options)
        self.assign(result, nodes)
        return result

    _decomposing: tuple[str, ...] = ()

    def _each(self, operation: str, *operands: Any) -> np.ndarray:
        arrays = (x if isinstance(x, np.ndarray) else self.nodes(x) for x in operands)
        apply = np.frompyfunc(partial(self.graph.apply, operation), len(operands), 1)
        return np.array(apply(*arrays), dtype=np.int64)

    def _result(self, name: str, function: Any, arguments: Any, options: dict[str, Any]) -> np.ndarray | None:
        each, (first, *rest) = self._each, arguments
        if name in _MOVES:
            return self._moved(function, arguments, options)
        if name in _SAME:
            return each(_SAME[name], *arguments)
        if name in _REDUCTIONS:
            return self._reduced(name, self.nodes(first), *rest, **options)
        if name == "_to_copy":
            target = options.get("dtype") or first.dtype
            if target == torch.bool:
                return each("ne", first, 0)
            return self.nodes(first) if target.is_floating_point else each("trunc", first)
        if name in ("add", "sub", "rsub"):
            left, right = (rest[0], first) if name == "rsub" else (first, rest[0])
            return each("add" if name == "add" else "sub", left, each("mul", right, options.get("alpha", 1)))
        if name in ("mm", "bmm", "mv", "dot"):
            return self._product(first, rest[0])
        if name in ("addmm", "baddbmm", "addmv"):
            term = each("mul", self._product(*rest), options.get("alpha", 1))
            return each("add", each("mul", first, options.get("beta", 1)), term)
        if name in ("addcmul", "addcdiv"):
            term, value = each(name[4:], *rest), options.get("value", 1)
            return each("sub", first, term) if value == -1 else each("add", first, each("mul", term, value))
        if name == "pow" and isinstance(rest[0], int | float) and rest[0] in range(5):
            return reduce(partial(each, "mul"), [first] * int(rest[0]), np.array(ONE))
        if name == "pow":
            return each("power", *arguments)
        if name in ("div", "true_divide") and options.get("rounding_mode") is None:
            return each("div", *arguments)
        if name == "clamp":
            low, high = (*rest, None, None)[:2]
            lifted = self.nodes(first) if low is None else each("maximum", first, low)
            return lifted if high is None else each("minimum", lifted, high)
        if name == "linalg_vector_norm" and (rest or [2])[0] == 2:
            return each("sqrt", self._reduced("sum", each("mul", first, first), *rest[1:]))
        rules: dict[str, Callable[..., np.ndarray]] = {
            "copy": lambda _, source, *__: self.nodes(source).copy(),
            "fill": lambda _, value: self.nodes(value).copy(),
            "zero": lambda _: np.array(ZERO),
            "gt": lambda a, b: each("lt", b, a),
            "ge": lambda a, b: each("le", b, a),
            "isnan": lambda a: each("ne", a, a),
            "rsqrt": lambda a: each("div", 1, each("sqrt", a)),
            "reciprocal": lambda a: each("div", 1, a),
            "masked_fill": lambda a, mask, value: each("where", mask, value, a),
            "sgn": lambda a: each("sub", each("lt", 0, a), each("lt", a, 0)),
            "sign": lambda a: each("sub", each("lt", 0, a), each("lt", a, 0)),
            "remainder": lambda a, b: each("sub", a, each("mul", each("floor", each("div", a, b)), b)),
            "relu": lambda a: each("maximum", a, 0),
            "threshold_backward": lambda slope, a, edge: each("where", each("le", a, edge), 0, slope),
            "sigmoid": lambda a: each("div", 1, each("add", 1, each("exp", each("neg", a)))),
            "sigmoid_backward": lambda slope, s: each("mul", slope, each("mul", s, each("sub", 1, s))),
            "tanh_backward": lambda slope, t: each("mul", slope, each("sub", 1, each("mul", t, t))),
            "_local_scalar_dense": _refuse_reading,
        }
        return rules[name](*arguments) if name in rules else None

    def _moved(self, function: Any, arguments: Any, options: dict[str, Any]) -> np.ndarray:
        first, *rest = arguments
        if any(map(self._is_traced, tree_leaves(rest))):
            raise Untraceable("it looks up a table by a value that changes")
        if function.overloadpacket.__name__ == "constant_pad_nd" and len(rest) == 2:
            rest[1] = self.graph.number(rest[1])
        numbers = tree_map(lambda tensor: torch.from_numpy(self.nodes(tensor).copy()), first)
        return function(numbers, *rest, **options).numpy()

    def _product(self, a: Tensor, b: Tensor) -> np.ndarray:
        left, right = self.nodes(a), self.nodes(b)
        terms = (
            self._each("mul", left, right)
            if b.ndim == 1
            else self._each("mul", left[..., None], right[..., None, :, :])
        )
        return self._reduced("sum", terms, -1 if b.ndim == 1 else -2)

    def _reduced(
        self, name: str, nodes: np.ndarray, dim: Any = None, keepdim: bool = False, **_: Any
    ) -> np.ndarray:
        axes = (
            tuple(range(nodes.ndim))
            if dim in (None, []) or nodes.ndim == 0
            else tuple(np.atleast_1d(dim).tolist())
        )
        terms = np.moveaxis(nodes, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        if name in ("any", "all"):
            terms = self._each("ne", terms, 0)
        total = reduce(partial(self._each, _REDUCTIONS[name]), (terms[i, ...] for i in range(len(terms))))
        total = self._each("div", total, len(terms)) if name == "mean" else total
        return np.expand_dims(total, axes) if keepdim else total


def _refuse_reading(_: Tensor) -> np.ndarray:
    raise Untraceable("it reads a tensor as a Python number")
