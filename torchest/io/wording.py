"""Pieces of messages."""

from collections.abc import Sequence

_MOST_LISTED = 30
_LONGEST_QUOTED = 60


class Caution(str):
    """A note that is shown as a warning."""

    __slots__ = ()


def quoted(text: object) -> str:
    """A user's text in quotes, cut short, with control characters made visible."""
    text = str(text)
    return repr(text if len(text) <= _LONGEST_QUOTED else text[:_LONGEST_QUOTED] + "...")


def listed(items: Sequence[str], most: int = _MOST_LISTED) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
