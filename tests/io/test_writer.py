import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.helpers import NAN, timed
from torchest.errors import InputError
from torchest.io import DataConfig, read_record, write_estimates


@pytest.fixture
def written(tmp_path):
    def written(record, columns):
        write_estimates(tmp_path / "estimates.csv", record, columns)
        with open(tmp_path / "estimates.csv", encoding="utf-8-sig", newline="") as file:
            return list(csv.reader(file))

    return written


def test_rows_carry_label_and_time_without_the_padding(read, written):
    record = read("car,t,y\na,0.1,1\na,0.2,1\na,0.4,2\nb,7,3\n", id="car", time="t")
    assert written(record, {"level": record.y[..., 0], "std": np.full((2, 4), np.inf)}) == [
        ["car", "t", "level", "std"],
        ["a", "0.1", "1.0", "inf"],
        ["a", "0.2", "1.0", "inf"],
        ["a", "0.3", "", "inf"],
        ["a", "0.4", "2.0", "inf"],
        ["b", "7.0", "3.0", "inf"],
    ]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data(), st.sampled_from([np.float32, np.float64]))
def test_floats_keep_every_bit(read, written, data, dtype):
    values = np.array(data.draw(st.lists(st.floats(width=np.finfo(dtype).bits), min_size=1)), dtype=dtype)
    rows = written(read("1.5\n" * len(values)), {"x": values[None]})[1:]
    np.testing.assert_array_equal(np.array([float(x or NAN) for _, x in rows], dtype=dtype), values)
    assert [int(step) for step, _ in rows] == list(range(len(values)))


@pytest.mark.parametrize(
    ("times", "keys"),
    [
        (["2024-01-01", "2024-02-01"], {}),
        (["2024-01-01 00:00:00", "2024-01-01 00:00:10"], {}),
        (["2024-01-01 00:00:00.250", "2024-01-01 00:00:00.500"], {}),
        (["2024-01-01 10:00:00-03:30", "2024-01-01 11:00:00-03:30"], {}),
        (["2024-10-27 02:30:00+02:00", "2024-10-27 02:00:00+01:00"], {"timezone": "Europe/Berlin"}),
        (["1700000000000000001", "1700000000000000003"], {}),
    ],
)
def test_times_are_written_as_they_came(read, written, times, keys):
    record = read(timed(times), time="t", **keys)
    assert [row[0] for row in written(record, {"x": record.y[..., 0]})[1:]] == times


def test_long_columns_keep_every_bit_too(read, written):
    rng = np.random.default_rng(0)
    values = np.append(
        rng.normal(size=6000) * 10.0 ** rng.integers(-14, 20, 6000), [0, 1, 1e-9, 1e-4, np.inf]
    )
    rows = written(read("1.5\n" * len(values)), {"x": values[None], "same": values[None]})[1:]
    assert [list(map(float, row[1:])) for row in rows] == [[value] * 2 for value in values.tolist()]


def test_names_and_labels_stay_text_in_a_spreadsheet(read, written):
    record = read('@id,=t,y\n=1+1,0,1\n-5,0,1\n"a,""b",0,1\nx;+A1,0,1\n温度,0,1\n', id="@id", time="=t")
    rows = written(record, {"-y": record.y[..., 0]})
    assert rows[0] == ["'@id", "'=t", "'-y"]
    assert [row[0] for row in rows[1:]] == ["'=1+1", "-5", 'a,"b', "x;'+A1", "温度"]


def test_estimate_named_like_the_time_does_not_replace_it(read, written):
    record = read(timed([5, 6]), time="t")
    assert written(record, {"t": record.y[..., 0]})[:2] == [["t (data)", "t"], ["5", "1.0"]]


def test_failure_leaves_the_old_file_and_no_litter(read, tmp_path):
    record = read("1.5\n2.5\n")
    target = tmp_path / "out" / "estimates.csv"
    target.parent.mkdir()
    target.write_text("old")

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_estimates(target, record, {"x": record.y[..., 0]}, progress=interrupt)
    with pytest.raises(InputError, match=r"'x' must have shape \(1, 2\)"):
        write_estimates(target, record, {"x": record.y})
    assert list(target.parent.iterdir()) == [target]
    assert target.read_text() == "old"


def test_long_file_round_trip_with_progress(tmp_path):
    values = np.random.default_rng(0).normal(size=70_000)
    pd.DataFrame({"y": values}).to_csv(tmp_path / "log.csv", index_label="t")
    reading, writing = [], []
    config = DataConfig(path=tmp_path / "log.csv", time="t")
    record = read_record(config, irregular=False, progress=lambda *call: reading.append(call))
    write_estimates(
        tmp_path / "x.csv", record, {"x": record.y[..., 0]}, progress=lambda *call: writing.append(call)
    )
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1)[:, 1], values)
    for calls in (reading, writing):
        assert calls == sorted(calls)
        assert any(0 < done < total for done, total in calls)
        assert calls[-1][0] == calls[-1][1]
