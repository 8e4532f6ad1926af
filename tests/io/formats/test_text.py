"""Each way of saving a table gives the clean file's result."""

import gzip

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.helpers import NAN, assert_first_column, told
from torchest.errors import InputError

HEADER = "time,temp,flow\n"
BODY = "0,20.5,1200.25\n0.5,NaN,-3\n1,21.25,0.004\n1.5,22,7.5\n"
CLEAN = HEADER + BODY
Y = [[[20.5, 1200.25], [NAN, -3], [21.25, 0.004], [22, 7.5]]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",", "   ")

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": SPACED,
    "indented spaces": "  " + SPACED.replace("\n", " \n  "),
    "spaces under a title": "Rig two log\n\n" + SPACED,
    "spaces and decimal commas": SPACED.replace(".", ","),
    "spaces and units in names": "time (s) temp (C) flow (l/s)\n" + BODY.replace(",", " "),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "two byte-order marks": "\ufeff\ufeff" + CLEAN,
    "cp1252": (HEADER + "s,°C,m³/h\n" + BODY).encode("cp1252"),
    "gbk": ("温度记录\n" + CLEAN).encode("gbk"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled windows line ends": CLEAN.replace("\n", "\r\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "padding at the end": CLEAN + "\0" * 200,
    "title": "Rig 2 log\n" + CLEAN,
    "title from a spreadsheet": "Rig 2 log,,\n,,\n" + CLEAN,
    "title with commas": "Log of the second rig, north hall, Monday\n" + CLEAN,
    "date as title": "2024-01-05\n" + CLEAN,
    "settings": "Rate,100\nGain,2.5\nOperator,AB\n\n" + CLEAN,
    "comments": '# logger v2, "rig\n# a,b,c\n' + CLEAN,
    "comment among rows": CLEAN.replace("\n1,", "\n# paused, 2, 3\n1,"),
    "header as comment": "# made by a script\n# " + CLEAN,
    "spaced header as comment": "# " + SPACED,
    "names in a percent comment": "% rig two log\n%\n% " + SPACED.replace("\n", "\n%\n", 2),
    "percent comments and commas": "%Rate = 2 Hz\n% " + CLEAN.replace("\n1,", "\n% paused\n1,"),
    "units": HEADER + "s,degC,l/min\n" + BODY,
    "bracketed units": HEADER + "[s],[°C],[-]\n" + BODY,
    "some units": HEADER + ",K,\n" + BODY,
    "a unit of 1": HEADER + "s,K,1\n" + BODY,
    "title and units": "Rig 2\n\n" + HEADER + "s,K,1/s\n\n" + BODY,
    "units in names": "Time (s),Temp [°C],Flow (l/s)\n" + BODY,
    "line break in a name": 'time,"temp\n(C)",flow\n' + BODY,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n"),
    "rows of delimiters": CLEAN.replace("\n", "\n,,\n"),
    "spaces and case in names": " Time , TEMP,Flow \n" + BODY,
    "spaces round cells": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters under the header": HEADER + BODY.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "remarks in some rows": "time,temp,flow,note\n" + BODY.replace("-3", '-3,"valve\nstuck; again"'),
    "repeated header": CLEAN.replace("\n1,", "\n" + HEADER + "1,"),
    "totals": CLEAN + "Total,63.75,1204.754\n",
    "statistics": CLEAN + "\nMean:,21.25,301.2\nMAX,22,1200.25\n",
    "closing remark": CLEAN + "\nEnd of log\n",
    "unfinished last row": CLEAN + "2,2",
    "exponents and signs": CLEAN.replace("0.004", "4.0D-03").replace("-3", "\u22123").replace("22", "+2.2E1"),
    "full-width digits": CLEAN.replace("20.5", "\uff12\uff10\uff0e\uff15"),
    **{
        f"gap {gap!r}": CLEAN.replace("NaN", gap)
        for gap in ("", " ", '""', "NA", "nan", "#N/A", "#NV", "n/a", "NULL")
    },
}


