import numpy as np
import pytest
import torch

import torchest as te
from tests.identification.problems import (
    FIVE_STATES,
    LOCAL_LEVEL,
    MIXED_UNITS,
    NILE,
    PAPER,
    QUICK,
    assert_unbiased,
    variances,
    with_error_bars,
    with_gaps,
)


@pytest.mark.parametrize(
    ("truth", "steps", "runs"),
    [(PAPER, 1000, 500), (MIXED_UNITS, 1000, 1000), (FIVE_STATES, 10_000, 60)],
    ids=["paper", "mixed units", "five states"],
)
def test_reaches_the_bound_with_honest_error_bars(truth, steps, runs):
    y = te.simulate(truth, steps, runs=runs, seed=0).y
    result = te.estimate_noise(truth.replace(Q=truth.Q * 1e4, R=truth.R * 1e-4), y)
    errors, bound = variances(result) - variances(truth), variances(te.cramer_rao_bound(truth, steps))
    assert result.converged.all() and result.definite.all()
    assert ((errors**2).mean(0) ** 0.5 < (1 + 3.5 / (2 * runs) ** 0.5) * bound).all()
    covered = (np.abs(errors) < 1.96 * variances(result, "_stderr")).mean(0)
    inside = variances(truth) > 3 * bound
    assert (np.abs(covered[inside] - 0.95) < 3.5 * (0.95 * 0.05 / runs) ** 0.5).all()


def test_does_not_depend_on_the_prior_or_the_start():
    y = te.simulate(PAPER, 600, runs=3, seed=0).y
    priors = (PAPER.replace(Q=1e4, R=1e-4), PAPER.replace(Q=0, R=1e4, x0=[50, -9], P0=1e-3))
    first, second = (variances(te.estimate_noise(prior, y)) for prior in priors)
    np.testing.assert_array_equal(first, second)


@with_error_bars
@pytest.mark.parametrize(("structure", "gaps"), [("diagonal", 0), ("full", 0), ("diagonal", 0.2)])
def test_units_of_one_sensor_noise_and_state_change_nothing(estimator, structure, gaps):
    y = with_gaps(te.simulate(PAPER, 600, runs=3, seed=0).y, gaps)
    sensor, noise, state = torch.tensor([[1, 1e-10], [1e6, 1], [1e-5, 1e3]], dtype=torch.float64)
    rescaled = PAPER.replace(
        A=state[:, None] * PAPER.A / state,
        C=sensor[:, None] * PAPER.C / state,
        G=state[:, None] * PAPER.G / noise,
        Q=PAPER.Q * noise**2,
        R=PAPER.R * sensor**2,
    )
    first, second = (
        estimator(PAPER, y, structure=structure),
        estimator(rescaled, y * sensor, structure=structure),
    )
    for name, unit in (("Q", noise), ("R", sensor)):
        for field in (name, f"{name}_stderr"):
            back = getattr(second, field) / unit.outer(unit)
            np.testing.assert_allclose(back, getattr(first, field), rtol=1e-6)
    assert torch.equal(first.iterations, second.iterations)
    assert torch.equal(first.Q_on_boundary, second.Q_on_boundary)


def test_gaps_leave_no_bias_and_widen_the_error_bars():
    y = te.simulate(QUICK, 400, runs=150, seed=0).y
    result = te.estimate_noise(QUICK.replace(Q=1, R=1), with_gaps(y, 0.2))
    assert result.converged.all()
    assert_unbiased(variances(result), variances(QUICK))
    stderr = variances(result, "_stderr").mean(0)
    np.testing.assert_allclose(stderr, variances(result).std(0), rtol=3.5 / 300**0.5)
    assert (stderr > 1.05 * variances(te.cramer_rao_bound(QUICK, 400))).all()


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_lags_past_the_memory_add_nothing(gaps):
    y = with_gaps(te.simulate(QUICK, 1000, runs=4, seed=0).y, gaps)
    automatic, many, few = (te.estimate_noise(QUICK, y, lags=lags) for lags in (None, 30, 2))
    stderr = variances(automatic, "_stderr")
    # With gaps a fixed lag count gives every pair of steps the same weight, which is a little less efficient.
    assert (np.abs(variances(many) - variances(automatic)) < (1.5 if gaps else 0.02) * stderr).all()
    assert (variances(few, "_stderr") / stderr).mean() > (variances(many, "_stderr") / stderr).mean()


def test_flags_a_variance_on_the_boundary():
    y = te.simulate(PAPER.replace(Q=[0.5, 0]), 1000, runs=60, seed=0).y
    result = te.estimate_noise(PAPER, y)
    flagged = result.Q_on_boundary[:, 1, 1]
    assert result.definite.all() and result.converged.all()
    assert 0.3 < flagged.double().mean() < 0.8  # About half of the unconstrained fits are negative.
    assert torch.equal(flagged, result.Q[:, 1, 1] < 1e-3 * result.Q_stderr[:, 1, 1])
    assert not result.Q_on_boundary[:, 0].any() and not result.R_on_boundary.any()


def test_flags_a_perfect_correlation():
    y = te.simulate(QUICK.replace(Q=np.ones((2, 2))), 1000, runs=20, seed=0).y
    result = te.estimate_noise(QUICK, y, structure={"Q": "full"})
    correlation = result.Q[:, 0, 1] / (result.Q[:, 0, 0] * result.Q[:, 1, 1]).sqrt()
    assert result.definite.all() and result.Q_on_boundary.any()
    assert torch.equal(result.Q_on_boundary[:, 0, 1], correlation > 1 - 1e-5)


def test_the_nile():
    np.testing.assert_allclose(variances(te.estimate_noise(LOCAL_LEVEL, NILE)), [1469.18, 15098.5], rtol=1e-3)


def test_says_when_it_runs_out_of_iterations():
    with pytest.warns(te.EstimationWarning, match="did not converge"):
        result = te.estimate_noise(LOCAL_LEVEL, NILE, max_iterations=2)
    assert result.iterations == 2 and result.definite and not result.converged
