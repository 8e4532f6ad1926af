"""Globs, ids, channels and inputs."""

import numpy as np
import pytest

from tests.io.helpers import NAN, told
from torchest.errors import InputError
from torchest.io import DataConfig, read_record


def read_all(folder, files, pattern="*.csv", **keys):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return read_record(DataConfig(path=str(folder / pattern), **keys), irregular=False)


def test_glob_makes_a_ragged_batch_in_natural_order(tmp_path):
    files = {
        "run10.csv": "t,y,u\n5,3,9\n",
        "run2.csv": "U;T;Y\n7;0;1,5\n8;2;2\n8;3;4\n",
        "~$run2.csv": "lock",
    }
    record = read_all(tmp_path, files, time="t", y="y", u="u")
    assert record.series_names == ["run2.csv", "run10.csv"]
    np.testing.assert_array_equal(record.lengths, [4, 1])
    np.testing.assert_array_equal(record.y[..., 0], [[1.5, NAN, 2, 4], [3, NAN, NAN, NAN]])
    np.testing.assert_array_equal(record.u[..., 0], [[7, 7, 8, 8], [9, 0, 0, 0]])
    np.testing.assert_array_equal(record.plot_time(1), [5])
    assert "run2.csv: Decimal commas" in told(record)
    assert "'Y' (1 gap)" in told(record)


def test_files_are_matched_by_column_name_and_told_apart_by_folder(tmp_path):
    record = read_all(tmp_path, {"a/log.csv": "p,q\n1,2\n", "b/log.csv": "Q,P\n4,3\n"}, "**/*.csv")
    np.testing.assert_array_equal(record.y, [[[1, 2]], [[3, 4]]])
    assert record.series_names == ["a/log.csv", "b/log.csv"]


def test_brackets_in_a_real_name_are_no_pattern(tmp_path):
    assert read_all(tmp_path, {"log[1].csv": "7.5\n", "log1.csv": "8.5\n"}, "log[1].csv").y.item() == 7.5


@pytest.mark.parametrize(
    ("files", "keys", "message"),
    [
        ({"a.csv": "p\n1\n", "b.csv": "q\n1\n"}, {}, "b.csv has the columns 'q', but a.csv has 'p'"),
        ({"a.csv": "t,y\n1,1\n", "b.csv": "t,y\n2024-01-05,1\n"}, {"time": "t"}, "b.csv are dates"),
        ({"a.csv": "y\n1\n", "b.csv": "y\n1\nx\n"}, {}, "b.csv, row 3"),
        ({}, {}, "no file matches"),
        ({}, {"pattern": ""}, "is a folder"),
    ],
)
def test_faults_among_files(tmp_path, files, keys, message):
    with pytest.raises(InputError, match=message):
        read_all(tmp_path, files, **keys)


def test_id_column_makes_a_batch_and_stays_text(read):
    record = read("unit,y\n007,1\nNA,5\n007,2\n7,9\n", id="unit")
    assert record.series_names == ["007", "NA", "7"]
    np.testing.assert_array_equal(record.y[..., 0], [[1, 2], [5, NAN], [9, NAN]])


def test_long_table_becomes_channels(read):
    rows = "a,gps,0,1,7\na,gps,1,2,8\na,radar,1,3,8\na,radar,3,4,9\nb,radar,10,5,6\n"
    record = read("car,sensor,t,x,gas\n" + rows, id="car", channel="sensor", time="t", u="gas")
    assert record.y_names == ["gps", "radar"]
    np.testing.assert_array_equal(record.y[0], [[1, NAN], [2, 3], [NAN, NAN], [NAN, 4]])
    np.testing.assert_array_equal(record.y[1, 0], [NAN, 5])
    np.testing.assert_array_equal(record.u[..., 0], [[7, 8, 8, 9], [6, 0, 0, 0]])
    assert "Sorted" not in told(record)


def test_channels_with_several_columns_are_matched_across_files(tmp_path):
    files = {"a.csv": "s,t,x,z\np,0,1,2\nq,0,3,4\n", "b.csv": "s,t,x,z\nq,0,7,8\np,0,5,6\n"}
    record = read_all(tmp_path, files, channel="s", time="t", y=["x", "z"])
    assert record.y_names == ["p x", "p z", "q x", "q z"]
    np.testing.assert_array_equal(record.y[:, 0], [[1, 2, 3, 4], [5, 6, 7, 8]])


def test_channels_at_uneven_and_repeated_times(read):
    text = "s,t,y\np,0,1\np,0.7,2\np,0.7,3\nq,0.7,4\nq,1,5\n"
    record = read(text, channel="s", time="t", irregular=True)
    np.testing.assert_array_equal(record.y[0], [[1, NAN], [2, 4], [3, NAN], [NAN, 5]])
    np.testing.assert_allclose(record.intervals, [[0.7, 0, 0.3, 0]])


def test_series_that_ends_on_a_repeated_time_keeps_all_its_steps(read):
    record = read("s,t,y\np,0,1\np,1,2\np,1,3\nq,1,4\n", channel="s", time="t", irregular=True)
    np.testing.assert_array_equal(record.lengths, [3])


@pytest.mark.parametrize(("u_gaps", "expected"), [(None, [5, 6, 6, 7]), ("zero", [5, 6, 0, 7])])
def test_inputs_in_absent_rows(read, u_gaps, expected):
    record = read("t,y,u\n0,1,5\n1,1,6\n3,1,7\n", time="t", u="u", u_gaps=u_gaps)
    np.testing.assert_array_equal(record.u[0, :, 0], expected)
    assert "1 step (data.u_gaps)" in told(record)


def test_empty_inputs_are_held_on_request(read):
    np.testing.assert_array_equal(read("y,u\n1,5\n1,\n1,7\n", u="u", u_gaps="hold").u[0, :, 0], [5, 5, 7])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("y,u\n1,5\n1,\n", {"u": "u"}, "row 3: the input 'u' is empty.*data.u_gaps"),
        ("y,u\n1,\n1,5\n", {"u": "u", "u_gaps": "hold"}, "row 2.*no earlier value.*data.u_gaps=zero"),
        ("t,y,u\n0,1,5\n1,1,6\n3,1,7\n", {"time": "t", "u": "u", "u_gaps": "error"}, "data.u_gaps"),
        ("s,t,y,u\np,0,1,5\nq,0,1,6\n", {"time": "t", "u": "u", "channel": "s"}, "another value of 'u'"),
        ("id,y\na,1\n,2\n", {"id": "id"}, "row 3, column 1.*data.id"),
        ("s,y\np,1\n", {"channel": "s"}, "data.channel needs a time column"),
        ("y\n1\n", {"repeats": "average"}, "data.repeats must be error or mean"),
        ("y\n1\n", {"header": True}, "data.header must be"),
        ("y\n1\n", {"y": [["y"]]}, "data.y must be"),
    ],
)
def test_faults_in_inputs_labels_and_keys(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)
