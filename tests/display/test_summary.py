import io
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchest as te
from tests.display.examples import LEVEL, batch_of
from torchest.display import meter

CONSTANT = te.LinearModel(A=1, C=1, Q=0, R=1)
NOISE = te.simulate(CONSTANT, 200, seed=1).y[:, 0]


def row(text, name):
    return next(line.split()[1:] for line in text.splitlines() if line.split()[:1] == [name])


def variance(y, **options):
    return te.fit(lambda r: CONSTANT.replace(R=r), y, start={"r": 2}, **options)


def test_a_summary_has_the_sample_variance_with_its_interval_and_a_verdict():
    result, expected = variance(NOISE), NOISE.var().item()
    error = expected * (2 / 199) ** 0.5
    figures = [expected, error, *stats.norm.interval(0.95, expected, error)]
    assert list(map(float, row(result.summary(), "r"))) == pytest.approx(figures, 1e-2)
    assert list(result.to_frame().loc["r"]) == pytest.approx([*figures, False, True], 1e-2)
    assert row(result.summary(), "converged")[0] == "True,"
    assert row(result.summary(), "innovations")[:2] == ["white,", "consistent"]
    assert repr(result.summary()) == str(result.summary())


def test_a_parameter_on_its_bound_is_marked_and_its_interval_stops_there():
    result = variance(NOISE / 2, bounds={"r": (1, None)})
    assert row(result.summary(), "r")[2] == "1"
    assert row(result.summary(), "r")[4:] == ["on", "the", "boundary"]


def test_profile_intervals_are_shown_with_their_level():
    result = te.maximum_likelihood(CONSTANT, NOISE[:20], structure={"Q": "fixed"}, intervals=0.9)
    ends = [result.R_low.item(), result.R_high.item()]
    assert list(map(float, row(result.summary(), "R[0,0]")[2:])) == pytest.approx(ends, 1e-3)
    assert "90%, from the profile likelihood" in result.summary()
    assert "Q[" not in result.summary()


def test_the_verdict_is_of_the_data_as_they_were_and_without_outliers():
    y = NOISE.cumsum(0)
    wrong = variance(y)
    y.copy_(NOISE)
    assert "not white" in wrong.summary()
    y[50] = 40
    assert "outliers (" in variance(y).summary()
    assert "white, consistent" in variance(y, robust=True).summary()


def test_entries_bear_the_sensors_names_and_a_variance_stays_above_zero():
    result = te.estimate_noise(LEVEL, pd.Series(NOISE.numpy(), name="flow"))
    table = result.to_frame()
    assert list(table.index) == ["Q[0,0]", "R[flow,flow]"]
    assert list(table["estimate"]) == [result.Q.item(), result.R.item()]
    assert table.loc["Q[0,0]", "low"] == 0
    assert list(batch_of("scale")[0].to_frame().index) == ["R_scale"]
    np.testing.assert_array_equal(batch_of("scale").to_frame()["estimate"], batch_of("scale").R_scale)


def test_a_batch_is_summarised_over_the_series_that_did_not_fail():
    y = torch.stack([NOISE, 2 * NOISE, NOISE.cumsum(0) / 100, NOISE + np.inf])[..., None]
    with pytest.warns(te.EstimationWarning):
        result = variance(y)
    text, values = result.summary(), result.parameters["r"].tolist()
    assert list(map(float, row(text, "r")[:3])) == pytest.approx([values[0], values[2], values[1]], 1e-3)
    assert re.search(r"failed +1 of 4", text)
    assert "white in 2 and consistent in 2 of 3 series" in text
    assert "not tested" in result[3].summary()
    with pytest.raises(te.InputError, match="no valid estimate"):
        result[3].plot()
    assert "2 series pooled" in variance(y[:2], pool=True).summary()


def test_an_invalid_estimate_gets_no_verdict_from_the_prior():
    with warnings.catch_warnings(action="ignore"):
        result = te.als(LEVEL, NOISE.cumsum(0).cumsum(0))
    assert result.R < 0
    assert "not tested: there is no valid estimate" in result.summary()
    with pytest.warns(te.EstimationWarning, match="keeps the prior"):
        _ = result.model


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown_on(stream, monkeypatch, call=lambda y: te.ials(LEVEL, y, tolerance=1e3), delay=0):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(meter, "DELAY", delay)
    monkeypatch.setattr(meter, "INTERVAL", 0)
    call(te.simulate(LEVEL, 100, runs=2).y)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("stream", "name", "call"),
    [
        (Terminal, "fit", variance),
        (Terminal, "ials", lambda y: te.ials(LEVEL, y)),
        (Notebook, "estimate_noise", lambda y: te.estimate_noise(LEVEL, y)),
    ],
)
def test_a_long_fit_shows_one_line_and_wipes_it(stream, name, call, monkeypatch):
    monkeypatch.delenv("TORCHEST_PROGRESS", raising=False)
    text = shown_on(stream(), monkeypatch, call)
    *lines, last = filter(None, text.split("\r"))
    assert re.fullmatch(rf"{name}: \d+ s, iteration 1, 0 of 2 searches done", lines[0])
    assert f"iteration {len(lines)}" in lines[-1]
    assert last.isspace()
    assert "\n" not in text


def test_progress_is_silent_in_a_file_for_a_short_fit_and_on_request(monkeypatch):
    assert shown_on(io.StringIO(), monkeypatch) == ""
    assert shown_on(Terminal(), monkeypatch, delay=600) == ""
    with meter.metered(None):
        assert shown_on(Terminal(), monkeypatch) == ""
    monkeypatch.setenv("TORCHEST_PROGRESS", "0")
    assert shown_on(Terminal(), monkeypatch) == ""
