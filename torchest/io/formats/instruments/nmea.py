"""NMEA 0183 logs of satellite receivers. The sentences of one moment make one row."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.extras import extra
from torchest.io.files import File
from torchest.io.formats.encoding import whole_text
from torchest.io.formats.instruments.common import track_table
from torchest.io.tables.table import TEXT, Table
from torchest.io.time.clock import DAY
from torchest.io.wording import Caution, counted

_ANY = re.compile(r"[$!][A-Z]{5}[,;\t]")
_SENTENCE = re.compile(r"\$[A-OQ-Z][A-Z](?:GGA|GNS|RMC|GLL|GST|ZDA),[ -#%-)+-~]*(\*[0-9A-Fa-f]{2})?")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)((?:[0-5]\d|(?<=2359)60)(?:\.(\d*))?)")
_POSITIONS = ("GGA", "GNS", "RMC", "GLL")  # the most telling first
_KNOT = 1852 / 3600
# Each column's name, and the field that holds it.
_FIELDS = {
    "GGA": {"height": "altitude", "hdop": "horizontal_dil"},
    "GNS": {"height": "altitude", "hdop": "hdop"},
    "RMC": {"speed": "spd_over_grnd", "course": "true_course"},
    "GST": {
        "sigma_latitude": "std_dev_latitude",
        "sigma_longitude": "std_dev_longitude",
        "sigma_height": "std_dev_altitude",
    },
}
_COLUMNS = ("latitude", "longitude", *dict.fromkeys(name for names in _FIELDS.values() for name in names))


@dataclass
class _Epoch:
    row: int
    seconds: float  # since midnight
    tick: float  # the resolution to which they are written
    day: date | None = None
    rank: tuple[int, bool] = (len(_POSITIONS), True)  # of the sentence that gave the position
    has_fix: bool = False
    values: dict[str, float] = field(default_factory=dict)
    repeats: int = 0  # further positions that differ from it


def recognises(opening: str) -> bool:
    """A line may carry a logger's stamp, and binary messages may come between."""
    lines = [line for line in opening.split("\n", 200)[:200] if line.strip()]
    return 2 * sum(bool(_ANY.search(line)) for line in lines) > len(lines) or (
        len(re.findall(r"\$[A-Z]{5},[^$*\n]*\*[0-9A-F]{2}", opening)) > 2
    )


def read(file: File, config: DataConfig) -> Table:
    pynmea2 = extra("pynmea2", f"{file.name} is an NMEA log, which")
    # Binary messages between the sentences are in no encoding.
    is_bytes = re.search(rb"\$[A-Z]{5}", file.content[:65_536])
    text = file.content.decode("latin-1") if is_bytes else whole_text(file, config)[0]
    epochs: list[_Epoch] = []
    dates: list[tuple[int, float, date]] = []  # of ZDA: the epochs before it, its seconds and its day
    faults: Counter[int] = Counter()
    for row, sentence, is_whole in _sentences(text, file.report):
        try:
            if not is_whole:
                raise ValueError
            _take(pynmea2.parse(sentence), row, epochs, dates)
        except (ValueError, TypeError, AttributeError, IndexError):
            faults[row] += 1
    for before, seconds, day in dates:
        # A ZDA may be stamped a little after its fix, and so even on the next day.
        lags = [(seconds - epoch.seconds, epoch) for epoch in epochs[max(0, before - 1) : before + 1]]
        for lag, epoch in lags:
            if min(abs(lag), DAY - abs(lag)) < 1:
                epoch.day = epoch.day or day + timedelta(round(lag / DAY))
    leaps = [epoch.row for epoch in epochs if epoch.seconds >= DAY]
    epochs = [epoch for epoch in epochs if epoch.seconds < DAY]
    fixes = [epoch for epoch in epochs if epoch.has_fix]
    if not fixes:
        raise InputError(
            f"{file.name} is an NMEA log without a valid fix in a GGA, GNS, RMC or GLL sentence "
            f"({faults.total():,} damaged). To read it as a plain table, set data.delimiter."
        )
    columns = {"time": _times(fixes)}
    for name in _COLUMNS:
        values = np.array([epoch.values.get(name, np.nan) for epoch in fixes])
        if not np.isnan(values).all():
            columns[name] = values * _KNOT if name == "speed" else values
    table = track_table(columns, np.array([epoch.row for epoch in fixes]), config, file.name)
    if lost := sum(epoch.rank[0] < len(_POSITIONS) for epoch in epochs) - len(fixes):
        table.notes.append(f"Skipped {counted(lost, 'moment')} without a fix.")
    if leaps:
        note = f"Skipped a leap second (from row {leaps[0]}), so the interval across it is a second short."
        table.notes.append(Caution(note))
    if repeats := sum(epoch.repeats for epoch in fixes):
        table.notes.append(Caution(f"Skipped {counted(repeats, 'position')} with the time of the last."))
    if faults:
        count = counted(faults.total(), "sentence")
        table.notes.append(Caution(f"Skipped {count} with a bad checksum or field (from row {min(faults)})."))
    return table


