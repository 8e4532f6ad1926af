"""A quick sample of the sweep in experiments/precision.py."""

import numpy as np
import pytest
import torch

from tests.precision import field_models
from tests.precision.judge import ESTIMATORS, Judge, error_of
from torchest.engine.setting import watched

# Their records take too long here. The sweep has them, and test_hard_cases.py one of each kind.
LONG = ("exact_sensor", "large_offset", "sparse_fixes", "orbit")


@pytest.mark.parametrize(
    ("seed", "family"), [x for x in enumerate(field_models.FAMILIES) if x[1] not in LONG]
)
def test_results_are_right_without_a_warning(seed, family):
    single = seed % 4 == 3
    judge = Judge(
        field_models.draw(family, seed, np.float32 if single else np.float64),
        torch.float32 if single else torch.float64,
    )
    for estimator in {"smooth", ESTIMATORS[seed % len(ESTIMATORS)]}:
        assert judge.verdict(estimator) in ("right", None), (estimator, judge.error, judge.said)
    # Each family would need a build of its own, so the sweep has the unrolled loop's other cases.
    for route in ("scan", "loop", "unrolled")[: 3 if seed % 6 == 0 else 2]:
        with watched(route):
            assert judge.verdict("smooth") in ("right", None), (route, judge.error, judge.said)


def test_the_judge_sees_each_kind_of_error():
    mean, variance = np.array([[5.0, 0.0]]), np.array([[4.0, 1e100]])

    def error(found_mean, found_std):
        return error_of([found_mean], [found_std], (mean, variance), torch.float64)

    assert error([5.01, 7], [2.01, np.inf]) < 1
    assert error([5.03, 0], [2, np.inf]) > 1
    assert error([5, 0], [2.03, np.inf]) > 1
    assert error([5, 0], [2, 1e6]) > 1
    assert error([5, 0], [np.inf, np.inf]) > 1
    assert error([np.nan, 0], [2, np.inf]) > 1
