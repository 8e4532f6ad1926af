"""The base of every model and result."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchest._compatibility import Pickled, State
from torchest.display.text import aligned, describe
from torchest.errors import InputError
from torchest.linalg.layout import Shape, distinct

# Takes a tensor and its rank: the number of its axes that are not batch axes. None stands for a tensor that
# starts with all the batch axes.
Change = Callable[[Tensor, int | None], Tensor]


class Batched(Pickled):
    """A frozen dataclass of tensors whose leading axes are a batch of series."""

    # The ranks of the fields whose batch axes may be fewer than the whole's.
    _RANKS: ClassVar[Mapping[str, int]] = {"outliers": 2}
    # Or `mean, cov = estimate` would unpack a batch of two.
    __iter__ = None

    @property
    def batch_shape(self) -> Shape:
        """The leading axes; () for one series."""
        if isinstance(failed := vars(self).get("failed"), Tensor):
            return tuple(failed.shape)
        values = ((getattr(self, name), rank) for name, rank in self._RANKS.items())
        shapes = (
            x.batch_shape if isinstance(x, Batched) else x.shape[:-r] for x, r in values if x is not None
        )
        return tuple(torch.broadcast_shapes(*shapes))

    def to(
        self, device: torch.device | str | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> Self:
        """On another device, or in float32 or float64, or both. A dtype may come first, as for a tensor.

        Flags and counts keep their dtype, gradients flow, and a covariance that series share stays shared.
        """
        if isinstance(device, torch.dtype) and dtype is None:
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")
        try:
            target = None if device is None else torch.device(device)  # type: ignore[arg-type]
        except (RuntimeError, TypeError):
            raise InputError(f'device must be such as "cpu" or "cuda:0", but is {device!r}.') from None

        def move(values: Tensor, rank: int | None) -> Tensor:
            kind = dtype if values.is_floating_point() else None
            kind = dtype.to_complex() if dtype and values.is_complex() else kind
            own = distinct(values)
            # It narrows before it moves, as MPS has no float64.
            moved = (own.to(kind) if kind == torch.float32 else own).to(device=target).to(dtype=kind)
            return values if moved is own else moved.expand(values.shape)

        return self._map(_once(move))

    def detach(self) -> Self:
        """The same values, without gradients."""
        return self._map(_once(lambda values, rank: values.detach()))

    def __getitem__(self, series: Any) -> Self:
        """Some series of the batch, chosen as a tensor's leading axes are: by number, slice, list or mask."""
        if not self.batch_shape:
            raise InputError(
                f"This {type(self).__name__} has no batch of series to index. For steps or entries, index "
                "one of its tensors."
            )
        return self._map(selecting(self.batch_shape, series))

    def __getstate__(self) -> State:
        state = super().__getstate__()
        return state if state.get("_origin") is None else state | {"_origin": vars(state["_origin"])}

    def __setstate__(self, state: State) -> None:
        from torchest.display.origin import Origin

        super().__setstate__(state)
        if vars(self).get("_origin") is not None:
            vars(self)["_origin"] = Origin(**vars(self)["_origin"])

    def _map(self, change: Change) -> Self:
        other = object.__new__(type(self))
        vars(other).update({name: mapped(x, change, self._RANKS.get(name)) for name, x in vars(self).items()})
        return other

    def _fields(self) -> dict[str, Any]:
        """The public fields that are set."""
        names = (field.name for field in dataclasses.fields(self) if field.name[0] != "_")  # type: ignore[arg-type]
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _tensors(self) -> Iterator[Tensor]:
        for value in self._fields().values():
            if isinstance(value, Batched):
                yield from value._tensors()
            elif isinstance(value, Tensor):
                yield value

    def _sizes_in_words(self) -> list[str]:
        return []

    def _headline(self) -> str:
        batch, tensors = self.batch_shape, list(self._tensors())
        kinds = sorted({str(x.dtype).removeprefix("torch.") for x in tensors if x.is_floating_point()})
        devices = sorted({str(x.device) for x in tensors})
        words = [f"batch {batch}"] if batch else []
        words += [*self._sizes_in_words(), f"{'/'.join(kinds)} on {'/'.join(devices)}"]
        words += ["with gradients"] * any(x.requires_grad for x in tensors)
        return f"{type(self).__name__}: {', '.join(words)}"

    def _brief(self) -> str:
        """As a field of another."""
        return f"{type(self).__name__} {tuple(next(self._tensors()).shape)}"

    def _rows(self) -> list[list[str]]:
        def brief(name: str, value: Any) -> str:
            digits = 8 if name == "log_likelihood" else 4
            return value._brief() if isinstance(value, Batched) else describe(value, digits)

        return [[name, brief(name, value)] for name, value in self._fields().items()]

    def __repr__(self) -> str:
        return "\n".join([self._headline(), *(f"  {line}" for line in aligned(self._rows()))])


def mapped(value: Any, change: Change, rank: int | None = None) -> Any:
    """With every tensor in it changed."""
    if isinstance(value, Tensor):
        return change(value, rank)
    if hasattr(type(value), "_map"):
        return value._map(change)
    if isinstance(value, Mapping):
        return {name: mapped(item, change, rank) for name, item in value.items()}
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(mapped(item, change, rank) for item in value)
    return value


def selecting(batch: Shape, series: Any) -> Change:
    """The change that takes these series of the batch. What they all share stays a view."""
    key = tuple(
        x.cpu() if isinstance(x, Tensor) else x for x in (series if type(series) is tuple else [series])
    )
    try:
        if any(isinstance(part, str | bool | float) for part in key):
            raise TypeError("it takes whole numbers, slices, lists and masks")
        shape = torch.empty(batch, dtype=torch.bool, device="cpu")[key].shape
    except (IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The index does not fit a batch of shape {batch}: {error}.") from None
    if 0 in shape:
        raise InputError(f"The index chooses no series of the batch of shape {batch}.")

    def select(values: Tensor, rank: int | None) -> Tensor:
        lead = len(batch) if rank is None else max(values.ndim - rank, 0)
        own = values.shape[lead:]
        if lead == 0:
            return values
        if math.prod(distinct(values).shape[:lead]) == 1:
            return values[(0,) * lead].expand((*shape, *own))
        return values.expand((*batch, *own))[(*key, *[slice(None)] * len(own))]

    return _once(select)


def _once(change: Change) -> Change:
    """A tensor that several fields hold is changed once, and they go on sharing it."""
    done: dict[tuple[int, int | None], tuple[Tensor, Tensor]] = {}

    def remembered(values: Tensor, rank: int | None) -> Tensor:
        if (id(values), rank) not in done:
            done[id(values), rank] = values, change(values, rank)
        return done[id(values), rank][1]

    return remembered
