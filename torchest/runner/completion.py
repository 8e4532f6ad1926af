"""Tab completion. Hydra's scripts ask; the answers are ours, since most keys are in no file."""

import os
import sys
from contextlib import suppress
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

from torchest.errors import InputError
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog

_SHELLS = ("bash", "zsh", "fish")
_OPTIONS = (
    *("--help", "--hydra-help", "--version", "--multirun", "--cfg", "--resolve", "--package", "--info"),
    *("--config-dir", "--config-path", "--config-name"),
)
_VALUES = {
    "device": ("auto", "cpu", "cuda", "mps"),
    "dtype": ("float64", "float32"),
    "compile": ("auto", "true", "false"),
    "export": ("c",),
    "resume": ("true", "false"),
}


def shell_completion(arguments: list[str]) -> None:
    action, _, shell = "".join(arguments).partition("=")
    if action not in ("install", "uninstall", "query") or shell not in _SHELLS:
        raise InputError(
            "--shell-completion takes install=SHELL or uninstall=SHELL, for bash, zsh or fish, as in "
            'eval "$(torchest -sc install=bash)".'
        )
    if action == "query":
        print(("\n" if shell == "fish" else " ").join(_answers(os.environ.get("COMP_LINE", ""))))
        return
    from hydra.core.plugins import Plugins
    from hydra.plugins.completion_plugin import CompletionPlugin

    plugins: list[type] = list(Plugins.instance().discover(CompletionPlugin))
    plugin = next(found for kind in plugins if (found := kind(None)).provides() == shell)
    # Hydra names the command after argv[0], which under `python -m` is a file.
    with patch.object(sys, "argv", ["torchest"]):
        getattr(plugin, action)()


def _answers(line: str) -> list[str]:
    *before, word = [*line.split(), *([""] if line[-1:].isspace() or not line else [])]
    folders = [Path(folder) for flag, folder in pairwise(before) if flag in ("--config-dir", "-cd")]
    with suppress(InputError):
        return sorted(each for each in _candidates(word, before, Catalog(folders)) if each.startswith(word))
    return []


def _candidates(word: str, before: list[str], catalog: Catalog) -> list[str]:
    key, equals, value = word.partition("=")
    if word.startswith("-"):
        return list(_OPTIONS)
    if equals:
        earlier, comma, last = value.rpartition(",")
        choices = [*(catalog.names(key) or _VALUES.get(key, ()))]
        if key in ("data.path", "model.file", "hydra.run.dir") or (key in keys.GROUPS and "/" in last):
            folder = last[: last.rfind("/") + 1]
            choices += [folder + p.name + "/" * p.is_dir() for p in Path(folder).expanduser().glob("*")]
        return [f"{key}={earlier}{comma}{choice}" for choice in choices]
    section, dot, _ = key.partition(".")
    if not dot:
        sections = (*keys.GROUPS[:-1], "data", "report", "hydra", "scenarios", "schemes")
        plain = [
            name for name in (*keys.TOP_LEVEL, "experiment") if name in keys.GROUPS or name not in sections
        ]
        return [*(f"{name}=" for name in plain), *(f"{name}." for name in sections)]
    return [f"{section}.{name}=" for name in _keys_of(section, before, catalog)]


def _keys_of(section: str, before: list[str], catalog: Catalog) -> list[str]:
    if section == "data":
        from torchest.io import DataConfig

        return [field.name for field in fields(DataConfig)]
    if section == "algorithm":
        typed = [word.partition("=")[2] for word in before if word.startswith("algorithm=")]
        names = [catalog.choose(section, name, section) for name in typed] or catalog.names(section)
        return list({key for name in names for key in catalog.load(section, name)} - {"_target_"})
    return list(
        ({"hydra": ("run.dir", "sweep.dir"), "report": ("formats",)} | keys.SECTIONS).get(section, ())
    )
