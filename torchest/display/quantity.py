"""One field of a result, as tables and plots take it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from torch import Tensor

OF_STATES = ("state", "filtered", "predicted", "forward", "backward", "x")
OF_SENSORS = ("innovation", "measurement", "outliers", "y", "v")


class Quantity(NamedTuple):
    """A field `(..., T, size)`. `names` has the entries to show, and `estimate` is its Gaussian, if any."""

    field: str
    values: Tensor
    names: dict[int, Hashable]
    estimate: Any
