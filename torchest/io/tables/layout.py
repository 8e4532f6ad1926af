"""Where the names and the data are among the first rows of a table."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from torchest.errors import InputError
from torchest.io.config import DataConfig, as_list, requested_names
from torchest.io.tables.cells import VALUES, Kind, Row, extent, gap_spellings, is_comment, kind_of
from torchest.io.tables.columns import Heading, counts_up, falls, headings_from, is_year, matching_columns
from torchest.io.tables.survey import LOOSE_NUMBER, MOST_FOOTER_ROWS, Survey, shown, usual_width
from torchest.io.wording import Caution, counted, listed, quoted

Found = TypeVar("Found")


@dataclass(frozen=True)
class TableLayout:
    headings: list[Heading]
    names: list[list[str]]  # the rows of the header, from the top; none if the columns go by number
    first_row: int  # the data begin at this row number or after it
    sample: list[list[str]]  # the first rows of data
    notes: list[str]
    mismatch: str  # why a row of names is not used, if one is not
    tag: str  # the first cell of the table's rows, in a log with several kinds of row


def from_first_rows(find: Callable[[int], Found]) -> Found:
    """`find` is told how many rows to look at: more if it fails, since a preamble may be long."""
    try:
        return find(1000)
    except InputError:
        return find(20_000)


def find_layout(sample: list[Row], config: DataConfig, source: str, *, spaced: bool = False) -> TableLayout:
    """`spaced` says that spaces separate the cells, so that a title falls into cells too."""
    rows = [(number, list(map(str.strip, cells))) for number, cells in sample if extent(cells)]
    if not rows:
        raise InputError(f"{source} holds no data.")
    tag, rows = _of_one_kind(rows, config, source)
    survey = Survey(rows, replace(config, header=rows[0][0]) if tag else config, source, spaced)
    header = survey.header()
    first = survey.start_without_header() if header is None else survey.start_below(header)
    block = [] if header is None else survey.rows_of_names(header, first)
    body = [cells for index, (_, cells) in enumerate(rows[first:], first) if not survey.is_comment(index)]
    if not body:
        raise InputError(f"{source} has no rows of numbers. Check data.header and data.delimiter.")
    names = [survey.names(index) for index in block]
    # The row with the requested names shows them. Otherwise the top row does, and the others are units.
    named = (i for i, row in enumerate(names) if all(matching_columns(name, row) for name in survey.wanted))
    main = next(named, 0)
    headings, is_joined = headings_from(names, main)
    width = min(max(map(len, names)), max(map(len, body))) if names and not spaced else usual_width(body)
    headings += [Heading("", Kind.GAP)] * (width - len(headings))
    used = block if is_joined else block[main : main + 1]
    start, notes = min([*used, first]), []
    if start:
        note = f"Skipped {counted(start, 'row')} above the table, from {shown(rows[0])}."
        is_table = sum(kind_of(cells[0]) in VALUES for _, cells in rows[:start]) > MOST_FOOTER_ROWS
        notes.append(Caution(note) if is_table and config.header is None and not survey.wanted else note)
    notes += [
        f"Skipped {shown(rows[i])} as units or a comment." for i in range(start, first) if i not in used
    ]
    if not names:
        notes.append(f"{survey.mismatch or 'No header'}: columns go by number.")
    # A quoted name may span lines, and empty rows under a header may be steps.
    below = rows[first][0] if header is None else next(n for n, _ in sample if n > rows[first - 1][0])
    headings = [
        _described(heading, body, i, survey.column_kind(body, i)) for i, heading in enumerate(headings)
    ]
    names = [cells[: extent(cells)] for cells in names]
    return TableLayout(headings, names, below, body, notes, "" if names else survey.mismatch, tag)


def _of_one_kind(rows: list[Row], config: DataConfig, source: str) -> tuple[str, list[Row]]:
    """Where rows open with the same word as their own header does: the word, and that header and its rows."""
    headers: dict[str, Row] = {}
    tags, gaps = set[str](), gap_spellings(config)
    for number, cells in rows:
        tag = cells[0].lstrip("#% ")
        if tag[:1].isalpha() and tag not in tags and len(cells) > 1:
            kinds = {kind_of(cell, gaps) for cell in (tag, *cells[1 : extent(cells)])}
            if kinds == {Kind.TEXT} and extent(cells) > 1:
                headers.setdefault(tag, (number, cells))
            elif tag == cells[0] and not kinds.isdisjoint(VALUES):
                tags.add(tag)
    wanted, labels = requested_names(config), as_list(config.id) + as_list(config.channel)
    chosen = [
        tag
        for tag, (number, cells) in headers.items()
        if config.header in (None, number)
        and all(matching_columns(name, [tag, *cells[1:]]) for name in wanted)
        and (tag in tags or (is_comment(cells[0]) and wanted and not tags.isdisjoint(headers)))
        and not any(str(label) == "1" or matching_columns(str(label), [tag]) for label in labels)
    ]
    chosen = [tag for tag in chosen if tag in tags] or chosen
    # Unless the keys say otherwise, a line of words that is no comment is an ordinary header.
    is_ordinary = not (wanted or config.header or all(is_comment(row[0]) for _, row in headers.values()))
    if not chosen or is_ordinary:
        return "", rows
    if len(chosen) > 1:
        choices = listed([f"{quoted(tag)} (data.header={headers[tag][0]})" for tag in chosen])
        raise InputError(
            f"{source} has several kinds of row. Name the columns of one with data.y, or choose: {choices}."
        )
    header = headers[chosen[0]]
    return chosen[0], [header, *(row for row in rows if row[0] > header[0] and row[1][0] == chosen[0])]


def _described(heading: Heading, body: list[list[str]], position: int, kind: Kind) -> Heading:
    cells = [row[position] if position < len(row) else "" for row in body[:20]]
    is_remark = kind is Kind.TEXT and not all(cells) and not any(map(LOOSE_NUMBER.search, cells))
    numbers = _numbers(cells)
    # Text sorts as time does if the year or the hour comes first.
    is_sortable = all(re.match(r"\d{4}\D|\d\d:", cell) for cell in cells)
    # A year is followed by the finer parts of the time, which show the direction.
    parts = [[_numbers([cell]) for cell in row[position:][:5]] for row in body[:20] if is_year(heading.name)]
    is_falling = falls(numbers or (cells if is_sortable else [])) or falls(parts)
    return replace(heading, kind=kind, counts_up=counts_up(numbers), is_remark=is_remark, falls=is_falling)


def _numbers(cells: list[str]) -> list[float]:
    try:
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return []
