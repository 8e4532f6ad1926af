"""The entries of Q, R and S that a `structure` option leaves free, and their names."""

import re
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchest.errors import InputError
from torchest.runner.config.keys import check_keys


class Entry(NamedTuple):
    """With `scale`, the one factor on a whole matrix."""

    matrix: str
    row: int
    column: int
    scale: bool = False

    @staticmethod
    def named(name: str) -> "Entry":
        if name.endswith("_scale"):
            return Entry(name[0], 0, 0, True)
        row, column = name[1:].split("_") if "_" in name else (name[1], name[2])
        return Entry(name[0], int(row) - 1, int(column) - 1)

    @property
    def is_variance(self) -> bool:
        return self.matrix != "S" and self.row == self.column

    @property
    def name(self) -> str:
        """Counted from 1, as in print: Q12, or Q1_12 past nine."""
        if self.scale:
            return f"{self.matrix}_scale"
        separator = "_" if max(self.row, self.column) >= 9 else ""
        return f"{self.matrix}{self.row + 1}{separator}{self.column + 1}"


def with_entry_names(message: str) -> str:
    """Spell the library's Q[0,1] as the command's tables do."""
    return re.sub(r"\b([QRS])\[(\d+), ?(\d+)\]", lambda m: Entry(m[1], int(m[2]), int(m[3])).name, message)


def choices(structure: Any) -> dict[str, Any]:
    """What `structure` says of each of Q, R and S."""
    if isinstance(structure, dict):
        check_keys(structure, ("Q", "R", "S"), "structure.")
        return {"Q": "diagonal", "R": "diagonal", "S": "fixed"} | structure
    if structure not in ("diagonal", "full"):
        raise InputError(
            f"structure must be diagonal, full, or like {{Q: full, R: fixed}}, got {structure!r}."
        )
    return {"Q": structure, "R": structure, "S": "fixed"}


def mask(name: str, choice: Any, shape: tuple[int, ...]) -> np.ndarray:
    named = {"diagonal": np.eye(shape[0], shape[1]), "full": np.ones(shape), "fixed": np.zeros(shape)}
    if isinstance(choice, str) and choice in named:
        return named[choice].astype(bool)
    free = np.array(choice, dtype=object)
    if all(isinstance(item, bool) for item in free.flat):
        free = np.diag(free.astype(bool)) if free.ndim == 1 else free.astype(bool)
        if free.shape == shape:
            return free
    raise InputError(
        f"structure.{name} must be diagonal, full, fixed, {'scale, ' * (name != 'S')}or a "
        f"{shape[0]} x {shape[1]} mask that is true at the entries to estimate, got {choice!r}."
    )


def free_entries(structure: Any, noise: dict[str, Tensor]) -> list[Entry]:
    entries = []
    for name, choice in choices(structure).items():
        if name != "S" and isinstance(choice, str) and choice == "scale":
            entries.append(Entry(name, 0, 0, True))
            continue
        places = np.argwhere(mask(name, choice, tuple(noise[name].shape[-2:]))).tolist()
        entries += [Entry(name, row, column) for row, column in places if name == "S" or row <= column]
    return entries
