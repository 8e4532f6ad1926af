"""The public data sets, unedited, against independent readers."""

import numpy as np
import pytest
from scipy.io import loadmat

from torchest.io import DataConfig, read_array, read_record


def test_heater_lab(public_data):
    path = public_data / "tclab" / "tclab_kuntz_rawlings_2022.mat"
    record = read_record(DataConfig(path=path, y="data.ydat", u="data.udat"), irregular=False)
    expected = loadmat(path, simplify_cells=True)
    np.testing.assert_array_equal(record.y, [expected["data"]["ydat"]])
    np.testing.assert_array_equal(record.u, [expected["data"]["udat"]])
    np.testing.assert_array_equal(read_array(path, "est.QR"), expected["est"]["QR"])


def test_well_log(public_data):
    path = public_data / "well_log" / "well_log.txt"
    record = read_record(DataConfig(path=path), irregular=False)
    np.testing.assert_array_equal(record.y, np.loadtxt(path).reshape(1, 4050, 1))


def test_two_temperature_sources_as_channels(public_data):
    config = DataConfig(path=public_data / "global_temp" / "monthly.csv", time="Year", channel="Source")
    record = read_record(config, irregular=False)
    assert record.y_names == ["gcag", "GISTEMP"]
    assert "Regular grid with a step of 1 month." in record.describe()
    difference = record.y[0, :, 1] - record.y[0, :, 0]
    assert np.isfinite(difference).sum() == 1728
    assert np.nanmean(difference) == pytest.approx(0.0836, abs=5e-5)


def test_buoy(public_data):
    path = public_data / "buoy" / "46097.txt"
    record = read_record(DataConfig(path=path, y="WTMP"), irregular=False)
    assert (record.times[0, -1], record.y[0, -1, 0]) == (np.datetime64("2019-04-02T13:50"), 11.1)
    expected = np.genfromtxt(path, usecols=14)[::-1]
    np.testing.assert_array_equal(record.y[~np.isnan(record.y)], expected[~np.isnan(expected)])


def test_receiver(public_data):
    path = public_data / "gnss" / "py_0315f.pos"
    config = DataConfig(path=path, geodetic=["latitude", "longitude", "height"], sigma=["sdn", "sde", "sdu"])
    record, expected = read_record(config, irregular=True), np.loadtxt(path, comments="%")
    np.testing.assert_allclose(record.intervals[0, :-1], np.diff(expected[:, 1]), atol=1e-9)
    np.testing.assert_array_equal(record.sigma, [expected[:, [8, 7, 9]]])
    fit = {f"{name}_fit": record.y[..., index] for index, name in enumerate(record.y_names)}
    degrees = np.concatenate(list(record.frame.in_degrees(fit).values())).T
    np.testing.assert_allclose(degrees, expected[:, 2:5], rtol=0, atol=1e-9)


def test_inertial_unit(public_data):
    path = public_data / "imu" / "sensor_data.csv"
    record = read_record(DataConfig(path=path, time="time"), irregular=True, prefer_grid=True)
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(record.y, [expected[:, 1:]])
    np.testing.assert_array_equal(record.intervals[0, :-1], np.diff(expected[:, 0]))
