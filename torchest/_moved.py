"""Lets pickles find what has moved. A pickle names each class and function by the module that held it."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Modules that release 0.1 had. Their public names are found in `torchest` itself.
_OLD_MODULES = {
    f"torchest.{package}.{module}"
    for package, modules in {
        "filters": "extended kalman nonlinear_driver problem separate_bias start",
        "identification": "als bound diagnostics ials likelihood weighted",
        "linalg": "compilation",
        "models": "matrices",
        "smoothers": "channels error_model noise state",
    }.items()
    for module in modules.split()
}
_INTERNAL = {
    "System": "torchest.filters.linear.problem.LinearSystem",
    "Start": "torchest.filters.linear.start.Start",
    "ErrorModel": "torchest.smoothers.two_filter.error_model.ErrorModel",
}


def _find(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    module, _, name = _INTERNAL.get(name, f"torchest.{name}").rpartition(".")
    return getattr(import_module(module), name)


class _OldModules:
    """An importer that answers only for the old modules."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _OLD_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find


def install() -> None:
    sys.meta_path.append(_OldModules())
