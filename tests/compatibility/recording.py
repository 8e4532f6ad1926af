"""How a release's objects and interface are written down, to compare a later release with them."""

import dataclasses
import inspect
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torchest as te


class OnlineCase(NamedTuple):
    """`steps` has the arguments of each step. The filter is pickled after `stop` of them."""

    model: object
    steps: list
    stop: int
    options: dict = {}  # noqa: RUF012

    def run(self, stop):
        running = te.OnlineFilter(self.model, **self.options)
        with warnings.catch_warnings(action="ignore", category=te.EstimationWarning):
            for arguments in self.steps[:stop]:
                running.step(**arguments)
        return running


def arrays_of(value, path=""):
    """Every number under the public fields of a model or result, by its dotted name."""
    if isinstance(value, torch.Tensor):
        return {path: value.detach().numpy()}
    if isinstance(value, int | float):
        return {path: np.array(value)}
    if isinstance(value, dict):
        parts = value
    elif isinstance(value, list | tuple):
        parts = dict(enumerate(value))
    elif dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        if isinstance(value, te.Gaussian):
            names = ["mean", "std", "cov"] if has_cov(value) else ["mean", "std"]
        parts = {name: getattr(value, name) for name in names}
    else:
        return {}
    return {key: x for name, part in parts.items() for key, x in arrays_of(part, f"{path}.{name}").items()}


def has_cov(estimate):
    try:
        return estimate.cov is not None
    except te.InputError:
        return False


def values_of(objects):
    return {key: x for name, value in objects.items() for key, x in arrays_of(value, name).items()}


def signature_of(function):
    """Name, kind and default of each parameter."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def members_of(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted({name for name in (*dir(kind), *fields) if not name.startswith("_")})
