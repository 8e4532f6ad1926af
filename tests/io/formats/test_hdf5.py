import io

import h5py
import numpy as np
import pytest

from tests.io.helpers import NAN, assert_first_column
from torchest.errors import InputError
from torchest.io import read_array

Y = np.array([[1.5, 2], [NAN, 4], [5, 6]])


def hdf5(fill, header=b""):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512 if header else None) as file:
        fill(file) if callable(fill) else file.update(fill)
    return header + buffer.getvalue()[len(header) :]


def variable(group, name, kind, values=None):
    """As MATLAB stores it: with its class, and its axes reversed."""
    item = (
        group.create_group(name) if values is None else group.create_dataset(name, data=np.transpose(values))
    )
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def matlab(file):
    data, hidden = variable(file, "data", "struct"), file.create_group("#refs#")
    variable(data, "y", "double", Y)
    variable(data, "t", "int32", [[0, 2, 4]])
    variable(file, "batch", "double", np.stack([Y, 2 * Y]))
    words = [
        variable(hidden, f"w{i}", "char", np.uint16([list(w)])).ref
        for i, w in enumerate([b"ab", b"ab", b"c"])
    ]
    variable(file, "who", "cell", np.array([words], h5py.ref_dtype))
    runs = np.array([[variable(hidden, f"r{k}", "double", k * Y).ref for k in (1, 2)]], h5py.ref_dtype)
    variable(file, "cells", "cell", runs)
    variable(file, "runs", "struct").create_dataset("y", data=runs.T)
    variable(file, "log", "table", np.uint32([[3707764736, 2, 1, 1, 1, 1]])).attrs["MATLAB_object_decode"] = 3
    variable(file, "none", "double", np.uint64([0, 0])).attrs["MATLAB_empty"] = 1
    sparse = variable(file, "A", "double")
    sparse.attrs["MATLAB_sparse"] = 2
    sparse.update({"data": [7.0], "ir": np.uint64([0]), "jc": np.uint64([0, 0, 0, 1])})


MATLAB = hdf5(matlab, b"MATLAB 7.3 MAT-file")
COMPOUND = np.rec.fromarrays([[0, 2, 4], *Y.T], names="t,a,b")


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (hdf5({"log/t": [0, 2, 4], "log/y": Y}), {"y": "log/y", "time": "/log/t"}),
        (hdf5({"log/t": [0, 2, 4], "log/y": Y.T}), {"y": "log.y", "time": "t", "transpose": True}),
        (hdf5({"t": [0, 2, 4], "y": Y}, b"a writer's own block"), {"y": ["y.1", "y.2"], "time": "t"}),
        (hdf5({"run/table": COMPOUND}), {"y": ["run/table/a", "b"], "time": "table.t"}),
        (MATLAB, {"y": "data.y", "time": "data.t"}),
        (MATLAB, {"y": "cells.1", "time": "data.t"}),
        (MATLAB, {"y": "runs.1.y", "time": "data.t"}),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_arrays(read, content, keys):
    record = read(content, **keys)
    np.testing.assert_array_equal(record.y, [Y])
    assert record.intervals == 2


def test_matlab_batches_labels_and_matrices(read, tmp_path):
    np.testing.assert_array_equal(read(MATLAB, y="batch").y, [Y, 2 * Y])
    assert read(MATLAB, y="data.y", id="who", name="m.mat").series_names == ["ab", "c"]
    assert read_array(tmp_path / "m.mat", "A").tolist() == [[0, 0, 7], [0, 0, 0]]
    np.testing.assert_array_equal(read_array(tmp_path / "m.mat", "runs.2.y"), 2 * Y)


def test_dates_as_text(read):
    content = hdf5({"t": ["2024-01-01", "2024-01-02", "2024-01-04"], "y": [1, 2, 3]})
    assert_first_column(read(content, time="t", y="y"), [1, 2, NAN, 3])


def test_packed_values_and_their_fill(read):
    def fill(file):
        packed = file.create_dataset("y", data=np.int16([10, -32767, 30]))
        packed.attrs.update({"_FillValue": np.int16([-32767]), "scale_factor": 0.5, "add_offset": 100})

    assert_first_column(read(hdf5(fill)), [105, NAN, 115])


def test_nothing_outside_the_file_is_opened(read, tmp_path):
    other, raw = tmp_path / "other.h5", tmp_path / "raw"
    other.write_bytes(hdf5({"y": [1.0, 2.0]}))
    raw.write_bytes(np.ones(2).tobytes())

    def fill(file):
        file.update({"y": [3, 4], "linked": h5py.ExternalLink(other, "y"), "soft": h5py.SoftLink("/linked")})
        file["loop"] = file["/"]
        file.create_dataset("stored", (2,), "f8", external=[(raw, 0, 16)])
        layout = h5py.VirtualLayout((2,), "f8")
        layout[:] = h5py.VirtualSource(other, "y", (2,))
        file.create_virtual_dataset("virtual", layout)

    content = hdf5(fill)
    assert_first_column(read(content, y="y"), [3, 4])
    for name in ("linked", "soft", "stored", "virtual"):
        with pytest.raises(InputError, match=r"not followed|other files"):
            read(content, y=name)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (MATLAB, {"y": "log"}, "MATLAB object.*table2array"),
        (MATLAB, {"y": "none"}, r"shape \(0, 0\)"),
        (hdf5({"a/y": [1, 2], "b/y": [1, 2]}), {"y": "y"}, "no array 'y'.*'a/y'"),
        (hdf5({"y": Y})[:900], {}, "cut short"),
        (hdf5(lambda file: file.create_dataset("y", (10**12,), "f8", chunks=(8,))), {}, "data.max_values"),
        (hdf5(lambda file: file.create_dataset("y", (10**4,), "S1000000")), {}, "data.max_megabytes"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_faults(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([0, 1, -1]), {"missing_value": np.float32(1e36), "scale_factor": 0.5}, [0, 0.5, -0.5]),
        (np.int16([0, -9, 1]), {"missing_value": [-9.99, 65_536, np.nan]}, [0, -9, 1]),
        (np.uint8([255, 0, 1]), {"missing_value": -1}, [255, 0, 1]),
        (np.float32([-9.99, 0, 1]), {"missing_value": -9.99}, [np.nan, 0, 1]),
        (np.float32([-999, 0, 1]), {"missing_value": np.bytes_("-999.")}, [np.nan, 0, 1]),
        (np.int16([-999, 0, 1]), {"missing_value": "none"}, [-999, 0, 1]),
        (np.int8([-1, -2, 1]), {"_Unsigned": np.bytes_("true"), "_FillValue": np.int8(-1)}, [np.nan, 254, 1]),
        (np.int16([-5, -6, 1]), {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, [np.nan, 65_530, 1]),
        (
            np.int16([-1, 10, 11]),
            {"valid_range": np.int16([0, 10]), "scale_factor": 2.0},
            [np.nan, 20, np.nan],
        ),
        (
            np.int16([-1, 30, 31]),
            {"valid_range": np.float32([0, 15]), "scale_factor": 0.5},
            [np.nan, 15, np.nan],
        ),
        (np.float32([0.1, 0, 1]), {"valid_max": 0.1}, [np.float32(0.1), 0, np.nan]),
    ],
)
def test_netcdf_attributes(read, stored, attributes, expected):
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.create_dataset("level", data=stored).attrs.update(attributes)
    np.testing.assert_array_equal(read(content.getvalue()).y[0, :, 0], expected)
