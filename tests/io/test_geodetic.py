import numpy as np
import pytest

from tests.io.helpers import NAN
from torchest.errors import InputError

KEYS = {"geodetic": ["lat", "lon", "h"]}


def track(*rows):
    return "lat,lon,h\n" + "".join(f"{lat},{lon},{h}\n" for lat, lon, h in rows)


def test_metres_east_north_and_up(read):
    record = read(
        track((NAN, 3, NAN), (60, 179.9995, 0), (60.001, 179.9995, 7), (60, -179.9995, NAN)), **KEYS
    )
    # At 60 degrees, a degree is 111,412 m of latitude and 55,800 m of longitude.
    expected = [[NAN, NAN, NAN], [0, 0, 0], [0, 111.412, 7], [55.8, 0, NAN]]
    np.testing.assert_allclose(record.y[0], expected, atol=1e-3)
    assert record.y_names == ["east", "north", "up"]


@pytest.mark.parametrize(
    "rows",
    [
        [(-33.9, 151.2, 30), (-33.91, 151.25, 900)],
        [(89.9, 0, 0), (89.9, 170, 5)],
        [(40, -105, 0), (52, -85, 9000)],
    ],
)
def test_back_to_degrees(read, rows):
    record = read(track(*rows), **KEYS)
    degrees = record.frame.in_degrees(
        {f"{name}_fit": record.y[..., i] for i, name in enumerate(record.y_names)}
    )
    assert list(degrees) == ["latitude", "longitude", "height"]
    np.testing.assert_allclose(np.stack(list(degrees.values()), -1), [rows], rtol=0, atol=1e-8)
    assert bool(record.warnings) == (rows[1][0] == 52)


def test_each_series_has_its_origin_and_sigma_follows_the_axes(read):
    text = "car,t,lat,lon,sn,se,v\na,1,1.001,2,3,4,5\na,0,1,2,3,4,5\nb,0,-50,70,3,4,5\n"
    record = read(text, id="car", time="t", geodetic=["lat", "lon"], y="v", sigma=["sn", "se", "sn"])
    np.testing.assert_array_equal(record.frame.origin, [[1, 2, 0], [-50, 70, 0]])
    assert (record.y_names, record.sigma[0, 0].tolist()) == (["east", "north", "v"], [4, 3, 3])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (track((10, 20, 0)), {"geodetic": ["lon", "lat"]}, "latitude first"),
        (track((6000.5, 1000.5, 0)), KEYS, "row 2.*decimal degrees"),
        (track((10, 20, 0), (0, 0, 0)), KEYS, r"row 3.*data.missing=\{lat: 0\}"),
        (track((10, 20, 0), (-10, -160, 0)), KEYS, "row 3.*km from the first fix"),
        ("lat (rad),lon (rad)\n0.5,0.25\n", {"geodetic": [1, 2]}, "degrees and metres"),
        (track((10, 20, 0)), {"geodetic": "lat"}, "data.geodetic must be"),
    ],
)
def test_faults(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_column_of_hemispheres_is_warned_of(read):
    text = "lat,N/S,lon,E/W\n33.1,S,70.1,W\n33.2,S,70.2,W\n"
    assert "negative degrees" in read(text, geodetic=["lat", "lon"]).warnings[0]
