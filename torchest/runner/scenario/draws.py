"""`model.sample`: a system for each run, drawn by the user's function."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.settings import Setting, Settings
from torchest.runner.scenario import values

_SYSTEM_STREAM = 5
# These set the model's kind, its sizes or its names, which all the runs share.
_SHARED = ("f", "h", "sample", "file", "continuous", "axes", "harmonics", "angles")

Draw = dict[str, np.ndarray]


class Draws:
    """What each `sample` function gives for these runs. Run i's draw depends on the seed and on i alone."""

    def __init__(self, seed: int, runs: range) -> None:
        self.seed, self.runs = seed, runs
        self._drawn: dict[str, Draw] = {}

    def over(self, settings: Settings, batched: bool) -> Settings:
        """With the first run's draws above each layer that has a `sample`. `batched` adds every run's."""
        layers = []
        for layer in settings.layers:
            if (sample := layer.get("sample")) and sample.value is not None:
                settings.read.add(sample.key)
                if (name := str(sample.value)) not in self._drawn:
                    self._drawn[name] = self._stacked(sample)
                drawn = _as_layer(self._drawn[name], sample.key)
                layers.append(drawn if batched else {n: replace(s, by_run=None) for n, s in drawn.items()})
            layers.append(layer)
        return Settings(tuple(layers), settings.read)

    def _stacked(self, sample: Setting) -> Draw:
        function = values.function(sample.value, sample.key)

        def draw(run: int) -> Draw:
            return _read(function(np.random.default_rng([self.seed, _SYSTEM_STREAM, run])), sample)

        first, draws = draw(0), [draw(run) for run in self.runs]
        for run, own in zip(self.runs, draws, strict=True):
            if _shapes(own) != _shapes(first):
                raise InputError(
                    f"{sample.key}: every run needs the same keys and shapes, but run 0 has {_shapes(first)} "
                    f"and run {run} has {_shapes(own)}."
                )
            if run == 0 and not all(np.array_equal(own[name], first[name]) for name in first):
                raise InputError(
                    f"{sample.key}: {sample.value} gave two systems for one seed. Draw only from the "
                    "generator that it is given."
                )
        return {name: np.stack([own[name] for own in draws]) for name in first}


def _shapes(draw: Draw) -> dict[str, tuple[int, ...]]:
    return {name: value.shape for name, value in draw.items()}


def _read(returned: Any, sample: Setting) -> Draw:
    """Each value as an array. A parameter goes by `parameters.NAME`."""
    if not isinstance(returned, Mapping) or not returned:
        raise InputError(
            f'{sample.key}: {sample.value} must return the keys that it changes, such as {{"A": 0.7}}, '
            f"but returned {returned!r:.60}."
        )
    known = [name for name in keys.SECTIONS["model"] if name not in _SHARED and not name.endswith("_names")]
    keys.check_keys(returned, known, f"{sample.key}: the drawn ")
    named = keys.mapping(returned.get("parameters"), f"{sample.key}: parameters", "{tau: 100}")
    given = {name: value for name, value in returned.items() if name != "parameters"}
    draw = {}
    for name, value in (given | {f"parameters.{name}": value for name, value in named.items()}).items():
        try:
            draw[name] = np.asarray(value, dtype=float).copy()
        except (TypeError, ValueError):
            draw[name] = np.array(np.nan)
        if np.isnan(draw[name]).any():
            raise InputError(f"{sample.key}: {name} must be a number or a matrix, got {value!r:.60}.")
    return draw


def _as_layer(drawn: Draw, key: str) -> dict[str, Setting]:
    named = {name.partition(".")[2]: x for name, x in drawn.items() if name.startswith("parameters.")}
    layer = {name: Setting(x[0].tolist(), f"{key}:{name}", x) for name, x in drawn.items() if "." not in name}
    if named:
        first = {name: x[0].tolist() for name, x in named.items()}
        layer["parameters"] = Setting(first, f"{key}:parameters", named)
    return layer
