"""Which of a table's first rows are its header, judged by the rows of its body."""

import re
from collections import Counter
from itertools import chain, groupby

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_names, row_range
from torchest.io.tables.cells import VALUES, Kind, Row, extent, gap_spellings, is_comment, kind_of
from torchest.io.tables.columns import MARKS, matching_columns, plain_name
from torchest.io.wording import counted, listed, quoted

MOST_FOOTER_ROWS = 20
_TYPICAL_ROWS = 60
_MOST_UNIT_ROWS = 3
_SENTENCE = re.compile(r"\S+ \S+ \S+ \S|: |:$|=|\d[-/.]\d\d?[-/.]\d")
# "about 20.1", "12 V"
LOOSE_NUMBER = re.compile(r"(?:^| )-?(?!1\b(?![.,]))\d+(?:[.,]\d+)?(?: ?[a-zA-Z%°]*)$")
_FORMULA = re.compile(r"=[^=]")
_MARKER = re.compile(r"[^\w\s]{1,3}")  # which may open a line of names, as * or // do
_OPENS_WITH_VALUE = re.compile(r'[\s,;|"]*+(?:[-+.\u2212]*\d|(?i:nan?)\b)')


def typical_rows(sample: list[Row], config: DataConfig) -> list[list[str]]:
    """Rows of the table's body: the last run of like rows that is no footer."""
    first, last = config.header or 0, row_range(config)[1]
    rows = [row for row in sample if extent(row[1])]
    rows = [row for row in rows if "#" not in row[1][0] or not is_comment(row[1][0])] or rows
    filled = [cells for number, cells in rows if first < number <= last] or [cells for _, cells in rows]
    lines, end = ["\t".join(cells) for cells in filled], len(filled)
    for kind, run in groupby(lines[::-1], _sort_of_line):
        start = end - len(list(run))
        if kind and _is_body(lines[start:end], lines[start - 1] if start else "", kind == "value"):
            # With many rows after it, the run is no more than the start of a table that mixes both kinds.
            filled = filled[start:end] if len(filled) - end <= 2 * MOST_FOOTER_ROWS else filled[end:]
            break
        end = start
    return filled[len(filled) // 2 :][-_TYPICAL_ROWS:]


def _sort_of_line(line: str) -> str:
    return "value" if _OPENS_WITH_VALUE.match(line) else "label" if re.search(r"\b\d", line) else ""


def _is_body(run: list[str], above: str, opens_with_value: bool) -> bool:
    if len(run) > (2 if opens_with_value else MOST_FOOTER_ROWS):
        return True
    # Unlike a footer, a short table is under a line of as many cells, and its labels recur.
    mark = next((mark for mark in "\t;|," if mark in above), None)
    rows = [line.split(mark) for line in run]
    is_headed = extent(above.split(mark)) == extent(rows[0])
    return is_headed and len(run) > (1 if opens_with_value else len({cells[0] for cells in rows}))


def usual_width(rows: list[list[str]]) -> int:
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def shown(row: Row) -> str:
    return f"row {row[0]} ({listed([quoted(cell) for cell in row[1] if cell], 4)})"


class Survey:
    """The non-empty first rows, judged by how they fill the columns that hold values in the table's body."""

    def __init__(self, rows: list[Row], config: DataConfig, source: str, spaced: bool) -> None:
        self.rows, self.config, self.source, self.spaced = rows, config, source, spaced
        self.gaps, self.wanted, self.mismatch = gap_spellings(config), requested_names(config), ""
        typical = typical_rows(rows, config)
        if not any(kind_of(cell) in VALUES for cells in typical for cell in cells):  # a stretch of gaps
            typical = [cells for _, cells in rows[len(rows) // 2 :]]
        self.width = min(usual_width(typical), max(map(extent, typical)))
        self.kinds = [self.column_kind(typical, position) for position in range(self.width)]
        self.value_columns = [i for i, kind in enumerate(self.kinds) if kind in VALUES] or range(self.width)
        self.comments_are_data = all(is_comment(cells[0]) for _, cells in rows[1:])
        later = [cells for _, cells in rows[len(rows) // 2 :] if _OPENS_WITH_VALUE.match(cells[0])]
        self.lengths = set(map(len, later + typical))
        data = filter(self._is_data, range(len(rows)))
        self.first_data = first = next(data, len(rows))
        # Settings may look like data, but have another number of cells, and the header comes after them.
        if first < len(rows) and len(rows[first][1]) not in set(map(len, typical)):
            usual = next((index for index in data if len(rows[index][1]) == usual_width(typical)), first)
            above = [index for index in range(usual) if self._could_be_header(index)]
            self.first_data = usual if above and above[-1] > first and first - 1 not in above else first

    def header(self) -> int | None:
        if self.config.header is not None:
            return self._stated_header(self.config.header)
        if self.wanted and (named := self._header_with_requested_names()) is not None:
            return named
        if self.mismatch:
            return None
        if self.first_data == len(self.rows):
            return 0  # Nothing reads as data; the first bad cell will be reported.
        self._refuse_numbered_header()
        candidates = [index for index in range(self.first_data) if self._could_be_header(index)]
        plain = [index for index in candidates if not self.is_comment(index)]
        if not plain:  # numpy.savetxt writes its header as a comment.
            return candidates[-1] if candidates and candidates[-1] == self.first_data - 1 else None
        # Names stand over their units, and the upper half of a name over the lower.
        header = plain.pop()
        while plain and all(cell[0] in "([-=_" for cell in self.rows[header][1] if cell):
            header = plain.pop()
        return header

    def rows_of_names(self, header: int, first: int) -> list[int]:
        """The header, if it lines up with the cells, and the rows beside it with more of its names."""

        def belongs(index: int) -> bool:
            cells = self.rows[index][1]
            is_whole = self.spaced or len(cells) >= self.width or not cells[0]
            is_alike = self.spaced and len(self.names(index)) == len(self.names(header))
            fits = is_alike or self._lines_up(index)
            return is_whole and fits and self.is_comment(index) == self.is_comment(header)

        if self.spaced and not self._lines_up(header, is_meant=True):
            return []
        top = header
        while top and header - top < _MOST_UNIT_ROWS and belongs(top - 1) and not self._is_title(top - 1):
            is_next = self.rows[top - 1][0] + 1 == self.rows[top][0] and self.config.header is None
            # A row that opens with a blank is no title, wherever it stands.
            if not is_next and self.names(top - 1)[0].strip(MARKS):
                break
            top -= 1
        return [*range(top, header + 1), *filter(belongs, range(header + 1, first)[:_MOST_UNIT_ROWS])]

    def start_below(self, header: int) -> int:
        start, units = header + 1, 0
        while start < len(self.rows):
            if not self.is_comment(start):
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
            first = cells[0].lstrip("# ").strip('"')
            is_bare = not first and (self.spaced or len(cells) == 1)
            cells = cells[1:] if is_bare else [first or "#", *cells[1:]]
        elif self.spaced and _MARKER.fullmatch(cells[0]):
            # Over a date and a time with one name, the marker stands for the date.
            is_name = len(cells) == self.width and self.kinds[:2] == [Kind.DATE] * 2
            cells = cells if is_name else cells[1:]
        return [" ".join(cell.split()) for cell in cells] or [""]

    def _lines_up(self, index: int, is_meant: bool = False) -> bool:
        """Whether it is sure which cells each name stands over. `is_meant` keeps the reason if not."""
        names, is_stated = self.names(index), self.config.header is not None
        if not self.spaced:
            fits = not self.is_comment(index) or extent(names) == self.width or len(names) in self.lengths
        elif len(names) >= self.width:
            # A unit in brackets is a part of the name before it.
            has_units = (
                not is_stated
                and names[0][:1] not in ("(", "[")
                and any(name[:1] in ("(", "[") for name in names)
            )
            fits = (len(names) == self.width and not has_units) or (is_stated and len(names) in self.lengths)
        else:
            # If the last name is that of a number, the columns of text after the last number have no names.
            readings = [
                matching_columns(name, names) for name in as_list(self.config.y) if name in self.wanted
            ]
            is_number = [len(names) - 1] in readings or not re.search(r"\w", names[-1])
            is_marked = bool(_MARKER.fullmatch(self.rows[index][1][0]))
            fits = is_marked and is_number and self.value_columns[-1] == len(names) - 1
        if is_meant and not fits and not self.mismatch:
            count = counted(extent(names), "name")
            self.mismatch = f"Row {self.rows[index][0]} has {count} over {counted(self.width, 'column')}"
        return fits and bool(extent(names))

    def _is_title(self, index: int) -> bool:
        cells = self.names(index)
        is_prose = any(kind_of(cell) in VALUES or _SENTENCE.search(cell) for cell in cells)
        is_one_title = extent(cells) < min(2, self.width) or (self.width == 1 and " " in cells[0])
        return is_prose or is_one_title or extent(cells) > max(self.lengths)

    def column_kind(self, rows: list[list[str]], position: int) -> Kind:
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

    def is_comment(self, index: int) -> bool:
        return is_comment(self.rows[index][1][0]) and not self.comments_are_data

    def _is_data(self, index: int) -> bool:
        count = self._count(index)
        values = count[Kind.NUMBER] + count[Kind.DATE]
        is_full = values + count[Kind.GAP] == len(self.value_columns)
        is_date_title = self.width > 1 and extent(self.rows[index][1]) == 1 and self._precedes_names(index)
        return bool(values) and is_full and not is_date_title and not self.is_comment(index)

    def _precedes_names(self, index: int) -> bool:
        return any(self._could_be_header(later) for later in range(index + 1, min(index + 4, len(self.rows))))

    def _is_flawed_data(self, index: int) -> bool:
        count, cells = self._count(index), self.rows[index][1]
        if self.is_comment(index):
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
        if self.spaced or self.is_comment(index):
            return self._lines_up(index)
        if extent(names) != self.width and any(_SENTENCE.search(name) for name in names):
            return False
        return extent(names) >= min(2, self.width)

    def _could_be_units(self, index: int) -> bool:
        count, cells = self._count(index), self.rows[index][1]
        if any(LOOSE_NUMBER.search(cell) or _FORMULA.match(cell) for cell in cells):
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

    def _stated_header(self, number: int) -> int | None:
        numbers = [row[0] for row in self.rows]
        if number and number not in numbers:
            raise InputError(f"data.header: row {number} of {self.source} is empty or past the end.")
        return numbers.index(number) if number else None

    def _header_with_requested_names(self) -> int | None:
        """The row with every name: nearest above the data, else under settings that look like data."""
        rows, first = self.rows, self.first_data
        above = sorted(range(first), key=lambda index: (self.is_comment(index), -index))
        # Rows of the table's own form with nothing above them are data, whatever comes later.
        is_table = not first and _sort_of_line(rows[0][1][0]) == "value" and len(rows[0][1]) >= self.width
        below = (
            i
            for i in range(first, len(rows))
            if _sort_of_line(rows[i][1][0]) != "value" and not self._is_data(i)
        )
        nearest = 0
        for index in chain(above, range(first, len(rows))[:1], () if is_table else below):
            names = self.names(index)
            pairs = zip(self.names(index - 1) if index else [], names, strict=False)
            joined = {plain_name(" ".join(pair)) for pair in pairs if all(pair)}
            has_names = all(
                matching_columns(name, names) or plain_name(name) in joined for name in self.wanted
            )
            # Under a title that happens to line up, a row with the names is the header, even if it does not.
            is_title = index < nearest and (not self.is_comment(nearest) or _sort_of_line(" ".join(names)))
            if has_names and not is_title and self._lines_up(index, is_meant=True):
                self._refuse_second_header(index)
                return index
            nearest = max(nearest, index) if has_names and index < first else nearest
        return None

    def _refuse_second_header(self, header: int) -> None:
        """A title may have the names as well as a comment under it, or a header as well as a remark."""
        own = [matching_columns(name, self.names(header)) for name in self.wanted]
        for index in filter(self.is_comment, range(header + 1, self.first_data)):
            other = [matching_columns(name, self.names(index)) for name in self.wanted]
            if all(other) and other != own and self._lines_up(index):
                rows = f"{shown(self.rows[header])} or {shown(self.rows[index])}"
                raise InputError(f"{self.source}: the names could be in {rows}. Say which with data.header.")

    def _refuse_numbered_header(self) -> None:
        """pandas calls unnamed columns 0, 1, 2, which would pass for a row of data."""
        cells = [cell for cell in self.rows[0][1] if cell]
        below = [cell for _, row in self.rows[1:6] for cell in row[-len(cells) :]]
        is_numbered = len(self.rows[0][1]) > 1 and cells == [str(number) for number in range(len(cells))]
        if is_numbered and below and not any(cell.lstrip("-").isdecimal() for cell in below):
            raise self._unsure(0)

    def _unsure(self, index: int) -> InputError:
        return InputError(
            f"{self.source}: {shown(self.rows[index])} could be column names or data. Set "
            f"data.header={self.rows[index][0]} if it holds names, or data.header=0 if it is data."
        )
