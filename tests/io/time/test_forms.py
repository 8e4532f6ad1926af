"""Times as instruments write them: packed, in parts, with a unit, newest first, or off their grid."""

import numpy as np
import pandas as pd
import pytest

from tests.io.helpers import NAN, assert_first_column, timed, told
from torchest.errors import InputError


def packed(start, step, count):
    return (
        pd.date_range(f"2024-01-01 {start}", periods=count, freq=f"{step}s")
        .strftime("%H%M%S.%f")
        .astype(float)
    )


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("start", "step", "count"),
    [
        ("10:58:40", 1, 150),
        ("23:59:50", 1, 20),
        ("09:59:58", 0.2, 30),
        ("10:00", 90, 30),
        ("10:00", 600, 20),
        ("09:30", 60, 90),
    ],
)
def test_packed_times(read, start, step, count, direction):
    record = read(timed(packed(start, step, count)[::direction]), time="t", decimal="point")
    assert_first_column(record, np.arange(1, count + 1)[::direction])
    assert record.intervals == pytest.approx(step)


@pytest.mark.parametrize(
    "times",
    [
        range(100_000, 100_200),
        range(0, 6000, 100),
        range(0, 6000, 50),
        range(105_800, 105_850),
        [0, 10, 20, 50, 100, 200],
        [1000, 1050, 1150, 1200, 1250],
    ],
)
def test_counters_stay_numbers(read, times):
    record = read(timed(times), time="t")
    assert record.times[~np.isnan(record.y[..., 0])].tolist() == list(times)


def test_ambiguous_packed_times_are_settled_by_the_format(read):
    text = timed([2357, 2358, 2359, 0, 1, 58, 59, 100])
    with pytest.raises(InputError, match=r"data.date_format=%H%M%S.*data.date_format=number"):
        read(text, time="t")
    record = read(text, time="t", date_format="%H%M")
    assert (record.intervals, record.lengths[0]) == (60, 64)
    assert read(timed([58, 59, 100, 101]), time="t", date_format="%H%M%S").lengths[0] == 4
    assert read(timed([58, 59, 100, 101]), time="t", date_format="number").lengths[0] == 44


@pytest.mark.parametrize(
    ("pattern", "start", "step"),
    [
        ("%y%m%d", "2005-01-20", 86_400),
        ("%d%m%y", "2024-01-20", 86_400),
        ("%d%m%y", "2006-05-18", 86_400),
        ("%H%M%S%3f", "2024-01-01 12:00:10", 30),
        ("%Y%j", "2023-12-20", 86_400),
        ("%y%m%d%H%M%S", "2024-12-31 23:59:40", 1),
        ("%Y%m%d%H%M%S.%f", "2024-12-31 23:59:55", 0.5),
        ("%H%M%S%3f", "2024-01-01 01:05:58", 0.1),
        ("%H%M%S%2f", "2024-01-01 23:59:40", 1),
    ],
)
def test_other_digits_of_dates_are_refused_with_a_pattern_that_works(read, pattern, start, step):
    cut = {"3f": -3, "2f": -4}.get(pattern[-2:])
    dates = pd.date_range(start, periods=50, freq=pd.Timedelta(seconds=step))
    written = dates.strftime(pattern[:-2] + "f" if cut else pattern)
    text = timed(cell[:cut].lstrip("0") or "0" for cell in written)
    with pytest.raises(InputError, match=f"data.date_format={pattern}, or"):
        read(text, time="t", decimal="point")
    record = read(text, time="t", date_format=pattern)
    assert_first_column(record, np.arange(1, 51))
    assert record.intervals == pytest.approx(step)


@pytest.mark.parametrize("start", [1000, 240_101, 11_584_000, 1_701_312_300, 170_131_230_000])
def test_pauses_in_a_counter_stay_pauses(read, start):
    times = start + np.delete(np.arange(400), np.r_[17:30, 140:240])
    assert read(timed(times), time="t").lengths[0] == 400


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("YYYYMMDD,HH,y\n20240131,24,1\n20240201,1,2\n", ["2024-02-01T00", "2024-02-01T01"]),
        (
            "t,ms,y\n2024-01-31 10:00,0,1\n2024-01-31 10:00,5,2\n",
            ["2024-01-31T10", "2024-01-31T10:00:00.005"],
        ),
    ],
)
def test_numbers_beside_a_date(read, text, times):
    np.testing.assert_array_equal(read(text, time=[1, 2]).times[0], np.array(times, "M8[ms]"))


@pytest.mark.parametrize(("names", "day"), [("year,doy", "2024,32"), ("date", "2024-02-01")])
def test_seconds_of_the_day(read, names, day):
    record = read(f"{names},sod,y\n{day},3600.5,1\n{day},3601,2\n", time=[*names.split(","), "sod"])
    assert (record.times[0, 1], record.intervals) == (np.datetime64("2024-02-01T01:00:01"), 0.5)


