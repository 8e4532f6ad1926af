import numpy as np
import pytest

from tests.io.helpers import NAN, assert_first_column, saved, timed
from torchest.errors import InputError

DAYS = [f"2024-03-{day:02} {hour}:00" for day in (1, 2, 3) for hour in ("00", "12")]
IMU = "t,ax\n" + "".join(f"{k / 4},{k}\n" for k in range(9))


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        (timed([0, 1, 2, 3, "junk;x", 0]), {"rows": [3, 5]}, [2, 3, 4]),
        (timed([7, 8, 0, 1]), {"rows": [4, None]}, [3, 4]),
        (saved(np.savez, t=np.arange(5), y=np.arange(5)), {"rows": [2, 3], "y": "y"}, [1, 2]),
        (timed([0, 0.5, 1, 1.5]), {"start": 0.5, "end": 1}, [2, 3]),
        (
            timed(1_700_000_000_000_000_000 + k for k in range(3)),
            {"start": 1_700_000_000_000_000_001},
            [2, 3],
        ),
        (timed(DAYS), {"start": "2024-03-01 12:00", "end": "2024-03-02"}, [2, 3, 4]),
        (timed(DAYS), {"start": "2024-03-02", "timezone": "Asia/Tokyo"}, [3, 4, 5, 6]),
        (timed(DAYS), {"end": "2024-03-01T03:00Z", "timezone": "Asia/Tokyo"}, [1, 2]),
        (
            timed(["23:59:58", "23:59:59", "00:00:00", "00:00:01"]),
            {"start": "23:59:59", "end": "0:00:00"},
            [2, 3],
        ),
    ],
)
def test_ranges(read, content, keys, expected):
    assert_first_column(read(content, time="t", **keys), expected)


def test_series_outside_the_range_is_dropped(read):
    assert read("id,t,y\na,0,1\nb,5,2\nb,6,3\n", id="id", time="t", start=5).series_names == ["b"]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ([0, 1], {"rows": [5, 9]}, "data.rows"),
        ([0, 1], {"rows": [3, 2]}, "data.rows must be"),
        ([0, 1], {"start": 5}, "from 0 to 1"),
        ([0, 1], {"end": "2024-01-01"}, "data.end must be a number"),
        (DAYS, {"start": "01/03/2024"}, "data.start must be a date"),
        (["10:00:00", "10:00:01"], {"end": 100_000}, "data.end must be a time of day"),
    ],
)
def test_faulty_ranges(read, times, keys, message):
    with pytest.raises(InputError, match=message):
        read(timed(times), time="t", **keys)


@pytest.fixture
def other(tmp_path):
    def other(text, **keys):
        (tmp_path / "other.csv").write_text(text)
        return {"path": tmp_path / "other.csv", **keys}

    return other


def test_slow_sensor_has_gaps_between_its_rows(read, other):
    record = read(
        IMU, time="t", join=other("ms;x\n0;1,5\n1000;2,5\n", time="ms", time_unit="ms"), time_unit="s"
    )
    np.testing.assert_array_equal(record.y[0, :5], [[0, 1.5], [1, NAN], [2, NAN], [3, NAN], [4, 2.5]])
    assert (record.y_names, record.intervals) == (["ax", "x"], 0.25)


@pytest.mark.parametrize("u_gaps", [None, "zero", "error"])
def test_inputs_are_held_at_the_other_files_times(read, other, u_gaps):
    fixes = "t,x,sd\n-1,0,1\n0.6,1,2\n2.1,2,3\n9,3,4\n"
    record = read(
        fixes, time="t", y="x", sigma="sd", join=other(IMU, time="t", u="ax"), irregular=True, u_gaps=u_gaps
    )
    assert record.u[0, :, 0].tolist() == [0, 1, 2, 2, 3, 4, 5, 6, 7, 8, 8]
    assert record.times[0, [3, 10]].tolist() == [0.6, 2.1]
    assert (record.y[0, [3, 10], 0].tolist(), record.sigma[0, [3, 10], 0].tolist()) == ([1, 2], [2, 3])


def test_step_moves_the_joined_rows_to_one_grid(read, other):
    keys = {"time": "t", "u": "ax", "join": other("t,x\n0.51,1\n1.49,2\n", time="t")}
    with pytest.raises(InputError, match=r"data\.step"):
        read(IMU, **keys)
    record = read(IMU, step=0.25, start=0.25, **keys)
    assert_first_column(record, [NAN, 1, NAN, NAN, NAN, 2, NAN, NAN])
    assert record.u[0, :, 0].tolist() == list(range(1, 9))


def test_unix_times_meet_dates_and_a_position_comes_first(read, other):
    fixes = other("t,lat,lon\n2023-11-14T22:13:20.1Z,60,10\n", time="t", geodetic=["lat", "lon"])
    record = read(timed([1_700_000_000, 1_700_000_000.1]), time="t", date_format="unix", join=fixes)
    np.testing.assert_array_equal(record.y, [[[NAN, NAN, 1], [0, 0, 2]]])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,x\n0,1\n", {"y": "x"}, "data.join.time"),
        ("t,x\n0,1\n", {"time": "t", "y": "z"}, "data.join.y: other.csv has no column 'z'"),
        ("t,x\n0,1\n", {"time": "t", "step": 1}, "data.join.step is not a key"),
        ("t,x\n50,1\n", {"time": "t"}, "share no time"),
        ("t,x\n2024-01-01,1\n", {"time": "t"}, "date_format=unix"),
        ("t,x\n0,1\n", {"time": "t", "time_unit": "ms"}, "data.time_unit"),
        ("t,x,s\n0,1,1\n", {"time": "t", "sigma": "s"}, "data.sigma is needed"),
        ("t,x,id\n0,1,a\n0,1,b\n", {"time": "t", "id": "id"}, "one series"),
    ],
)
def test_faulty_joins(read, other, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(IMU, time="t", join=other(text, **keys))
