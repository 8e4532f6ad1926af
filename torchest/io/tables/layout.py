"""Where the names and the data are among the first rows of a table."""

import re
from collections import Counter
from dataclasses import dataclass

from torchest.errors import InputError
from torchest.io.config import DataConfig, requested_names
from torchest.io.tables.cells import VALUES, Kind, gap_spellings, is_comment, kind_of
from torchest.io.tables.columns import Heading, counts_up, falls, is_year, matching_columns
from torchest.io.wording import counted, listed, quoted

Row = tuple[int, list[str]]  # the number that an editor shows, and the cells

SAMPLE_ROWS = 1000
_TYPICAL_ROWS = 60
_MOST_UNIT_ROWS = 3
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|: |:$|=|\d[-/.]\d\d?[-/.]\d")
# "about 20.1", "12 V"
_LOOSE_NUMBER = re.compile(r"(?:^| )-?(?!1\b(?![.,]))\d+(?:[.,]\d+)?(?: ?[a-zA-Z%°]*)$")
_FORMULA = re.compile(r"=[^=]")
_BRACKETED = re.compile(r"[(\[].*[)\]]|[-=_]+")


@dataclass(frozen=True)
class TableLayout:
    headings: list[Heading]
    header_row: int  # 0 without a header
    first_row: int  # the data begin at this row number or after it
    notes: list[str]


