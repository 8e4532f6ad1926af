"""Set Hydra up with the shipped configs and the user's."""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from hydra import initialize_config_dir, version
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchest.errors import InputError
from torchest.runner.config.catalog import SHIPPED, Catalog
from torchest.runner.config.primary import primary_configs
from torchest.runner.config.saved import SAMPLES


@contextmanager
def composer(catalog: Catalog, typed: Iterable[str]) -> Iterator[Any]:
    """Hydra, ready to compose. Its complaints about a config come out as InputError."""
    _register_resolvers()
    try:
        with (
            _callers_state_aside(),
            _user_configs(catalog, list(typed)),
            initialize_config_dir(str(SHIPPED), "torchest", version_base="1.3"),
        ):
            yield GlobalHydra.instance().hydra
    except (HydraException, OmegaConfBaseException) as error:
        cause = f" {_brief(error.__cause__)}" if error.__cause__ else ""
        raise InputError((_brief(error) + cause).strip()) from None


@contextmanager
def _callers_state_aside() -> Iterator[None]:
    """The caller may be a Hydra application itself, with logging of its own."""
    kinds: tuple[type, ...] = (GlobalHydra, JobRuntime, version.VersionBase)
    theirs = {kind: Singleton._instances.pop(kind) for kind in kinds if kind in Singleton._instances}
    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = []
    try:
        yield
    finally:
        root.handlers = handlers
        root.setLevel(level)
        for kind in kinds:
            Singleton._instances.pop(kind, None)
        Singleton._instances.update(theirs)


def _register_resolvers() -> None:
    OmegaConf.register_new_resolver("sample", lambda name: str(SAMPLES / name), replace=True)
    OmegaConf.register_new_resolver("text", str, replace=True)


def resolved(config: DictConfig) -> dict[str, Any]:
    """Plain values, with each ${...} filled in."""
    _register_resolvers()  # again, for a launcher's worker
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {_brief(error)}") from None
    return values


@contextmanager
def _user_configs(catalog: Catalog, typed: Collection[str]) -> Iterator[None]:
    # Hydra's file reader misses .yml files and trips on byte-order marks. Its store has neither
    # fault, and travels with the jobs of a sweep.
    store = ConfigStore.instance()
    primaries = primary_configs(catalog)
    contents = {option: catalog.for_hydra(*option, typed) for option in list(catalog.user_options)}
    for option in contents:
        catalog.load(*option)  # Hydra would follow a circle of defaults for ever.
    for (group, name), content in contents.items():
        store.store(name, content, group, catalog.package(group, name), provider="user")
    for name, content in primaries.items():
        store.store(name, content, provider="user")
    try:
        yield
    finally:
        for name in primaries:
            del store.repo[f"{name}.yaml"]
        for group, name in contents:
            folder = store.repo
            for part in group.split("/"):
                folder = folder[part]
            del folder[f"{name}.yaml"]


def _brief(error: BaseException) -> str:
    return str(error).split("Config search path")[0].split("    full_key")[0].strip()
