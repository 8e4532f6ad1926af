"""Linear recursions with given matrices, for work that is not a filter's own."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.matrix import sandwich
from torchest.engine.protocol import Columns, CovarianceMap, Filter, MeanMap, Outputs
from torchest.engine.run import run
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import TIME


class _System(NamedTuple):
    F: Any
    G: Any
    H: Any
    D: Any
    signal: Any
    start: Any


@dataclass(frozen=True)
class _Recursion(Filter):
    """The same step in either direction. A matrix that is None is the identity, or for D zero."""

    reverse: bool
    is_lyapunov: bool

    def _step(self, state: Any, at: _System) -> tuple[Any, Outputs]:
        driven = at.signal if at.G is None else at.G @ at.signal
        following = (sandwich(at.F, state) if self.is_lyapunov else at.F @ state) + driven
        output = state if at.H is None else at.H @ state
        return following, {"output": output if at.D is None else output + at.D @ at.signal}

    def init(self, at: _System) -> Any:
        return () if self.reverse else at.start

    def predict(self, updated: Any, at: _System) -> Any:
        return () if self.reverse else self._step(updated, at)[0]

    def outputs(self, updated: Any, at: _System) -> Outputs:
        return {} if self.reverse else self._step(updated, at)[1]

    def init_backward(self, state: Any, at: _System) -> Any:
        return at.start if self.reverse else ()

    def backward(self, later: Any, updated: Any, at: _System) -> tuple[Any, Outputs]:
        return self._step(later, at) if self.reverse else ((), {})

    def maps(self, updated: Any, later: Any, at: _System) -> tuple[Any, Any]:
        own = CovarianceMap(at.F) if self.is_lyapunov else MeanMap(at.F)
        return ((), own) if self.reverse else (own, ())


def run_system(
    F: Tensor,
    G: Tensor | None,
    H: Tensor | None,
    D: Tensor | None,
    signal: Tensor,
    start: Tensor,
    reverse: bool = False,
) -> Tensor:
    """`H s + D signal` at each step, where the next s is `F s + G signal`.

    The vectors have a column for each series.
    """
    at = _System(F, G, H, D, Columns(signal), Columns(start))
    return run(_Recursion(reverse, False), at, signal.shape[TIME], ["output"])["output"]


def run_lyapunov(
    F: Tensor, left: Tensor, right: Tensor, H: Tensor | None, start: Tensor, steps: int, reverse: bool = False
) -> Tensor:
    """`H X` at each step, where the next X is `F X F' + left right`. That product must be symmetric."""
    return run(_Recursion(reverse, True), _System(F, left, H, None, right, start), steps, ["output"])[
        "output"
    ]


def response(F: Tensor, G: Tensor, H: Tensor, D: Tensor, signal: Tensor, start: Tensor) -> Tensor:
    """`run_system` for constant `(..., rows, cols)`, a signal `(..., T, inputs)` and a start `(..., n)`."""
    layout = Layout.of([x.shape[:-2] for x in (F, G, H, D)], [signal.shape[:-2], start.shape[:-1]])
    F, G, H, D = (layout.pack_matrices(x.unsqueeze(-3)) for x in (F, G, H, D))
    return layout.unpack_vectors(
        run_system(F, G, H, D, layout.pack_vectors(signal), layout.pack_vectors(start.unsqueeze(-2)))
    )
