"""Numbers that the parser converts, block by block, are those that their text gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.formats.test_text import FORMS, Y
from torchest.errors import InputError
from torchest.io.formats import blocks

ROWS = 6000
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2)) * [1e-11, 1e3]
FRAME = pd.DataFrame({"t": np.arange(ROWS) / 4, "a": VALUES[:, 0], "b": VALUES[:, 1]})
DATES = pd.date_range("2024-01-01", periods=ROWS, freq="250ms")
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def always_in_bulk(monkeypatch):
    monkeypatch.setattr(blocks, "FEWEST_BYTES", 0)
    monkeypatch.setattr(blocks, "BLOCK", 20)  # a row or two


@pytest.mark.parametrize(
    "form",
    {
        "commas": lambda: CLEAN,
        "windows": lambda: "\ufeffRig °2\r\n" + CLEAN.replace("\n", "\r\n") + "\r\n",
        "decimal commas": lambda: CLEAN.replace(",", ";").replace(".", ","),
        "spaces": lambda: "# " + CLEAN.replace(",", "   "),
        "trailing delimiters": lambda: CLEAN.replace("\n", ",\n"),
        "comment": lambda: CLEAN.replace("\n700.0,", "\n# paused\n700.0,"),
        "repeated header": lambda: CLEAN.replace("\n700.0,", "\nt,a,b\n700.0,"),
        "footer": lambda: CLEAN + "Total,1,2\nEnd of log\n",
        "quoted labels": lambda: FRAME.assign(site="A").to_csv(index=False, quoting=2),
        "dates": lambda: FRAME.assign(t=DATES).to_csv(index=False),
        "dates last": lambda: FRAME.assign(t=DATES, site="A", c=1)[["site", "a", "c", "b", "t"]].to_csv(
            index=False
        ),
        "dates in a zone": lambda: FRAME.assign(t=DATES.strftime("%FT%T.%f+02:00")).to_csv(index=False),
    }.items(),
    ids=lambda form: form[0],
)
def test_clean_file_is_read_in_bulk_to_the_last_bit(read, monkeypatch, form):
    if blocks._IS_EXACT or form[0] != "decimal commas":  # which older pandas leaves as text
        monkeypatch.setattr("torchest.io.tables.numbers._parse", None)
    record = read(form[1](), time="t", y=["a", "b"])
    np.testing.assert_array_equal(record.y, [VALUES])
    assert record.intervals == 0.25
    if "dates" in form[0]:
        np.testing.assert_array_equal(record.plot_time(0), DATES)


def test_range_of_rows_in_bulk(read):
    np.testing.assert_array_equal(read(CLEAN, time="t", rows=[3002, 5001]).y, [VALUES[3000:5000]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1500,1\n1500.25,1,2,3\n", "row 6002 has 2 cells"),
        ("1500,1,2,3\n", "row 6002 has 4 cells"),
        ("1500,1,x\n", "row 6002, column 3"),
    ],
)
def test_fault_far_down_is_named(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN + rows + "1501,1,2\n", time="t")


@pytest.mark.parametrize("form", FORMS)
def test_odd_forms_give_the_clean_result(read, always_in_bulk, form):
    np.testing.assert_array_equal(read(FORMS[form], time="time", y=["temp", "flow"]).y, Y)


ODD_CELLS = [
    "",
    " ",
    "NA",
    "1,5",
    "1.234",
    '"',
    '"a,b"',
    "#",
    "Total",
    "t",
    "1_0",
    "0x1",
    "TRUE",
    "\r",
    "\n",
    "-9",
]


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.dictionaries(st.tuples(st.integers(0, 7), st.integers(0, 2)), st.sampled_from(ODD_CELLS), max_size=3),
    st.sampled_from(",; \t"),
    st.sampled_from([{"y": "a"}, {"y": "b", "time": "t", "missing": -9}, {"y": ["t", "a", "b"]}]),
)
def test_both_ways_agree(read, always_in_bulk, monkeypatch, odd, delimiter, keys):
    rows = [[odd.get((k, i), cell) for i, cell in enumerate([f"{k}", f"{k}.5", "2.25"])] for k in range(8)]
    text = "\n".join(map(delimiter.join, [["t", "a", "b"], *rows]))
    results = []
    for fewest, block in ((0, 40), (10**9, 10**9)):
        monkeypatch.setattr(blocks, "BLOCK", block)
        monkeypatch.setattr(blocks, "FEWEST_BYTES", fewest)
        try:
            results.append(read(text, **keys).y)
        except InputError:
            results.append(None)
    np.testing.assert_array_equal(*results)
