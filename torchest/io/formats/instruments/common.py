"""What the instruments' formats share."""

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC
from typing import Any

import numpy as np

from torchest.io.config import DataConfig, as_list
from torchest.io.files import File
from torchest.io.formats.text import read_text
from torchest.io.tables.columns import needs_default_y
from torchest.io.tables.table import Table
from torchest.io.tables.typed import typed_heading, typed_table


def with_defaults(config: DataConfig, **keys: Any) -> DataConfig:
    """The format's own keys, where the user gave none. Its measurements yield to any that are named."""
    if not needs_default_y(config):
        keys = {key: value for key, value in keys.items() if key not in ("y", "geodetic")}
    elif "y" in keys:
        taken = [
            str(name).casefold() for key in ("time", "u", "sigma") for name in as_list(getattr(config, key))
        ]
        keys["y"] = [name for name in keys["y"] if name.casefold() not in taken]
    return replace(config, **{key: value for key, value in keys.items() if getattr(config, key) is None})


def read_lines(lines: Iterable[str], file: File, config: DataConfig, notes: list[str]) -> Table:
    """A file rewritten line for line as a plain table, so that messages name its own rows."""
    plain = replace(file, content="\n".join(lines).encode())
    table = read_text(plain, replace(config, encoding="utf-8"))
    # The lines that the format accounts for are not worth a note.
    table.notes = notes + [
        note for note in table.notes if not re.match("Skipped.*(?:above the|comment)", note)
    ]
    return table


def track_table(columns: dict[str, np.ndarray], rows: np.ndarray, config: DataConfig, source: str) -> Table:
    """Positions under the names latitude and longitude, with dates in UTC."""
    config = with_defaults(
        config, geodetic=["latitude", "longitude"], time="time" if "time" in columns else None
    )
    cells = list(columns.values())
    return typed_table(
        [typed_heading(name, values) for name, values in columns.items()],
        lambda position: (cells[position], UTC if cells[position].dtype.kind == "M" else None),
        rows,
        config,
        source,
    )
