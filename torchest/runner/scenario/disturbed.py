"""The keys Qd, Bd and Cd, which append integrating disturbances to a linear model."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from torchest.errors import InputError

KEYS = ("Qd", "Bd", "Cd")


def of_whole_model(arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments that are not the plant's. A P0 that is a number, or a tuned Q, is of all the states."""
    if "Qd" not in arguments:
        if "Bd" in arguments or "Cd" in arguments:
            raise InputError("model.Bd and model.Cd need model.Qd, the variance of the disturbances' steps.")
        return {}
    states = max(np.shape(arguments[name])[-1:] or (1,) for name in "AC")[0]
    noises = np.shape(arguments["G"])[-1] if np.ndim(arguments.get("G", 1)) > 1 else states
    rows = {
        name: (np.shape(x) or (1,))[-1 - (name == "S" and np.ndim(x) > 1)] for name, x in arguments.items()
    }
    larger = [
        x for x, own in (("Q", noises), ("S", noises), ("x0", states), ("P0", states)) if rows.get(x, 0) > own
    ]
    names = [*KEYS, *larger, *["P0"] * (np.ndim(arguments.get("P0", 1)) == 0)]
    return {name: arguments[name] for name in names if name in arguments}


def model(make: Callable[..., Any], whole: Collection[str], **given: Any) -> Any:
    own = {name: given.pop(name) for name in whole}
    Qd, Bd, Cd = (own.pop(name, None) for name in KEYS)
    return make(**{"Q": 1} | given).with_disturbances(Bd=Bd, Cd=Cd, variance=Qd).replace(**own)
