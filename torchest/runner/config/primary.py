"""A user's primary config, as --config-path and --config-name choose it, laid over the shipped one."""

from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from torchest.errors import InputError
from torchest.runner.config.catalog import SHIPPED, USERS_PRIMARY, Catalog, find_config, read_config
from torchest.runner.config.keys import GROUPS

_BASE = "shipped_keys"


def primary_configs(catalog: Catalog) -> dict[str, dict[str, Any]]:
    """The configs that Hydra needs, by name. A group or key that the user leaves out keeps its default."""
    if catalog.primary_file is None:
        return {}
    base = read_config(SHIPPED / "config.yaml")
    options = {group: name for entry in base.pop("defaults")[1:] for group, name in entry.items()}
    content, entries = _flattened(catalog.primary_file, ())
    others, named = [], {}
    for entry in entries:
        group, name = next(iter(entry.items())) if isinstance(entry, dict) else (entry, None)
        group = str(group).removeprefix("override ").removeprefix("optional ").lstrip("/")
        if group in GROUPS:
            named[group] = name and catalog.choose(group, str(name), f"defaults of {catalog.primary_file}")
        elif group == "_self_":
            named[group] = None
        else:
            others.append(entry)
    named.setdefault("_self_", None)
    # An experiment overrides the groups, so Hydra needs it after them.
    is_last = list(named)[-1] == "_self_" and "experiment" in named
    experiment = {"experiment": named.pop("experiment", None)}
    listed: list[Any] = [
        {group: name} for group, name in options.items() if group not in {*named, *experiment}
    ]
    listed += [group if group == "_self_" else {group: name} for group, name in named.items()]
    listed.insert(len(listed) - is_last, experiment)
    return {_BASE: base, USERS_PRIMARY: {"defaults": [_BASE, *listed, *others]} | content}


def _flattened(path: Path, heirs: tuple[Path, ...]) -> tuple[dict[str, Any], list[Any]]:
    """The file's keys over those of the files beside it that it builds on, and all their other defaults."""
    if path in heirs:
        raise InputError(f"{path}: its defaults lead back to itself.")
    content = read_config(path)
    defaults = content.pop("defaults", [])
    if not isinstance(defaults, list):
        raise InputError(f"{path}: defaults must be a list, as in [{{model: clock}}, _self_].")
    layers = []
    entries: list[Any] = []
    for entry in defaults if "_self_" in defaults else [*defaults, "_self_"]:
        if isinstance(entry, dict):
            entries.append(entry)
        elif entry == "_self_":
            layers.append(content)
            entries = [*(other for other in entries if other != entry), entry]
        elif (parent := find_config(path.parent, str(entry))) and parent != path:
            inherited, more = _flattened(parent, (*heirs, path))
            layers.append(inherited)
            entries += more
        elif entry != "config":
            raise InputError(f"{path}: its defaults name {entry}, and there is no such file beside it.")
    merged: Any = OmegaConf.to_container(OmegaConf.merge(*layers))
    return merged, entries
