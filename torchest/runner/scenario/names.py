"""The names of a model's states, sensors, noises and biases."""

from collections.abc import Callable
from typing import Any

import torchest as te
from torchest.errors import InputError
from torchest.runner.config.settings import Settings


def names_of(
    settings: Settings, model: Any, copies: int, columns: list[str] | None, origin: Callable[[int], str]
) -> dict[str, list[str]]:
    labels = (
        columns
        if columns and len(columns) == copies
        else list("xyz")
        if copies <= 3
        else range(1, copies + 1)
    )

    def named(name: str, letter: str, count: int) -> list[str]:
        given = settings.get(name)
        if given is None and "level" in settings.given() and name != "sensor_names":
            return [part + "_change" * (name == "noise_names") for part in _parts(settings, count)]
        if given is None and name == "state_names" and getattr(model, "_parts", None):
            return [state for part in model._parts for state in part.states]
        if given is None:
            return [letter] if count == 1 else [f"{letter}{i + 1}" for i in range(count)]
        given = [str(item) for item in (given if isinstance(given, list) else [given])]
        if copies > 1 and len(given) * copies == count:
            return [f"{item}_{label}" for label in list(labels)[:copies] for item in given]
        if "Qd" in settings.given() and name != "sensor_names":
            given += [f"disturbance{i + 1}" for i in range(count - len(given))]
        if len(given) != count:
            raise InputError(
                f"{origin(count)} gives the model {count} {name.removesuffix('_names')}(s), but "
                f"{settings.key(name)} has {len(given)}: {given}. Make them agree, or set the names to null."
            )
        if len(set(given)) != count:
            raise InputError(f"{settings.key(name)} must list {count} different names, got {given}.")
        return given

    states = named("state_names", "x", model.states)
    sensors = columns or named("sensor_names", "y", model.sensors)
    b0 = getattr(model, "b0", None)
    return {
        "state": states,
        "measurement": sensors,
        "process_noise": [f"w_{s}" for s in states]
        if isinstance(model, te.ContinuousModel)
        else named("noise_names", "w", model.noises),
        "measurement_noise": [f"v_{sensor}" for sensor in sensors],
        "bias": [] if b0 is None else named("bias_names", "b", b0.shape[-1]),
    }


def _parts(settings: Settings, states: int) -> list[str]:
    """The states of a structural model."""
    trend = ["level", "slope"][: 1 + ("slope" in settings.given())]
    return trend + [f"season{i // 2 + 1}{'_quadrature' * (i % 2)}" for i in range(states - len(trend))]