def test_seconds_and_nanoseconds(read):
    record = read("stamp.sec,stamp.nanosec,y\n1700000000,999999999,1\n1700000001,2,2\n", time=[1, 2])
    assert (record.times[0, 1], record.intervals) == (1_700_000_001_000_000_002, 3e-9)


def test_clock_that_starts_again_is_warned_of(read):
    (warning,) = read(timed([604_798, 604_799, 0, 1, 2]), time="t", irregular=True).warnings
    assert "row 4" in warning
    assert not read(timed([0, 2, 1, 3]), time="t").warnings


def test_spreadsheet_days_are_warned_of(read):
    assert "excel" in read(timed(45_000 + np.arange(9) / 144), time="t", decimal="point").warnings[0]
    assert not read(timed(45_000 + np.arange(9) / 100), time="t", decimal="point").warnings


def test_mistyped_packed_time_is_reported(read):
    times = packed("10:58:40", 1, 150).astype(int).tolist()
    times[30] = 105_999
    with pytest.raises(InputError, match=r"row 32.*'105999'"):
        read(timed(times), time="t")


@pytest.mark.parametrize(
    ("names", "pattern", "keys"),
    [
        ("YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", {}),
        ("yr,mo,dy,hr,mn,sec", "%y,%m,%d,%H,%M,%S.%f", {}),
        ("Day,Month,Year,Hour,Minute", "%d,%m,%Y,%H,%M", {}),
        ("c1,c2,c3,c4,c5", "%Y,%m,%d,%H,%M", {}),
        ("year,doy,hour,min", "%Y,%j,%H,%M", {}),
        ("year,month,day,clock", "%Y,%m,%d,%H:%M", {}),
        ("a,b,c", "%Y,%j,%H%M", {"date_format": "%Y %j %H%M"}),
        ("a,b", "%Y%m%d,%H%M%S", {"date_format": "%Y%m%d %H%M%S"}),
        ("a,b", "%Y%m%d,%H%M%S", {}),
        ("date,time", "%Y-%m-%d,%H%M%S", {}),
        ("date,hour,min", "%Y-%m-%d,%H,%M", {}),
        ("date,hh,mm,ss", "%d/%m/%Y,%H,%M,%S", {"date_format": "day-first"}),
        ("timestamp", "%Y-%m-%d,%H:%M:%S", {}),
    ],
)
def test_time_in_several_columns(read, names, pattern, keys):
    grid = pd.date_range("2024-02-29 23:50", periods=5, freq="5min")
    rows = [f"{time.replace(',000', ',')},{k}\n" for k, time in enumerate(grid.delete(2).strftime(pattern))]
    record = read(f"{names},y\n" + "".join(rows), time=names.split(","), **keys)
    assert_first_column(record, [0, 1, NAN, 2, 3])
    np.testing.assert_array_equal(record.times[0], grid)


@pytest.mark.parametrize(
    ("names", "scale", "keys"),
    [("gps_week,tow", 1, {}), ("a,b", 1, {"date_format": "gps"}), ("week,itow", 1000, {"time_unit": "ms"})],
)
def test_gps_week_and_seconds(read, names, scale, keys):
    text = f"{names},y\n1929,{604_799 * scale},1\n1930,0,2\n1930,{18 * scale},3\n"
    record = read(text, time=names.split(","), irregular=True, **keys)
    assert record.times[0, -1] == np.datetime64("2017-01-01T00:00:18")
    utc = read(text, time=names.split(","), irregular=True, timezone="UTC", **keys).times[0, [0, -1]]
    np.testing.assert_array_equal(utc, np.array(["2016-12-31T23:59:42", "2017-01-01"], "M8[s]"))


def test_nanoseconds_keep_their_digits(read):
    times = [1_700_000_000_000_000_001 + 5_000_000 * k for k in (0, 1, 3)]
    record = read(timed(times), time="t", time_unit="ns")
    assert (record.times[0, [0, 1, 3]].tolist(), record.intervals) == (times, 0.005)
    assert read(timed(times), time="t", time_unit="ns", step="1ms").lengths[0] == 16
    uneven = read(timed([times[0], times[0] + 3, times[0] + 10]), time="t", time_unit="ns", irregular=True)
    assert uneven.intervals.tolist() == [[3e-9, 7e-9, 0]]
    dated = read(timed(times), time="t", time_unit="ns", date_format="unix")
    assert dated.times[0, 1] == np.datetime64("2023-11-14T22:13:20.005")


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (["00:00:01", "00:00:00", "23:59:59", "23:59:58", "23:59:57", "23:59:56"], {}),
        ([f"2024-10-27 0{hour}:00" for hour in (4, 3, 2, 2, 1, 0)], {"timezone": "Europe/Berlin"}),
    ],
)
def test_newest_row_first(read, times, keys):
    record = read(timed(times), time="t", **keys)
    assert_first_column(record, [6, 5, 4, 3, 2, 1])
    assert "newest row is first" in told(record)


