"""The datasets of an HDF5 file, and the variables of a MATLAB v7.3 file, which is one.

Nothing outside the file is opened, and a dataset is read only when it is asked for.
"""

import io
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from torchest.errors import InputError
from torchest.io.extras import extra
from torchest.io.files import File
from torchest.io.tables.table import TEXT
from torchest.io.wording import quoted

DEEPEST = 16
MATLAB_OBJECT = "a MATLAB object, such as a table. Save it as a matrix (table2array) or as CSV (writetable)"
_MOST_OBJECTS = 20_000
_NUMERIC = ("double", "single", "logical", "int", "uint")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_Entries = Iterator[tuple[str, Any]]  # a key, and a Deferred or the reason why there is none


@dataclass(frozen=True)
class Deferred:
    shape: tuple[int, ...]
    load: Callable[[], Any]


def hdf5_entries(file: File) -> _Entries:
    is_matlab = file.content.startswith(b"MATLAB 7.3")
    h5py = extra("h5py", f"{file.name} is {'a MATLAB v7.3' if is_matlab else 'an HDF5'} file, which")
    walk = _Walk(h5py, file)
    return walk.members(walk.root, "", walk.variable, ".", 0) if is_matlab else walk.dataset("", walk.root, 0)


class _Walk:
    def __init__(self, h5py: Any, file: File) -> None:
        self.h5py, self.file, self.seen = h5py, file, 0
        self.root = h5py.File(io.BytesIO(file.content), "r")
        self.groups: set[Any] = set()

    def members(
        self, group: Any, key: str, visit: Callable[..., _Entries], mark: str, depth: int
    ) -> _Entries:
        for name in group:
            self._count()
            inner = f"{key}{mark}{name}" if key else name
            if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
                yield (
                    inner,
                    "a link, which is not followed. Name the dataset that it leads to, in its own file",
                )
            elif mark == "/" or not name.startswith("#"):  # MATLAB keeps the contents of cells in #refs#.
                yield from visit(inner, group[name], depth + 1)

    def dataset(self, key: str, item: Any, depth: int) -> _Entries:
        if isinstance(item, self.h5py.Group):
            if item.id not in self.groups and depth <= DEEPEST:  # Links can form a loop.
                self.groups.add(item.id)
                yield from self.members(item, key, self.dataset, "/", depth)
        elif isinstance(item, self.h5py.Dataset) and item.shape is not None:
            for name in item.dtype.names or ():
                shape = item.shape + item.dtype[name].shape
                yield f"{key}/{name}", Deferred(shape, partial(self._read, item, name))
            if not item.dtype.names:
                yield key, Deferred(item.shape, lambda: _unpacked(self._read(item), item.attrs))

    def variable(self, key: str, item: Any, depth: int) -> _Entries:
        """MATLAB stores an array with its axes reversed."""
        kind = _class_of(item)
        if depth > DEEPEST or not kind.startswith((*_NUMERIC, "char", "cell", "struct")):
            yield key, MATLAB_OBJECT
        elif item.attrs.get("MATLAB_empty"):
            yield key, np.empty((0, 0))
        elif "MATLAB_sparse" in item.attrs:
            shape = (int(item.attrs["MATLAB_sparse"]), len(self._member(item, "jc")) - 1)
            yield key, Deferred(shape, lambda: self._sparse(item, shape))
        elif isinstance(item, self.h5py.Group):
            yield from self.members(item, key, self._field, ".", depth)
        elif kind == "cell":
            references = self._read(item).ravel()
            if len(references) > 1 and _class_of(self.root[references[0]]) == "char":
                yield key, Deferred(references.shape, lambda: self._labels(references))
            else:
                yield from self._referred(lambda number: f"{key}.{number}", references, depth)
        elif kind == "char":
            yield key, Deferred(item.shape[:0:-1], lambda: self._text(item))
        elif item.dtype.names:
            yield key, "complex. Save its real and imaginary parts as separate arrays"
        else:
            yield key, Deferred(item.shape[::-1], lambda: self._read(item).T)

    def _field(self, key: str, item: Any, depth: int) -> _Entries:
        """In an array of structs, a field has no class, and refers to its value in each."""
        if _class_of(item) or not isinstance(item, self.h5py.Dataset):
            return self.variable(key, item, depth)
        parent, _, name = key.rpartition(".")
        return self._referred(lambda number: f"{parent}.{number}.{name}", self._read(item).ravel(), depth)

    def _referred(self, key: Callable[[int], str], references: np.ndarray, depth: int) -> _Entries:
        for number, reference in enumerate(references, 1):
            self._count()
            yield from self.variable(key(number), self.root[reference], depth + 1)

    def _labels(self, references: np.ndarray) -> np.ndarray:
        items = (self.root[reference] for reference in references)
        return np.array(
            ["" if i.attrs.get("MATLAB_empty") else self._text(i).item() for i in items], dtype=TEXT
        )

    def _text(self, item: Any) -> np.ndarray:
        if _class_of(item) != "char":
            raise InputError(f"{self.file.name}: a cell array mixes text with other things. Save them apart.")
        return np.array(
            [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in self._read(item).T]
        )

    def _sparse(self, group: Any, shape: tuple[int, int]) -> np.ndarray:
        if "data" not in group:
            return np.zeros(shape)
        matrix = scipy.sparse.csc_array(
            tuple(self._read(self._member(group, n)) for n in ("data", "ir", "jc")), shape
        )
        matrix.check_format()
        return matrix.toarray()

    def _member(self, group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), self.h5py.HardLink):
            raise ValueError(f"a sparse matrix lacks its {name}")
        return group[name]

    def _read(self, item: Any, field: str | None = None) -> np.ndarray:
        subject = f"{self.file.name}, unpacked,"
        if item.external or item.is_virtual:
            raise InputError(
                f"{self.file.name}: {quoted(item.name)} is stored in other files, which are not opened."
            )
        kind, budget = item.dtype[field] if field else item.dtype, self.file.budget
        budget.check(math.prod(item.chunks or ()) * item.dtype.itemsize, subject)
        budget.spend(math.prod(item.shape) * kind.itemsize, subject)
        source = item.fields(field) if field else item
        if not kind.hasobject or self.h5py.check_ref_dtype(kind):
            return np.asarray(source[()])
        if not self.h5py.check_string_dtype(kind) or item.ndim > 2 or item.shape[1:] not in ((), (1,)):
            raise InputError(
                f"{self.file.name}: {quoted(item.name)} is neither numbers nor one column of text."
            )
        # Every cell may point to one long text, so they are counted as they come.
        cells: list[bytes] = []
        size = max(1, budget.left // len(self.file.content))
        for start in range(0, item.size, size):
            block = np.ravel(source[start : start + size] if item.ndim else source[()]).tolist()
            budget.spend(sum(map(len, block)), subject)
            cells += block
        return np.array([cell.decode(errors="replace") for cell in cells], dtype=TEXT)

    def _count(self) -> None:
        self.seen += 1
        if self.seen > _MOST_OBJECTS:
            raise InputError(
                f"{self.file.name} has over {_MOST_OBJECTS:,} objects. Save the arrays in use apart."
            )


def _class_of(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    name = name.decode() if isinstance(name, bytes) else name
    return "object" if "MATLAB_object_decode" in item.attrs else name


def _unpacked(values: np.ndarray, attributes: Any) -> np.ndarray:
    """netCDF-4 files, which are HDF5, state their gaps and the scale of packed integers in attributes."""
    if values.dtype.kind not in "iuf":
        return values
    stored = values.dtype
    if stored.kind == "i" and "true" in str(attributes.get("_Unsigned", "")).lower():
        values = values.view(stored.str.replace("i", "u"))

    def numbers(name: str) -> np.ndarray:
        """An attribute's numbers. Casting them to a type of integers would make other numbers of them."""
        given = np.ravel(attributes.get(name, []))
        if given.dtype.kind not in "iuf":
            words = " ".join(x.decode("latin-1") if isinstance(x, bytes) else str(x) for x in given)
            return np.array(re.findall(rf"(?<![\w.]){_NUMBER}(?![\w.])", words), dtype=np.float64)
        if given.dtype.kind == "i" and values.dtype != stored and (given == given.astype(stored)).all():
            return given.astype(stored).view(values.dtype)
        return given

    def as_stored(given: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return given.astype(stored) if stored.kind == "f" else given

    scale, offset = numbers("scale_factor").astype(np.float64), numbers("add_offset").astype(np.float64)
    unpacked = values * scale[0] if scale.size else values
    unpacked = unpacked + offset[0] if offset.size else unpacked
    gaps = np.zeros(values.shape, dtype=bool)
    for code in (*as_stored(numbers("_FillValue")), *as_stored(numbers("missing_value"))):
        gaps |= values == code
    ends = numbers("valid_range")
    bounds = np.split(ends, 2) if ends.size == 2 else (numbers("valid_min"), numbers("valid_max"))
    for bound, is_beyond, side in zip(bounds, (np.less, np.greater), (-1, 1), strict=True):
        if bound.size and bound.dtype.kind == "f" != stored.kind and scale.size:
            # Floats bound the unpacked values, to within the packing's resolution.
            gaps |= is_beyond(unpacked, bound[0] + side * abs(scale[0]) / 2)
        elif bound.size:
            gaps |= is_beyond(values, as_stored(bound)[0])
    return np.where(gaps, np.nan, unpacked) if gaps.any() else unpacked
