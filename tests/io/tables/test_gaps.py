import numpy as np
import pytest

from tests.io.helpers import NAN, saved
from torchest.errors import InputError

WALK = np.random.default_rng(0).normal(size=300).cumsum().round(1)
CODED = "t,Level (m),direction\n0,1.5,99\n1,99.00,999\n2,ERR,98\n"


def column(values):
    return "y\n" + "\n".join(map(str, values))


@pytest.mark.parametrize(
    ("readings", "code"),
    [
        (WALK + 10, 99),
        (WALK + 1010, 9999),
        (WALK, -9999),
        (WALK + 100, 999.9),
        (WALK, 9.96921e36),
        (WALK, -999.25),
        (np.arange(300) * 100, -99),
        (np.arange(300), 99),
        (WALK, -9999.999),
        (WALK, -9.99e8),
        (WALK, -777),
        (WALK + 1010, 0),
        (WALK, 6553.5),
    ],
)
def test_code_is_warned_of_with_a_cure_that_works(read, readings, code):
    values = np.where(np.arange(300) % 50 == 7, code, readings)
    (warning,) = read(column(values)).warnings
    mark = float(warning.partition("data.missing={y: [")[2].removesuffix("]}."))
    record = read(column(values), missing={"y": [mark]})
    np.testing.assert_array_equal(np.isnan(record.y[0, :, 0]), values == code)
    assert not record.warnings
    assert not read(column(values), missing={"y": []}).warnings


def test_code_in_single_precision(read):
    assert "99.9" in read(saved(np.save, np.float32([*WALK[:20], 99.9]))).warnings[0]


@pytest.mark.parametrize(
    "values",
    [
        np.minimum(np.rint(WALK + 105), 99),
        np.random.default_rng(0).integers(0, 360, 3000),
        (999 + WALK - WALK.min()).round(1),
        WALK * 1e25,
        [97, 98, 99],
        np.maximum(WALK - np.median(WALK) + 1, 0),
        [0, 0, 50, 50.5, 50, 50.5, 50, 0],
    ],
    ids=["humidity", "direction", "pressure", "large", "few", "rain", "switch"],
)
def test_readings_that_happen_to_be_nines_are_not(read, values):
    assert not read(column(values)).warnings


@pytest.mark.parametrize(
    "missing", [{"level": [99, "ERR"], "direction": 999}, {2: [99, "err"], 3: [999], "t": 1}]
)
def test_marks_by_column(read, missing):
    record = read(CODED, time="t", y=[2, 3], missing=missing)
    np.testing.assert_array_equal(record.y, [[[1.5, 99], [NAN, NAN], [NAN, 98]]])


def test_marks_by_array(read):
    record = read(saved(np.savez, a=[[9, 1], [1, 9], [2, 2]], b=[9, 1, 2]), y=["a", "b"], missing={"a": 9})
    np.testing.assert_array_equal(record.y[0, :2], [[NAN, 1, 9], [1, NAN, 1]])


@pytest.mark.parametrize(
    ("missing", "message"),
    [
        ({"levle": 99}, "no column 'levle'"),
        ({"direction": "ERR"}, "'ERR' is not a number"),
        ("{Level (m): 99}", "data.missing must be"),
    ],
)
def test_faults(read, missing, message):
    with pytest.raises(InputError, match=message):
        read(CODED, time="t", y=[2, 3], missing=missing)
