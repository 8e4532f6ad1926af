"""Reads the `build`, `start` and `bounds` of a fit."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.fitting.selection import tried
from torchest.linalg.layout import Shape
from torchest.models.base import Model
from torchest.models.validation.arrays import as_tensor, require_finite
from torchest.models.validation.matrices import PerStep
from torchest.models.validation.measurements import read_measurements
from torchest.models.validation.trials import BROADCASTING, plain

# The standard errors take a gradient for each parameter.
MAX_PARAMETERS = 500


def read_parameters(build: Any, start: Any, bounds: Any) -> dict[str, Tensor]:
    """For each name, its start and its lower and upper bound, stacked on a last axis, in float64."""
    if not callable(build):
        raise InputError(
            f"build must be a function from the parameters to a model, but is a {type(build).__name__}. "
            "Write, say, lambda q, r: te.LinearModel(A=1, C=1, Q=q, R=r)."
        )
    if not isinstance(start, Mapping) or not start or not all(isinstance(name, str) for name in start):
        raise InputError(f'start must give each parameter a value, as in {{"q": 1.0}}, but is {start!r}.')
    if len(start) > MAX_PARAMETERS:
        raise InputError(
            f"fit takes at most {MAX_PARAMETERS} parameters, but start has {len(start)}. For more, follow "
            "the gradient of kalman_filter's log_likelihood with a torch optimiser."
        )
    _require_signature(build, start)
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise InputError(f'bounds must be a dict by name, as in {{"q": (0, None)}}, but is {bounds!r}.')
    if strangers := [name for name in bounds if name not in start]:
        raise InputError(f"bounds has {strangers[0]!r}, which is not in start: {', '.join(start)}.")
    return {name: _read_one(name, value, bounds.get(name)) for name, value in start.items()}


def _require_signature(build: Any, start: Mapping[str, Any]) -> None:
    try:
        signature = inspect.signature(build)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**start)
    except TypeError as error:
        raise InputError(
            f"build takes ({', '.join(signature.parameters)}), but start has {', '.join(start)}: {error}."
        ) from None


def _read_one(name: str, value: Any, pair: Any) -> Tensor:
    pair = (None, None) if pair is None else pair
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(
            f'bounds["{name}"] must be (low, high), either of which may be None, but is {pair!r}.'
        )
    first = as_tensor(f'start["{name}"]', value)
    require_finite(f'start["{name}"]', first)
    ends = (
        as_tensor(f'bounds["{name}"]', default if end is None else end)
        for end, default in zip(pair, (-math.inf, math.inf), strict=True)
    )
    try:
        first, low, high = torch.broadcast_tensors(*(x.detach().cpu().double() for x in (first, *ends)))
    except RuntimeError:
        raise InputError(
            f"The start and the bounds of {name} must have batch shapes that broadcast."
        ) from None
    if not (low < high).all():
        raise InputError(
            f'bounds["{name}"] must have low below high, but is {pair!r}. To fix it, leave it out of start.'
        )
    if (outside := (first < low) | (first > high)).any():
        raise InputError(
            f'start["{name}"] is {first[outside][0].item():.6g}, which is outside its bounds, '
            f"{low[outside][0].item():.6g} to {high[outside][0].item():.6g}."
        )
    return torch.stack([first, low, high], -1)


def require_broadcasting(
    of_trials: Callable[[Tensor], Any], start: Tensor, y: Tensor, u: Tensor | None, batch: Shape
) -> None:
    """Builds one trial and two of the `start` (*batch, k), which shows a `build` that does not broadcast."""
    try:
        model, pair = (of_trials(start.expand(count, *start.shape)) for count in (1, 2))
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"build failed at the start: {error}. {BROADCASTING}") from error
    if not isinstance(model, Model):
        raise InputError(f"build must return a model, but returned a {type(model).__name__}.")
    for trials, built in enumerate((model, pair), 1):
        for name, shape in built._batches().items():
            sizes = zip(reversed(shape), reversed((trials, *batch)), strict=False)
            if len(shape) > 1 + len(batch) or any(own not in (1, size) for own, size in sizes):
                raise InputError(
                    f"For parameters of shape {(trials, *batch)}, build gave {name} the batch axes {shape}. "
                    f"Give y every batch axis that the model has. {BROADCASTING}"
                )
    read_measurements(model, y, u, any_inputs=hasattr(model, "f"))


def require_one_reading(
    of_trial: Callable[[], Any], of_numbers: Callable[[], Any], y: Tensor, u: Tensor | None
) -> None:
    """A vector as long as the batch may hold a value for each series, or a diagonal's entries.

    So the model of a trial must be the one that plain numbers give, if they give one for these sensors.
    """

    def contents(model: Any) -> dict[str, Tensor]:
        found = {name: x.matrices if isinstance(x, PerStep) else x for name, x in model._matrices().items()}
        found |= {"dt": model.dt} if isinstance(getattr(model, "dt", None), Tensor) else {}
        return found | {
            name: tried(name, getattr(model, name), model, u, y) for name in "fh" if hasattr(model, name)
        }

    try:
        trial, expected = of_trial(), of_numbers()
        wanted = contents(expected)
    except (RuntimeError, TypeError, ValueError, IndexError):
        return
    for name, values in contents(trial).items() if expected.sensors == y.shape[-1] else ():
        try:
            same = torch.allclose(plain(values), wanted[name].to(values), 1e-5, 0, equal_nan=True)
        except RuntimeError:
            same = False
        if not same:
            raise InputError(
                f"build gives another {name} for a batch of parameters than for plain numbers, as it "
                f"multiplies one by a vector that is as long as the batch. {BROADCASTING}"
            )
