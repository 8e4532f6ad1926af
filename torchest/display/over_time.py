"""The base of the results that have a row for each step."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchest.display.batched import Batched
from torchest.display.origin import Origin, sensor_names, state_names
from torchest.display.quantity import OF_SENSORS, OF_STATES, Quantity
from torchest.display.text import counted
from torchest.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

States = Sequence[Hashable] | Mapping[int, Hashable] | None

_LETTERS = {"process": "w", "bias": "b", "probability": "mode"}
_OF_A_SERIES = "failed", "log_likelihood", "inconsistent", "converged", "collapsed"
_ONE_NUMBER = "fading", "effective_size"


class OverTime(Batched):
    """Its fields' names say what they are about: states, sensors, or something else."""

    _origin: Origin | None = None

    def to_frame(self, states: States = None) -> "pd.DataFrame":
        """A data frame with a row for each step, under the index of y if that was a data frame.

        Parameters
        ----------
        states : list or dict, optional
            The states to keep, and their names: a list for the first ones, or a dict by number. By default
            all, as x0, x1 and so on, but a state that one column of y measures has that column's name.

        Returns
        -------
        DataFrame
            The columns have two levels: the field, such as "state" or "state_std", and the entry's name. A
            batch has a level "series" before the index. A forecast continues an evenly spaced index.
        """
        from torchest.display.frames import frame_over_time

        return frame_over_time(self._quantities(states), self._origin, self._titles)

    def plot(self, states: States = None, *, ax: Any = None) -> "np.ndarray":
        """Draw the estimates with their 95% bands, the data and any outliers. Of a batch, the first series.

        Parameters
        ----------
        states : list or dict, optional
            As in `to_frame`. By default at most four sensors and four further states are drawn.
        ax : Axes or list of Axes, optional
            Where to draw, by default in a new pyplot figure. With one for each of `states`, only those are
            drawn; otherwise as many panels as there are axes.

        Returns
        -------
        ndarray of Axes
            A panel for each sensor, and then one for each state that no sensor reads as it is.
        """
        from torchest.display.plots import plot_over_time

        one, title = self._first_series()
        return plot_over_time(one._quantities(states), one._origin, title, ax, states is not None)

    def _first_series(self) -> tuple["OverTime", str]:
        return first_series(self, self.batch_shape)

    def _titles(self, field: str) -> tuple[str, str]:
        """Of a field's columns, and of its standard deviations'."""
        return field, f"{field}_std"

    def _by_step(self) -> dict[str, Any]:
        fields = {name: x for name, x in self._fields().items() if name not in _OF_A_SERIES}
        return {name: x[..., None] if name in _ONE_NUMBER else x for name, x in fields.items()}

    def _quantities(self, states: States) -> list[Quantity]:
        fields = self._by_step()
        if states is not None and not fields.keys() & set(OF_STATES):
            raise InputError(f"This {type(self).__name__} holds no states, so leave out states.")
        quantities = []
        for field, value in fields.items():
            values, estimate = (value, None) if isinstance(value, Tensor) else (value.mean, value)
            size = values.shape[-1]
            if field in OF_STATES:
                names = _chosen(states, size) or dict(enumerate(state_names(self._origin, size)))
            elif field in OF_SENSORS:
                names = dict(enumerate(sensor_names(self._origin, size)))
            else:
                names = {
                    i: "" if field in _ONE_NUMBER else f"{_LETTERS.get(field, field)}{i}" for i in range(size)
                }
            quantities.append(Quantity(field, values.detach(), names, estimate))
        return quantities

    def _sizes_in_words(self) -> list[str]:
        return [counted(next(self._tensors()).shape[-2], "step")]


def first_series(whole: Any, batch: tuple[int, ...]) -> tuple[Any, str]:
    """And the words that say which it is."""
    return (whole[(0,) * len(batch)] if batch else whole), which_series(batch)


def which_series(batch: tuple[int, ...]) -> str:
    return f"first of {' x '.join(map(str, batch))} series" if any(size > 1 for size in batch) else ""


def _chosen(states: States, size: int) -> dict[int, Hashable] | None:
    if states is None:
        return None
    is_list = hasattr(states, "__len__") and not isinstance(states, str | Mapping)
    chosen: Any = dict(enumerate(states)) if is_list else states
    if not (
        isinstance(chosen, Mapping)
        and chosen
        and all(isinstance(state, numbers.Integral) and 0 <= int(state) < size for state in chosen)
        and all(isinstance(name, str) for name in chosen.values())
    ):
        raise InputError(
            f'states must name some of the {counted(size, "state")}: the first ones, as ["level"], or any by '
            f'number, as {{0: "level"}}. It is {states!r}.'
        )
    return dict(chosen)
