import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.descriptor.referee import condition, random_record, random_system, true_solution
from tests.referee import Dense, assert_close, random_case, stacked
from torchest.models.simulation.sampling import Sampler


@pytest.fixture
def unit_draws(monkeypatch):
    """Draw 0 is zero and draw i is 1 at place i - 1, so the paths give the mean and a factor exactly."""

    def units(self, shape):
        rows = torch.eye(len(self.runs), shape[-1] + 1, dtype=torch.float64)[:, 1:]
        return rows.view(len(rows), *[1] * (len(shape) - 1), -1).expand(-1, *shape)

    monkeypatch.setattr(Sampler, "standard_normal", units)


def assert_moments(paths, expected):
    paths = paths.flatten(1)
    assert_close(paths[0], expected[0])
    assert_close((paths - paths[0]).T @ (paths - paths[0]), expected[1])


@pytest.mark.parametrize(
    "kind", [{}, {"start": "unknown"}, {"start": "wide"}, {"exact": True}, {"varying": tuple("ACGQ")}]
)
def test_the_covariance_across_time_is_the_dense_posteriors(kind, unit_draws):
    cases = [random_case(seed, n=2, steps=8, gaps=0.1, **kind) for seed in (2, 4)]
    paths = te.sample_states(*stacked(cases), draws=40)
    for index, dense in enumerate(map(Dense, cases)):
        assert_moments(paths[:, index], dense.given(np.vstack(dense.x), 8))


@pytest.mark.parametrize("index", [1, 3])
def test_a_descriptor_model(index, unit_draws):
    system = random_system(0, (index,), noises=2)
    y, u = random_record(0, system, 6, gaps=0.2)
    truth, seen = true_solution(system, u), ~np.isnan(y)
    expected = condition(np.vstack(truth.x), truth.y[seen], y[seen], truth.cov, truth.unknown)
    assert_moments(te.sample_states(system.model(), y, u, draws=40), expected)


def test_random_draws_are_seeded_independent_and_of_the_right_size():
    """The plant is unstable, so a simulation of it would reach 1e35."""
    model, y = te.LinearModel(A=1.5, C=1, Q=1, R=1), torch.zeros(2, 200, 1)
    paths, expected = te.sample_states(model, y, draws=500, seed=1), te.smooth(model, y).state
    assert paths.shape == (500, 2, 200, 1) and paths.dtype == torch.float32
    z = paths / expected.std
    assert abs(z.square().mean() - 1) < 0.02 and abs((z[:, 0] * z[:, 1]).mean()) < 0.02
    assert_close(te.sample_states(model, y, draws=3, seed=1), paths[:3], 1e-6)
    assert (te.sample_states(model, y, draws=3, seed=2) != paths[:3]).all()


def test_what_is_unknown_or_failed_is_nan():
    model = te.LinearModel(A=1, C=[[1, 0]], Q=1, R=1)
    with pytest.warns(te.EstimationWarning) as caught:
        paths = te.sample_states(model, np.array([[[1], [2]], [[1], [np.inf]]]), draws=3)
    assert [
        word in str(x.message) for word, x in zip(("(1) held an infinite", "unknown"), caught, strict=True)
    ] == [True] * 2
    assert paths.isfinite().all(0).all(1).tolist() == [[True, False], [False, False]]
    assert paths[:, 1].isnan().all() and paths[..., 1].isnan().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draws": 0}, "draws"), ({"draws": 10**12}, "fewer at a time"), ({"draws": 1, "seed": -1}, "seed")],
)
def test_bad_options(options, message):
    with pytest.raises(te.InputError, match=message):
        te.sample_states(te.LinearModel(A=1, C=1, Q=1, R=1), [1, 2], **options)
