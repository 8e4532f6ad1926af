"""Turning cells into numbers. A decimal mark is never guessed where the guess would change a value."""

import re
from contextlib import suppress

import numpy as np

from torchest.io.config import DataConfig
from torchest.io.tables.cells import FULL_WIDTH, GAPS, GROUPING_SPACES, MINUS, SWITCHES
from torchest.io.tables.table import Column
from torchest.io.wording import counted, quoted

_OTHER = {".": ",", ",": "."}
_MARKS = {"point": ".", "comma": ","}
_EITHER = re.compile(rf"[-+{MINUS}]?[1-9]\d{{0,2}}[.,]\d{{3}}")  # 1,234 may be about one, or over a thousand


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER[mark]}{GROUPING_SPACES}]"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""  # 12,34,567
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+{indian})"
    return re.compile(rf"[-+{MINUS}]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+{MINUS}]?\d+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", MINUS: "-", "d": "e", "D": "e"} | dict.fromkeys(other + GROUPING_SPACES))
    for mark, other in _OTHER.items()
}


def find_gaps(column: Column) -> np.ndarray:
    """(rows,) which cells are empty or spell a gap."""
    cells = column.cells
    if not column.is_text:
        return np.isnan(cells)
    spellings = GAPS | {str(mark).strip().lower() for mark in column.missing}
    gaps = np.zeros(len(cells), dtype=bool)
    short = np.flatnonzero(np.strings.str_len(cells) <= max(map(len, spellings)))
    gaps[short] = [cell.lower() in spellings for cell in cells[short]]
    return gaps


def read_numbers(
    columns: list[Column], config: DataConfig, delimiter: str | None
) -> tuple[list[np.ndarray], list[str]]:
    """The columns of one file as float64 with NaN at gaps, and notes."""
    evidence = [_Marks(column) if column.is_text else None for column in columns]
    proven = {marks.proven for marks in evidence if marks and marks.proven}
    notes: list[str] = []
    results = []
    for column, marks in zip(columns, evidence, strict=True):
        if marks is None:
            values = _stored_values(column)
        else:
            mark = _MARKS[config.decimal] if config.decimal else marks.decide(proven, delimiter)
            values = _parse(column, marks, mark)
            notes += marks.notes(mark)
        for marker in column.missing:
            with suppress(ValueError, TypeError, OverflowError):
                is_single = column.cells.dtype == np.float32
                code = np.float32(marker) if is_single else float(marker)
                values = np.where(values == code, np.nan, values)
        if column.cells.dtype.kind not in "biu" and np.isinf(values).any():
            raise _not_a_number(column, int(np.isinf(values).argmax()), "a finite number")
        results.append(values)
    return results, list(dict.fromkeys(notes))


def proven_marks(columns: list[Column], config: DataConfig) -> set[str]:
    """The decimal mark that is stated, or those that the cells of these columns prove."""
    if config.decimal:
        return {_MARKS[config.decimal]}
    return {mark for column in columns if (mark := _Marks(column).proven)}


class _Marks:
    """Where a column has points and commas, and what they prove."""

    def __init__(self, column: Column) -> None:
        self.column = column
        typed = True if column.stored is None else ~column.stored
        self.has = {mark: (np.strings.find(column.cells, mark) >= 0) & typed for mark in _OTHER}
        proofs = [
            proof for mark in sorted(_OTHER, key=lambda m: -self.has[m].sum()) if (proof := self._proof(mark))
        ]
        self.proven = proofs[0] if proofs else None

    def _proof(self, mark: str) -> str | None:
        """The decimal mark of the first cell with `mark` that can be read in one way only."""
        for cell in self.column.cells[self.has[mark]]:
            if not _EITHER.fullmatch(cell):
                readings = [decimal for decimal in _OTHER if _NUMBER[decimal].fullmatch(cell)]
                if len(readings) == 1:
                    return readings[0]
        return None

    def _first_open(self, mark: str) -> int | None:
        indices = np.flatnonzero(self.has[mark]).tolist()
        return next((i for i in indices if _EITHER.fullmatch(self.column.cells[i])), None)

    def decide(self, proven_in_file: set[str], delimiter: str | None) -> str:
        if self.proven:
            other = _OTHER[self.proven]
            # Among 20,125 and 20,130, a lone 20.128 is more likely mistyped than twenty thousand.
            is_mixed = self.has[self.proven].any() and not (self.has["."] & self.has[","]).any()
            ambiguous = self._first_open(other) if is_mixed else None
            mark = self.proven
        elif len(proven_in_file) == 1:
            return next(iter(proven_in_file))
        else:
            ambiguous = self._first_open(",")
            # Semicolons come from the regions where a point groups thousands.
            if ambiguous is None and (delimiter == ";" or "," in proven_in_file):
                ambiguous = self._first_open(".")
            mark = "."
        if ambiguous is not None:
            raise self.column.error(
                ambiguous,
                "may have a decimal mark or a thousands separator. Say which mark is the decimal one, "
                "with data.decimal=point or data.decimal=comma.",
            )
        return mark

    def notes(self, mark: str) -> list[str]:
        notes = ["Decimal commas."] if mark == "," and self.has[","].any() else []
        if grouped := int(self.has[_OTHER[mark]].sum()):
            notes.append(
                f"{quoted(self.column.name)}: {_OTHER[mark]!r} read as a thousands separator in "
                f"{counted(grouped, 'cell')} (data.decimal)."
            )
        return notes


def _stored_values(column: Column) -> np.ndarray:
    if column.cells.dtype.kind not in "biuf":
        raise column.error(0, "is not a number. A column of dates belongs in data.time.")
    return column.cells.astype(np.float64, copy=False)


def _parse(column: Column, marks: _Marks, mark: str) -> np.ndarray:
    values = np.full(len(column.cells), np.nan)
    filled = ~find_gaps(column)
    if column.stored is not None:
        values[column.stored] = column.cells[column.stored].astype(np.float64)
        filled &= ~column.stored
    # Python's float accepts 1_000, which no logger means as a number.
    usual = filled & ~marks.has[_OTHER[mark]] & (np.strings.find(column.cells, "_") < 0)
    with suppress(ValueError):
        cells = column.cells[usual]
        values[usual] = (cells if mark == "." else np.strings.replace(cells, ",", ".")).astype(np.float64)
        filled &= ~usual
    values[filled] = [_parse_cell(column.cells[i], mark, column, i) for i in np.flatnonzero(filled)]
    return values


def _parse_cell(cell: str, mark: str, column: Column, index: int | np.integer) -> float:
    cell = cell if cell.isascii() else cell.translate(FULL_WIDTH)
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    if cell.lower() in SWITCHES:
        return SWITCHES[cell.lower()]
    if _NUMBER[_OTHER[mark]].fullmatch(cell):
        raise column.error(
            index, f"is not a number where the decimal mark is {mark!r}. Correct it, or set data.decimal."
        )
    if cell.startswith("=") and column.stored is not None:
        raise column.error(
            index, "is a formula with no saved result. Open the workbook in a spreadsheet and save it."
        )
    raise _not_a_number(column, index, "a number")


def _not_a_number(column: Column, index: int | np.integer, expected: str) -> Exception:
    return column.error(
        index, f"is not {expected}. Correct it or, if it marks a gap, list it in data.missing."
    )