def _sentences(text: str, report: Callable[[float], None]) -> Iterator[tuple[int, str, bool]]:
    """Each with its row, and whether it is whole: in a log with checksums, one without was cut short."""
    has_checksums = 4 * text.count("*") > text.count("$")
    lines = re.split(r"\r*\n|\r", text)
    for row, line in enumerate(lines, 1):
        for found in _SENTENCE.finditer(line):
            is_last = row == len(lines)
            yield row, found[0].strip(), bool(found[1]) or not (has_checksums or is_last)
        if row % 10_000 == 0:
            report(row / len(lines))


def _take(message: Any, row: int, epochs: list[_Epoch], dates: list[tuple[int, float, date]]) -> None:
    """Add a sentence to its moment. A ValueError leaves the epochs as they were."""
    kind = message.sentence_type

    def cell(name: str) -> str:
        # pynmea2's attributes turn a bad field into None or 0, so the text is checked here.
        return "".join(message.data[message.name_to_idx[name] :][:1]).strip()

    if not cell("timestamp"):
        return
    if (clock := _CLOCK.fullmatch(cell("timestamp"))) is None:
        raise ValueError
    seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
    values = {name: float(cell(key)) for name, key in _FIELDS.get(kind, {}).items() if cell(key)}
    has_fix, day = kind in _POSITIONS and _has_fix(kind, message.data) and bool(cell("lat")), None
    if has_fix:
        angles = f"{cell('lat')}{cell('lat_dir')} {cell('lon')}{cell('lon_dir')}"
        if not re.fullmatch(r"\d{1,2}[0-5]\d\.\d+[NS] \d{1,3}[0-5]\d\.\d+[EW]", angles):
            raise ValueError
        values |= {"latitude": message.latitude, "longitude": message.longitude}
    # Until it has a fix, a receiver may give any date.
    if kind == "RMC" and has_fix and cell("datestamp"):
        day = date.fromisoformat(str(message.datestamp))
    elif kind == "ZDA":
        if cell("year"):
            dates.append((len(epochs), seconds, date(message.year, message.month, message.day)))
        return
    # Sentences may give one time with different numbers of decimals.
    tick = min(0.01, 10.0 ** -len(clock[4] or ""))
    if not epochs or abs(epochs[-1].seconds - seconds) > 0.95 * max(tick, epochs[-1].tick):
        epochs.append(_Epoch(row, seconds, tick))
    epoch = epochs[-1]
    if tick < epoch.tick:
        epoch.seconds, epoch.tick = seconds, tick
    epoch.day = epoch.day or day
    # The talker GN is the solution from all systems together.
    rank = (_POSITIONS.index(kind), message.talker != "GN") if kind in _POSITIONS else None
    if rank and rank < epoch.rank:
        epoch.rank, epoch.has_fix, epoch.values = rank, has_fix, epoch.values | values
    else:
        epoch.repeats += has_fix and rank == epoch.rank and not values.items() <= epoch.values.items()
        epoch.values = values | epoch.values


def _has_fix(kind: str, fields: list[str]) -> bool:
    """Dead reckoning and a position entered by hand are no measurements."""
    if kind == "GGA":
        return fields[5] not in ("", "0", "6", "7")
    if kind == "GNS":
        return bool(set(fields[5]) - set("NEM"))
    status, mode = (fields[1], fields[11:12]) if kind == "RMC" else (fields[5], fields[6:7])
    return status == "A" and mode not in (["N"], ["E"], ["M"])


def _times(fixes: list[_Epoch]) -> np.ndarray:
    """Dates or, if no sentence has one, times of day."""
    seconds = np.array([epoch.seconds for epoch in fixes])
    dated = np.array([epoch.day is not None for epoch in fixes])
    if not dated.any():
        clocks = [f"{int(s // 3600):02}:{int(s // 60 % 60):02}:{s % 60:09.6f}" for s in seconds.tolist()]
        return np.array(clocks, dtype=TEXT)
    # A moment without a date counts the midnights since the last that had one, or until the first.
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
    anchors = np.maximum.accumulate(np.where(dated, np.arange(len(fixes)), dated.argmax()))
    days = np.array([epoch.day for epoch in fixes], dtype="datetime64[D]")[anchors]
    return days + (midnights - midnights[anchors]) + np.rint(seconds * 1e6).astype("timedelta64[us]")
