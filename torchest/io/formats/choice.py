"""Which module reads a file. Each gives the same `Table`."""

from torchest.errors import InputError
from torchest.io.config import DataConfig
from torchest.io.files import File
from torchest.io.formats.array_table import read_array_table
from torchest.io.formats.arrays import ARRAY_KINDS
from torchest.io.formats.encoding import opening_text
from torchest.io.formats.instruments import gpx, labview, ndbc, nmea, rdb, rtklib
from torchest.io.formats.parquet import read_parquet
from torchest.io.formats.text import read_text
from torchest.io.formats.workbook import read_workbook
from torchest.io.tables.table import Table


def read_table(file: File, config: DataConfig) -> Table:
    if config.transpose and file.kind not in ARRAY_KINDS:
        raise InputError(f"data.transpose applies to array files. Save {file.name} with a row for each step.")
    if file.kind == "xlsx":
        return read_workbook(file, config)
    if file.kind == "parquet":
        return read_parquet(file, config)
    if file.kind != "text":
        return read_array_table(file, config)
    # Whoever states the header, or a delimiter for NMEA, has a plain table in mind.
    if config.header is None:
        opening = opening_text(file)
        for form in (gpx, labview, rtklib, ndbc, rdb, nmea):
            if form.recognises(opening) and not (form is nmea and config.delimiter):
                return form.read(file, config)
    return read_text(file, config)