def test_newest_row_first_without_a_time_column_warns(read):
    assert "data.time" in read("date,y\n2024-01-03,1\n2024-01-02,5\n2024-01-01,2\n").warnings[0]
    parts = "yy,mm,dd,y\n24,2,1,1\n24,1,31,5\n24,1,30,2\n"
    assert "backwards" in read(parts, y="y").warnings[0]


@pytest.mark.parametrize(("step", "off", "is_even"), [(1, 0.001, True), (0.01, 0.001, True), (1, 0.2, False)])
def test_grid_may_be_preferred_for_a_continuous_model(read, step, off, is_even):
    text = timed(f"{step * k - off * (k % 7 == 3):.4f}" for k in range(50))
    assert np.ndim(read(text, time="t", irregular=True).intervals) == 2
    record = read(text, time="t", irregular=True, prefer_grid=True)
    assert ("off the grid" in told(record)) == is_even
    assert record.intervals == pytest.approx(step) if is_even else np.ndim(record.intervals) == 2


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("a,b,y\n2137,5,1\n2137,6,2\n", {"time": ["a", "b"]}, "data.date_format=gps"),
        ("a,b,c,y\n10,11,12,1\n10,11,13,2\n", {"time": ["a", "b", "c"]}, "unclear which parts"),
        ("YY,MM,DD,y\n2023,2,28,1\n2023,2,29,2\n", {"time": ["YY", "MM", "DD"]}, "row 3.*no day of 2023-02"),
        ("a,b,c,y\n2023,13,2,1\n2023,14,2,2\n", {"time": ["a", "b", "c"]}, "row 2.*no month"),
        ("d,t,y\n20240101,930,1\n20240101,940,2\n", {"time": ["d", "t"]}, "unclear which parts"),
        ("d,hour,y\n2024-01-01,930,1\n2024-01-01,940,2\n", {"time": ["d", "hour"]}, "row 2.*no hour"),
        ("t,y\n2024-01-01,1\n", {"time": "t", "time_unit": "s"}, "data.time_unit applies to numbers"),
        ("t,y\n1700000000000,1\n", {"time": "t", "date_format": "unix"}, "data.time_unit"),
        ("t,y\n1,1\n", {"time": "t", "time_unit": "sec"}, "data.time_unit must be ns or"),
        ("t,y\n1,1\n", {"y": "y", "time_unit": "s"}, "needs a time column"),
    ],
)
def test_faults(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("form", "keys"),
    [
        ("2024-12-{day} {hour}:00", {}),
        ('"2024-12-{day} {hour}:00:00"', {}),
        ("2024-12-{day}T{hour}:00:00.000Z", {}),
        ("{day}.12.2024 {hour}:00", {}),
        ("12/{day}/2024 {hour}:00:00.0", {}),
        ("202412{day}{hour}", {}),
        ("2024 12 {day} {hour}00", {"date_format": "%Y %m %d %H%M"}),
    ],
)
def test_hour_24_is_the_next_midnight(read, form, keys, first):
    cells = [form.format(day=day, hour=hour) for day, hour in [(30, 23), (30, 24), (31, "01"), (31, "02")]]
    record = read(timed(cells[first:]), time="t", **keys)
    np.testing.assert_array_equal(record.times[0], np.datetime64("2024-12-30T23") + np.arange(first, 4))


@pytest.mark.parametrize("cell", ["2024-12-30 24:30", "2024-12-30 24:00:01", "30.12.2024 24:00:00.5"])
def test_no_time_is_later_than_hour_24(read, cell):
    with pytest.raises(InputError, match=r"row 2.*is not a date"):
        read(timed([cell, cell]), time="t")


@pytest.mark.parametrize("days", [2, 200])  # The longer file goes to the parser's own reading of dates.
def test_toa5_with_hour_24(read, days):
    header = '"TOA5","Hill","CR1000"\n"TIMESTAMP","RECORD","y"\n"TS","RN","m"\n"","","Avg"\n'
    dates = np.datetime64("2024-01-01") + np.arange(days)
    rows = [f'"{day} {hour:02}:00:00",{hour},1.5\n' for day in dates for hour in range(1, 25)]
    record = read(header + "".join(rows), time="timestamp", y="y")
    np.testing.assert_array_equal(record.times[0], np.datetime64("2024-01-01T01") + np.arange(24 * days))
