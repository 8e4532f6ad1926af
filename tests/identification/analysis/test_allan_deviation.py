import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch

import torchest as te
from tests.models.test_terms import first_order_cov
from tests.referee import assert_close

STEPS = 1024
NOISES = {
    "white": te.power_law(0, steps=STEPS, R=1),
    "flicker": te.power_law(1, steps=STEPS),
    "walk": te.LinearModel(A=1, C=1, Q=1, R=0),
}


def test_it_agrees_with_allantools():
    allantools = pytest.importorskip("allantools")
    y = 1e6 + te.simulate(NOISES["flicker"], 1000, seed=0).y[:, 0].numpy()
    tau, deviation, *_ = allantools.oadev(y - 1e6, rate=4, data_type="freq", taus="octave")
    result = te.allan_deviation(y, dt=0.25)
    assert_close(result.tau, tau)
    assert_close(result.deviation[:, 0], deviation)


def test_it_gives_the_handbooks_figures_for_its_nine_readings():
    """Riley, Handbook of Frequency Stability Analysis, 2008: the NBS frequency data."""
    result = te.allan_deviation([892, 809, 823, 798, 671, 644, 883, 903, 677])
    assert_close(result.deviation[:2, 0], [91.22945, 85.95287], 1e-7)


def test_the_models_curve_is_the_estimates_expected_value():
    steps, ones = 75, np.tril(np.ones((75, 75)), -1)
    model = (
        te.structural(level=0.1, slope=0.01, R=2)
        + te.gauss_markov(3, 5)
        + te.regression(np.sin(range(steps)))
    )
    cov = 2 * np.eye(steps) + 3 * first_order_cov(5, steps) + 0.1 * ones @ ones.T
    cov += 0.01 * (ones @ ones) @ (ones @ ones).T
    expected = []
    for span in (1, 2, 4, 8, 16, 32):
        weights = scipy.linalg.convolution_matrix(np.repeat([1, -1], span) / span, steps, "valid")
        expected.append(np.sqrt((weights @ cov * weights).sum(1).mean() / 2))
    assert_close(te.allan_deviation(np.zeros(steps), model=model).model[:, 0], expected)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("noise", NOISES)
def test_it_is_unbiased_and_its_intervals_cover(noise, gaps):
    y = te.simulate(NOISES[noise], STEPS, runs=400, seed=0).y
    if gaps:
        y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
        y[:, 500:540] = np.nan
    result = te.allan_deviation(y, model=NOISES[noise])
    ratio = (result.deviation / result.model).square().numpy()
    assert (abs(np.nanmean(ratio, 0) - 1) < 4 * np.nanstd(ratio, 0) / 20).all()
    covered = ((result.low < result.model) & (result.model < result.high)).double().mean(0)
    assert covered.min() > 0.95 - 4 * 0.011
    assert covered.mean() < 0.98


def test_it_shows_itself_by_sensor():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["x", "z"])
    model = te.LinearModel(A=1, C=1, Q=0, R=[1, 4])
    result = te.allan_deviation([frame, 2 * frame], model=model, dt=0.5)
    assert_close(result[1].deviation, 2 * result[0].deviation)
    assert result[0].to_frame().loc[2.0, ("model", "z")] == pytest.approx(1)
    assert [axes.get_ylabel() for axes in result.plot()] == ["Allan deviation of x", "Allan deviation of z"]
    assert te.allan_deviation(torch.ones(9)).deviation.dtype == torch.float32


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2], {}, "3 steps or more"),
        ([1, 2, np.inf], {}, "no infinity"),
        ([1, 2, 3], {"dt": 0}, "dt must be"),
        ([1, 2, 3], {"model": te.LinearModel(A=1, C=1, Q=te.PerStep([1, 2]), R=1)}, "Q changes with time"),
    ],
)
def test_bad_input_is_refused(y, options, message):
    with pytest.raises(te.InputError, match=message):
        te.allan_deviation(y, **options)
