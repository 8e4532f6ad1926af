"""`model + other`: the model whose measurement is the sum of theirs."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.linear import LinearModel, prior_of
from torchest.models.parts import Part
from torchest.models.validation.arrays import common_batch, follow
from torchest.models.validation.matrices import PerStep, hold_last, over_time, transform


def add(first: Model, second: Model) -> LinearModel:
    models = [as_linear(model, "A sum of models") for model in (first, second)]
    _require_addable(*models)
    tensors = [over_time(x) for model in models for name, x in model._matrices().items() if name != "x0"]
    like = precise(next((x for x in tensors if not x.is_cpu), tensors[0]).new_zeros(()))
    sensors, inputs = models[0].sensors, max(model.inputs for model in models)

    def joined(name: str, join: Callable[[Tensor, Tensor], Tensor]) -> Any:
        given = [getattr(model, name) for model in models]
        if all(matrix is None for matrix in given):
            return None
        blocks = []
        for model, matrix in zip(models, given, strict=True):
            shape = {"B": (model.states, inputs), "D": (sensors, inputs), "S": (model.noises, sensors)}
            blocks.append(
                like.new_zeros(1, *shape[name]) if matrix is None else follow(over_time(matrix), like)
            )
        steps = max(block.shape[-3] for block in blocks)
        whole = join(*_broadcast([hold_last(block, steps) for block in blocks]))
        return PerStep(whole) if any(isinstance(matrix, PerStep) for matrix in given) else whole.squeeze(-3)

    means = [
        like.new_zeros(1, m.states) if m.x0 is None else follow(m.x0, like)[..., None, :] for m in models
    ]
    noise = {name: joined(name, _diagonal) for name in "GQ"} | {"S": joined("S", _stacked)}
    total = LinearModel(
        **_without_idle_noise(noise, *models),
        A=joined("A", _diagonal),
        B=joined("B", _stacked),
        **{name: joined(name, torch.add) for name in "DR"},
        C=joined("C", lambda a, b: torch.cat([a, b], -1)),
        x0=None if all(m.x0 is None for m in models) else torch.cat(_broadcast(means), -1).squeeze(-2),
        P0=_diagonal(*_broadcast([_start(model, like) for model in models])),
    )
    return total._with_parts(*_named_apart([part for model in models for part in _parts_of(model)]))


def _require_addable(first: LinearModel, second: LinearModel) -> None:
    if first.sensors != second.sensors:
        raise InputError(
            f"Models that add must have the same sensors, but these have {first.sensors} and "
            f"{second.sensors}. Make channels that are independent a batch, with y of shape (channels, T, 1)."
        )
    if first.inputs and second.inputs and first.inputs != second.inputs:
        raise InputError(
            f"Models that add share one u, but these take {first.inputs} and {second.inputs} inputs. Give "
            "each a column of zeros for an input that it does not take."
        )
    common_batch({"the first model": first.batch_shape, "the second": second.batch_shape})
    if lengths := [*first._lengths().values(), *second._lengths().values()]:
        for model in (first, second):
            model._require_steps(max(lengths), "the other part of the sum has")


def _broadcast(blocks: Sequence[Tensor]) -> list[Tensor]:
    lead = common_batch({str(i): tuple(block.shape[:-2]) for i, block in enumerate(blocks)})
    return [block.expand(*lead, -1, -1) for block in blocks]


def _diagonal(upper: Tensor, lower: Tensor) -> Tensor:
    return torch.cat([pad(upper, (0, lower.shape[-1])), pad(lower, (upper.shape[-1], 0))], -2)


def _stacked(upper: Tensor, lower: Tensor) -> Tensor:
    return torch.cat([upper, lower], -2)


def _without_idle_noise(noise: dict[str, Any], first: LinearModel, second: LinearModel) -> dict[str, Any]:
    """A regression brings no noise to a sum, so that the noise estimators keep its coefficients constant."""
    idle = [{part.start for part in model._parts} == {"constant"} for model in (first, second)]
    kept = slice(first.noises, None) if idle[0] else slice(first.noises if idle[1] else None)
    cuts = {"G": (..., kept), "Q": (..., kept, kept), "S": (..., kept, slice(None))}
    return {name: x if x is None else transform(x, itemgetter(cuts[name])) for name, x in noise.items()}


def _start(model: LinearModel, like: Tensor) -> Tensor:
    """Its start as a P0."""
    if isinstance(model.P0, Tensor):
        return follow(model.P0, like)
    return prior_of(model, like).marked(
        'a sum cannot hold that. Leave out the part\'s P0, and write (a + b).replace(P0="stationary").'
    )


def _parts_of(model: LinearModel) -> Sequence[Part]:
    parts = model._parts or [Part("model", tuple(f"model_{i}" for i in range(model.states)))]
    if isinstance(model.P0, Tensor) or isinstance(model.A, PerStep):
        return parts
    return [part._replace(start="stationary") for part in parts]


def _named_apart(parts: Sequence[Part]) -> Iterator[Part]:
    """A name that is taken gets a number, as do the states that are called after it."""
    names: set[str] = set()
    states: set[str] = set()

    def free(name: str, taken: set[str]) -> str:
        numbered = (f"{name}{i}" for i in itertools.count(2))
        taken.add(name := next(each for each in itertools.chain([name], numbered) if each not in taken))
        return name

    for part in parts:
        name = free(part.name, names)
        own = (name + x.removeprefix(part.name) if x.startswith(part.name) else x for x in part.states)
        yield part._replace(name=name, states=tuple(free(state, states) for state in own))
