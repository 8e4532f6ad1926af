"""GPS time: weeks and seconds since 1980, without leap seconds."""

from datetime import datetime

import numpy as np

from torchest.io.tables.table import Column

GPS_ORIGIN = datetime(1980, 1, 6)
_WEEK = 604_800
# GPS time gained a second on UTC at the start of each of these months.
_LEAPS = np.array(
    [
        *("1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01", "1992-07", "1993-07"),
        *("1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07", "2015-07", "2017-01"),
    ],
    dtype="datetime64[us]",
)


def gps_dates(columns: list[Column], weeks: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Dates on the GPS clock."""
    if (bad := (weeks != np.rint(weeks)) | (weeks < 0) | (weeks > 9999)).any():
        raise columns[0].error(bad.argmax(), "is not a GPS week. The order is data.time=[week,seconds].")
    if (bad := (seconds < 0) | (seconds > 2 * _WEEK)).any():
        raise columns[1].error(bad.argmax(), "is not a second of a week. Check data.time_unit.")
    if (bad := np.abs(np.diff(weeks)) == 1023).any():
        raise columns[0].error(bad.argmax() + 1, "follows a rollover of the week. Add 1024 from there on.")
    ticks = weeks.astype(np.int64) * _WEEK * 10**6 + np.rint(seconds * 1e6).astype(np.int64)
    return np.datetime64(GPS_ORIGIN, "us") + ticks.astype("timedelta64[us]")


def gps_to_utc(dates: np.ndarray) -> np.ndarray:
    second = np.timedelta64(1, "s")
    return dates - second * np.searchsorted(_LEAPS + second * np.arange(1, len(_LEAPS) + 1), dates, "right")
