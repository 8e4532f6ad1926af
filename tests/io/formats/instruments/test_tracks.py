"""GPX and NMEA."""

from functools import reduce
from operator import xor

import numpy as np
import pytest

from tests.io.helpers import NAN, told
from torchest.errors import InputError

MINUTE = 1842.9  # metres in a minute of latitude at the equator


def nmea(*bodies):
    return "".join(f"${body}*{reduce(xor, body.encode()):02X}\r\n" for body in bodies)


def gga(clock, minutes, quality=1, talker="GP"):
    return f"{talker}GGA,{clock},00{minutes:06.3f},S,07000.000,W,{quality},08,1.0,100.5,M,40.0,M,,"


def rmc(clock, minutes, day, status="A"):
    return f"GNRMC,{clock},{status},00{minutes:06.3f},S,07000.000,W,10.0,180.0,{day},,,A"


def assert_south(record, minutes):
    np.testing.assert_allclose(record.y[0, :, 1], -MINUTE * np.array(minutes), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("dated", [0, 1, 2])
def test_nmea_across_midnight_with_one_date(read, dated):
    clocks = ["235958.50", "235959.50", "000000.50"]
    bodies = [gga(clock, k, talker="GN") for k, clock in enumerate(clocks)]
    bodies.insert(dated, rmc(clocks[dated], dated, "010125" if dated == 2 else "311224"))
    record = read(nmea(*bodies))
    assert_south(record, [0, 1, 2])
    assert (record.times[0, -1], record.intervals) == (np.datetime64("2025-01-01T00:00:00.5"), 1)
    np.testing.assert_array_equal(record.frame.origin, [[0, -70, 0]])


def test_nmea_across_midnight_without_dates(read):
    record = read(nmea(gga("235959", 0), gga("000000", 1), gga("000001", 2)))
    np.testing.assert_array_equal(record.times, [[86_399, 86_400, 86_401]])


def test_nmea_skips_what_is_damaged_or_no_fix(read):
    text = nmea(
        "GPGGA,,,,,,0,00,,,M,,M,,", rmc("000000", 0, "060180", "V"), gga("120000", 0), gga("120001", 1)
    )
    text += nmea(gga("120002", 2)).replace("02.000", "03.000") + nmea(gga("120003", 9, quality=6))
    text += nmea(rmc("120003", 9, "090325"), "GPGSV,1,1,00") + "$" + gga("120004", 4)[:21]
    text += nmea(gga("120005", 5), gga("120006", 9, talker="GL"), gga("120006", 6, talker="GN"))
    record = read(b"\xb5b\x01\x07\x00\xff" + text.encode())
    assert_south(record, [0, 1, NAN, NAN, NAN, 5, 6])
    assert record.warnings == ("Skipped 2 sentences with a bad checksum or field (from row 5).",)
    assert "2 moments without a fix" in told(record)


def test_nmea_behind_a_loggers_stamps_with_its_other_columns(read):
    bodies = [
        body
        for t in ("120000", "120001")
        for body in (rmc(t, 1, "090325"), gga(t, 1), f"GPGST,{t},1,1,1,0,2,3,4")
    ]
    text = "".join(f"NMEA,{nmea(body).strip()},1741521600000\n" for body in bodies)
    keys = {
        "geodetic": ["latitude", "longitude", "height"],
        "sigma": ["sigma_latitude", "sigma_longitude", "sigma_height"],
    }
    assert read(text, **keys).sigma[0, 1].tolist() == [3, 2, 4]
    np.testing.assert_allclose(read(text, y=["speed", "height"]).y[0, 0], [18_520 / 3600, 100.5])


@pytest.mark.parametrize("decimals", [2, 3])
def test_nmea_at_200_hz(read, decimals):
    clocks = [f"{120_000 + k / 200:.3f}" for k in range(40)]
    bodies = [(rmc(clock[: 7 + decimals], k, "090325"), gga(clock, k)) for k, clock in enumerate(clocks)]
    record = read(nmea(*sum(bodies, ())))
    assert_south(record, range(40))
    assert (record.intervals, record.warnings) == (0.005, ())


def test_nmea_faster_than_its_stamps_warns(read):
    record = read(nmea(gga("120000", 0), gga("120000", 0), gga("120000", 1), gga("120001", 2)))
    assert record.warnings == ("Skipped 1 position with the time of the last.",)


@pytest.mark.parametrize("zda", ["235959.03,31,12,2024", "000000.03,01,01,2025"])
def test_nmea_date_that_is_stamped_late(read, zda):
    bodies = [gga("235958.98", 0), gga("235959.98", 1), gga("000000.98", 2)]
    bodies.insert(1 + zda.startswith("0"), f"GPZDA,{zda},00,00")
    record = read(nmea(*bodies))
    assert (record.times[0, 0], record.intervals) == (np.datetime64("2024-12-31T23:59:58.98"), 1)


def test_nmea_leap_second_is_called_one(read):
    record = read(nmea(rmc("235959", 0, "311216"), rmc("235960", 1, "311216"), rmc("000000", 2, "010117")))
    assert_south(record, [0, 2])
    assert ["leap second (from row 2)" in warning for warning in record.warnings] == [True]


def point(minutes, time="<time>2025-03-09T12:00:0{}Z</time>"):
    return f'<trkpt lat="{-minutes / 60}" lon="-70"><ele>5</ele>{time.format(minutes)}</trkpt>'


def gpx(*tracks, prologue='<?xml version="1.0" encoding="ISO-8859-1"?>'):
    body = "".join(f"<trk><name>Tür</name><trkseg>{track}</trkseg></trk>" for track in tracks)
    return f'{prologue}<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'.encode(
        "latin-1"
    )


def test_gpx_segments_follow_one_another_and_tracks_are_series(read):
    first = point(0) + point(1, "<time>2025-03-09T14:00:01+02:00</time>") + "</trkseg><trkseg>" + point(3)
    content = gpx(first, "", point(4) + point(5))
    record = read(content)
    assert_south(record, [0, 1, NAN, 3])
    assert (record.series_names, record.lengths.tolist()) == (["Tür 1", "Tür 2"], [4, 2])
    assert_south(read(content, id=[]), [0, 1, NAN, 3, 4, 5])


def test_gpx_without_times_warns(read):
    assert "no times" in read(gpx(point(0, "") + point(1, ""))).warnings[0]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (nmea(gga("120000", 0, quality=0)), {}, "without a valid fix"),
        (nmea("AIVDM,1,1,,A,13aEOK,0"), {}, "NMEA log"),
        (gpx(point(0), prologue='<!DOCTYPE gpx [<!ENTITY a "aa">]>'), {}, "ENTITY"),
        (gpx(point(0) + point(1))[:-30], {}, "cut short"),
        (gpx(""), {}, "no track points"),
        (gpx(point(0) + point(1, "")), {}, "row 2.*not a time"),
        (gpx(point(0, "<time>9.3.2025</time>")), {}, "'9.3.2025' is not a time"),
        (gpx(point(0) * 100), {"max_megabytes": 0.05}, "10 times its size"),
    ],
    ids=lambda value: "" if len(value) > 30 else str(value),
)
def test_faults(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)