@pytest.mark.parametrize("y", [["temp", "flow"], None])
@pytest.mark.parametrize("form", FORMS)
def test_saved_form_gives_the_clean_result(read, form, y):
    record = read(FORMS[form], time="time", y=y)
    np.testing.assert_array_equal(record.y, Y)
    assert record.intervals == 0.5
    assert [name.lower()[:4] for name in record.y_names] == ["temp", "flow"]


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"empty first column"}))
def test_header_is_found_without_any_name_given(read, form):
    record = read(FORMS[form])
    np.testing.assert_array_equal(record.y, Y)
    assert "name it with data.time" in told(record)


@pytest.mark.parametrize("above", ["", "# comment\n", "A title\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_no_header(read, above, delimiter):
    record = read(above + BODY.replace(",", delimiter), time=1, y=[2, 3])
    np.testing.assert_array_equal(record.y, Y)
    assert record.y_names == ["column 2", "column 3"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("gbk", "温度"), ("cp1252", "Größe °C"), ("cp1251", "Температура"), ("cp932", "おんど")],
)
def test_code_page_is_recognised_and_reported(read, encoding, name):
    record = read(f"{name}\n1.5\n2.5\n".encode(encoding))
    assert record.y_names == [name]
    assert "data.encoding" in told(record)


@pytest.mark.parametrize(("encoding", "name"), [("cp1250", "Průtok"), ("big5", "溫度"), ("cp949", "온도")])
def test_requested_name_settles_the_code_page(read, encoding, name):
    assert read(f"x,{name}\n1.5,2\n2.5,3\n".encode(encoding), y=name).y_names == [name]


def test_stray_byte_does_not_spoil_utf8_names(read):
    content = "温度记录,note\n1.5,".encode() + b"\xff\n2.5,\n"
    assert read(content).y_names == ["温度记录"]


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("level\n1,5\n2\n2,25\n", {}, [1.5, 2, 2.25]),
        ("1,5\n2,25\n", {"decimal": "comma"}, [1.5, 2.25]),
        ("1,5\n7,25\n", {"y": 2}, [5, 25]),
        ("1,5\n7,25\n3,1\n", {"delimiter": "comma", "y": 1}, [1, 7, 3]),
        ("y\n1\u00a0234,5\n2\u00a0345,5\n", {}, [1234.5, 2345.5]),
        ("y\n1.5\n#N/D\n#н/д\n#note\n2.5\n", {}, [1.5, NAN, NAN, 2.5]),
        ("site,y\nA,1.5\nA,2.5\nTotal,4\n", {"y": "y"}, [1.5, 2.5]),
        ("kind,y\nraw,1.5\nraw,2\nmean,2.5\n", {"y": "y"}, [1.5, 2, 2.5]),
        ("site,y\nTotal,1.5\nTotal,2.5\n", {"id": "site"}, [1.5, 2.5]),
        ("time error,drift\n2.5,1\n1.5,0\n", {}, [2.5, 1.5]),
        ("Flow, l/s\n20,5\n19,25\n", {"decimal": "comma"}, [20.5, 19.25]),
        ("a, b\n20,5\n19,25\n", {"y": ["a", "b"]}, [20, 19]),
        ("Logged 2024-01-05, rig 2\n0,1.5,7\n1,2.5,3\n", {"y": 2}, [1.5, 2.5]),
        ("NaN\n1.5\n2.5\n", {}, [NAN, 1.5, 2.5]),
        ("y\n#N/A\n1.5\n#N/A\n2.5\n", {}, [NAN, 1.5, NAN, 2.5]),
        ('y\n1.5\n""\n2.5\n', {}, [1.5, NAN, 2.5]),
        ("y\n1.5\n\n2.5\n\n", {"empty_rows": "gaps"}, [1.5, NAN, 2.5]),
        ("y\n1.5\n\n2.5\n", {"empty_rows": "skip"}, [1.5, 2.5]),
        ("y\n\n1.5\n2.5\n\n\n", {}, [1.5, 2.5]),
        ("y\r\r\n1.5\r\r\n2.5\r\r\n", {}, [1.5, 2.5]),
        ("a,b\n4,2.5\n\n3,1.5\n", {}, [4, 3]),
        ("a,b\n4,2.5\n,\n3,1.5\n", {"empty_rows": "gaps"}, [4, NAN, 3]),
        ("a,b\n1,2\n3\n5,6\n", {"short_rows": "gaps", "y": "b"}, [2, NAN, 6]),
        ("0,1\n2.5,3.5\n1.5,2.5\n", {"header": 1}, [2.5, 1.5]),
        ("t,1,2\n0,5.5,6\n1,7.5,8\n", {"header": 1, "y": 1}, [5.5, 7.5]),
        ("a,a\n1,2.5\n3,4.5\n", {"y": 2}, [2.5, 4.5]),
        ("T,t\n1.5,2\n3.5,4\n", {"y": "t"}, [2, 4]),
        (",value\n0,1.5\n1,2.5\n", {"y": "value"}, [1.5, 2.5]),
        ("Air Temp  Wind Speed\n1.5       2\n3.5       4\n", {"y": "wind_speed"}, [2, 4]),
        ("time y\n2024-01-05 10:00 1.5\n2024-01-05 10:01 2.5\n", {"time": "time"}, [1.5, 2.5]),
        ("%RH,y\n%,K\n1.5,2\n2.5,3\n", {"y": "%RH"}, [1.5, 2.5]),
        ("%time,y\n1,2.5\n0,1.5\n", {"time": "time"}, [1.5, 2.5]),
        ("t y\n2024-01-05  10:00 1.5\n2024-01-05  10:01 2.5\n", {"time": "t"}, [1.5, 2.5]),
        ("% time a b\n2024-01-05 10:00 1.5 0\n2024-01-05 10:01 2.5 0\n", {"y": 3}, [1.5, 2.5]),
        ("room name,y\nRoom 1,25\nRoom 1,26\n", {"y": "y"}, [25, 26]),
        ("run,y\n#1,1.5\n#1,2.5\n", {"id": "run"}, [1.5, 2.5]),
        ("Site,7\nsite,y\nA,1.5\nA,2.5\n", {"id": "site", "y": "y"}, [1.5, 2.5]),
        ("site,y\nA,1.5\nA,2.5\nsite,y\nA,3.5\n", {"id": "site", "y": "y"}, [1.5, 2.5, 3.5]),
    ],
)
def test_layouts_that_need_care(read, content, keys, expected):
    assert_first_column(read(content, **keys), expected)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1,5\n2,25\n", {}, "data.delimiter=comma.*data.decimal=comma"),
        ('"a" "b"\n"1" 2.5 3.5\n"2" 1.5 4\n"3" 1 1\n', {"y": "a"}, "no column 'a'"),
        ("y\n1.5\n#ДЕЛ/0!\n2.5\n", {}, "row 3, column 1"),
        ("y\n1.5\n#ERROR\n2.5\n", {}, "row 3, column 1"),
        ("a,b\n1.5,2\nMAX,1\n2.5,0\n", {"y": "a"}, "row 3, column 1"),
        ("id,y\nA,fault\nB,2\nA,1\n", {"id": "id"}, "row 2, column 2"),
        ("T,p\n20,5\n21,3\n22,4\n", {}, "data.y="),
        ("1.5,2.5,0.5,4.5\n", {}, "1 row of 4 columns"),
        (CLEAN, {"transpose": True}, "data.transpose applies to array files"),
        ("Flow, l/s\n20,5\n19,25\n", {}, "data.delimiter=comma.*data.decimal=comma"),
        ("Flow, l/s\n20,5\n19,25\n", {"y": "flow"}, "no column 'flow'.*1 'Flow, l/s'"),
        ("y\n1 234\n2 345\n", {}, "data.delimiter=space"),
        ("y\n1.5\n\n2.5\n", {}, "row 3 is empty.*data.empty_rows"),
        ("a,b\n4,2.5\n,\n3,1.5\n", {}, "row 3 is empty.*data.empty_rows"),
        ("a,b\n1,2.5\n3\n5,6.5\n", {"y": "a"}, "row 3 has 1 cell.*data.short_rows"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", {"y": "b"}, "row 3 has 2 cells"),
        ("a,b\n1,2.5\n3,4,5\n5,6.5\n", {"y": "b"}, "row 3 has 3 cells"),
        ("a,b\n1,2,5\n3,4,5\n", {}, "row 2 has 3 cells|data.y"),
        ("a,b\n1,2,5\n3,4,5\n", {"y": "b"}, "row 2 has 3 cells"),
        ("a,b\n1,2.5\n3,4.5\n5", {"y": "b", "short_rows": "error"}, "row 4 has 1 cell"),
        ("0,1\n2.5,3.5\n1.5,2.5\n", {}, "data.header=1.*data.header=0"),
        ("t,1,2\n0,5.5,6\n1,7.5,8\n", {}, "data.header=1.*data.header=0"),
        ('y,note\n1,"5 inch\n2,\n3,x"\n4,\n', {"y": "y"}, "row 2.*quotation mark"),
        ("a,a\n1,2.5\n3,4.5\n", {"y": "a"}, "columns 1, 2 .* data.y=1"),
        (CLEAN, {"y": "tmep"}, "no column 'tmep'.*Did you mean .*'temp'"),
        (CLEAN, {"y": 0}, "no column '0'.*1 'time'"),
        (CLEAN, {"y": "temp", "u": "temp"}, "already used by data.y"),
        (CLEAN, {"header": 40}, "data.header"),
        (CLEAN, {"delimiter": "commas"}, "data.delimiter"),
        (CLEAN, {"encoding": "rot13"}, "data.encoding"),
        ("y\n1\n°".encode("cp1252"), {"encoding": "utf-8"}, "row 3.*data.encoding"),
        ("site,y\nA,1.5\nB,2.5\n", {}, r"data.y=.*1 'site' \(text\), 2 'y' \(numbers\)"),
        (BODY, {}, "data.y="),
        ("a,b\n1.5,\n2.5,\n", {"y": "b"}, "every cell is a gap"),
        (HEADER, {}, "no rows of numbers"),
        ("", {}, "is empty"),
        ("\n \n", {}, "no data"),
        ('{"y": [1, 2]}', {}, "not a table"),
        (bytes(range(256)), {}, "not a table"),
    ],
)
def test_message_names_the_cause_and_the_cure(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_duplicate_names_stay_apart(read):
    assert read("a,a\n3,2.5\n1,1.5\n").y_names == ["a (column 1)", "a (column 2)"]


def test_description_tells_rows_columns_gaps_and_repairs(read):
    text = told(read("Rig 2\n" + HEADER + "s,K,l\n" + BODY + "2,2", time="time", y="temp"))
    for fact in ("4 rows", "'temp' (1 gap)", "Not used: 'flow'", "'Rig 2'", "row 3", "1 incomplete row"):
        assert fact in text


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from([*'0123456789,,;;\n\n\n\t .-#":ye', "NaN", "2024-01-05", "\0"]), max_size=40),
    st.sampled_from([{}, {"y": 1}, {"y": "y"}, {"time": 1}, {"time": 1, "channel": 2}, {"id": 1, "u": 2}]),
)
def test_any_text_is_read_or_refused_with_a_message(read, pieces, keys):
    try:
        record = read("".join(pieces), max_values=10_000, **keys)
    except InputError:
        return
    assert np.isfinite(record.y).any()
    assert record.y.shape[:2] == (len(record.series_names), record.lengths.max())


def test_empty_comment_is_no_name(read):
    assert read("# a clock against a maser\n#\n1.5\n2.5\n").y_names == ["column 1"]
