"""NDBC, USGS, RTKLIB and LabVIEW files."""

import numpy as np
import pytest

from tests.io.helpers import NAN, assert_first_column, told
from torchest.errors import InputError


@pytest.mark.parametrize(
    "text",
    [
        "#YY  MM DD hh mm WDIR  WTMP\n#yr  mo dy hr mn degT  degC\n"
        "1998 01 01 02 00  MM  11.3\n1998 01 01 00 00  99    MM\n1997 12 31 23 00  98  11.1\n",
        "YY MM DD hh WD WTMP\n97 12 31 23 98 11.1\n98 01 01 00 99 999.0\n98 01 01 02 999 11.3\n",
    ],
)
@pytest.mark.parametrize(("title", "space"), [("", " "), ("Station 46097\n\n", "\t")])
def test_ndbc(read, text, title, space):
    record = read(title + text.replace(" ", space), y=["WTMP", "WDIR" if "WDIR" in text else "WD"])
    np.testing.assert_array_equal(record.y, [[[11.1, 98], [NAN, 99], [NAN, NAN], [11.3, NAN]]])
    assert record.times[0, 0] == np.datetime64("1997-12-31T23")
    assert not record.warnings


def rdb(name, *rows):
    head = f"# site\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\t{name}\t{name}_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
    return head + "".join(f"USGS\t0123\t2024-11-03 {row.replace(' ', chr(9))}\tP\n" for row in rows)


def test_rdb_through_the_repeated_hour(read):
    record = read(rdb("12_00060", "00:00 EDT 5", "01:00 EDT Ice", "01:00 EST 7", "02:00 EST "), id="site_no")
    assert_first_column(record, [5, NAN, 7, NAN])
    assert (record.intervals, record.series_names) == (3600, ["0123"])


def test_rdb_with_names_in_capitals_or_numbers_only(read):
    assert read(rdb("q", "01:00 EDT 5", "01:00 EST 7").upper()).intervals == 3600
    assert_first_column(read("t\tq\n5n\t14n\n0\t1.5\n1\t2.5\n", time="t"), [1.5, 2.5])


def test_rdb_with_a_table_for_each_site(read):
    text = rdb("1_00060", "03:00 EST 1", "04:00 EST 2") + rdb("2_00065", "05:00 EST 3", "06:00 EST 4")
    with pytest.raises(InputError, match=r"row 9.*data.rows=\[3,8\]"):
        read(text)
    assert_first_column(read(text, rows=[3, 8]), [1, 2])
    assert_first_column(read(text, rows=[9, None]), [3, 4])


POS = "% program : RTKPOST\n% obs start : 2020/12/26\n%\n%  {}  latitude({unit}) longitude({unit}) sdn(m)\n"


@pytest.mark.parametrize(
    "text",
    [
        POS.format("GPST", unit="deg") + "2137 604799.000 40.5 -0.25 1\n2138      0.000 40.5 -0.25 2\n",
        POS.format("GPST", unit="deg")
        + "2020/12/26 23:59:59.0 40.5 -0.25 1\n2020/12/27 00:00:00.0 40.5 -0.25 2\n",
        POS.format("GPST", unit="d'\"") + "2137 604799 40 30 0.0 -0 15 0.0 1\n2138 0 40 30 0.0 -0 15 0.0 2\n",
        "% GPST ,latitude(deg),longitude(deg), sdn(m)\n2137,604799, 40.5,-0.25,1\n2138,0.0, 40.5,-0.25,2\n",
    ],
)
def test_rtklib(read, text):
    record = read(text, sigma=["sdn", "sdn"])
    np.testing.assert_array_equal(record.frame.origin, [[40.5, -0.25, 0]])
    np.testing.assert_array_equal(record.sigma, [[[1, 1], [2, 2]]])
    assert (record.times[0, 1], record.intervals) == (np.datetime64("2020-12-27"), 1)
    assert read(text, time="GPST", timezone="UTC").times[0, 1] == np.datetime64("2020-12-26T23:59:42")


def test_rtklib_columns_keep_their_numbers_in_a_copy_from_a_terminal(read):
    text = POS.format("\x1b[1mGPST\x1b[0m", unit="deg") + "2138 0.0 40.5 1.5 1\n2138 2.0\u00a040.25 1.5 1\n"
    for time in (None, 2, [1, 2]):
        record = read(text, time=time, y=3)
        assert_first_column(record, [40.5, 40.25])
        assert record.intervals == 2


@pytest.mark.parametrize("text", ["% GPST bias\n2138 0.0 7\n2138 2.0 8\n", "GPST,bias\n2138,0,7\n2138,2,8\n"])
def test_week_and_seconds_under_one_name_in_other_files(read, text):
    record = read(text)
    assert_first_column(record, [7, 8])
    assert (record.times[0, 0], record.intervals) == (np.datetime64("2020-12-27"), 2)


