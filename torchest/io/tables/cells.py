"""What one cell looks like. Used on a sample of rows to find a table's layout."""

import re
from collections.abc import Mapping
from enum import Enum
from functools import lru_cache

from torchest.io.config import DataConfig, as_list

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells

_NOT_AVAILABLE = ("#n/a", "#na", "#nv", "#n/d", "#n/b", "#н/д")  # in spreadsheets of several languages
GAPS = frozenset({"", "na", "n/a", "<na>", "nan", "-nan", "+nan", "nat", "null", "none", *_NOT_AVAILABLE})
SWITCHES = {"true": 1.0, "false": 0.0}
GROUPING_SPACES = " \u00a0\u202f\u2009'\u2019"
MINUS = "\u2212"
FULL_WIDTH = str.maketrans({0xFEE0 + ord(character): character for character in "0123456789+-.,"})

_GROUP = f"[.,{GROUPING_SPACES}]"
_DIGITS = rf"(?:\d+[.,]?\d*|[.,]\d+|\d{{1,3}}(?:{_GROUP}\d{{2,3}})*{_GROUP}\d{{3}}(?:[.,]\d*)?)"
_NUMBER = re.compile(rf"[-+{MINUS}]?(?:{_DIGITS}(?:[ed][-+{MINUS}]?\d+)?|inf|infinity)|true|false", re.I)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?:\s?[ap]m)?(?: ?(?:z|utc|gmt))?(?: ?[-+]\d\d:?\d{0,2})?"
_DAY = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?/\d{4}|\d{4}[- ]?q[1-4]|\d{8}t\d{6}z?"
    rf"|\d{{4}}年\d\d?月(?:\d\d?日)?|(?:[a-z]+, )?(?:\d\d?[- ])?{_MONTH}[- ](?:\d\d?,? )?\d{{2,4}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:(?:t|,? +){_CLOCK})?|{_CLOCK}", re.I)
_SPREADSHEET_ERROR = re.compile(
    rf"(?:{'|'.join(_NOT_AVAILABLE)}|#div/0)\b|#[¡¿]?[\w/]+[!?]|#err(?:or)?\s*(?:[,;]|$)|###+\s*[,;]", re.I
)
_MISTYPED = re.compile(
    r"[-+<>~$(]?\d*[.,]\d.*|[-+<>~]?\d+\S?\d*|\d{4}-\d\d-.*|err(?:or)?|over(?:flow|load)?", re.I
)


class Kind(Enum):
    GAP = "empty"
    NUMBER = "numbers"
    DATE = "dates"
    BROKEN = "broken"  # no value, but meant as one: never to be taken for a name or a unit
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.DATE)


def gap_spellings(config: DataConfig) -> frozenset[str]:
    """Those of all columns together, if data.missing goes by column."""
    marks = config.missing.values() if isinstance(config.missing, Mapping) else [config.missing]
    return GAPS | {str(spelling).strip().lower() for given in marks for spelling in as_list(given)}


@lru_cache(maxsize=4096)
def kind_of(cell: str, gaps: frozenset[str] = GAPS) -> Kind:
    cell = cell.strip().translate(FULL_WIDTH)
    if len(cell) > 100:
        return Kind.TEXT
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if cell.lower() in gaps:
        return Kind.GAP
    if _DATE.fullmatch(cell):
        return Kind.DATE
    return Kind.BROKEN if _MISTYPED.fullmatch(cell) or _SPREADSHEET_ERROR.match(cell) else Kind.TEXT


def is_comment(text: str) -> bool:
    """Whether a line, or a row with this first cell, is a comment. #N/A and #DIV/0! are cells."""
    text = text.lstrip()
    return text.startswith("#") and not _SPREADSHEET_ERROR.match(text)


def extent(cells: list[str]) -> int:
    """The number of a row's cells up to the last that holds anything."""
    if cells and cells[-1].strip():
        return len(cells)
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)
