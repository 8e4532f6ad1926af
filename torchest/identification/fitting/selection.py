"""Takes some trials of some series from a model that was built for all of them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Shape
from torchest.models.base import Model
from torchest.models.validation.matrices import PerStep
from torchest.models.validation.trials import Closure, build_trials, plain


class Picks(NamedTuple):
    """Indices of trials and of the flattened batch, which broadcast. `shape` is (trials, *batch)."""

    trial: Tensor
    series: Tensor
    shape: Shape

    def of(self, values: Tensor, axes: int) -> Tensor:
        """From values with this many axes of their own. What all trials or series share stays shared."""
        values = plain(values).to(self.trial.device)
        lead, tail = values.shape[: values.ndim - axes], values.shape[values.ndim - axes :]
        trials, *batch = (1,) * (len(self.shape) - len(lead)) + tuple(lead)
        if math.prod(batch) == 1:
            return values.reshape(tail) if trials == 1 else values.reshape(trials, *tail)[self.trial]
        values = values.expand(trials, *self.shape[1:], *tail).reshape(trials, -1, *tail)
        return values[0, self.series] if trials == 1 else values[self.trial, self.series]


def batched_fields(model: Model, function: Callable[[Tensor, int], Tensor]) -> dict[str, Any]:
    """`function(values, axes of their own)` of each field that has batch axes."""
    fields: dict[str, Any] = {}
    for name in (name for name, batch in model._batches().items() if batch):
        value = getattr(model, name)
        if isinstance(value, PerStep):
            fields[name] = PerStep(function(value.matrices, 3))
        else:
            fields[name] = function(value, 1 if name == "dt" else len(model._AXES[name]))
    return fields


def tried(name: str, function: Callable[..., Tensor], model: Any, u: Tensor | None, like: Tensor) -> Tensor:
    """The model's f, h or G at a state of ones."""
    x, k = like.new_ones(model.states), like.new_zeros(())
    b = like.new_ones(model.biases) if model.biases else None
    first = None if u is None else u.reshape(-1, u.shape[-1])[0].clone()
    return function(*((x, k) if name == "G" else (x, b, first, k)))


def closures_of(model: Any, u: Tensor | None, like: Tensor) -> dict[str, Closure]:
    """The model's functions, each called once to see which trial values it uses."""
    closures = {name: f for name in ("f", "h", "G") if isinstance(f := getattr(model, name, None), Closure)}
    for name, closure in closures.items():
        tried(name, closure, model, u, like)
    if "G" in closures and closures["G"].used:
        raise InputError("A function G cannot use a fitted parameter. Put that factor into Q.")
    return closures


def with_inputs(
    closures: dict[str, Closure], chosen: Picks, u: Tensor | None, steps: int
) -> tuple[dict[str, Any], Tensor | None]:
    """Functions that read their trial values from further columns of u, and that u."""
    used = {key: plain(values) for closure in closures.values() for key, values in closure.used.items()}
    functions: dict[str, Any] = {name: closure.__wrapped__ for name, closure in closures.items()}
    if not used:
        return functions, u
    inputs = width = 0 if u is None else u.shape[-1]
    columns, places = [] if u is None else [u], {}
    for key, values in used.items():
        own = values.shape[len(chosen.shape) :]
        picked = chosen.of(values, len(own))
        columns.append(picked.reshape(*picked.shape[: picked.ndim - len(own)], 1, -1).double())
        places[key] = slice(width, width := width + math.prod(own)), own, values.dtype

    def reading(closure: Closure) -> Callable[..., Tensor]:
        def function(x: Tensor, b: Tensor | None, u: Tensor, k: Tensor) -> Tensor:
            def substitute(values: Tensor) -> Tensor:
                if id(values) not in places:
                    raise InputError("f and h must use the same parameters at every step. Use torch.where.")
                span, own, dtype = places[id(values)]
                return u[span].reshape(own).to(dtype)

            return closure.call(substitute, x, b, u[:inputs] if inputs else None, k)

        return function

    lead = torch.broadcast_shapes(*(column.shape[:-2] for column in columns))
    functions |= {name: reading(closure) for name, closure in closures.items() if name != "G"}
    return functions, torch.cat([column.expand(*lead, steps, -1) for column in columns], -1)


def model_at(build: Callable[..., Any], parameters: Mapping[str, Tensor], u: Tensor | None = None) -> Any:
    """For parameters that all have the batch shape. None if each series has functions of its own."""
    first = next(iter(parameters.values()))
    if first.ndim == 0:
        return build(**parameters)
    model = build_trials(build, {name: x[None] for name, x in parameters.items()}, (1, *first.shape))
    closures = closures_of(model, u, first)
    if any(closure.used for closure in closures.values()):
        return None
    fields = batched_fields(model, lambda x, own: x[0] if x.ndim - own > first.ndim else x)
    return model.replace(**fields, **{name: closure.__wrapped__ for name, closure in closures.items()})
