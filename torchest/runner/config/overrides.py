"""Rewrite what users type into what Hydra's override grammar wants."""

import os
import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.keys import GROUPS, TOP_LEVEL, check_keys

_TEXT_KEYS = ("data.", "model.file", "hydra.run.dir", "hydra.sweep.dir")
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")
_PARAMS = "hydra.sweeper.params"
# Text that the grammar is known to take, which saves starting its parser.
_SIMPLE = re.compile(r"[\w./-]*", re.ASCII)
# A drive or a server. Four backslashes are a server that is already escaped for Hydra.
_WINDOWS_PATH = re.compile(r"""\[?\s*([A-Za-z]:\\|\\\\[^\\])""")


def to_hydra(arguments: list[str], catalog: Catalog) -> list[str]:
    """Hydra overrides in which any key can be set without `+`. The plan rejects unknown keys later."""
    keys = [key_of(argument) for argument in arguments]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is given twice, so the first would have no effect.")
    return [_rewrite(argument, catalog) for argument in arguments]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def split_sweep_params(arguments: list[str]) -> tuple[list[str], dict[str, str]]:
    """The other arguments, and what the command line says of hydra.sweeper.params."""
    others, params = [], {}
    for argument in arguments:
        key, value = key_of(argument), argument.partition("=")[2]
        if key.startswith(f"{_PARAMS}.") and value:
            params[key.removeprefix(f"{_PARAMS}.")] = re.sub(r"""^(['"])([^'"]*)\1$""", r"\2", value)
        elif key == _PARAMS and value.startswith("{"):
            params |= _parsed(f"{key}={_parsable(key, value)}")
        else:
            others.append(argument)
    return others, params


def swept_values(jobs: list[list[str]], catalog: Catalog) -> list[dict[str, Any]]:
    """For each job's overrides, the values of the keys that differ between the jobs."""
    typed = [{key_of(override): override for override in job} for job in jobs]
    swept = [key for key in typed[0] if any(job.get(key) != typed[0][key] for job in typed)] if jobs else []

    def value(key: str, override: str) -> Any:
        found = _parsed(override)
        return catalog.typed_as.get((key, found), found) if key in GROUPS else found

    return [{key: value(key, job[key]) for key in swept if key in job} for job in typed]


def _parsed(override: str) -> Any:
    return OverridesParser.create().parse_overrides([override])[0].value()


def _rewrite(argument: str, catalog: Catalog) -> str:
    if argument.startswith("~"):
        return argument
    key = key_of(argument)
    prefix, equals, value = argument.partition("=")
    if not equals:
        raise InputError(
            f"expected key=value, got {argument!r}. Quote a value that has spaces or brackets, "
            "as in 'prior.Q=[1, 2]'."
        )
    if key in GROUPS:
        if value == "null" or value.startswith("glob("):
            return f"{key}={value}"
        # Hydra's functions of a list of choices, such as choice(a,b) and sort(a,b,reverse=true).
        call = re.fullmatch(r"((?:(?:choice|sort|shuffle)\()+)(.*?)((?:,\s*reverse=\w+)?\)+)", value)
        opening, listed, closing = call.groups() if call else ("", value, "")
        names = ",".join(catalog.choose(key, choice, key) for choice in _choices(listed))
        return f"{key}={opening}{names}{closing}"
    if key.startswith(("hydra.", "hydra/")):
        return f"{prefix}={_parsable(key, value)}"
    check_keys([key.split(".")[0]], (*TOP_LEVEL, "experiment", "hydra.run.dir"))
    return f"++{key}={_parsable(key, value)}"


def _choices(value: str) -> list[str]:
    """A group's comma-separated options, without the quotes that Hydra's users put around a path."""
    items = _ITEM.findall(value) or [value]
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", item.rstrip()) for item in items]


def _parsable(key: str, value: str) -> str:
    """Quote file and column names that the grammar rejects, such as `log (2).csv` or `T [°C]`."""
    if _SIMPLE.fullmatch(value):
        return value
    is_path = key in ("data.path", "model.file", "hydra.run.dir", "hydra.sweep.dir") or ".npy" in value
    if is_path and (_WINDOWS_PATH.match(value) or (os.name == "nt" and re.match(r"[^\\'\"]+\\", value))):
        return _windows_paths(value)
    try:
        OverridesParser.create().parse_overrides([f"{key}={value}"])
    except HydraException:
        if not (key.startswith(_TEXT_KEYS) or key.endswith(("_names", ".label"))):
            raise InputError(
                f"{key}: cannot read {value!r}. Write a list as [1,2] and a matrix as [[1,0],[0,1]], "
                "and quote the whole argument."
            ) from None
        if value.startswith("[") and value.endswith("]"):
            items = _ITEM.findall(value[1:-1])
            quoted = [item if item.startswith(("'", '"')) else _quoted(item.strip()) for item in items]
            return f"[{','.join(quoted)}]"
        return _quoted(value)
    return value


def _windows_paths(value: str) -> str:
    """Unquoted, the grammar would read each backslash before another, a space or a bracket as an escape."""
    is_list = value.startswith("[") and value.endswith("]")
    items = re.split(r",\s*(?=[^,]*\\)", value[1:-1] if is_list else value)
    # Before ${...} a backslash is an escape even in quotes, and Windows takes a slash as well.
    listed = ",".join(_quoted(item.strip().replace("\\${", "/${")) for item in items)
    return f"[{listed}]" if is_list else listed


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
