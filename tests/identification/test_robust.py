import numpy as np
import pytest
import torch

import torchest as te

LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)


def spiked(runs, steps=150):
    y = te.simulate(LEVEL, steps, runs=runs).y
    spikes = torch.tensor(np.random.default_rng(0).random(y.shape) < 0.03)
    return y + 15 * spikes, spikes


def by_fit(model, y, **options):
    result = te.fit(lambda R: model.replace(R=R), y, start={"R": 5}, **options)
    return result.model.R, result.outliers


@pytest.mark.parametrize("estimator", [te.estimate_noise, te.maximum_likelihood, te.ials, by_fit])
def test_the_estimate_is_that_with_the_outliers_known(estimator):
    y, spikes = spiked(2)
    found, known = estimator(LEVEL, y, robust=True), estimator(LEVEL, y.masked_fill(spikes, np.nan))
    (R, outliers), (expected, _) = (x if isinstance(x, tuple) else (x.R, x.outliers) for x in (found, known))
    assert torch.equal(outliers, spikes)
    assert torch.equal(R, expected)


def test_a_series_does_not_depend_on_its_neighbours_or_on_units():
    y, _ = spiked(3)
    y[0], y[1, 50] = te.simulate(LEVEL, 150).y, 1e6
    together, alone = (te.estimate_noise(LEVEL, x, robust=True) for x in (y, 1e-6 * y[1]))
    assert not together.outliers[0].any()
    assert torch.equal(together.outliers[1], alone.outliers)
    assert 1e12 * alone.R.item() == pytest.approx(together.R[1].item(), rel=1e-3)


def test_heavy_contamination_does_not_hide_itself():
    y, rng = te.simulate(LEVEL, 600, runs=3).y, np.random.default_rng(0)
    y = y + torch.tensor(8 * rng.normal(size=y.shape) * (rng.random(y.shape) < 0.15))
    assert te.estimate_noise(LEVEL, y, pool=True).R > 8
    assert te.estimate_noise(LEVEL, y, pool=True, robust=True).R.item() == pytest.approx(1, abs=0.3)


def test_one_spike_does_not_hide_in_a_short_record():
    y = te.simulate(LEVEL, 11).y
    y[5] += 30
    assert te.maximum_likelihood(LEVEL, y, robust=True).outliers[:, 0].nonzero().tolist() == [[5]]
