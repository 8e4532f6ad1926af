"""Runs a function once, and lists the torch operations that depend on its arguments.

Whatever else it computes, torch computes at every call, and those values become the list's constants. So two
calls that give equal lists have run the same equations, whichever tensors and numbers the function reads.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# More values than this, as a large neural network has, are better left to torch's own products.
_MOST_CONSTANTS = 4096
# These use only their argument's shape and dtype.
_FACTORIES = {f"new_{name}" for name in ("empty", "zeros", "ones", "full", "empty_strided")}
_FACTORIES |= {f"{name}_like" for name in ("empty", "zeros", "ones", "full")}
_VIEWS = {"squeeze_", "unsqueeze_", "t_", "transpose_", "_unsafe_view"}
# A number that these take changes the equation, so it is no constant.
_TAKE_OPTIONS = {"pow", "pow_", "linalg_vector_norm", "constant_pad_nd"}


class Untraceable(Exception):
    """The function does something that only torch can do."""


class Stored(NamedTuple):
    """A tensor that depends on the arguments, as a view of one of the blocks of memory that the call used."""

    block: int
    size: int
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: torch.dtype


class Constant(NamedTuple):
    """A tensor or a number, by the place of its first entry among the constants."""

    place: int
    shape: tuple[int, ...]
    dtype: torch.dtype | None


class Indices(NamedTuple):
    """A tensor of integers or of truth values that does not depend on the arguments."""

    values: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype


class Operation(NamedTuple):
    """`function` is torch's, or one of "argument", "stop", "keep" (of a constant) and "return"."""

    function: Any
    arguments: tuple
    options: tuple[tuple[str, Any], ...]
    results: tuple[Stored, ...]


class Recording(NamedTuple):
    operations: tuple[Operation, ...]
    values: list[Tensor | float]
    like: Tensor

    def constants(self) -> Tensor:
        """A row `(1, count, 1, 1)`, never empty. Gradients flow through it to the function's tensors."""
        like, values = self.like, self.values or [0.0]
        if not any(isinstance(x, Tensor) for x in values):
            return like.new_tensor(values).view(1, -1, 1, 1)
        parts = [x.to(like).flatten() if isinstance(x, Tensor) else like.new_full((1,), x) for x in values]
        return torch.cat(parts).view(1, -1, 1, 1)


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.values: list[Tensor | float] = []
        self.count, self.fault = 0, ""
        # The tensors are kept, so that no address is used twice.
        self._blocks: dict[int, tuple[int, Tensor]] = {}
        self._read: set[int] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it would take longer than all the rest.

    def _depends(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self._depends, value))
        return isinstance(value, Tensor) and value.untyped_storage()._cdata in self._blocks

    def stored(self, tensor: Tensor) -> Stored:
        memory = tensor.untyped_storage()
        block, _ = self._blocks.setdefault(memory._cdata, (len(self._blocks), tensor))
        layout = int(tensor.storage_offset()), tuple(tensor.shape), tensor.stride()
        return Stored(block, memory.nbytes() // tensor.element_size(), *layout, tensor.dtype)

    def described(self, value: Any, numbers_vary: bool = True) -> Any:
        if isinstance(value, list | tuple):
            return tuple(self.described(item, numbers_vary) for item in value)
        if isinstance(value, Tensor):
            if self._depends(value):
                return self.stored(value)
            if self.count + value.numel() > _MOST_CONSTANTS or value.is_complex():
                self.fault = f"it reads a complex tensor, or more than {_MOST_CONSTANTS} values"
                return None
            if not value.is_floating_point():
                return Indices(tuple(value.flatten().tolist()), tuple(value.shape), value.dtype)
            self._read.add(value.untyped_storage()._cdata)
            constant, size = Constant(self.count, tuple(value.shape), value.dtype), value.numel()
        elif isinstance(value, float) and numbers_vary:
            constant, size = Constant(self.count, (), None), 1
        else:
            return value
        self.values.append(value)
        self.count += size
        return constant

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options, name = options or {}, function.overloadpacket.__name__
        writes = function._schema.is_mutable and isinstance(arguments[0], Tensor)
        if writes and arguments[0].untyped_storage()._cdata in self._read:
            self.fault = "it writes to a tensor that it has read"
        if name in _FACTORIES or not self._depends((*arguments, *options.values())):
            return function(*arguments, **options)
        if name == "detach":
            source, result = self.stored(arguments[0]), arguments[0].clone()
            self.operations.append(Operation("stop", (source,), (), (self.stored(result),)))
            return result
        if not torch.is_grad_enabled():
            self.fault = "it switches gradients off, or has a derivative of its own"
        if function.is_view or name in _VIEWS:
            return function(*arguments, **options)
        if writes and not self._depends(target := arguments[0]):
            whole = target.as_strided((target.untyped_storage().nbytes() // target.element_size(),), (1,), 0)
            self.operations.append(
                Operation("keep", (self.described(whole.clone()),), (), (self.stored(whole),))
            )
            self.fault = (
                "it writes into a tensor that is being trained" if target.requires_grad else self.fault
            )
        given = self.described((arguments, tuple(options.items())), name not in _TAKE_OPTIONS)
        result = function(*arguments, **options)
        results = (x for x in (result if isinstance(result, tuple) else (result,)) if isinstance(x, Tensor))
        self.operations.append(Operation(function, given[0], given[1], tuple(map(self.stored, results))))
        return result


def record(
    function: Callable[..., Tensor], example: Sequence[Tensor | None], name: str, reads_step: bool
) -> Recording:
    recorder = _Recorder()
    with torch.inference_mode(False), torch.enable_grad():
        arguments = [None if x is None else x.clone() for x in example]
        given = [x for x in arguments if x is not None]
        recorder.operations += [Operation("argument", (), (), (recorder.stored(x),)) for x in given]
        with recorder:
            result = function(*arguments)
        recorder.operations.append(Operation("return", (recorder.described(result),), (), ()))
    if reads_step:
        recorder.fault = "it uses k as a Python number, and not in torch functions such as torch.where"
    if recorder.fault:
        raise Untraceable(f"{name} cannot be compiled, as {recorder.fault}")
    return Recording(tuple(recorder.operations), recorder.values, given[0])
