import io

import numpy as np
import openpyxl

NAN = np.nan


def told(record):
    return "\n".join(record.describe())


def assert_first_column(record, expected):
    np.testing.assert_array_equal(record.y[0, :, 0], expected)


def timed(times):
    """A table whose measurement counts the rows from 1."""
    return "t;y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times, 1))


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)
