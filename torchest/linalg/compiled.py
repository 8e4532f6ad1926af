"""Optional compilation: of whole records on a CPU, and of single steps on an accelerator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.linalg.native.build import BuildError
from torchest.linalg.native.graph import TooLarge, Untraceable
from torchest.linalg.native.loop import NativeLoop, Recursion, signature_of
from torchest.linalg.timeline import needs_gradient, tensors

# Each kernel is compiled once for each set of shapes; torch's own limit of 8 is soon reached.
_SHAPES_PER_KERNEL = 64
# Rows of a matrix, past which its products are better left to BLAS.
_LARGEST_NATIVE = 16


@dataclass
class _Compiler:
    works: bool = True
    has_warned: bool = False

    def warn(self, cause: str) -> None:
        if not self.has_warned:
            self.has_warned = True
            # In a new context, since a trial run that is kept silent may be the only one to compile.
            Context().run(warn, f"{cause}. The steps run eagerly, with the same results.")


_compiler: ContextVar[_Compiler | None] = ContextVar("torchest_compiler", default=None)
_loops: dict[Any, NativeLoop | None] = {}


@contextmanager
def compiled() -> Iterator[None]:
    """Run the estimators inside the `with` block as compiled code, with the same results.

    On a CPU a whole record becomes one native loop, for models of up to about ten states. Building it takes
    a few seconds and a C++ compiler. It is kept in the folder `TORCHEST_CACHE`, by default
    `~/.cache/torchest`, and serves any length and batch size. On a GPU each step goes through
    `torch.compile`. What cannot be traced or built runs eagerly, after one warning.

    Examples
    --------
    >>> import torchest as te
    >>> with te.compiled():
    ...     result = te.kalman_filter(te.LinearModel(A=1, C=1, Q=1, R=1, P0=1), [2.0])
    >>> round(result.filtered.mean.item(), 9)
    1.0
    """
    token = _compiler.set(_Compiler())
    try:
        yield
    finally:
        _compiler.reset(token)


@cache
def _compile(step: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"dynamic": False}
    if "recompile_limit" in signature(torch.compile).parameters:  # An older torch keeps its own limit.
        options["recompile_limit"] = _SHAPES_PER_KERNEL
    return torch.compile(step, **options)


def kernel(step: Callable[..., Any], like: Tensor) -> Callable[..., Any]:
    """The step itself, or on an accelerator inside `compiled()` its compiled form. It has no side effects."""
    compiler = _compiler.get()
    if compiler is None or not compiler.works or like.device.type == "cpu":
        return step
    fast = _compile(step)

    def run(*arguments: Any) -> Any:
        if not compiler.works:
            return step(*arguments)
        try:
            return fast(*arguments)
        except Exception as error:
            result = step(*arguments)  # A fault of the step itself is raised here, in its own words.
            compiler.works = False
            compiler.warn(f"torch.compile failed: {' '.join(str(error).split())[:200]}")
            return result

    return run


def compiles_natively(like: Tensor) -> bool:
    compiler = _compiler.get()
    return compiler is not None and compiler.works and like.is_cpu and not is_transformed()


def is_transformed() -> bool:
    """Forward-mode derivatives and `torch.func` see only torch's own operations."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def native(
    recursion: Recursion, carries: Sequence[Any], sequences: Any, *, pure: bool = True
) -> NativeLoop | None:
    """The step's loop over a whole record, or None where the steps must run eagerly.

    A step that is not `pure` calls a user's function, which may have changed since it was last traced.
    """
    compiler, like = _compiler.get(), next(tensors(carries[0]))
    if compiler is None or not compiles_natively(like) or needs_gradient(*carries, sequences):
        return None
    key = recursion, signature_of((*carries, sequences))
    if key in _loops:
        return _loops[key]
    loop = None
    try:
        if max(x.shape[0] for x in tensors((*carries, sequences))) <= _LARGEST_NATIVE:
            loop = NativeLoop(recursion, carries, sequences)
    except TooLarge:
        pass
    except Untraceable as error:
        if not pure:
            compiler.warn(f"f, h or G cannot be compiled, as {error}")
    except BuildError as error:
        compiler.works = False
        compiler.warn(f"Nothing can be compiled, as {error}")
        return None
    if pure:
        _loops[key] = loop
    return loop


def run_once(step: Callable[..., Any], carry: Any, at: Any) -> Any:
    """One step, on operands that have a time axis of length 1."""
    if (loop := native(Recursion(step), [carry], at)) is None:
        return step(carry, at)
    (following,), outputs = loop([carry], at, 1)
    return following, outputs


def report_eager(cause: str) -> None:
    if (compiler := _compiler.get()) is not None:
        compiler.warn(cause)
