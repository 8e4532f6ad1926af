"""Read matrices, signals and functions from config values."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io import read_array
from torchest.runner.config.keys import FUNCTION, number
from torchest.runner.config.settings import Settings
from torchest.runner.scenario.parameters import Entries, as_tensors, is_name, parameter_values

_VECTORS = ("x0", "b0", "w_mean", "v_mean")


def matrix(
    settings: Settings, name: str, entries: Entries | None = None, steps: int | None = None
) -> np.ndarray | None:
    """A number, a list, a list of rows, a .npy file, or the name of an array in `model.file`.

    One that has parameters gets their values, or with `entries` its indices there. If the number of `steps`
    is given, it may also be (steps, rows, cols), or a function of that number.
    """
    value, key = settings.get(name), settings.key(name)
    if value is None:
        return None
    if name == "P0" and value == "stationary":
        return np.str_(value)  # type: ignore[return-value]
    known = entries or Entries(parameter_values(settings))
    if known.has_any(value):
        array = numbers(known.indices(value, key), key, value)
        array = array if entries else known.fill(array, as_tensors(known.values)).numpy()
    elif steps and _is_function(value, settings):
        array = _path(value, key, steps, (1, 3))
        array = array[:, None, None] if array.ndim == 1 else array
    else:
        array = _stored(settings, value, key) if is_name(value) else numbers(value, key)
    if array.ndim > 2 and not (steps and array.ndim == 3 and len(array) in (steps, steps - 1)):
        varying = f", or one for each step as ({steps}, rows, columns)" if steps else ""
        raise InputError(f"{key} must be one matrix{varying}, but has shape {array.shape}.")
    return array.reshape(-1) if name in _VECTORS and 1 in array.shape else array


def numbers(value: Any, key: str, shown: Any = None) -> np.ndarray:
    if not isinstance(value, list):
        return np.array(number(value, key))
    rows = [numbers(item, key) for item in value]
    if len({row.shape for row in rows}) != 1:
        raise InputError(
            f"{key} must have rows of equal length, such as [[1, 0], [0, 1]], got {shown or value}."
        )
    return np.stack(rows)


def _is_function(value: Any, settings: Settings) -> bool:
    """`est.A` may also be an array in `model.file`. Beside a file, a function must be importable."""
    if not is_name(value) or value.lower().endswith(".npy") or not FUNCTION.fullmatch(value):
        return False
    if "file" in settings.given():
        try:
            function(value, "")
        except InputError:
            return False
    return True


def _path(name: str, key: str, steps: int, axes: tuple[int, int]) -> np.ndarray:
    """What a function of the number of steps returns. It may have either number of `axes`."""
    path = np.asarray(function(name, key)(steps), dtype=float)
    if path.ndim not in axes or len(path) != steps:
        each = "row" if axes[1] == 2 else "matrix"
        raise InputError(
            f"{key}: {name}({steps}) must return a number or a {each} for each of the {steps} steps, "
            f"got shape {path.shape}."
        )
    return path


def _stored(settings: Settings, name: str, key: str) -> np.ndarray:
    path, entry = (name, None) if name.lower().endswith(".npy") else (settings.get("file"), name)
    if path is None:
        raise InputError(
            f"{key}: expected a number or a list such as [[1, 0], [0, 1]], got {name!r}. "
            "To read an array of that name, give its .mat or .npz file as model.file. To use parameters, "
            "give each a value in model.parameters."
        )
    try:
        return np.asarray(read_array(str(path), entry), dtype=float)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def function(path: Any, key: str) -> Callable[..., Any]:
    """The function at a dotted path such as `plant.f`."""
    module, _, name = str(path).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(
            f"{key}: cannot import {path!r} ({error}). Write it as module.function, with module.py "
            "installed, in the working folder or in a --config-dir."
        ) from None
    if not callable(found):
        raise InputError(f"{key}: {path} is not a function.")
    return found


def signal(settings: Settings, name: str, steps: int) -> np.ndarray | None:
    """(steps, size) from a constant, from rows [first step, value, ...], or from a function of `steps`."""
    value, key = settings.get(name), settings.key(name)
    if value is None:
        return None
    if is_name(value):
        return _path(value, key, steps, (1, 2)).reshape(steps, -1)
    rows = numbers(value, key)
    if rows.ndim < 2:
        return np.tile(rows.reshape(1, -1), (steps, 1))
    starts = rows[:, 0]
    if rows.ndim > 2 or rows.shape[1] < 2 or starts[0] != 0 or (np.diff(starts) <= 0).any():
        raise InputError(f"{key} must have rows [first step, value, ...] that start at step 0 and go up.")
    return rows[np.searchsorted(starts, np.arange(steps), side="right") - 1, 1:]
