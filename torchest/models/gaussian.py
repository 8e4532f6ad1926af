"""The type of every estimate."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchest._compatibility import State
from torchest.display.batched import Change
from torchest.display.origin import sensor_names
from torchest.display.over_time import OverTime, first_series
from torchest.display.quantity import OF_STATES
from torchest.display.text import WIDTH, describe, number
from torchest.errors import InputError
from torchest.linalg.layout import Shape, distinct
from torchest.models.parts import projected, split_sensors


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(OverTime):
    """An estimate with its error. Its tensors need not be contiguous, so use `reshape` and not `view`.

    Attributes
    ----------
    mean, std : (..., T, n)
    cov : (..., T, n, n)
        One that series share is an expanded view: clone it before writing to it. An entry that the data do
        not determine has variance `inf`, and zero in the rest of its row and column.

    Examples
    --------
    >>> import torchest as te
    >>> state = te.smooth(te.LinearModel(A=1, C=1, Q=0, R=4), [1, 2, 3, 6]).state
    >>> round(state.mean[0].item(), 9), round(state.std[0].item(), 9)
    (3.0, 1.0)
    """

    mean: Tensor
    cov: Tensor
    # The field of a result that it is, which says whether its entries are states or sensors.
    _field = ""

    def parts(self) -> "Gaussian":
        """Of the states of a sum of models: what each part adds to the measurement, `(..., T, parts * m)`.

        `to_frame` and `plot` show them by name. They carry no gradients.
        """
        origin = self._origin
        if origin is None or origin.C is None or not origin.parts or self._field not in OF_STATES:
            raise InputError("Only the states that were estimated with a sum of models have parts.")
        mean, sensors = self.mean.detach(), sensor_names(origin, origin.C.shape[-2])
        C = split_sensors(origin.C[..., -mean.shape[-2] :, :, :].to(mean), origin.parts)
        names = {x: (x,) if len(sensors) == 1 else tuple(f"{x}_{y}" for y in sensors) for x in origin.parts}
        added = torch.eye(len(sensors)).to(mean).repeat(1, len(names))[None]
        parts = Gaussian(*projected(C, mean, self.cov.detach()))
        vars(parts).update(_origin=replace(origin, C=added, parts=names), _field=self._field)
        return parts

    @property
    def _variance(self) -> Tensor:
        return self.cov.diagonal(dim1=-2, dim2=-1)

    @property
    def std(self) -> Tensor:
        """Standard deviations `(..., T, n)`, in the units of the mean."""
        variance = self._variance
        own = distinct(variance)
        # Rounding can leave the variance of an exactly known entry just below zero.
        known = own <= 0
        return own.masked_fill(known, 1).sqrt().masked_fill(known, 0).expand_as(variance)

    @property
    def batch_shape(self) -> Shape:
        """The axes before time. For one that no result holds, such as an online step's, all but the last."""
        return tuple(self.mean.shape[: -2 if self._field else -1])

    def __setstate__(self, state: State) -> None:
        if "variance" in state:
            vars(self).clear()
            object.__setattr__(self, "__class__", Marginals)
        super().__setstate__(state)

    def _fields(self) -> dict[str, Any]:
        return {name: x for name, x in self._read().items() if name[0] != "_"}

    def _read(self) -> dict[str, Any]:
        """The attributes, once any that were left unread have been made."""
        if "_unread" in vars(self):
            vars(self).update(mean=self.mean, cov=self.cov)
            del vars(self)["_unread"]
        return vars(self)

    def __getstate__(self) -> State:
        self._read()
        return super().__getstate__()

    def _map(self, change: Change) -> Self:
        self._read()
        return super()._map(change)

    def _first_series(self) -> tuple[OverTime, str]:
        return first_series(self, tuple(self.mean.shape[:-2]))

    def _by_step(self) -> dict[str, Any]:
        return {self._field or "x": self}

    def _titles(self, field: str) -> tuple[str, str]:
        return "mean", "std"

    def _sizes_in_words(self) -> list[str]:
        return super()._sizes_in_words() if self._field else []

    def _brief(self) -> str:
        """Of one series, with the last step's values."""
        text = f"Gaussian {tuple(self.mean.shape)}"
        if self.mean.ndim != 2 or self.mean.is_meta:
            return text
        text += ", last"
        for mean, variance in zip(self.mean[-1].tolist(), self._variance[-1].tolist(), strict=True):
            entry = f" {number(mean)} ± {number(max(variance, 0) ** 0.5, 2)},"
            if len(text + entry) > WIDTH - 20:
                return text + " ..."
            text += entry
        return text.rstrip(",")

    def _rows(self) -> list[list[str]]:
        return [["mean", describe(self.mean)], ["std", describe(self.std)]]


class _MadeWhenRead:
    """An online step takes less time than making its two tensors would, so that waits until they are read."""

    def __init__(self, name: str, place: int) -> None:
        self.name, self.place = name, place

    def __get__(self, estimate: Gaussian | None, owner: type) -> Any:
        if estimate is None:
            raise AttributeError(self.name)
        attributes = estimate.__dict__
        buffer, places = attributes["_unread"]
        start, shape = places[self.place]
        values = torch.frombuffer(buffer, dtype=torch.float64, count=math.prod(shape), offset=8 * start)
        values = values if len(shape) == 1 else values.view(shape)
        values = attributes[self.name] = values if places[0] is torch.float64 else values.to(places[0])
        return values


Gaussian.mean, Gaussian.cov = _MadeWhenRead("mean", 1), _MadeWhenRead("cov", 2)  # type: ignore[assignment]


def unread(buffer: Any, places: tuple) -> Gaussian:
    """From a buffer of float64.

    `places` has the dtype, and the start and shape of the mean and of the covariance.
    """
    estimate = object.__new__(Gaussian)
    estimate.__dict__["_unread"] = buffer, places
    return estimate


class Marginals(Gaussian):
    """An estimate that keeps each entry's variance `(..., T, n)`, and no covariances."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        vars(self).update(mean=mean, variance=variance)

    def __reduce__(self) -> tuple:
        """This class is private, so the pickle names its base."""
        return Gaussian, (None, None), self.__getstate__()

    @property
    def _variance(self) -> Tensor:
        return vars(self)["variance"]

    @property
    def cov(self) -> Tensor:
        raise InputError("This estimate has only .mean and .std, as it was made with full_cov=False.")
