import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.io.helpers import NAN, assert_first_column, told
from torchest.errors import InputError


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_every_float_is_read_to_the_last_bit(read, values, mark):
    rows = "".join(f"{row};{value!r}\n" for row, value in enumerate([0.5, *values]))
    assert_first_column(read("k;y\n" + rows.replace(".", mark), y="y"), [0.5, *values])


@pytest.mark.parametrize(
    "cell", ["ERR", "1.2.3", "12 V", "about 20.1", "<0.5", "#DIV/0!", "1_000", "inf", "1e999", "5%", "(1.5)"]
)
@pytest.mark.parametrize("position", [0, 2, 4])
@pytest.mark.parametrize("columns", [1, 2])
def test_cell_that_is_no_number_is_reported_where_the_editor_shows_it(read, cell, position, columns):
    cells = ["1.5"] * 5
    cells[position] = cell
    before = "0.5," * (columns - 1)
    text = "# comment\n\n" + "x," * (columns - 1) + "flow\n" + "".join(f"{before}{c}\n" for c in cells)
    with pytest.raises(InputError) as error:
        read(text, y="flow")
    assert f"row {4 + position}, column {columns} ('flow'): {cell!r}" in str(error.value)


def test_row_numbers_count_lines_inside_cells_and_far_down(read):
    text = 'y,note\n1,"two\nlines"\n' + "2.5,\n" * 12_000 + "x,\n"
    with pytest.raises(InputError, match="row 12004, column 1"):
        read(text, y="y")


def test_mistyped_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match=r"row 1, column 1: '1\.5x'"):
        read("1.5x\n2.5\n3.5\n")


@pytest.mark.parametrize(
    "text",
    [
        "k;y\n1;1,234\n2;2,345\n",
        "k;y\n1;1.234\n2;2.345\n",
        "k\ty\n1\t1,234\n2\t999\n",
        'k,y\n1,"1,234"\n2,"2,345"\n',
        "k;y\n1;20,5\n2;20,25\n3;20.125\n",
    ],
)
def test_ambiguous_mark_is_not_guessed(read, text):
    with pytest.raises(InputError, match=r"row \d, column 2.*data.decimal=point or data.decimal=comma"):
        read(text, y="y")


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("k;y\n1;1,234\n2;2,345\n", {"decimal": "comma"}, [1.234, 2.345]),
        ("k;y\n1;1,234\n2;2,345\n", {"decimal": "point"}, [1234, 2345]),
        ("k;y\n1;1,234\n2;0,345\n", {}, [1.234, 0.345]),
        ("k;y\n1;1.234\n2;1.000.000\n", {}, [1234, 1e6]),
        ("k;y\n0,5;1,234\n1;2,345\n", {"time": "k"}, [1.234, 2.345]),
        ("k,y\n1,1.234\n2,2.345\n", {}, [1.234, 2.345]),
        ("k;y\n1;12,34,567.5\n2;1'234.5\n", {}, [1234567.5, 1234.5]),
        ("k,y\n1,TRUE\n2,false\n", {}, [1, 0]),
        ("k,y\n1,-\n2,-999.0\n3,4\n4,err\n", {"missing": ["-", -999, "ERR"]}, [NAN, NAN, 4, NAN]),
        ("k;y\n1;-99,9\n2;4,5\n", {"missing": -99.9}, [NAN, 4.5]),
    ],
)
def test_marks_and_gap_spellings(read, text, keys, expected):
    assert_first_column(read(text, y="y", **keys), expected)


def test_evidence_far_down_the_file_settles_the_mark(read):
    record = read("k;y\n" + "1;1,234\n" * 5000 + "1;1,5\n", y="y")
    np.testing.assert_array_equal(record.y[0, [0, -1], 0], [1.234, 1.5])
    assert "Decimal commas" in told(record)


def test_cell_with_the_other_mark_is_reported(read):
    with pytest.raises(InputError, match=r"row 4.*'3\.5'.*data.decimal"):
        read("k;y\n1;1,5\n2;2,5\n3;3.5\n", y="y")
