import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchest as te
from tests.display.examples import LEVEL, RESULTS, STEPS, TRACK, batch_of, frame


@pytest.fixture(autouse=True)
def no_window():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def line(axes, label):
    (found,) = (x for x in axes.lines if x.get_label().startswith(label))
    return found


def band_at(axes, x):
    vertices = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    return np.unique(vertices[vertices[:, 0] == x, 1])


def test_a_plot_has_the_estimate_its_band_the_data_and_the_outliers():
    data = frame().reset_index(drop=True)
    data.iloc[7, 1] += 50
    result, before = te.smooth(TRACK, data, robust=True), dict(matplotlib.rcParams)
    axes = result.plot()
    assert [each.get_ylabel() for each in axes] == ["east", "north", "x2", "x3"]
    mean, std = result.state.mean.numpy(), result.state.std.numpy()
    for i, each in enumerate(axes):
        np.testing.assert_allclose(line(each, "estimate").get_ydata(), mean[:, i])
        np.testing.assert_allclose(
            band_at(each, 9), mean[9, i] + np.array([-1.96, 1.96]) * std[9, i], atol=1e-4
        )
    np.testing.assert_array_equal(line(axes[0], "measured").get_ydata(), data["east"])
    assert line(axes[1], "outlier").get_xydata().tolist() == [[7, data.iloc[7, 1]]]
    assert dict(matplotlib.rcParams) == before


def test_a_sensor_of_several_states_has_the_band_of_their_sum():
    model = te.structural(level=0.1, season=0.01, period=4, R=1).replace(D=2)
    y, u = torch.arange(20.0).double().sin(), torch.arange(20.0).double()
    (axes,) = te.smooth(model, y, u).plot(ax=Figure().subplots())
    noise = te.smooth_noise(model, y, u).measurement
    np.testing.assert_allclose(line(axes, "estimate").get_ydata(), y - noise.mean[:, 0], atol=1e-9)
    assert np.ptp(band_at(axes, 9)) == pytest.approx(2 * 1.96 * noise.std[9, 0].item(), 1e-4)


def test_the_data_are_those_of_the_call():
    y = np.arange(5.0)
    result = te.smooth(LEVEL, y)
    y[:] = 0
    (axes,) = result.plot(ax=Figure().subplots())
    assert list(line(axes, "measured").get_ydata()) == [0, 1, 2, 3, 4]


def test_a_forecast_follows_its_data_in_time():
    data = pd.Series(np.ones(5), pd.period_range("2024-01", periods=5, freq="M"))
    (axes,) = te.forecast(LEVEL, data, steps=2).plot(ax=te.smooth(LEVEL, data).plot())
    (legend,) = axes.figure.legends
    assert [x.get_text() for x in legend.texts] == ["measured", "estimate, 95% band", "forecast, 95% band"]
    assert axes.lines[0].get_xdata()[-1] == np.datetime64("2024-05-01")
    assert line(axes, "forecast").get_xdata()[0] == np.datetime64("2024-06-01")


def test_given_axes_get_the_chosen_states_and_a_second_estimate_its_own_colour():
    axes = Figure().subplots()
    for result in (te.smooth(TRACK, frame()), te.kalman_filter(TRACK, frame())):
        assert list(result.plot({3: "speed"}, ax=axes)) == [axes]
    assert axes.get_ylabel() == "speed"
    assert len({each.get_color() for each in axes.lines}) == 2
    np.testing.assert_array_equal(axes.lines[1].get_ydata()[5:], result.filtered.mean[5:, 3])
    assert pyplot.get_fignums() == []
    with pytest.raises(te.InputError, match="ax must be matplotlib Axes"):
        result.plot(ax=axes.figure)


def test_names_stay_text_and_times_keep_their_zone():
    data = frame()[["east"]].rename(columns={"east": r"$\nope{$ a_b"}).rename_axis("$^$")
    (axes,) = te.smooth(LEVEL, data).plot()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        axes.figure.savefig(picture := io.StringIO(), format="svg")
    for text in (r">$\nope{$ a_b<", ">$^$<", ">20:00<"):
        assert text in picture.getvalue()
    assert ">19:00<" not in picture.getvalue()


def test_faults_are_marked_where_they_begin():
    y = torch.zeros(STEPS)
    y[5], y[20:] = 20, 9
    (axes,) = te.detect_faults(LEVEL, y).plot(ax=Figure().subplots())
    assert line(axes, "spike").get_xydata().tolist() == [[5, 20]]
    assert line(axes, "jump").get_xdata()[0] == 20


def test_a_fit_is_drawn_smoothed_with_its_own_model():
    data = frame()["east"]
    result = te.estimate_noise(LEVEL, data)
    (axes,) = result.plot(ax=Figure().subplots())
    expected = te.smooth(result.model, data).state.mean[:, 0]
    np.testing.assert_allclose(line(axes, "estimate").get_ydata(), expected)


@pytest.mark.parametrize("name", [name for name in RESULTS if name != "als"])
def test_every_result_draws_its_first_series(name):
    drawn = (each.plot(ax=Figure().subplots())[0] for each in (batch_of(name), batch_of(name)[0]))
    of_batch, of_first = (np.concatenate([x.get_ydata() for x in axes.lines]) for axes in drawn)
    assert np.isfinite(of_first).any()
    np.testing.assert_array_equal(of_batch, of_first)


def test_what_is_left_out_is_said():
    wide = te.LinearModel(A=np.eye(7), C=1, Q=1, R=1)
    axes = te.smooth_noise(wide, torch.ones(2, 5, 7)).process.plot()
    assert axes[0].figure.get_suptitle() == "first of 2 series; 3 more panels not shown"
