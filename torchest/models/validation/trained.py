"""Keeps a model up to date with the parameters that it was built from, as an optimiser changes them."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from torchest.models.validation.matrices import PerStep
from torchest.models.validation.trials import with_closures


def _parameters_in(value: Any) -> Iterator[Tensor]:
    """Leaves of the autograd graph, and views of them. Any other tensor is a copy already."""
    if isinstance(value, PerStep):
        value = value.matrices
    if isinstance(value, list | tuple):
        for item in value:
            yield from () if isinstance(item, float | int) else _parameters_in(item)
    elif (
        isinstance(value, Tensor)
        and value.requires_grad
        and (value if value._base is None else value._base).is_leaf
    ):
        yield value


class Trained:
    """`built` is a validated copy of the `parameters`, which are arguments of the model, by name."""

    def __init__(self, built: Any, parameters: dict[str, Any]) -> None:
        self.built, self.parameters = built, parameters
        self.seen = [tensor.detach().clone() for tensor in self._tensors()]
        # A backward pass frees the graph from the parameters to the copy, so the next one needs a new copy.
        spent: list[bool] = []
        self.spent = spent
        for matrix in built._matrices().values():
            if (node := getattr(matrix, "matrices", matrix).grad_fn) is not None:
                node.register_hook(lambda *_: spent.append(True))

    def _tensors(self) -> list[Tensor]:
        return list(_parameters_in(list(self.parameters.values())))

    def current(self) -> Any:
        pairs = zip(self._tensors(), self.seen, strict=False)
        if self.spent or not all(
            now.dtype == then.dtype and now.device == then.device and now.equal(then) for now, then in pairs
        ):
            vars(self).update(vars(dataclasses.replace(self.built, **self.parameters)._trained))
        return self.built


def following_parameters(initialize: Callable[..., None]) -> Callable[..., None]:
    @wraps(initialize)
    def build(self: Any, *positional: Any, **arguments: Any) -> None:
        arguments = with_closures(arguments)
        parameters = {name: x for name, x in arguments.items() if next(_parameters_in(x), None) is not None}
        if not parameters:
            return initialize(self, *positional, **arguments)
        built = object.__new__(type(self))
        with torch.inference_mode(False), torch.enable_grad():
            initialize(built, *positional, **arguments)
        vars(self)["_trained"] = Trained(built, parameters)

    return build
