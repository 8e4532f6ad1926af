import numpy as np
import pytest

from tests.io.helpers import NAN, assert_first_column, saved
from torchest.errors import InputError


def test_gaps_absent_rows_and_padding_get_a_typical_value(read):
    record = read("id,t,y,s\na,3,1,4\na,0,1,1\na,1,,\nb,0,1,2\nb,1,,0\n", id="id", time="t", sigma="s")
    np.testing.assert_array_equal(record.sigma[..., 0], [[1, 2, 2, 4], [2, 2, 2, 2]])
    assert record.y_names == ["y"]


def test_channels_and_arrays(read):
    record = read("t,c,y,s\n0,a,1,1\n0,b,1,2\n1,b,1,3\n1,a,1,4\n", time="t", channel="c", sigma="s")
    np.testing.assert_array_equal(record.sigma, [[[1, 2], [4, 3]]])
    sigma = np.arange(1, 7).reshape(3, 2)
    np.testing.assert_array_equal(read(saved(np.savez, y=-sigma, s=sigma), y="y", sigma="s").sigma, [sigma])


@pytest.mark.parametrize(("repeats", "sigma"), [("first", 3), ("last", 4), ("mean", 2.5)])
def test_repeats(read, repeats, sigma):
    assert read("t,y,s\n0,1,3\n0,2,4\n1,1,1\n", time="t", sigma="s", repeats=repeats).sigma[0, 0, 0] == sigma


@pytest.mark.parametrize(("cell", "mark"), [("0", "0"), ("-1", "-1"), ("", "NaN")])
def test_reading_needs_a_positive_sigma_or_becomes_a_gap_on_request(read, cell, mark):
    text = f"y,s\n1.5,1\n2.5,{cell}\n"
    with pytest.raises(InputError, match=rf"row 3, column 2.*data.missing={{s: {mark}}}"):
        read(text, sigma="s")
    assert_first_column(read(text, sigma="s", missing={"s": mark}), [1.5, NAN])


def test_one_for_each_measured_column(read):
    with pytest.raises(InputError, match=r"data.sigma names 1 column.*2 measured"):
        read("a,b,s\n1,2,3\n", y=["a", "b"], sigma="s")
