"""Optional compilation of the one-step kernels."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

from torchest.errors import EstimationWarning

# Each kernel is compiled once for each set of shapes; torch's own limit of 8 is soon reached.
_SHAPES_PER_KERNEL = 64


@dataclass
class _Compiler:
    works: bool = True


_compiler: ContextVar[_Compiler | None] = ContextVar("torchest_compiler", default=None)


@contextmanager
def compiled() -> Iterator[None]:
    """Run the inner steps of the estimators through `torch.compile`, with the same results.

    It pays for large batches whose series have their own covariances, and for the nonlinear filters. The
    first call with new shapes takes tens of seconds. Without a working compiler the steps run eagerly,
    after one warning.
    """
    token = _compiler.set(_Compiler())
    try:
        yield
    finally:
        _compiler.reset(token)


@cache
def _compile(step: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"dynamic": False, "recompile_limit": _SHAPES_PER_KERNEL}
    return torch.compile(step, **options)


def kernel(step: Callable[..., Any]) -> Callable[..., Any]:
    """The step itself, or inside `compiled()` its compiled form. The step must have no side effects."""
    compiler = _compiler.get()
    if compiler is None or not compiler.works:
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
            cause = " ".join(str(error).split())[:200]
            message = f"torch.compile failed, so the steps run eagerly, with the same results: {cause}"
            warnings.warn(message, EstimationWarning, stacklevel=2)
            return result

    return run
