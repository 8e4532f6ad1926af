import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.display.examples import LEVEL, RESULTS, STEPS, TRACK, Y, batch_of, frame


def test_a_frame_keeps_its_index_and_names():
    data = frame()
    data.iloc[7, 1] += 50
    result = te.kalman_filter(TRACK, data, robust=True)
    table = result.to_frame()
    pd.testing.assert_index_equal(table.index, data.index)
    assert table.index.freq == data.index.freq
    assert list(table["filtered"]) == ["east", "north", "x2", "x3"]
    assert list(table["innovation_std"]) == ["east", "north"]
    np.testing.assert_array_equal(table["filtered_std"], result.filtered.std)
    np.testing.assert_array_equal(table["predicted"], result.predicted.mean)
    assert list(table.index[table["outliers", "north"]]) == [data.index[7]]
    pd.testing.assert_frame_equal(result.innovation.to_frame()["std"], table["innovation_std"])


def test_writing_to_the_frame_leaves_the_result_alone():
    result = te.smooth(LEVEL, [1.0, 1.0])
    table = result.to_frame()
    table.iloc[0, 0] = 9
    assert result.state.mean[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (te.LinearModel(A=np.eye(2), C=[[0, 1], [1, 0]], Q=1, R=1), ["north", "east"]),
        (te.LinearModel(A=np.eye(2), C=[[1, 0], [1, 1]], Q=1, R=1), ["east", "x1"]),
        (te.LinearModel(A=np.eye(2), C=[[2, 0], [0, 1]], Q=1, R=1), ["x0", "north"]),
        (te.LinearModel(A=1, C=[[1], [1]], Q=1, R=1), ["x0"]),
        (te.LinearModel(A=np.eye(2), C=1, D=[[1], [0]], Q=1, R=1), ["x0", "north"]),
    ],
)
def test_a_state_has_a_columns_name_only_if_that_column_alone_is_it(model, names):
    u = np.ones(STEPS) if model.inputs else None
    assert list(te.smooth(model, frame(), u).to_frame()["state"]) == names


def test_states_are_chosen_and_named():
    result = te.smooth(TRACK, frame())
    assert list(result.to_frame(["e", "n"])["state"]) == ["e", "n"]
    np.testing.assert_array_equal(result.to_frame({3: "speed"})["state", "speed"], result.state.mean[:, 3])
    for wrong in ("level", list("abcde"), {4: "a"}, [0, 1], []):
        with pytest.raises(te.InputError, match="states must name some of the 4 states"):
            result.to_frame(wrong)


@pytest.mark.parametrize("name", [name for name in RESULTS if name != "detect_faults"])
def test_a_batch_has_a_level_for_its_series(name):
    table = batch_of(name).to_frame()
    assert table.index.names[0] == "series"
    pd.testing.assert_frame_equal(table.loc[2], batch_of(name)[2].to_frame(), check_index_type=False)


def test_two_batch_axes_have_two_levels():
    result = te.smooth(TRACK, torch.stack([Y, 2 * Y]))
    table = result.to_frame()
    assert table.index.names == ["series_0", "series_1", "step"]
    assert table.loc[(1, 2, 5), ("state", "x3")] == result.state.mean[1, 2, 5, 3]


def test_each_frame_of_a_list_keeps_its_own_times():
    frames = [frame(), frame(seed=1).shift(72, "h")]
    result, ahead = te.smooth(TRACK, frames), te.forecast(TRACK, frames, steps=2)
    for table in (result.to_frame().loc[1], result[1].to_frame(), result[[1, 0]].to_frame().loc[0]):
        assert table.index.equals(frames[1].index)
        assert list(table["state"])[:2] == ["east", "north"]
    assert ahead[1].to_frame().index[0] == frames[1].index[-1] + pd.Timedelta("15min")


def test_the_fixed_point_smoother_has_the_rows_from_its_step():
    assert te.smooth_noise_at(TRACK, frame(), step=30).to_frame().index.equals(frame().index[30:])


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 26, 2),
        pd.Index(range(1871, 1879), dtype="int16", name="year"),
        pd.Index(np.arange(8) / 10),
        pd.date_range("2024-01-31", periods=8, freq="ME", name="month"),
        pd.DatetimeIndex(list(pd.date_range("2024-01-01", periods=8, freq="MS"))),
        pd.bdate_range("2024-01-01", periods=8),
        pd.date_range("2024-03-26", periods=8, freq="D", tz="Europe/Paris"),
        pd.period_range("2024Q1", periods=8, freq="Q"),
        pd.timedelta_range(0, periods=8, freq="20ms"),
        pd.Index([datetime.date(2024, month, 1) for month in range(1, 9)]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_forecast_continues_the_index(index):
    table = te.forecast(LEVEL, pd.Series(np.ones(5), index[:5], name="flow"), steps=3).to_frame()
    assert (list(table.index), table.index.name) == (list(index[5:]), index.name)
    assert list(table["measurement"]) == ["flow"]


@pytest.mark.parametrize(
    "index",
    [[0, 1, 3], [0, 0.1, 0.3], list("abc"), pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-09"])],
)
def test_an_uneven_index_is_not_guessed_at(index):
    ahead = te.forecast(LEVEL, pd.Series(np.ones(3), index), steps=2).to_frame().index
    assert (ahead.name, list(ahead)) == ("steps ahead", [1, 2])


def test_a_forecast_of_an_array_continues_the_steps():
    assert list(te.forecast(LEVEL, [1, 2, 3], steps=2).to_frame().index) == [3, 4]


def test_fault_events_are_a_table_even_if_there_are_none():
    data = frame()
    empty = te.detect_faults(TRACK, data).to_frame()
    data.iloc[20, 1] += 30
    result = te.detect_faults(TRACK, [frame(), data])
    table = result.to_frame()
    assert table[["series", "step", "time", "kind", "name", "size"]].to_numpy().tolist() == [
        [1, 20, data.index[20], "spike", "north", result.events[0].size]
    ]
    assert empty.empty
    assert empty.dtypes.equals(table.dtypes)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=30, freq="MS"),
        pd.period_range("2024-01-01", periods=30, freq="D"),
        pd.bdate_range("2024-01-01", periods=30),
        pd.Index(np.arange(30) / 10, name="seconds"),
    ],
)
def test_absent_rows_are_pointed_out(index):
    y = pd.Series(np.sin(np.arange(30)), index)
    te.smooth(LEVEL, y)
    cut = y.drop(index[11:13])
    with pytest.warns(te.EstimationWarning, match="each row is taken as one step"):
        te.smooth(LEVEL, cut)
    te.smooth(LEVEL, cut.reindex(index))
    te.smooth(te.ContinuousModel(A=0, C=1, Q=1, R=1, dt=np.r_[np.ones(10), 3, np.ones(16)]), cut)
