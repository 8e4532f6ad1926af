"""A linear plant with a bias, given as matrices. The filters that estimate a bias take it as functions."""

from collections.abc import Collection
from typing import Any

import numpy as np
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.examples import LinearFunction
from torchest.models.linear import prior_of
from torchest.models.validation.arrays import as_tensor
from torchest.models.validation.trials import TrialTensor
from torchest.runner.config.keys import flag
from torchest.runner.config.settings import Settings
from torchest.runner.scenario import values
from torchest.runner.scenario.parameters import Entries

_OF_THE_PLANT = ("A", "B", "C", "D", "G", "Q", "R", "S", "x0", "P0")
_OF_THE_BIAS = ("b0", "Pb0", "w_mean", "v_mean")


def is_biased_linear(given: Collection[str]) -> bool:
    return "Bb" in given or "Db" in given


def arguments(settings: Settings, entries: Entries) -> dict[str, Any]:
    """Those of `model`. A matrix that has parameters holds its indices in `entries`."""
    _require_a_discrete_plant(settings)
    names = [name for name in (*_OF_THE_PLANT, *_OF_THE_BIAS) if name != "S" or settings.get("S") != 0]
    given = {name: x for name in names if (x := values.matrix(settings, name, entries)) is not None}
    with settings.blamed("model"):
        plant = te.LinearModel(
            **{name: values.matrix(settings, name) for name in given if name in _OF_THE_PLANT}
        )
    sizes = {"Bb": (plant.states, "state"), "Db": (plant.sensors, "sensor")}
    effects = {
        name: _effect(settings, entries, name, *size)
        for name, size in sizes.items()
        if name in settings.given()
    }
    count, *others = {matrix.shape[1] for matrix in effects.values()}
    if others:
        raise InputError(
            f"{settings.key('Bb')} and {settings.key('Db')} must both have a column for each bias."
        )
    b0 = given.get("b0", np.zeros(()))
    if b0.shape not in ((), (count,)):
        raise InputError(
            f"{settings.key('b0')} must have an entry for each of the {count} column(s) of Bb and Db."
        )
    return given | effects | {"b0": b0 * np.ones(count), "angles": settings.get("angles")}


def model(*, Bb: Any = None, Db: Any = None, **given: Any) -> te.NonlinearModel:
    plant: Any = te.LinearModel(**{name: given.pop(name) for name in _OF_THE_PLANT if name in given})
    start = prior_of(plant, plant.A)
    if start.unknown is not None:
        raise InputError("P0 must be given, and finite, for a plant with a bias that is not stable.")

    def function(*matrices: Any) -> LinearFunction:
        own: list[Any] = [None if x is None else _for_one_series(as_tensor("", x)) for x in matrices]
        return LinearFunction(*own)

    return te.NonlinearModel(
        f=function(plant.A, Bb, plant.B),
        h=function(plant.C, Db, plant.D),
        x0=start.mean.squeeze(-1),
        P0=start.cov,
        **{name: getattr(plant, name) for name in "GQRS"},
        **given,
    )


def _for_one_series(matrix: Tensor) -> Tensor:
    """Only the trials of a fit give a matrix batch axes. So marked, f and h see each series' own."""
    return matrix if matrix.ndim == 2 else matrix.as_subclass(TrialTensor)


def _require_a_discrete_plant(settings: Settings) -> None:
    given = settings.given()
    for name in ("f", "h", "E", "axes", "dt"):
        if name in given and settings.get(name) not in (1, "auto") * (name == "axes"):
            raise InputError(
                f"{given[name].key} does not go with Bb and Db, which need the discrete A and C in full."
            )
    if flag(settings.get("continuous", False), settings.key("continuous")):
        raise InputError(f"{settings.key('continuous')}: Bb and Db need a discrete plant. See te.discretize.")
    for name in ("A", "C", "Q", "R", "Pb0"):
        if name not in given:
            raise InputError(f"model.{name} is needed. Give it on the command line or in the model's file.")
    if "u" in given and not {"B", "D"} & set(given):
        raise InputError(f"{given['u'].key} has no effect, as the model has neither B nor D.")


def _effect(settings: Settings, entries: Entries, name: str, rows: int, what: str) -> np.ndarray:
    """A number is that multiple of the identity, and a list is the column of one bias."""
    given = np.asarray(values.matrix(settings, name, entries))
    if (given.ndim and len(given) != rows) or not np.isfinite(given).all():
        raise InputError(
            f"{settings.key(name)} must be finite, with a row for each of the {rows} {what}(s) and a "
            f"column for each bias, got {settings.get(name)}."
        )
    return given.reshape(rows, -1) if given.ndim else given * np.eye(rows)
