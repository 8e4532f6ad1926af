"""The trial values that `fit` passes to a user's `build`.

Whatever is computed from them is a `TrialTensor` too. Its leading axes are thus known to be batch axes, and a
model reads the others as it would if each parameter were one number.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchest.errors import InputError
from torchest.linalg.layout import Shape

BROADCASTING = (
    "Each parameter is a tensor with batch axes. Use torch functions on it, write matrices as nested lists, "
    "as in A=[[1, dt], [0, phi]], and scale a matrix M as q[..., None, None] * M."
)

_shape: ContextVar[Shape | None] = ContextVar("torchest_trial_shape", default=None)
_substitute: ContextVar[Callable[[Tensor], Tensor] | None] = ContextVar("torchest_substitute", default=None)


class TrialTensor(Tensor):
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (substitute := _substitute.get()) is None:
            return super().__torch_function__(func, types, args, kwargs)
        with _setting(_substitute, None):
            args, kwargs = tree_map_only(TrialTensor, substitute, (args, kwargs or {}))
        return func(*args, **kwargs)


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def build_trials(build: Callable[..., Any], parameters: Mapping[str, Tensor], shape: Shape) -> Any:
    """`shape` is the number of trials and then the data's batch shape, to which the parameters broadcast."""
    with _setting(_shape, shape):
        return build(**{name: values.as_subclass(TrialTensor) for name, values in parameters.items()})


def batch_axes(name: str, value: Any) -> int:
    """How many leading axes are known to be batch axes."""
    if not isinstance(value, TrialTensor) or (shape := _shape.get()) is None:
        return 0
    if not starts_with(value.shape, shape):
        raise InputError(
            f"{name} is computed from parameters of shape {shape}, but has shape {tuple(value.shape)}, which "
            f"does not start with those axes. {BROADCASTING}"
        )
    return len(shape)


def starts_with(shape: Shape, trials: Shape) -> bool:
    """All the trials, and then axes that broadcast to the batch."""
    rest = zip(shape[1:], trials[1:], strict=False)
    return len(shape) >= len(trials) and shape[0] == trials[0] and all(a in (1, b) for a, b in rest)


def plain(values: Tensor) -> Tensor:
    return values.as_subclass(Tensor) if isinstance(values, TrialTensor) else values


class Closure:
    """A model's function of one series, which may use trial values. Called directly, it sees the first."""

    def __init__(self, function: Callable[..., Tensor], axes: int) -> None:
        self.__wrapped__, self.axes = function, axes
        self.used: dict[int, Tensor] = {}

    def __call__(self, *arguments: Any) -> Tensor:
        return self.call(self._first, *arguments)

    def _first(self, values: Tensor) -> Tensor:
        self.used[id(values)] = values
        return plain(values)[(0,) * self.axes]

    def call(self, substitute: Callable[[Tensor], Tensor], *arguments: Any) -> Tensor:
        with _setting(_substitute, substitute):
            result = self.__wrapped__(*arguments)
        return substitute(result) if isinstance(result, TrialTensor) else result


def with_closures(arguments: dict[str, Any]) -> dict[str, Any]:
    """A model's arguments. While trials are being built, its functions are made ready for them."""
    if (shape := _shape.get()) is None:
        return arguments
    return {
        name: Closure(value, len(shape)) if callable(value) and not isinstance(value, Closure) else value
        for name, value in arguments.items()
    }


def marking(error: InputError, invalid: Tensor) -> InputError:
    """The error, with the entries at fault, so that a search can go on with its other trials."""
    vars(error)["invalid"] = invalid
    return error
