"""Config values that remember which key set them, and whether anything read them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torchest.errors import InputError


@dataclass(frozen=True)
class Setting:
    """If each run has its own value, `by_run` stacks them, and `value` is the first."""

    value: Any
    key: str
    by_run: Any = None


@dataclass(frozen=True)
class Settings:
    """Layers of settings, topmost first. A null lets the layer beneath show through."""

    layers: tuple[dict[str, Setting], ...]
    read: set[str]

    def over(self, beneath: "Settings") -> "Settings":
        return Settings(self.layers + beneath.layers, self.read)

    def get(self, name: str, default: Any = None) -> Any:
        """The value of `name`. Its key now counts as having had an effect."""
        for layer in self.layers:
            if name in layer:
                self.read.add(layer[name].key)
                if layer[name].value is not None:
                    return layer[name].value
        return default

    def given(self) -> dict[str, Setting]:
        """The topmost setting of each name that has a value."""
        return {
            name: setting
            for layer in reversed(self.layers)
            for name, setting in layer.items()
            if setting.value is not None
        }

    def values(self) -> dict[str, Any]:
        return {name: setting.value for name, setting in self.given().items()}

    def key(self, name: str) -> str:
        """The config key that set `name`."""
        setting = self.given().get(name)
        return setting.key if setting else f"model.{name}"

    @contextmanager
    def blamed(self, otherwise: str) -> Iterator[None]:
        """Put the config key in front of a library error, which knows only its argument's name."""
        try:
            yield
        except InputError as error:
            given = self.given()
            if any(setting.key in str(error) for setting in given.values()):
                raise
            words = re.findall(r"\w+", str(error))[:6]
            key = next((given[word].key for word in words if word in given), otherwise)
            raise InputError(f"{key}: {error}") from None
