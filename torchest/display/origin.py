"""What a result remembers of the call that made it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from torchest.display.batched import Batched


@dataclass(eq=False, repr=False)
class Origin(Batched):
    """The data and their labels. No tensor here has a gradient, and no function is kept, so that it pickles.

    `C` and `D` are `(..., T or 1, rows, cols)`. `indexes` are the data frames' own, and `which` `(...)` gives
    each series' place among them if they differ. `level` is the coverage that intervals were asked to have.
    `parts` has the names of the states of each part of a sum.
    """

    _RANKS: ClassVar = {"y": 2, "u": 2, "outliers": 2, "C": 3, "D": 3, "which": 0}

    y: Tensor
    u: Tensor | None = None
    outliers: Tensor | None = None
    C: Tensor | None = None
    D: Tensor | None = None
    indexes: list[Any] | None = None
    which: Tensor | None = None
    columns: list[Hashable] | None = None
    is_forecast: bool = False
    level: float | None = None
    parts: dict[str, tuple[str, ...]] | None = None

    def measured_states(self) -> dict[int, int]:
        """By sensor, the state that it reads as it is, at every step of every series."""
        if self.C is None:
            return {}
        C = self.C.flatten(0, -3)
        plain = C.eq(C[0]).all(0).all(-1) & ((C[0] != 0).sum(-1) == 1) & (C[0].sum(-1) == 1)
        if self.D is not None:
            plain &= (self.D.flatten(0, -3) == 0).all(0).all(-1).to(plain.device)
        return {sensor: state for sensor, state in enumerate(C[0].argmax(-1).tolist()) if plain[sensor]}


def sensor_names(origin: Origin | None, size: int) -> list[Hashable]:
    return (origin and origin.columns) or [f"y{sensor}" for sensor in range(size)]


def state_names(origin: Origin | None, size: int) -> list[Hashable]:
    """As the parts of a sum call them, or x0, x1 and so on. One that a named sensor reads has that name."""
    if origin is not None and origin.parts:
        return [name for states in origin.parts.values() for name in states]
    names: list[Hashable] = [f"x{state}" for state in range(size)]
    if origin is None or origin.columns is None:
        return names
    measured, named = origin.measured_states(), names.copy()
    for sensor, state in measured.items():
        if list(measured.values()).count(state) == 1:
            named[state] = origin.columns[sensor]
    return named if len(set(named)) == size else names