def typical_rows(sample: list[Row]) -> list[list[str]]:
    """Rows from the end of the sample, clear of any title."""
    filled = [cells for _, cells in sample if _extent(cells)]
    filled = [cells for cells in filled if "#" not in cells[0] or not is_comment(cells[0])] or filled
    return filled[len(filled) // 2 :][-_TYPICAL_ROWS:]


def usual_width(rows: list[list[str]]) -> int:
    counts = Counter(len(cells) for cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_layout(sample: list[Row], config: DataConfig, source: str, *, spaced: bool = False) -> TableLayout:
    """`spaced` says that spaces separate the cells, so that a title falls into cells too."""
    sample = [(number, [cell.strip() for cell in cells]) for number, cells in sample]
    rows = [row for row in sample if _extent(row[1])]
    if not rows:
        raise InputError(f"{source} holds no data.")
    survey = _Survey(rows, config, source, spaced)
    header = survey.header()
    if header is None:
        start = first = survey.start_without_header()
        names, header_row, first_row = [], 0, rows[start][0]
    else:
        start, first = header, survey.start_below(header)
        names, header_row, first_row = survey.names(header), rows[header][0], rows[first - 1][0] + 1
    notes = []
    if start:
        notes.append(f"Skipped {counted(start, 'row')} above the table, from {_shown(rows[0])}.")
    notes += [f"Skipped {_shown(row)} as units or a comment." for row in rows[start + 1 : first]]
    if header is None:
        notes.append("No header: columns go by number.")
    return TableLayout(survey.headings(names, first), header_row, first_row, notes)


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that holds anything."""
    if cells and cells[-1].strip():
        return len(cells)
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def _shown(row: Row) -> str:
    return f"row {row[0]} ({listed([quoted(cell) for cell in row[1] if cell], 4)})"


class _Survey:
    """The non-empty first rows, judged by how they fill the columns that hold values further down."""

    def __init__(self, rows: list[Row], config: DataConfig, source: str, spaced: bool) -> None:
        self.rows, self.config, self.source, self.spaced = rows, config, source, spaced
        self.gaps = gap_spellings(config)
        typical = typical_rows(rows)
        self.width = min(usual_width(typical), max(map(_extent, typical)))
        kinds = [self._column_kind(typical, position) for position in range(self.width)]
        self.value_columns = [i for i, kind in enumerate(kinds) if kind in VALUES] or list(range(self.width))
        self.comments_are_data = all(is_comment(cells[0]) for _, cells in rows[1:])
        self.first_data = next((index for index in range(len(rows)) if self._is_data(index)), len(rows))

    def header(self) -> int | None:
        if self.config.header is not None:
            return self._stated_header(self.config.header)
        if (named := self._header_with_requested_names()) is not None:
            return named
        if self.first_data == len(self.rows):
            return 0  # Nothing reads as data; the first bad cell will be reported.
        self._refuse_numbered_header()
        candidates = [index for index in range(self.first_data) if self._could_be_header(index)]
        plain = [index for index in candidates if not self._is_comment(index)]
        if not plain:  # numpy.savetxt writes its header as a comment.
            return candidates[-1] if candidates and candidates[-1] == self.first_data - 1 else None
        header = plain.pop()
        while plain and self._is_header_over_units(plain[-1], header):
            header = plain.pop()
        return header

    def start_below(self, header: int) -> int:
        start, units = header + 1, 0
        while start < len(self.rows):
            if not self._is_comment(start):
                if units == _MOST_UNIT_ROWS or not self._could_be_units(start):
                    break
                units += 1
            start += 1
        return start

    def start_without_header(self) -> int:
        start = self.first_data
        while start and self._is_flawed_data(start - 1):
            start -= 1
        if start == len(self.rows):
            return 0
        if self.config.header is None and self._count(start)[Kind.TEXT]:
            raise self._unsure(start)
        return start

    def names(self, index: int) -> list[str]:
        cells = self.rows[index][1]
        if is_comment(cells[0]):
            first = cells[0].lstrip("# ")
            is_bare = not first and (self.spaced or len(cells) == 1)
            cells = cells[1:] if is_bare else [first or "#", *cells[1:]]
        return [" ".join(cell.replace("\ufeff", "").split()) for cell in cells]

    def headings(self, names: list[str], first: int) -> list[Heading]:
        body = [self.rows[index][1] for index in range(first, len(self.rows)) if not self._is_comment(index)]
        if not body:
            raise InputError(f"{self.source} has no rows of numbers. Check data.header and data.delimiter.")
        width = _extent(names)
        if not names or len(names) > width:
            width = max(width, min(len(names) or usual_width(body), max(map(_extent, body))))
        names = names + [""] * (width - len(names))
        return [self._heading(names[position], body, position) for position in range(width)]

    def _heading(self, name: str, body: list[list[str]], position: int) -> Heading:
        kind = self._column_kind(body, position)
        cells = [row[position] if position < len(row) else "" for row in body[:20]]
        is_remark = kind is Kind.TEXT and not all(cells) and not any(map(_LOOSE_NUMBER.search, cells))
        numbers = _numbers(cells)
        # A year is followed by the finer parts of the time, which show the direction.
        parts = (
            [[_numbers([cell]) for cell in row[position:][:5]] for row in body[:20]] if is_year(name) else []
        )
        is_falling = _falls(cells, numbers) or (falls(parts))
        return Heading(name, kind, counts_up(numbers), is_remark, is_falling)

    def _column_kind(self, rows: list[list[str]], position: int) -> Kind:
        kinds: Counter[Kind] = Counter()
        for cells in rows:
            if position < len(cells) and (kind := kind_of(cells[position], self.gaps)) is not Kind.GAP:
                kinds[kind] += 1
                if kinds[kind] > _TYPICAL_ROWS // 4:
                    break
        kinds[Kind.TEXT] += kinds.pop(Kind.BROKEN, 0)
        return max((*VALUES, Kind.TEXT), key=kinds.__getitem__) if kinds.total() else Kind.GAP

    def _count(self, index: int) -> Counter[Kind]:
        cells = self.rows[index][1]
        return Counter(kind_of(cells[i], self.gaps) for i in self.value_columns if i < len(cells))

    def _is_comment(self, index: int) -> bool:
        return is_comment(self.rows[index][1][0]) and not self.comments_are_data

    def _is_data(self, index: int) -> bool:
        count = self._count(index)
        values = count[Kind.NUMBER] + count[Kind.DATE]
        is_full = values + count[Kind.GAP] == len(self.value_columns)
        is_date_title = self.width > 1 and _extent(self.rows[index][1]) == 1 and self._precedes_names(index)
        return bool(values) and is_full and not is_date_title and not self._is_comment(index)

    def _precedes_names(self, index: int) -> bool:
        return any(self._could_be_header(later) for later in range(index + 1, min(index + 4, len(self.rows))))

    def _is_flawed_data(self, index: int) -> bool:
        count, cells = self._count(index), self.rows[index][1]
        if self._is_comment(index):
            return False
        if not count[Kind.TEXT]:
            return len(cells) >= min(2, self.width) and bool(count)
        is_sentence = self.spaced and count[Kind.TEXT] > 1
        return (
            len(cells) == self.width
            and count.total() > count[Kind.TEXT] + count[Kind.GAP]
            and not is_sentence
        )

    def _could_be_header(self, index: int) -> bool:
        count, names = self._count(index), self.names(index)
        values = count[Kind.NUMBER] + count[Kind.DATE] + count[Kind.BROKEN]
        if not count[Kind.TEXT] or (values and count[Kind.TEXT] <= values):
            return False
        if self.spaced or self._is_comment(index):
            return _extent(names) == self.width
        if _extent(names) != self.width and any(_SENTENCE.search(name) for name in names):
            return False
        return _extent(names) >= min(2, self.width)

    def _could_be_units(self, index: int) -> bool:
        count, cells = self._count(index), self.rows[index][1]
        if any(_LOOSE_NUMBER.search(cell) or _FORMULA.match(cell) for cell in cells):
            return False
        labels = (i for i, cell in enumerate(cells) if cell and i not in self.value_columns)
        if any(cells[i : i + 1] == later[i : i + 1] for i in labels for _, later in self.rows[index + 1 :]):
            return False
        # A dimensionless column may have the unit 1.
        ones = cells.count("1") if count[Kind.TEXT] > 1 else 0
        return (
            bool(count[Kind.TEXT])
            and count[Kind.NUMBER] <= ones
            and not count[Kind.DATE] + count[Kind.BROKEN]
        )

    def _is_header_over_units(self, upper: int, lower: int) -> bool:
        (upper_number, above), (lower_number, below) = self.rows[upper], self.rows[lower]
        if all(_BRACKETED.fullmatch(cell) for cell in below if cell):
            return True
        is_title = any(_SENTENCE.search(cell) for cell in above) or (self.width == 1 and " " in above[0])
        is_as_wide = _extent(below) <= _extent(above) <= max(self.width, len(below))
        return lower_number == upper_number + 1 and is_as_wide and not is_title

    def _stated_header(self, number: int) -> int | None:
        numbers = [row[0] for row in self.rows]
        if number and number not in numbers:
            raise InputError(f"data.header: row {number} of {self.source} is empty or past the end.")
        return numbers.index(number) if number else None

    def _header_with_requested_names(self) -> int | None:
        """The row with every name: nearest above the data, else under settings that look like data."""
        wanted = requested_names(self.config)
        above = sorted(range(self.first_data), key=lambda index: (self._is_comment(index), -index))
        for index in (*above, *range(self.first_data, min(self.first_data + 30, len(self.rows)))):
            names = self.names(index)
            if wanted and all(matching_columns(name, names) for name in wanted):
                is_prose = (self.spaced or self._is_comment(index)) and _extent(names) != self.width
                if not is_prose and (index <= self.first_data or self._follows_settings(index)):
                    return index
        return None

    def _follows_settings(self, index: int) -> bool:
        """Whether every row above begins with a word, as `Rate,100` does."""
        return all(kind_of(cells[0]) is Kind.TEXT for _, cells in self.rows[:index]) and not self._is_data(
            index
        )

    def _refuse_numbered_header(self) -> None:
        """pandas calls unnamed columns 0, 1, 2, which would pass for a row of data."""
        cells = [cell for cell in self.rows[0][1] if cell]
        below = [cell for _, row in self.rows[1:6] for cell in row[-len(cells) :]]
        is_numbered = len(self.rows[0][1]) > 1 and cells == [str(number) for number in range(len(cells))]
        if is_numbered and below and not any(cell.lstrip("-").isdecimal() for cell in below):
            raise self._unsure(0)

    def _unsure(self, index: int) -> InputError:
        return InputError(
            f"{self.source}: {_shown(self.rows[index])} could be column names or data. Set "
            f"data.header={self.rows[index][0]} if it holds names, or data.header=0 if it is data."
        )


def _numbers(cells: list[str]) -> list[float]:
    try:
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []


def _falls(cells: list[str], numbers: list[float]) -> bool:
    """Text sorts as time does if the year or the hour comes first."""
    return falls(numbers or (cells if all(re.match(r"\d{4}\D|\d\d:", cell) for cell in cells) else []))
