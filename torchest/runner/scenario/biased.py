"""A linear plant with a bias, given as matrices. The filters that estimate a bias take it as functions."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.examples import LinearFunction
from torchest.models.linear import prior_of
from torchest.runner.config.keys import flag
from torchest.runner.config.settings import Settings
from torchest.runner.scenario import values

_OF_THE_PLANT = ("A", "B", "C", "D", "G", "Q", "R", "S", "x0", "P0")
_OF_THE_BIAS = ("b0", "Pb0", "w_mean", "v_mean")


def is_biased_linear(given: Collection[str]) -> bool:
    return "Bb" in given or "Db" in given


def arguments(settings: Settings) -> dict[str, Any]:
    """Those of a `NonlinearModel`."""
    _require_a_discrete_plant(settings)
    given = {name: values.matrix(settings, name) for name in _OF_THE_PLANT}
    given = {name: x for name, x in given.items() if x is not None and (name != "S" or x.any())}
    with settings.blamed("model"):
        plant: Any = te.LinearModel(**given)
    Bb, Db = _effect(settings, "Bb", plant.states, "state"), _effect(settings, "Db", plant.sensors, "sensor")
    biases = {matrix.shape[1] for matrix in (Bb, Db) if matrix is not None}
    if len(biases) > 1:
        raise InputError(
            f"{settings.key('Bb')} and {settings.key('Db')} must both have a column for each bias."
        )
    start = prior_of(plant, plant.A)
    if start.unknown is not None:
        raise InputError("model.P0 must be given, and finite, for a plant with a bias that is not stable.")
    own: dict[str, Any] = {name: values.matrix(settings, name) for name in _OF_THE_BIAS}
    b0, count = own["b0"], biases.pop()
    if b0 is None or b0.ndim == 0:
        own["b0"] = [0.0 if b0 is None else float(b0)] * count
    elif b0.shape != (count,):
        raise InputError(
            f"{settings.key('b0')} must have an entry for each of the {count} column(s) of Bb and Db."
        )
    return own | {
        "f": LinearFunction(plant.A, Bb, plant.B),
        "h": LinearFunction(plant.C, Db, plant.D),
        "x0": start.mean.squeeze(-1),
        "P0": start.cov,
        "angles": settings.get("angles"),
        **{name: getattr(plant, name) for name in "GQRS"},
    }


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


def _effect(settings: Settings, name: str, rows: int, what: str) -> Tensor | None:
    """A number is that multiple of the identity, and a list is the column of one bias."""
    if (given := values.matrix(settings, name)) is None:
        return None
    matrix = torch.tensor(given, dtype=torch.float64, device="cpu")
    matrix = matrix.expand(rows).diag_embed() if matrix.ndim == 0 else matrix.reshape(len(matrix), -1)
    if len(matrix) != rows or not matrix.isfinite().all():
        raise InputError(
            f"{settings.key(name)} must be finite, with a row for each of the {rows} {what}(s) and a "
            f"column for each bias, got {given.tolist()}."
        )
    return matrix
