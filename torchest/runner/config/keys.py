"""Every config key, and the messages for keys and values that do not fit."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

from torchest.errors import InputError

GROUPS = ("model", "noise", "prior", "algorithm", "experiment")
STUDY = ("runs", "steps", "seed", "burn_in", "chunk", "resume")
TOP_LEVEL = (
    *GROUPS[:-1],
    *STUDY,
    "device",
    "dtype",
    "compile",
    "export",
    "report",
    "data",
    "scenarios",
    "schemes",
)
SCENARIO = ("label", "model", "noise", "prior", "algorithm", "steps")
SCHEME = ("label", "prior", "algorithm", "published")
FUNCTION = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)+", re.ASCII)

_STATISTICS = ("Q", "R", "S", "x0", "P0")
_NAMES = ("state_names", "sensor_names", "noise_names", "bias_names")
_MATRICES = ("A", "B", "C", "D", "G")
_DRIVERS = ("u", "bias")

SECTIONS = {
    "model": (
        *(*_MATRICES, "E", "f", "h", *_STATISTICS, "w_mean", "v_mean", "b0", "Pb0"),
        *("Bb", "Db", "Qd", "Bd", "Cd", "angles"),
        *(*_DRIVERS, "sample", "continuous", "dt", "axes", "file", *_NAMES),
        *("parameters", "level", "slope", "season", "period", "harmonics"),
        *("terms", "trend", "periods", "offsets", "time_unit", "report"),
    ),
    "noise": (
        *(*_STATISTICS, *_DRIVERS, "missing", "outages", "spike_rate", "parameters"),
        *("outlier_rate", "outlier_size", "degrees_of_freedom", "faults"),
    ),
}
SECTIONS["prior"] = (*SECTIONS["model"], "model")
# What a summary lists as the prior, even where the model gave it.
OF_EVERY_PRIOR = (*_STATISTICS, "b0", "Pb0", "sensor_names", "parameters")


def suggest(word: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    close = [name for name in known if name.lower() == word.lower()] or get_close_matches(word, known, 1)
    if close:
        return f"Did you mean {close[0]}?"
    return f"Choose from: {', '.join(known)}." if known else "It takes none."


def check_keys(given: Iterable[Any], known: Collection[str], where: str = "") -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{where}{name} is not a key. {suggest(str(name), known)}")


def mapping(value: Any, key: str, example: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a mapping such as {example}, got {value!r}.")
    return value


def number(value: Any, key: str) -> float:
    """YAML reads -.5, .5e3 and inf as text, so text that spells a number counts as one."""
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        try:
            return float(value)
        except ValueError:
            pass
    raise InputError(f"{key}: expected a number, got {value!r}.")


def whole_number(value: Any, key: str, least: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise InputError(f"{key} must be a whole number of at least {least}, got {value!r}.")
    return value


def formats(report: Any) -> list[str]:
    """The further kinds of file that `report.formats` asks for."""
    check_keys(report := mapping(report, "report", "{formats: [pdf, tex]}"), ("formats",), "report.")
    given = report.get("formats") or []
    given = given if isinstance(given, list) else [given]
    if not all(kind in ("png", "pdf", "svg", "tex") for kind in given):
        raise InputError(f"report.formats must list some of pdf, svg and tex, as in [pdf,tex], got {given}.")
    return [kind for kind in dict.fromkeys(given) if kind != "png"]


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, got {value!r}.")
    return value
