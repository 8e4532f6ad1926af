import io
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from tests.io.helpers import NAN, assert_first_column, saved, workbook
from torchest.errors import InputError


def with_sheet_edited(content, old, new):
    edited = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(edited, "w") as target:
        assert old in source.read("xl/worksheets/sheet1.xml")
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return edited.getvalue()


def test_sheet_with_title_units_dates_and_gaps(read):
    days = [datetime(2024, 1, day) for day in (1, 2, 3, 5)]
    rows = [["Rig 2"], [], ["Date", "Temp", "Flow"], [None, "°C", "l/s"], [days[0], 1.234, "1,5"], []]
    rows += [[days[1], "#N/A", 2.345], [days[2], 3], [days[3], "4,5", 1 / 4]]
    record = read(workbook(Log=rows), time="date", y=["temp", "flow"])
    np.testing.assert_array_equal(
        record.y[0], [[1.234, 1.5], [NAN, 2.345], [3, NAN], [NAN, NAN], [4.5, 0.25]]
    )
    assert record.intervals == 86_400


def test_date_and_time_of_day_in_two_columns(read):
    rows = [["d", "c", "y"], [datetime(2024, 1, 1), time(23, 59), 1], [datetime(2024, 1, 2), time(0, 0), 2]]
    assert read(workbook(Log=rows), time=["d", "c"]).intervals == 60


def formatted(rows, formats, epoch=WINDOWS_EPOCH):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in rows:
        book.active.append(row)
    for row in book.active.iter_rows(min_row=2):
        for cell, form in zip(row, formats, strict=False):
            cell.number_format = form
    return saved(book.save)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("form", ["h:mm", "[h]:mm", "[$-x-systime]h:mm:ss"])
def test_hour_24_is_the_next_midnight(read, form, epoch):
    days = [datetime(2025, 3, day) for day in (9, 9, 10)]
    rows = [["d", "c", "y"], *zip(days, [23 / 24, 1, 1 / 24], [1, 2, 3], strict=True)]
    record = read(formatted(rows, ["yyyy-mm-dd", form], epoch), time=["d", "c"])
    assert (record.times[0, 1], record.intervals) == (np.datetime64("2025-03-10"), 3600)


def test_first_day_of_1900_is_no_hour_24(read):
    rows = [["d", "y"], [1, 1], [2, 2]]
    assert read(formatted(rows, ["yyyy-mm-dd"]), time="d").times[0, 0] == np.datetime64("1900-01-01")


def test_durations_past_a_day(read):
    """openpyxl reads these as dates before its release 3.1.3."""
    record = read(formatted([["t", "y"], [0.5, 1], [1, 2], [1.5, 3]], ["[h]:mm"]), time="t")
    np.testing.assert_array_equal(record.times, [[43_200, 86_400, 129_600]])


@pytest.mark.parametrize(("epoch", "day"), [(WINDOWS_EPOCH, 45_725), (MAC_EPOCH, 44_263)])
def test_day_numbers_count_from_the_workbooks_own_origin(read, epoch, day):
    record = read(formatted([["t", "y"], [day, 1], [day + 1, 2]], [], epoch), time="t", date_format="excel")
    assert record.times[0, 0] == np.datetime64("2025-03-09")


def test_choice_of_sheet(read):
    content = workbook(Notes=[["Read me"]], First=[["a"], [1]], Second=[["b"], [2]])
    for keys in ({"sheet": "second"}, {"sheet": 3}, {"y": "b"}):
        assert_first_column(read(content, **keys), [2])
    for keys in ({}, {"sheet": "Third"}):
        with pytest.raises(InputError, match=r"data\.sheet: 'Notes', 'First', 'Second'"):
            read(content, **keys)


def test_bad_cell_is_named_as_the_spreadsheet_shows_it(read):
    with pytest.raises(InputError, match=r"row 4, column C \('y'\): '#DIV/0!'"):
        read(workbook(Log=[[], [None, "x", "y"], [None, 1, 2], [None, 2, "#DIV/0!"]]), y="y")


@pytest.mark.parametrize("position", [1, 2])
def test_formula_gives_its_saved_result_and_never_a_gap(read, position):
    rows = [["y"], [1], [3]]
    rows.insert(position, ["=1+1"])
    content = workbook(Log=rows)
    with pytest.raises(InputError, match=f"row {position + 1}.*no saved result"):
        read(content)
    assert read(with_sheet_edited(content, b"</f>", b"</f><v>2</v>")).y[0, position - 1, 0] == 2


def test_wrong_stated_size_does_not_cut_the_table(read):
    content = with_sheet_edited(workbook(Log=[["y"], [1], [2], [3]]), b"A1:A4", b"A1:A2")
    assert_first_column(read(content), [1, 2, 3])


def test_damaged_and_old_workbooks(read):
    content = workbook(Log=[["y"], [1]])
    for damaged in (content[:-50], with_sheet_edited(content, b"</sheetData>", b"<")):
        with pytest.raises(InputError, match="cannot be read"):
            read(damaged)
    with pytest.raises(InputError, match=r"\.xls.*Save it"):
        read(b"\xd0\xcf\x11\xe0" + bytes(100))
