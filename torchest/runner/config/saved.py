"""A run's saved config.yaml: what to write, and how to read it so that the run repeats."""

import copy
import json
import re
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any

from torchest.errors import InputError
from torchest.runner.config.keys import GROUPS

SAMPLES = Path(__file__).parents[1] / "samples"
# Release 0.1 wrote no such line, and did not escape users' text.
MARK = "# A saved run. Repeat it with: torchest experiment=THIS_FILE\n"

_KEYS_OF_A_RUN = {*GROUPS[:-1], "runs", "steps", "seed", "chunk", "dtype", "data", "scenarios", "schemes"}
_EMPTY_OPTIONS = {"model": "custom", "noise": "nominal", "prior": "matched"}
_TEXT_KEYS = re.compile(r"y|u|time|id|channel|sheet|missing|label|\w+_names")


def is_saved(content: dict[str, Any]) -> bool:
    return "defaults" not in content and set(content) >= _KEYS_OF_A_RUN


def escaped(value: Any) -> Any:
    """With all text spelt so that a config gives it back as it is, ${...} and ??? included."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    if value == "???":
        return "${text:'???'}"
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", lambda found: 2 * found[1] + "\\${", value)
    return value


def to_save(config: dict[str, Any], typed: Collection[str]) -> dict[str, Any]:
    """The resolved config, with the command line's values in the scenarios that they overruled."""
    saved = escaped(config)
    for block in saved["scenarios"].values():
        for key in typed:
            _overrule(block or {}, saved, key)
    return _with_sample(saved)


def to_repeat(path: Path, content: dict[str, Any], marked: bool) -> dict[str, Any]:
    """The file's keys as a later run needs them."""
    if marked:
        return content
    content = _with_text_escaped(copy.deepcopy(content))
    if content["scenarios"]:
        _recover_overruled(content, path.with_name("summary.json"))
    return _with_sample(content)


def read_saved(path: Path) -> dict[str, Any]:
    """A run's config.yaml, with its text still escaped."""
    import yaml

    try:
        text = path.read_text("utf-8")
        content = copy.deepcopy(_parsed(text))
    except (OSError, ValueError, yaml.YAMLError):
        content = None
    if not isinstance(content, dict) or not is_saved(content):
        raise InputError(f"{path} is not the config of a torchest run. Choose another folder.")
    return to_repeat(path, content, text.startswith(MARK.strip()))


@lru_cache(4096)
def _parsed(text: str) -> Any:
    """Each job of a resumed sweep may read the configs of all the others."""
    import yaml

    return yaml.safe_load(text)


def differences(before: Any, now: Any, key: str = "") -> list[str]:
    if isinstance(before, dict) and isinstance(now, dict):
        return [
            change
            for name in {**before, **now}
            for change in differences(before.get(name), now.get(name), f"{key}.{name}".lstrip("."))
        ]
    return [] if before == now or repr(before) == repr(now) else [f"{key} was {before}, and is now {now}"]


def replacing_groups(
    content: dict[str, Any], algorithm: str | None, typed: Collection[str]
) -> dict[str, Any]:
    """As an experiment beneath which no default shows through. A `typed` group replaces the saved one."""
    options = _EMPTY_OPTIONS | {"algorithm": algorithm}
    defaults = [{f"override /{group}": option} for group, option in options.items()]
    return {"defaults": defaults} | {
        key: v for key, v in content.items() if key not in set(typed) & set(GROUPS)
    }


def _overrule(block: dict[str, Any], config: dict[str, Any], key: str) -> None:
    group, _, name = key.partition(".")
    if key == "steps" and key in block:
        block[key] = config[key]
    elif name and group in GROUPS and block.get(group):
        block[group][name] = config[group][name]


def _recover_overruled(config: dict[str, Any], summary: Path) -> None:
    """Release 0.1 did not save which values were typed. Its summary shows which ones took effect."""
    results = json.loads(summary.read_text("utf-8"))["results"] if summary.is_file() else {}
    for name, result in results.items():
        scenario, _, scheme = name.partition("/")
        block, own = config["scenarios"].get(scenario) or {}, config["schemes"].get(scheme) or {}
        if result.get("steps") == config["steps"]:
            _overrule(block, config, "steps")
        for group, used in result["settings"].items():
            for key, value in config[group].items():
                by_scheme = {key, "name"} & set(own.get(group) or {})
                if key != "_target_" and used.get(key) == value and not by_scheme:
                    _overrule(block, config, f"{group}.{key}")


def _with_text_escaped(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _with_text_escaped(item, str(name)) for name, item in value.items()}
    is_text = _TEXT_KEYS.fullmatch(key) or (key == "path" and Path(str(value)).exists())
    return escaped(value) if is_text else value


def _with_sample(config: dict[str, Any]) -> dict[str, Any]:
    """A shipped sample goes by its name, since its path changes with the installation."""
    found = re.search(r"torchest[/\\]runner[/\\]samples[/\\]([\w.]+)$", str(config["data"].get("path")))
    return config | {"data": config["data"] | {"path": f"${{sample:{found[1]}}}"}} if found else config
