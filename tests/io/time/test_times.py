"""Time columns: dates in their many forms, zones, grids, order and repeats."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.helpers import NAN, assert_first_column, timed, told
from torchest.errors import InputError

MONTH = 365.2425 * 86_400 / 12


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M:%S,000", "%Y/%m/%d %H:%M", "%Y%m%d%H%M%S"),
        *("%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d-%b-%Y %H:%M:%S"),
        *("%b %d, %Y %I:%M:%S %p", "%Y-%m-%d %I:%M %p", "%Y年%m月%d日 %H:%M", "%Y%m%dT%H%M%S"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%dT%H:%M:%S+05:30", "%d/%m/%Y %H:%M -0800"),
        "%Y%m%dT%H%M%S+0100",
        "%a, %d %b %Y %H:%M:%S GMT",
    ],
)
def test_forms_of_dates(read, pattern):
    grid = pd.date_range("2024-01-31 12:00", periods=5, freq="6h")
    record = read(timed(grid.delete(3).strftime(pattern)), time="t")
    assert_first_column(record, [1, 2, 3, NAN, 4])
    np.testing.assert_array_equal(record.plot_time(0), grid.to_numpy())
    assert record.intervals == 6 * 3600


@pytest.mark.parametrize(
    ("times", "keys", "absent", "interval"),
    [
        ([10, 12, 16, 18], {}, 14, 2),
        ([0.1, 0.2, 0.4, 0.5], {}, 0.3, 0.1),
        ([1e-12, 2e-12, 4e-12, 5e-12], {}, 3e-12, 1e-12),
        ([1_700_000_000_000_000_001 + 10 * k for k in (0, 1, 3, 4)], {}, 1_700_000_000_000_000_021, 10),
        ([1871, 1872, 1874, 1875], {}, 1873, 1),
        (["2023-12", "2024-01", "2024-03", "2024-04"], {}, "2024-02-01", MONTH),
        (["2023-12-31", "2024-01-31", "2024-03-31", "2024-04-30"], {}, "2024-02-29", MONTH),
        (["Dec 2023", "Jan 2024", "Mar 2024", "Apr 2024"], {}, "2024-02-01", MONTH),
        ([202312, 202401, 202403, 202404], {}, "2024-02-01", MONTH),
        (["2023Q3", "2023Q4", "2024Q2", "2024Q3"], {}, "2024-01-01", 3 * MONTH),
        (["1600-07-01", "1601-07-01", "1603-07-01", "1604-07-01"], {}, "1602-07-01", 12 * MONTH),
        (["2024-01-01", "2024-01-29", "2024-03-25", "2024-04-22"], {}, "2024-02-26", 28 * 86_400),
        ([20240130, 20240131, 20240202, 20240203], {}, "2024-02-01", 86_400),
        ([20240101, 20240102, 20240104, 20240105], {"date_format": "number"}, 20240103, 1),
        ([45321, 45322, 45324, 45325], {"date_format": "excel"}, "2024-02-01", 86_400),
        (["1/1/2024", "1/2/2024", "1/4/2024", "1/5/2024"], {"date_format": "day-first"}, "2024-03-01", MONTH),
        (
            ["1/1/2024", "1/2/2024", "1/4/2024", "1/5/2024"],
            {"date_format": "month-first"},
            "2024-01-03",
            86_400,
        ),
        (["2024 001", "2024 002", "2024 004", "2024 005"], {"date_format": "%Y %j"}, "2024-01-03", 86_400),
        (["13.1.2024 23:00", "14.1.2024", "14.1.2024 2:00", "14.1.2024 3:00"], {}, "2024-01-14T01", 3600),
        (["23:59:58", "23:59:59", "00:00:01", "00:00:02"], {}, 86_400, 1),
        (["59:58.0", "59:59.0", "00:01.0", "00:02.0"], {}, 3600, 1),
        (["2023.12", "2024.01", "2024.03", "2024.04"], {"date_format": "%Y.%m"}, "2024-02-01", MONTH),
        ([0, 1, 3, 4], {"step": 1}, 2, 1),
        ([9998, 9999, 10001, 10002], {"missing": 9999}, 10000, 1),
    ],
)
def test_absent_row_becomes_a_gap_at_its_own_time(read, times, keys, absent, interval):
    if str(absent).startswith("16") and int(pd.__version__[0]) < 3:
        pytest.skip("pandas 2 has no dates before 1677")
    record = read(timed(times), time="t", **keys)
    assert_first_column(record, [1, 2, NAN, 3, 4])
    assert record.plot_time(0)[2] == (np.datetime64(absent) if isinstance(absent, str) else absent)
    assert record.intervals == pytest.approx(interval, rel=1e-12)
    assert "1 absent row" in told(record)


def test_date_and_time_in_two_columns(read):
    record = read("d,c,y\n13/01/2024,23:30,1\n14/01/2024,00:00,2\n14/01/2024,01:00,3\n", time=["d", "c"])
    assert_first_column(record, [1, 2, NAN, 3])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 1000), st.sampled_from([1e-9, 1 / 30, 1, 600]), st.sampled_from([0, 0.01, 0.1]))
def test_grid_is_recovered_from_jittered_times_with_dropouts(read, seed, step, jitter):
    rng = np.random.default_rng(seed)
    kept = np.flatnonzero((rng.random(400) > 0.3) & (np.abs(np.arange(400) - 200) > 25))
    times = (1000 + kept + rng.uniform(-jitter, jitter, len(kept))) * step
    record = read(timed(f"{time:.15e}" for time in times), time="t")
    np.testing.assert_array_equal(np.flatnonzero(~np.isnan(record.y[0, :, 0])), kept - kept[0])
    assert record.intervals == pytest.approx(step, rel=1e-2 if jitter else 1e-9)
    assert ("off the grid" in told(record)) == bool(jitter)


@pytest.mark.parametrize(("rate", "decimals"), [(30, 2), (30, 3), (12, 2), (128, 3)])
def test_rounded_times(read, rate, decimals):
    kept = np.delete(np.arange(300), [50, 51, 200])
    record = read(timed(f"{1850 + k / rate:.{decimals}f}" for k in kept), time="t", decimal="point")
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(record.y[0, :, 0])), [50, 51, 200])
    assert record.intervals == pytest.approx(1 / rate, rel=2e-3)


def test_times_rounded_too_coarsely_to_show_their_grid_need_its_step(read):
    text = timed(f"{1850 + k / 40:.2f}" for k in np.delete(np.arange(300), [50, 51, 200]))
    with pytest.raises(InputError, match=r"usual interval is 0\.02[45].*data\.step"):
        read(text, time="t")
    gaps = np.isnan(read(text, time="t", step=0.025).y[0, :, 0])
    np.testing.assert_array_equal(np.flatnonzero(gaps), [50, 51, 200])


def test_seconds_since_1970_are_a_regular_grid_despite_float_rounding(read):
    record = read(timed(f"{1.7e9 + k / 1000:.3f}" for k in range(500)), time="t", irregular=True)
    assert record.intervals == 0.001


def test_uneven_times_reach_a_continuous_model_as_they_are(read):
    record = read(timed([0, 0.1, 0.1, 5]), time="t", irregular=True)
    assert_first_column(record, [1, 2, 3, 4])
    np.testing.assert_allclose(record.intervals, [[0.1, 0, 4.9, 0]])
    assert "1 repeated time" in told(record)


def test_uneven_dates_give_seconds_for_each_series(read):
    rows = ["a,2024-01-05 10:00:00,1", "b,2024-01-05 10:00:03,2", "a,2024-01-05 10:00:07.5,3"]
    rows += ["a,2024-01-05 10:00:10,4", "b,2024-01-05 10:01:04,5"]
    record = read("\n".join(["id,t,y", *rows]), time="t", id="id", irregular=True)
    np.testing.assert_array_equal(record.intervals, [[7.5, 2.5, 0], [61, 0, 0]])
    np.testing.assert_array_equal(record.lengths, [3, 2])


def test_step_moves_rows_to_a_grid(read):
    record = read(timed([0, 0.3, 1.4, 3.1]), time="t", step=1, repeats="mean")
    assert_first_column(record, [1.5, 3, NAN, 4])
    np.testing.assert_array_equal(record.plot_time(0), [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("step", "length"), [("12h", 121), ("1day", 61), ("1d", 61), (86_400, 61), ("1month", 3)]
)
def test_step_of_dates(read, step, length):
    assert read(timed(["2024-01-01", "2024-03-01"]), time="t", step=step).lengths[0] == length


def test_rows_out_of_order_are_sorted_and_reported(read):
    record = read(timed([0, 2, 1, 3]), time="t")
    assert_first_column(record, [1, 3, 2, 4])
    assert "Sorted by time" in told(record)
    assert "row 4" in told(record)


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(("repeats", "value"), [("mean", 2.5), ("first", 2), ("last", 3)])
def test_repeated_times(read, repeats, value, irregular):
    assert_first_column(
        read(timed([0, 1, 1, 2]), time="t", repeats=repeats, irregular=irregular), [1, value, 4]
    )


@pytest.mark.parametrize("irregular", [False, True])
def test_rows_that_agree_or_complete_each_other_are_merged(read, irregular):
    record = read("t,a,b\n0,4,\n0,,2\n1,3,1\n1,3,1\n", time="t", y=["a", "b"], irregular=irregular)
    np.testing.assert_array_equal(record.y, [[[4, 2], [3, 1]]])
    assert "Merged 2 rows" in told(record)


@pytest.mark.parametrize("start", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("with_offsets", [False, True])
def test_change_of_the_clocks_makes_no_gap_and_no_repeat(read, start, with_offsets):
    times = pd.date_range(start, periods=10, freq="30min", tz="Europe/Berlin")
    written = times if with_offsets else times.tz_localize(None)
    record = read(timed(written), time="t", timezone=None if with_offsets else "Europe/Berlin")
    assert_first_column(record, np.arange(1, 11))
    assert record.intervals == 1800


@pytest.mark.parametrize(("frequency", "interval"), [("D", 86_400), ("MS", MONTH)])
def test_local_midnights_are_a_regular_grid(read, frequency, interval):
    times = pd.date_range("2024-03-01", periods=40, freq=frequency, tz="Europe/Berlin")
    assert read(timed(times), time="t", irregular=True).intervals == pytest.approx(interval)


def test_long_pause_is_kept_once_confirmed_or_for_a_continuous_model(read):
    text = timed([0, 1, 2, 3, 5000])
    assert read(text, time="t", step=1).lengths[0] == 5001
    assert read(text, time="t", irregular=True).intervals[0, 3] == 4997


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (["01/02/2024", "01/03/2024"], {}, "row 2.*2024-02-01 or 2024-01-02.*data.date_format=day-first"),
        (["24/01/13", "24/01/14", "24/01/15"], {}, "data.date_format=year-first"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "row 4.*'01/15/2024' is not a date"),
        (["2024-02-28", "2024-02-30", "2024-03-01"], {}, "row 3.*'2024-02-30' is not a date"),
        (["2024-02-28", "now"], {}, "row 3.*'now' is not a date"),
        (["Dec-68", "Jan-69"], {}, "century"),
        (["2024-01-05"], {"date_format": "%Q"}, "data.date_format"),
        ([0, 1, "2x", 3], {}, "row 4, column 1"),
        ([0, "", 2], {}, "row 3, column 1.*the row has values"),
        ([0, 1, 2, 2.5, 3.7, 4.7, 5.7], {}, "row 5.*not evenly spaced.*continuous-time.*data.step"),
        (["2024-01-01", "2024-01-02", "2204-01-03", "2024-01-04"], {}, "and row 4.*mistyped.*data.step"),
        ([0, 1, 2, 3, 1e300], {}, "row 6"),
        ([0, 1e15], {"step": 1}, "data.max_values"),
        ([0, 1], {"step": 1e-320}, "data.max_values"),
        ([0, 1], {"step": "1min"}, "data.step"),
        ([0, 1], {"step": 0}, "data.step"),
        (["2024-01-01", "2024-03-01"], {"step": "1M"}, "data.step"),
        ([0, 1, 1, 2], {}, "row 4 has the same time as row 3.*data.repeats"),
        ([0, 1, 0, 1], {"irregular": True}, "same time.*data.id"),
        ([5, 5, 5], {}, "never changes"),
        ([5, 5, 5], {"irregular": True}, "never changes"),
        (["2023.11", "2023.12", "2024.01"], {}, "year and a month.*data.date_format=number"),
        ([f"2024-01-05 10:00:00.{1500 * k:09}" for k in range(3)], {}, "row 3.*microsecond"),
        (["2024-01-05 10:00+01:00", "2024-01-05 11:00"], {}, "row 3.*data.timezone"),
        (["2024-03-31 01:30", "2024-03-31 02:00"], {"timezone": "Europe/Berlin"}, "row 3.*does not exist"),
        (["2024-10-27 01:00", "2024-10-27 02:30"], {"timezone": "Europe/Berlin"}, "row 3.*occurs twice"),
        (["2024-01-05"], {"timezone": "Berlin"}, "data.timezone"),
    ],
)
def test_faulty_times_are_reported(read, times, keys, message):
    with pytest.raises(InputError, match=message):
        read(timed(times), time="t", **keys)
