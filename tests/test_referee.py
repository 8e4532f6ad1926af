"""The comparison that most tests rest on must be able to fail."""

import pytest
from numpy import inf, nan

from tests.referee import assert_close


@pytest.mark.parametrize(
    ("actual", "expected", "options"),
    [
        ([2e-20], [1e-20], {}),
        ([1e-17], [0.0], {}),
        ([1e-8], [0.0], {"scale": 1}),
        ([nan], [nan], {}),
        ([nan, 1], [1, nan], {"gaps": True}),
        ([-inf], [inf], {}),
        ([inf, 2], [inf, 1], {}),
        ([[1.0]], [1.0], {}),
    ],
)
def test_a_difference_is_found(actual, expected, options):
    with pytest.raises(AssertionError):
        assert_close(actual, expected, **options)


def test_rounding_and_expected_gaps_pass():
    assert_close([1e-17, inf, nan], [0, inf, nan], scale=1, gaps=True)
