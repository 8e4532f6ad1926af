"""Arrays in .npy, .npz, .mat and HDF5 files, found by dotted keys. Nothing is ever unpickled."""

import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.files import File, load_file, reading
from torchest.io.formats.hdf5 import DEEPEST, MATLAB_OBJECT, Deferred, hdf5_entries
from torchest.io.limits import ByteBudget
from torchest.io.wording import listed, quoted

ARRAY_KINDS = ("npy", "npz", "mat", "hdf5")


def read_array(path: str | os.PathLike[str], key: str | None = None) -> np.ndarray:
    """One float64 array of a .mat, .npz, .npy or HDF5 file, as stored (a MATLAB vector has two axes).

    `key` is a variable's name, with dots for the fields of a struct, as in `est.A`. It may be left out when
    the file holds one array.
    """
    location = Path(os.path.expanduser(path))
    if not location.is_file():
        raise InputError(f"There is no file {str(path)!r} (the working folder is {os.getcwd()}).")
    budget = ByteBudget(DataConfig.max_megabytes, "Save the model's matrices in a file of their own.")
    file = load_file(location, location.name, budget)
    if file.kind not in ARRAY_KINDS:
        raise InputError(f"{file.name} is not a .mat, .npz, .npy or HDF5 file.")
    store = ArrayStore(file, DataConfig.max_values)
    found = store.find(key) if key else store.only_key()
    if found is None:
        problem = f"has no array {quoted(key)}" if key else "needs the key of an array"
        raise InputError(f"{file.name} {problem}. {store.inventory()}")
    array = store.array(found)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{file.name}: {quoted(found)} holds {array.dtype} values, not real numbers.")
    return array.astype(np.float64)


class ArrayStore:
    """The arrays of one file. A struct's field is `name.field`, and a cell array's entry `name.1`."""

    def __init__(self, file: File, max_values: int) -> None:
        self.name, self._max_values = file.name, max_values
        entries = {"mat": _mat_entries, "hdf5": hdf5_entries}.get(file.kind, _numpy_entries)
        with reading(self.name):
            self._entries = dict(entries(file))
        self.keys = list(self._entries)

    def find(self, key: str) -> str | None:
        """The stored spelling of a key. Letter case, and a slash for a dot, matter only to tell two apart."""
        if key in self._entries:
            return key
        wanted = _dotted(key)
        matches = [name for name in self.keys if _dotted(name) == wanted]
        if not matches and not key.isdecimal():  # An HDF5 path may be cut to its end.
            matches = [name for name in self.keys if "/" in name and _dotted(name).endswith(f".{wanted}")]
        return matches[0] if len(matches) == 1 else None

    def only_key(self) -> str | None:
        return next(iter(self._entries)) if len(self._entries) == 1 else None

    def array(self, key: str) -> np.ndarray:
        entry = self._entries[key]
        subject = f"{self.name}: {quoted(key)}" if key else self.name
        if isinstance(entry, str):
            raise InputError(f"{subject} is {entry}.")
        if np.prod(entry.shape, dtype=float) > self._max_values:
            raise InputError(
                f"{subject} has shape {entry.shape}, past the limit of {self._max_values:,.0f} values "
                "(data.max_values)."
            )
        if isinstance(entry, Deferred):
            with reading(self.name):
                entry = self._entries[key] = entry.load()
        array = entry.toarray() if scipy.sparse.issparse(entry) else entry
        if array.dtype.kind == "c":
            raise InputError(f"{subject} is complex. Save its real and imaginary parts as separate arrays.")
        return array

    def inventory(self) -> str:
        entries = [
            f"{quoted(key)} {'(unreadable)' if isinstance(entry, str) else entry.shape}"
            for key, entry in self._entries.items()
        ]
        return f"It holds: {listed(entries, 60) or 'nothing'}."


def _dotted(key: str) -> str:
    return key.casefold().lstrip("/").replace("/", ".")


def _numpy_entries(file: File) -> Iterator[tuple[str, Any]]:
    def loaded(load: Any) -> Any:
        try:
            return load()
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            return (
                "made of Python objects, which are not loaded because they can run code. Save it as numbers"
            )

    content = loaded(lambda: np.load(io.BytesIO(file.content), allow_pickle=False))
    if file.kind == "npy":
        entries = {"": content}
    else:
        entries = {key: loaded(lambda key=key: content[key]) for key in content.files}
    for key, entry in entries.items():
        if isinstance(entry, np.ndarray) and entry.dtype.names:
            yield from ((f"{key}.{name}".lstrip("."), entry[name]) for name in entry.dtype.names)
        else:
            yield key, entry


def _mat_entries(file: File) -> Iterator[tuple[str, Any]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
        variables = scipy.io.loadmat(io.BytesIO(file.content))
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _flattened(name, value, 0)


def _flattened(key: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    is_opaque = isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction)
    if scipy.sparse.issparse(value):
        yield key, value
    elif is_opaque or depth > DEEPEST or not isinstance(value, np.ndarray):
        yield key, MATLAB_OBJECT
    elif value.dtype.names and value.size == 1:
        for name in value.dtype.names:
            yield from _flattened(f"{key}.{name}", value[name].item(), depth + 1)
    elif value.dtype.names or value.dtype == object:
        entries = value.ravel(order="F")
        if not value.dtype.names and entries.size > 1 and all(map(_is_one_string, entries)):
            yield key, np.concatenate(list(entries))
            return
        for index in range(entries.size):
            entry = entries[index : index + 1] if value.dtype.names else entries[index]
            yield from _flattened(f"{key}.{index + 1}", entry, depth + 1)
    else:
        yield key, value


def _is_one_string(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.shape == (1,)