def test_rtklib_in_utc_has_no_leap_seconds_to_lose(read):
    text = POS.format("UTC", unit="deg") + "2138 0.0 40.5 1.5 1\n2138 1.0 40.5 1.5 1\n"
    assert read(text, timezone="UTC").times[0, 0] == np.datetime64("2020-12-27")


def lvm(*segments, separator="\t"):
    head = "LabVIEW Measurement|\nSeparator|Tab\nDate|2025/03/09\n***End_of_Header***|\n|\n"
    return (head + "|\n".join(segments)).replace("|", separator)


def segment(rows, *, x0="0|0", step="0.5|0.5", time="10:00:00.25", names="X_Value|a|b|Comment"):
    head = f"Channels|2|\nDate|2025/03/09|\nTime|{time}|\nX0|{x0}|\nDelta_X|{step}|\n***End_of_Header***|\n"
    return f"{head}{names}\n" + rows.replace(" ", "\n") + "\n"


@pytest.mark.parametrize(
    "text",
    [
        lvm(segment('|1.5|0 |2.5|0|"stuck ||0 |4.5|0')),
        lvm(segment("|1.5|0 |2.5|0 ||0 |4.5|0"), separator=","),
        lvm(segment("|1.5|0 |2.5|0 ||0 |4.5|0")).replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        lvm(segment("0.0|1.5|0 0.5|2.5|0 1.5|4.5|0", step="1|1")),
        lvm(segment("|1.5|0 |2.5|0"), segment("|4.5|0", x0="1.5E+0|1.5E+0")),
        lvm(segment("|1.5|0 |2.5|0"), segment("|4.5|0", time="10:00:01.75")),
        lvm(segment("0|0|1.5 2|0|2.5 4|0| 6|0|4.5", step="2|0.5", names="X_Value|b|a|Comment")),
        lvm(segment("0|0|0|1.5 2|0|0.5|2.5 ||1.5|4.5", step="2||0.5", names="X_Value|b|X_Value|a|Comment")),
    ],
)
def test_labview(read, text):
    record = read(text, y="a")
    assert_first_column(record, [1.5, 2.5, NAN, 4.5])
    np.testing.assert_array_equal(record.times, [[0, 0.5, 1, 1.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm(segment("|1.5|0 |2.5|0", step="0.5|2")), "differ in Delta_X.*data.y"),
        (lvm(segment("|1.5|0 |2.5|0", step="0.000000|0.000000")), r"Delta_X.*data.time=\[\]"),
        (lvm(segment("|1.5|0 |2.5|0"), segment("|4.5|0")), r"row 23.*overlaps"),
        (lvm(segment("|1.5|0"), segment("|4.5|0", names="X_Value|b|a")), "row 21: the channels change"),
        (lvm(segment("|1.5|0 |x|0 |2.5|0")), r"row 14, column 2 \('a'\)"),
        (lvm(), "without a row of names"),
    ],
)
def test_labview_faults(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_labview_without_its_times(read):
    record = read(lvm(segment("|1.5|0 |2.5|0"), segment("|4.5|0")), time=[], y="a")
    assert_first_column(record, [1.5, 2.5, 4.5])
    assert "Delta_X" not in told(record)


@pytest.mark.parametrize("by_clock", [False, True])
@pytest.mark.parametrize(("rate", "count"), [(1024, 4096), (5120, 1024), (51_200, 512)])
def test_labview_segments_show_the_step_that_delta_x_rounds(read, rate, count, by_clock):
    def part(number):
        start = number * count / rate
        keys = {"time": f"10:00:{start:012.9f}"} if by_clock else {"x0": f"{start:.16E}|{start:.16E}"}
        return segment(" ".join(["|1.5|0"] * count), step=f"{1 / rate:.6f}|{1 / rate:.6f}", **keys)

    record = read(lvm(part(0), part(1), part(2), part(4)), y="a")
    assert record.intervals == pytest.approx(1 / rate, rel=1e-9)
    assert_first_column(record, np.repeat([1.5, 1.5, 1.5, NAN, 1.5], count))


@pytest.mark.parametrize("keys", [{}, {"date_format": "%Y %m %d %H %M"}])
def test_ndbc_times_are_utc_in_any_zone(read, keys):
    text = "#YY MM DD hh mm WTMP\n2019 03 10 02 00 11.1\n2019 03 10 03 00 11.3\n"
    record = read(text, y="WTMP", timezone="America/Los_Angeles", **keys)
    assert record.times[0, 0] == np.datetime64("2019-03-10T02:00")
    assert record.plot_time(0)[0] == np.datetime64("2019-03-09T18:00")


def test_rdb_codes_for_a_gap(read):
    cells = ["Dry", "5", "Pr", "--", "7"]
    record = read(rdb("q", *(f"0{hour}:00 EST {cell}" for hour, cell in enumerate(cells))))
    assert_first_column(record, [NAN, 5, NAN, NAN, 7])
