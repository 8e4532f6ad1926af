"""Both methods against dense conditioning and Monte Carlo."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from tests.filters.descriptor.referee import (
    REFEREES,
    condition,
    conditional_means,
    distance,
    moments,
    random_record,
    random_system,
    true_solution,
)

both_methods = pytest.mark.parametrize("method", ["exact", "svd"])


@both_methods
@pytest.mark.parametrize(("steps", "gaps"), [(None, 0), (7, 0.25)])
@pytest.mark.parametrize(
    ("chains", "finite"), [((), 3), ((1,), 2), ((1, 1), 0), ((2, 1), 2), ((3,), 2), ((3,), 0), ((3, 2), 1)]
)
def test_scrambled_pencils_match_dense_conditioning(chains, finite, steps, gaps, method):
    system = random_system(0, chains, finite=finite, steps=steps)
    y, u = random_record(0, system, 7, gaps)
    result = te.descriptor_filter(system.model(), y, u, method=method)
    assert distance(result, REFEREES[method](system, y, u)) < 1e-9
    assert not result.failed


@given(
    seed=st.integers(0, 10_000),
    chains=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    sensors=st.integers(1, 3),
    noises=st.integers(1, 4),
    steps=st.integers(1, 6),
)
def test_the_exact_method_needs_no_observability(seed, chains, sensors, noises, steps):
    system = random_system(seed, chains, sensors=sensors, noises=noises)
    y, u = random_record(seed, system, steps, 0.2)
    assert distance(te.descriptor_filter(system.model(), y, u), conditional_means(system, y, u)) < 1e-9


def test_the_methods_agree_at_index_one():
    system = random_system(1, (1, 1), steps=40)
    y, u = random_record(1, system, 40, 0.2)
    exact, svd = (te.descriptor_filter(system.model(), y, u, method=method) for method in REFEREES)
    assert distance(svd, moments(exact)) < 1e-10


@pytest.mark.parametrize("chains", [(2,), (3,)])
def test_reported_covariances_agree_with_monte_carlo_errors(chains):
    system, runs = random_system(3, chains, steps=10), 10_000
    holes, u = random_record(3, system, 10, 0.15)
    run = te.simulate(system.model(), 10, u, runs=runs)
    y = run.y.numpy() + 0 * holes
    exact, svd = (te.descriptor_filter(system.model(), y, u, method=method) for method in REFEREES)
    for result in exact, svd:
        for estimate, truth in (result.filtered, run.x), (result.process, run.w), (result.measurement, run.v):
            scaled = ((estimate.mean - truth) / estimate.std).numpy()
            reported = estimate.cov[0] / estimate.std[0, :, None] / estimate.std[0, ..., None]
            measured = np.einsum("rti,rtj->tij", scaled, scaled) / runs
            assert np.abs(measured - reported.numpy()).max() < 4.5 * (2 / runs) ** 0.5
    excess = np.linalg.eigvalsh(svd.filtered.cov[0] - exact.filtered.cov[0])
    assert excess.min() > -1e-9 and excess.max() > 0.1


@both_methods
@pytest.mark.parametrize("start", ["stationary", "unstable", "unknown", "one unknown"])
def test_default_and_unknown_starts(start, method):
    system = random_system(4, (3,) if method == "exact" else (1, 1), finite=3)
    states = len(system.left)
    system = {
        "stationary": system.but(P0=None),
        "unstable": system.but(P0=None, J=1.3 * system.J),
        "unknown": system.but(P0=np.diag([np.inf] * states)),
        "one unknown": system.but(P0=np.diag([np.inf] + [1e4] * (states - 1))),
    }[start]
    y, u = random_record(4, system, 6)
    result, expected = (
        te.descriptor_filter(system.model(), y, u, method=method),
        conditional_means(system, y, u),
    )
    assert distance(result, expected) < 1e-9
    assert (result.filtered.std.isinf().any(-1).numpy() == np.isnan(expected[0][0]).any(-1)).all()


def test_at_higher_index_an_unknown_start_is_the_limit_of_a_wide_one_for_the_svd_method():
    system = random_system(5, (3,))
    y, u = random_record(5, system, 8)
    expected = REFEREES["svd"](system.but(P0=1e7 * np.eye(5)), y, u)
    result = te.descriptor_filter(system.model(P0=np.diag([np.inf] * 5)), y, u, method="svd")
    assert distance(result, [[part[3:] for part in pair] for pair in expected], slice(3, None)) < 1e-5


@both_methods
def test_only_the_finite_part_of_the_prior_counts(method):
    system = random_system(6, (2, 1))
    y, u = random_record(6, system, 5)
    infinite = system.right[:, 2:]
    moved = system.model(x0=system.x0 + 100 * infinite.sum(1), P0=system.P0 + 100 * infinite @ infinite.T)
    assert distance(te.descriptor_filter(moved, y, u, method=method), REFEREES[method](system, y, u)) < 1e-9


@both_methods
@pytest.mark.parametrize("seed", [0, 4, 5, 7])  # Their E has rounding in place of a zero column.
def test_marking_an_algebraic_state_unknown_changes_nothing(seed, method):
    system = random_system(seed, (1,))
    system = system.but(right=np.hstack([system.right[:, :2], [[0], [0], [1]]]), P0=np.eye(3))
    y, u = random_record(seed, system, 4)
    result = te.descriptor_filter(system.model(P0=[1, 1, np.inf]), y, u, method=method)
    assert distance(result, conditional_means(system, y, u)) < 1e-9


@both_methods
@pytest.mark.parametrize("quiet", ["constraints", "sensors"])
def test_equations_or_sensors_without_noise(quiet, method):
    system = random_system(8, (3,), finite=3, noises=3)
    system = system.but(G=system.left[:, :3]) if quiet == "constraints" else system.but(R=0 * system.R)
    y, u = random_record(8, system, 6)
    result = te.descriptor_filter(system.model(), y, u, method=method)
    assert distance(result, REFEREES[method](system, y, u)) < 1e-9


def test_a_long_record_with_a_late_gap_matches_dense_conditioning():
    system = random_system(9, (3,), noises=1)
    y, u = random_record(9, system, 330, batch=(40,))
    y[:, 300:303, 0] = np.nan
    filtered = te.descriptor_filter(system.model(), y, u[0]).filtered
    truth = true_solution(system, u[0])
    for k in 290, 302, 329:
        seen = ~np.isnan(y[7, : k + 1])
        mean, cov = condition(truth.x[k], truth.y[: k + 1][seen], y[7, : k + 1][seen], truth.cov, 0)
        np.testing.assert_allclose(filtered.mean[7, k], mean, atol=1e-8)
        np.testing.assert_allclose(filtered.cov[7, k], cov, atol=1e-8)


@both_methods
@pytest.mark.parametrize("gap", [False, True])
def test_settled_covariances_give_what_step_by_step_ones_do(gap, method):
    system = random_system(10, (3,))
    system = system.but(P0=None, J=1.2 * system.J)
    y, u = random_record(10, system, 600, batch=(8,))
    if gap:
        y[:, 500:520] = np.nan
    varying = system.but(C=np.array([system.C] * 600))
    fast, plain = (te.descriptor_filter(s.model(), y, u, method=method) for s in (system, varying))
    later = slice(None), slice(3, None)
    assert distance(fast, moments(plain, later), later) < 1e-9
