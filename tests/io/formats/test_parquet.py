import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.io.helpers import NAN, assert_first_column, saved
from torchest.errors import InputError

DATES = pd.date_range("2024-10-27 01:00", periods=5, freq="h", tz="Europe/Berlin").delete(2)


def parquet(columns, **options):
    return saved(lambda file: pq.write_table(pa.table(columns), file, **options))


@pytest.mark.parametrize("dates", [DATES, DATES.tz_convert(None).as_unit("ns"), DATES.as_unit("ms")])
@pytest.mark.parametrize(("name", "time"), [("t", "t"), (None, "index")])
def test_dates_in_the_index(read, dates, name, time):
    record = read(pd.DataFrame({"y": [1, 2, 3, 4]}, index=dates.rename(name)).to_parquet(), time=time)
    assert_first_column(record, [1, 2, NAN, 3, 4])
    assert record.intervals == 3600
    assert record.plot_time(0)[-1] == dates[-1].tz_localize(None)


def test_index_is_no_measurement(read):
    assert read(pd.DataFrame({"y": [1.5, 2, 0]}, index=[7, 2, 9]).to_parquet()).y_names == ["y"]
    counted = pd.DataFrame({"y": [1.5, 2, 0]}, index=pd.RangeIndex(10, 16, 2, name="k")).to_parquet()
    np.testing.assert_array_equal(read(counted, time="k").times, [[10, 12, 14]])


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array([1, None, 0], kind) for kind in (pa.int8(), pa.uint64(), pa.float32(), pa.float64())),
        pa.array([True, None, False]),
        pa.array([Decimal("1.000"), None, Decimal("0.000")]),
        pa.array(["1", None, " 0"]),
        pa.array([1, None, 0]).dictionary_encode(),
    ],
    ids=lambda column: str(column.type),
)
def test_nulls_are_gaps(read, column):
    assert_first_column(read(parquet({"y": column}, row_group_size=2), y="y"), [1, NAN, 0])


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "column_encoding": {"car": "DELTA_BYTE_ARRAY"}}]
)
def test_labels_structs_and_long_integers(read, options):
    times = [1_700_000_000_000_000_001, 1_700_000_000_000_000_003, None, 1_700_000_000_000_000_001]
    poses = [{"x": 1.5, "z": 0}, {"x": 2.5, "z": 0}, None, {"x": 3.5, "z": 0}]
    content = parquet({"car": list("aaab"), "t": times, "pose": poses, "tags": [[1]] * 4}, **options)
    record = read(content, id="car", time="t", y="pose.x")
    np.testing.assert_array_equal(record.y[..., 0], [[1.5, 2.5], [3.5, NAN]])
    assert record.times[0].tolist() == times[:2]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (parquet({"y": [[1, 2], [3]]}), {"y": 1}, "holds lists"),
        (parquet({"y": [1.5]})[:-20], {}, "cut short"),
        (parquet({"y": pa.array([], pa.float64())}), {}, "no rows"),
        (parquet({"y": np.zeros(50_000)}), {"max_values": 1000}, "data.max_values"),
        (parquet({"y": np.zeros(50_000)}), {"y": "y", "max_megabytes": 0.1}, "data.max_megabytes"),
        (parquet({"y": ["1" * 1000] * 500}), {"y": "y", "max_megabytes": 0.1}, "data.max_megabytes"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_faults(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("module", "content"),
    [
        ("pyarrow.parquet", parquet({"y": [1]})),
        ("h5py", b"\x89HDF\r\n\x1a\n"),
        ("gpxpy", b"<gpx ></gpx>"),
        ("pynmea2", b"$GPGLL,6000.0,N,01000.0,E,105840,A\n"),
        ("pymap3d", b"$GPGLL,6000.0,N,01000.0,E,105840,A\n"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_missing_extra_gives_the_command(read, monkeypatch, module, content):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module.partition('.')[0]}$"):
        read(content)
