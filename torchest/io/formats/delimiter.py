"""Which character separates the cells of a text table."""

import re
from dataclasses import replace

from torchest.errors import InputError
from torchest.io.config import DataConfig, requested_columns, requested_names
from torchest.io.formats.splitting import SPACED_CELLS, SPACES, WHOLE_LINE, WIDE_SPACES, first_rows
from torchest.io.tables.cells import Kind, kind_of
from torchest.io.tables.columns import find_columns, matching_columns
from torchest.io.tables.layout import TableLayout, find_layout
from torchest.io.tables.survey import typical_rows, usual_width
from torchest.io.wording import quoted

_NAMED = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": SPACES, "\\t": "\t"}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.I)


def find_delimiter(lines: list[str], config: DataConfig, source: str) -> str:
    """A character, WHOLE_LINE, or a key of SPACED_CELLS, judged from the file's first lines."""
    hint = _EXCEL_HINT.fullmatch(lines[0])
    delimiter = _stated(config.delimiter) if config.delimiter is not None else hint and hint[1]
    sniffer = _Sniffer(lines, config, source)
    if delimiter is None:
        delimiter = sniffer.guess()
    return sniffer.way_to_split_at_spaces() if delimiter == SPACES else delimiter


def _stated(delimiter: str) -> str:
    character = _NAMED.get(delimiter.lower(), delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise InputError(
            f"data.delimiter must be comma, semicolon, tab, space or one character, but is {delimiter!r}."
        )
    return character


def _is_several_numbers(cell: str) -> bool:
    return kind_of(cell) is not Kind.NUMBER and {kind_of(part) for part in cell.split()} == {Kind.NUMBER}


class _Sniffer:
    def __init__(self, lines: list[str], config: DataConfig, source: str) -> None:
        self.lines, self.config, self.source = lines, config, source
        self.body = [
            cells[0] for cells in typical_rows([(n, [line]) for n, line in enumerate(lines, 1)], config)
        ]

    def guess(self) -> str:
        shares = {mark: self._share_in_values(mark) for mark in "\t;|," if usual_width(self._split(mark)) > 1}
        best = max(shares, key=shares.__getitem__, default=None)
        if best == "," and self._commas_are_in_numbers():
            best = None
        if best is not None:
            return best
        return (
            SPACES
            if usual_width(self._split(SPACES)) > 1 and not self._spaces_are_in_numbers()
            else WHOLE_LINE
        )

    def way_to_split_at_spaces(self) -> str:
        """The first way under which the header has as many cells as the data, and the requested names."""
        fitting, wanted = list[str](), requested_names(self.config)
        for way in SPACED_CELLS:
            if fitting and way != WIDE_SPACES:
                continue
            layout, rows = self._layout(way), self._split(way)
            fits = layout and layout.names and len(layout.headings) == usual_width(rows) > 1
            fits = layout and fits and all(find_columns(name, layout.headings) for name in wanted)
            if layout and fits and not any(_is_several_numbers(cell) for cells in rows for cell in cells):
                # The counts also agree where one name has two words and another stands over two cells.
                words = [
                    [len(cell.split()) for cell in cells] for cells in (layout.names[0], layout.sample[0])
                ]
                if fitting == [SPACES] and words[0] != words[1]:
                    return way
                fitting.append(way)
        return fitting[0] if fitting else SPACES

    def _split(self, delimiter: str) -> list[list[str]]:
        # Line by line, so that a quotation mark misread under a wrong delimiter spoils one row only.
        return [first_rows([line], delimiter, self.source)[0][1] for line in self.body]

    def _layout(self, delimiter: str, config: DataConfig | None = None) -> TableLayout | None:
        try:
            rows = first_rows(self.lines, delimiter, self.source)
            return find_layout(rows, config or self.config, self.source, spaced=delimiter in SPACED_CELLS)
        except InputError:
            return None

    def _share_in_values(self, delimiter: str) -> float:
        cells = [cell.strip() for row in self._split(delimiter) for cell in row[:100]]
        in_values = sum(len(cell) for cell in cells if kind_of(cell) not in (Kind.TEXT, Kind.BROKEN))
        return in_values / max(1, sum(map(len, cells)))

    def _spaces_are_in_numbers(self) -> bool:
        """Whether the spaces group digits, as in `1 234,5`."""
        if any(
            kind_of(line) in (Kind.TEXT, Kind.BROKEN) or re.search(r"[.,]\d+ +\d", line) for line in self.body
        ):
            return False
        layout = self._layout(SPACES)
        if layout and layout.names and len(layout.headings) > 1:
            return False
        if any(re.search(r"\d[^\S \t]\d", line) for line in self.body):  # no-break spaces
            return True
        if self._has_one_name():
            raise self._one_or_two("data.delimiter=space", "data.delimiter=semicolon")
        return False

    def _commas_are_in_numbers(self) -> bool:
        rows = self._split(SPACES)
        with_comma = [cell for cells in rows for cell in cells if "," in cell]
        if not all(kind_of(cell) is Kind.NUMBER and cell == cell.strip(",") for cell in with_comma):
            return False
        if self._has_names_between_commas():
            return False
        if usual_width(rows) > 1:
            return True
        if any(str(column) == "2" for _, column in requested_columns(self.config)):
            return False
        if self.config.decimal == "comma" or self._has_one_name():
            return True
        if self.config.decimal == "point":
            return False
        raise self._one_or_two("data.delimiter=comma", "data.decimal=comma")

    def _has_names_between_commas(self) -> bool:
        layout = self._layout(",", replace(self.config, y=None, u=None, time=None, id=None, channel=None))
        if layout is None or not layout.names or len(layout.headings) < 2:
            return False
        # A title, or one name such as "Flow, l/s", has a space after its comma, and these rows have none.
        later = [heading.name for heading in layout.headings[1:]]
        is_prose = any(f"{layout.names[0][0]}, " in line for line in self.lines[: layout.first_row - 1])
        return not is_prose or any(matching_columns(name, later) for name in requested_names(self.config))

    def _one_or_two(self, for_two: str, for_one: str) -> InputError:
        return InputError(
            f"{self.source}: {quoted(self.body[0].strip())} could be separate columns or one number. "
            f"Set {for_two} for columns, or {for_one} for one number."
        )

    def _has_one_name(self) -> bool:
        """Whether a name, and not a title over columns without names, stands directly above the data."""
        layout = self._layout(WHOLE_LINE)
        if layout is None or not layout.names:
            return False
        name = layout.headings[0].name
        is_comment = any(line.startswith("#") and name in line for line in self.lines[: layout.first_row - 1])
        return bool(requested_names(self.config)) or not (is_comment or " " in re.sub(r" [(\[].*", "", name))
