"""`read` gives a notebook what the command gets."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchest as te
from torchest.runner import read

NAN = np.nan


def test_one_series_with_an_input_and_an_absent_row(tmp_path):
    rows = [f"2025-03-09 10:0{k};{k},5;{k}" for k in (0, 1, 3)]
    (tmp_path / "log.csv").write_text("\n".join(["Time;Level (m);pump", *rows]))
    data = read(tmp_path / "log.csv", y="level", u="pump", time="time", timezone="Europe/Berlin")
    np.testing.assert_array_equal(data.y, [[0.5], [1.5], [NAN], [3.5]])
    np.testing.assert_array_equal(data.u, [[0], [1], [1], [3]])
    assert (data.time[0], data.dt) == (np.datetime64("2025-03-09T09:00"), 60)
    assert any("1 absent row" in note for note in data.notes)
    frame = pickle.loads(pickle.dumps(data)).to_frame()
    assert frame.loc[pd.Timestamp("2025-03-09 10:01+01:00")].to_dict() == {"Level (m)": 1.5, "pump": 1}
    assert (frame.index.name, frame.index[0].hour) == ("Time", 10)
    assert te.smooth(te.LinearModel(A=1, B=1, C=1, Q=1, R=1), data.y, data.u).state.mean.shape == (4, 1)


def test_batch_and_uneven_times(tmp_path):
    (tmp_path / "log.csv").write_text("id,t,y\na,0,1\na,1,2\na,2.5,3\na,3.5,4\nb,0,5\n")
    data = read(tmp_path / "log.csv", id="id", time="t")
    np.testing.assert_array_equal(data.dt, [[1, 1.5, 1, 0], [0, 0, 0, 0]])
    assert data.to_frame()["y"].to_dict() == {
        ("a", 0): 1,
        ("a", 1): 2,
        ("a", 2.5): 3,
        ("a", 3.5): 4,
        ("b", 0): 5,
    }


def test_the_manuals_example(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/data-files.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    np.testing.assert_array_equal(names["frame"]["Level (m)"], [1.5, 1.7, NAN, 1.6])


def test_warnings_and_errors(tmp_path):
    (tmp_path / "log.csv").write_text("y\n1\n2\n-9999\n1\n")
    with pytest.warns(UserWarning, match="-9999"):
        data = read(tmp_path / "log.csv")
    assert (data.time, data.u, list(data.to_frame().index)) == (None, None, [0, 1, 2, 3])
    with pytest.raises(te.InputError, match=r"data\.times is not a key.*time"):
        read(tmp_path / "log.csv", times="t")


@pytest.mark.parametrize(
    ("name", "time", "rows", "step"),
    [
        ("star_header.txt", "t", 150, 1),
        ("two_row_header.txt", "t", 150, 1),
        ("events_after.csv", "Date Time", 3000, 900),
        ("hour_24.csv", ["date", "time"], 150, 3600),
        ("record_types.txt", "t", 150, 1),
        ("long_preamble.txt", "t", 8, 1),
        ("packed.nc", None, 150, None),
    ],
)
def test_forms_give_the_clean_readings(public_data, name, time, rows, step):
    clean = np.loadtxt(public_data / "forms/clean.csv", delimiter=",", skiprows=1)[:, 1]
    data = read(public_data / "forms" / name, y="level", time=time)
    np.testing.assert_allclose(data.y[:, 0], np.resize(clean, rows), rtol=1e-7)
    assert data.dt == step
