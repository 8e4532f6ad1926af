"""Rewrite what users type into what Hydra's override grammar wants."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from torchest.errors import InputError
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.keys import GROUPS, TOP_LEVEL, check_keys

_TEXT_KEYS = ("data.", "model.file", "hydra.run.dir", "hydra.sweep.dir")
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+)""")


def to_hydra(arguments: list[str], catalog: Catalog) -> list[str]:
    """Hydra overrides in which any key can be set without `+`. The plan rejects unknown keys later."""
    keys = [key_of(argument) for argument in arguments]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is given twice, so the first would have no effect.")
    return [_rewrite(argument, catalog) for argument in arguments]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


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
        return f"{key}={','.join(catalog.choose(key, choice, key) for choice in _choices(value))}"
    if key.startswith(("hydra.", "hydra/")):
        return f"{prefix}={_parsable(key, value)}"
    check_keys([key.split(".")[0]], (*TOP_LEVEL, "experiment", "hydra.run.dir"))
    return f"++{key}={_parsable(key, value)}"


def _choices(value: str) -> list[str]:
    """A group's comma-separated options, without the quotes that Hydra's users put around a path."""
    items = _ITEM.findall(value) or [value]
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", item) for item in items]


def _parsable(key: str, value: str) -> str:
    """Quote file and column names that the grammar rejects, such as `log (2).csv` or `T [°C]`."""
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


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
