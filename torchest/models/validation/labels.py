"""Has a result remember its data and their labels, for `to_frame`, `plot` and `summary`."""

import inspect
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchest.display.meter import metered
from torchest.display.origin import Origin
from torchest.errors import warn
from torchest.models.gaussian import Gaussian
from torchest.models.validation.arrays import as_tensor
from torchest.models.validation.matrices import over_time

Estimator = TypeVar("Estimator", bound=Callable[..., Any])

# More entries are kept by reference, as a copy would slow a filter that runs near the speed of memory.
MOST_COPIED = 1 << 18
# An interval of this many usual ones has room for another row.
_ABSENT = 1.75


def labelled(estimator: Estimator) -> Estimator:
    """For a function of `(model, y, u)`. One that takes `pool` is a fit, and shows its progress too."""
    names = list(inspect.signature(estimator).parameters)
    is_fit, is_forecast = "pool" in names, "steps" in names
    run = metered(estimator.__name__)(estimator) if is_fit else estimator

    @wraps(estimator)
    def call(*positional: Any, **options: Any) -> Any:
        result = run(*positional, **options)
        given = dict(zip(names, positional, strict=False), **options)
        if "smoothed" in given:
            return remember(result, given["smoothed"]._origin)
        if "models" in given:
            given["model"] = given["models"][0]
        origin = origin_of(given["y"], is_fit)
        origin.is_forecast, origin.level = is_forecast, given.get("intervals")
        origin.outliers = vars(result).get("outliers")
        model = vars(result).get("model", given.get("model"))
        if origin.indexes and _counts_steps(model):
            warn_of_absent_rows(origin.indexes)
        _warn_of_shifted_intervals(getattr(model, "dt", None), origin.y.shape[-2])
        if not is_fit:
            read_sensors(given["model"], origin)
        if given.get("u") is not None and (is_fit or origin.D is not None):
            origin.u = _kept("u", given["u"], is_fit)
        return remember(result, origin)

    return cast(Estimator, call)


def origin_of(y: Any, always_copy: bool = False) -> Origin:
    origin = Origin(_kept("y", y, always_copy))
    if not isinstance(y, Tensor | np.ndarray):
        _read_labels(y, origin)
    return origin


def remember(result: Any, origin: Origin | None) -> Any:
    for field, value in vars(result).items():
        if isinstance(value, Gaussian):
            vars(value).update(_origin=origin, _field=field)
    vars(result)["_origin"] = origin
    return result


def read_sensors(model: Any, origin: Origin) -> None:
    if "C" in model._AXES:
        origin.C = over_time(model.C).detach()
        origin.D = None if model.D is None else over_time(model.D).detach()
        origin.parts = {part.name: part.states for part in getattr(model, "_parts", ())} or None


def _kept(name: str, values: Any, always_copy: bool) -> Tensor:
    tensor = as_tensor(name, values).detach()
    tensor = tensor.clone() if always_copy or tensor.numel() <= MOST_COPIED else tensor
    return tensor.unsqueeze(-1) if tensor.ndim == 1 else tensor


def _read_labels(y: Any, origin: Origin) -> None:
    batch = origin.y.shape[:-2]
    frames = list(_series_of(y, len(batch)))
    columns = [_columns(frame) for frame in frames]
    if columns[0] and len(columns[0]) == origin.y.shape[-1] and all(own == columns[0] for own in columns):
        origin.columns = columns[0]
    indexes: list[Any] = [getattr(frame, "index", None) for frame in frames]
    if all(hasattr(index, "nlevels") for index in indexes):
        if all(index is indexes[0] or index.identical(indexes[0]) for index in indexes):
            origin.indexes = indexes[:1]
        else:
            origin.indexes = indexes
            origin.which = torch.arange(len(indexes), device=origin.y.device).view(batch)


def _counts_steps(model: Any) -> bool:
    """Whether it takes the rows to be evenly spaced. The regressors of a sum say nothing of that."""
    if not hasattr(model, "_lengths") or "A" not in model._AXES:
        return False
    has_noise_term = any(part.start in ("stationary", "rest") for part in getattr(model, "_parts", ()))
    return has_noise_term or not model._lengths()


def warn_of_absent_rows(indexes: list[Any]) -> None:
    """Each row is a step. Row numbers without a name say nothing about time."""
    for index in indexes:
        kind = getattr(index.dtype, "kind", "")
        is_period = str(index.dtype).startswith("period")
        is_time = kind in "Mm" or is_period or (kind in "iuf" and index.name)
        if len(index) < 3 or not is_time or (kind == "M" and index.freq is not None):
            continue
        steps = np.diff(index.asi8 if kind in "Mm" or is_period else index.to_numpy(float))
        if (usual := np.median(steps)) > 0 and steps.max() > _ABSENT * usual:
            row = int(steps.argmax())
            return warn(
                f"The index of y leaps from {index[row]} to {index[row + 1]}, but each row is taken as one "
                "step. Add rows of NaN with y.reindex or y.asfreq, or give a ContinuousModel each interval "
                "as dt. If the rows are the steps, pass y.to_numpy()."
            )


def _warn_of_shifted_intervals(dt: Tensor | None, steps: int) -> None:
    if dt is None or steps < 3 or dt.shape[-1:] != (steps,):
        return
    if ((dt[..., 0] == 0) & (dt[..., 1:] > 0).all(-1)).any():
        warn(
            "dt starts with its only zero, as the times since the last sample would. But dt[k] is the "
            "time from step k to the next, so give np.diff(t), with nothing before it."
        )


def _series_of(y: Any, axes: int) -> Iterator[Any]:
    if axes and isinstance(y, list | tuple):
        for item in y:
            yield from _series_of(item, axes - 1)
    else:
        yield y


def _columns(frame: Any) -> list[Any] | None:
    if hasattr(frame, "columns"):
        return list(frame.columns)
    name = getattr(frame, "name", None) if len(getattr(frame, "shape", ())) == 1 else None
    return None if name is None else [name]
