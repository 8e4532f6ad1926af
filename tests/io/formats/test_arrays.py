import numpy as np
import pytest
import scipy.sparse
from scipy.io import savemat

from tests.io.helpers import NAN, assert_first_column, saved
from torchest.errors import InputError
from torchest.io import read_array

Y = np.array([[1.5, 2], [NAN, 4], [5, 6]])
U = np.array([7, 8, 9])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (saved(np.save, np.column_stack([Y, U])), {"u": 3}),
        (saved(np.save, np.column_stack([Y, U]).T), {"y": [1, 2], "u": 3, "transpose": True}),
        (saved(np.save, np.rec.fromarrays([*Y.T, U], names="a,b,c")), {"y": ["a", "b"], "u": "c"}),
        (saved(np.savez, y=Y, u=U), {"y": "y", "u": "u"}),
        (saved(np.savez_compressed, log=np.column_stack([U, Y])), {"y": ["log.2", "log.3"], "u": "log.1"}),
        (saved(savemat, {"data": {"ydat": Y, "udat": U}}), {"y": "data.ydat", "u": "data.udat"}),
        (saved(savemat, {"a": {"b": {"y": Y}}, "u": U}, do_compression=True), {"y": "a.b.y", "u": "U"}),
        (saved(savemat, {"runs": np.array([Y, U[:2]], dtype=object), "u": U}), {"y": "runs.1", "u": "u"}),
        (saved(savemat, {"y": Y, "u": U}, format="4"), {"y": "y", "u": "u", "name": "old.mat"}),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_array_files(read, content, keys):
    record = read(content, **keys)
    np.testing.assert_array_equal(record.y, [Y])
    np.testing.assert_array_equal(record.u, [U[:, None]])


def test_three_axes_are_a_batch_that_may_share_its_times(read):
    record = read(saved(np.savez, y=np.stack([Y, 2 * Y]), t=np.float32([0.1, 0.2, 0.4])), y="y", time="t")
    np.testing.assert_array_equal(record.y[1, [0, 1, 3]], 2 * Y)
    assert record.series_names == ["1", "2"]
    assert record.intervals == 0.1


def test_dates_and_labels_in_arrays(read):
    days = np.array(["2024-01-01", "2024-01-02", "2024-01-01"], dtype="datetime64[D]")
    record = read(saved(np.savez, y=U, t=days, who=["a", "a", "b"]), y="y", time="t", id="who")
    np.testing.assert_array_equal(record.y[..., 0], [[7, 8], [9, NAN]])


@pytest.mark.parametrize(("unit", "interval"), [("ms", 0.001), ("M", 1)])
def test_durations_as_times(read, unit, interval):
    assert read(saved(np.savez, y=U, t=U.astype(f"m8[{unit}]")), y="y", time="t").intervals == interval


@pytest.mark.parametrize("keys", [{}, {"transpose": False}])
def test_column_vector(read, keys):
    assert_first_column(read(saved(np.save, U[:, None]), **keys), U)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(read, tmp_path):
    objects = np.array([Trap(tmp_path / "sprung")])
    for content, keys in ((saved(np.save, objects), {}), (saved(np.savez, y=objects), {"y": "y"})):
        with pytest.raises(InputError, match="Python objects"):
            read(content, **keys)
    assert_first_column(read(saved(np.savez, y=U, settings=objects), y="y"), U)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (saved(savemat, {"data": {"y": Y, "u": U}}), {}, r"data.y=.*'data.y' \(3, 2\), 'data.u' \(1, 3\)"),
        (saved(savemat, {"data": {"y": Y, "u": U}}), {"y": "data"}, "no array 'data'.*'data.y'"),
        (saved(np.savez, y=Y, u=U[:2]), {"y": "y", "u": "u"}, "'u' has 1 series of 2 steps"),
        (saved(np.savez, y=Y), {"y": "y.3"}, "2 columns"),
        (saved(np.savez, y=Y, t=Y), {"y": "y", "time": "t"}, "data.time must be one column"),
        (saved(np.save, Y.T), {}, r"\(2, 3\).*data.transpose"),
        (saved(np.save, np.column_stack([U, Y])), {}, "rises like a time.*data.time=1"),
        (saved(np.savez, y=U, t=(1500 * U).astype("M8[ns]")), {"y": "y", "time": "t"}, "microsecond"),
        (saved(np.save, Y * 1j), {}, "complex"),
        (saved(np.save, np.ones((2, 2, 2, 2))), {}, r"\(series, steps, columns\)"),
        (saved(np.save, [1, np.inf]), {}, "row 2.*finite"),
        (saved(np.save, Y)[:-8], {}, "damaged"),
        (saved(savemat, {"y": Y})[:-8], {}, "damaged"),
        (b"MATLAB 7.3 MAT-file".ljust(512), {}, "damaged"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value),
)
def test_faults_in_array_files(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_model_matrices_keep_their_shape(tmp_path):
    savemat(
        tmp_path / "m.mat", {"est": {"C": [[1, 0]], "R": 2, "A": scipy.sparse.eye(2).tocsc(), "by": "me"}}
    )
    np.save(tmp_path / "a.npy", np.eye(2, dtype=int))
    assert read_array(tmp_path / "m.mat", "est.C").tolist() == [[1, 0]]
    assert read_array(tmp_path / "m.mat", "est.R").shape == (1, 1)
    np.testing.assert_array_equal(read_array(tmp_path / "m.mat", "est.A"), np.eye(2))
    assert read_array(tmp_path / "a.npy", None).dtype == np.float64
    for name, key, message in [
        ("m.mat", "est.B", "'est.C'"),
        ("m.mat", "est.by", "not real"),
        ("x", "A", "no file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_array(tmp_path / name, key)
