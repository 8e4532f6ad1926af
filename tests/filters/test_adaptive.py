import pickle
from functools import partial

import numpy as np
import pytest
import torch

import torchest as te
from tests.identification.problems import with_gaps
from tests.referee import assert_close
from torchest.engine.program import program_of
from torchest.engine.setting import watched
from torchest.filters.adaptive import step

ONE = te.LinearModel(A=0.9, C=1, Q=0.2, R=1)
TRACK = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], G=[[0.5], [1]], Q=0.01, R=1)
TWO = {
    "A": [[0.9, 0.2], [0, 0.7]],
    "C": [[1, 0], [0.5, 1]],
    "Q": [0.5, 0.3],
    "R": [1, 0.5],
    "B": [[1], [0.5]],
}
MODELS = {
    "stationary": te.LinearModel(**TWO),
    "unknown start and S": te.LinearModel(**TWO | {"A": [[1, 0.2], [0, 1]], "S": [[0.3, 0.1], [0, 0.1]]}),
    "noise-free sensor": te.LinearModel(**TWO | {"R": [0, 1], "P0": [np.inf, 1]}),
    "vast start": te.LinearModel(**TWO | {"P0": [1e20, 1]}),
    "uneven times": te.ContinuousModel(**TWO | {"A": [[0, 1], [0, -0.3]]}, dt=1 + np.sin(np.arange(40)) / 2),
}
U = 30 + torch.arange(40, dtype=torch.float64).sin()[:, None]


@pytest.fixture(autouse=True)
def without_builds():
    with watched("interpreted"):
        yield


def record(model):
    y = with_gaps(te.simulate(model.replace(P0=1, x0=[300, 50]), 40, U, runs=2, seed=0).y, 0.2)
    y[:, 0, 0] = 300
    return y


def rmse(result, simulated, first=0):
    return (result.filtered.mean - simulated.x)[:, first:].square().mean().sqrt().item()


def assert_same(found, expected):
    known = expected.std.isfinite()
    assert torch.equal(found.std.isfinite(), known)
    assert_close(found.mean[known].nan_to_num(), expected.mean[known].nan_to_num(), 1e-7)
    assert_close(found.std[known], expected.std[known], 1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_kalman_filter_of_the_noise_that_it_reports(name):
    model = MODELS[name]
    y = record(model)
    y[0, :2] = np.nan
    result = te.adaptive_filter(
        model, y, U, structure="full" if name in ("stationary", "uneven times") else "diagonal"
    )
    Q, R = (
        torch.cat([x.expand(2, 1, 2, 2), own[:, :-1]], 1)
        for x, own in ((model.Q, result.Q), (model.R, result.R))
    )
    assert (R[:, -1, 1, 1] != model.R[1, 1]).all()
    changes = {"Q": te.PerStep(Q), "R": te.PerStep(R)}
    if isinstance(model, te.ContinuousModel):
        pieces = [te.discretize(model.A, Q[:, k], model.dt[k], B=model.B) for k in range(40)]
        changes |= {x: te.PerStep(torch.stack([getattr(own, x) for own in pieces], -3)) for x in "AQB"}
        model = te.LinearModel(**TWO, P0=np.inf)
    elif model.S is not None:
        q, r = (
            (x.diagonal(dim1=-2, dim2=-1) / own.diagonal()).sqrt() for x, own in ((Q, model.Q), (R, model.R))
        )
        changes["S"] = te.PerStep(q[..., None] * model.S * r[..., None, :])
    expected = te.kalman_filter(model.replace(**changes), y, U)
    for field in ("predicted", "filtered", "innovation"):
        if name != "vast start":
            assert_same(getattr(result, field), getattr(expected, field))
    assert_close(result.filtered.mean[:, 5:], expected.filtered.mean[:, 5:], 1e-7)
    assert_close(result.log_likelihood, expected.log_likelihood, 1e-8)


def test_its_score_is_the_gradient_of_the_likelihood(monkeypatch):
    """With theta all but still, its moves add up to the score of the model's own noise."""
    monkeypatch.setattr(step.AdaptiveFilter, "_move", lambda self, information, score: 1e-8 * score)
    monkeypatch.setattr(step, "_LARGEST_NIS", 1e9)
    program_of.cache_clear()
    model = MODELS["unknown start and S"].replace(P0=1, x0=[300, 50])
    y = record(model)[0]
    result = te.adaptive_filter(model, y, U, forgetting=1)
    program_of.cache_clear()
    found = torch.cat(
        [(x[-1] / own).diagonal().log() for x, own in ((result.Q, model.Q), (result.R, model.R))]
    )
    theta = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    q, r = (theta / 2).exp().diag().split(2)
    q, r = q[:, :2], r[:, 2:]
    scaled = model.replace(Q=q @ model.Q @ q, R=r @ model.R @ r, S=q @ model.S @ r)
    (expected,) = torch.autograd.grad(te.kalman_filter(scaled, y, U).log_likelihood, theta)
    assert_close(found * 1e8, expected, 1e-5)


@pytest.mark.parametrize(
    ("truth", "guess", "first", "most"),
    [
        (
            ONE.replace(R=te.PerStep([1] * 1000 + [5] * 2000), Q=te.PerStep([0.2] * 2000 + [2] * 1000)),
            ONE,
            0,
            1.05,
        ),
        (ONE, ONE, 0, 1.03),
        (ONE, ONE.replace(Q=1e-9), 500, 1.03),
        (ONE, ONE.replace(Q=1e4, R=1e-2), 500, 1.03),
        (ONE, ONE.replace(Q=1e-10, R=1e-10), 500, 1.03),
        (TRACK.replace(P0=1, Q=te.PerStep([0] * 2000 + [0.1] * 1000)), TRACK, 2200, 1.03),
    ],
)
def test_it_comes_near_the_filter_that_knows_the_noise(truth, guess, first, most):
    simulated = te.simulate(truth, 3000, runs=24, seed=0)
    found, best = te.adaptive_filter(guess, simulated.y), te.kalman_filter(truth, simulated.y)
    assert 1 < rmse(found, simulated, first) / rmse(best, simulated, first) < most


def test_a_full_structure_finds_a_correlation_in_any_units():
    model, scale = (
        te.LinearModel(A=0.9, C=np.eye(2), Q=0.2, R=1),
        torch.tensor([1e-9, 1e6], dtype=torch.float64),
    )
    y = te.simulate(model.replace(R=[[1, 1.2], [1.2, 2]]), 1500, runs=16, seed=0).y
    options = {"structure": {"Q": "scale", "R": "full"}, "forgetting": 0.998}
    result = te.adaptive_filter(model, y, **options)
    np.testing.assert_allclose(result.R[:, -1].mean(0), [[1, 1.2], [1.2, 2]], atol=0.1)
    assert (torch.linalg.eigvalsh(result.R) > 0).all()
    other = te.adaptive_filter(model.replace(C=scale.diag(), R=scale**2), y * scale, **options)
    assert_close(other.R / scale / scale[:, None], result.R, 1e-7)


def test_the_gate_keeps_outliers_out_of_r_and_lets_a_lasting_change_in():
    y = te.simulate(ONE.replace(R=te.PerStep([1] * 600 + [25] * 600)), 1200, runs=8, seed=0).y
    y[:, 10:600:40] += 30
    plain, gated = (te.adaptive_filter(ONE, y, robust=robust) for robust in (False, True))
    assert gated.outliers[:, 10:600:40].all() and gated.outliers[:, 800:].double().mean() < 0.003
    assert plain.R[:, 599].mean() > 1.4 and 0.85 < gated.R[:, 599].mean() < 1.15
    assert 21 < gated.R[:, -1].mean() < 29


@pytest.mark.parametrize(
    ("name", "robust"), [("stationary", True), ("unknown start and S", False), ("uneven times", False)]
)
def test_online_gives_the_same_also_after_a_pickle(name, robust):
    model, options = MODELS[name], {"forgetting": 0.9, "robust": robust}
    y = record(model)[:, :14]
    y[1, 6, 0] = 1e3
    model = model.replace(dt=model.dt[:14]) if name == "uneven times" else model
    given = model if name != "uneven times" else model.replace(dt=7)
    result, online = te.adaptive_filter(model, y, U[:14], **options), te.OnlineFilter(given, **options)
    assert online.Q is None
    for k in range(14):
        state = online.step(y[:, k], U[k], **({"dt": model.dt[k - 1]} if given is not model and k else {}))
        online = pickle.loads(pickle.dumps(online)) if k in (0, 6) else online
        assert_same(state, te.Gaussian(result.filtered.mean[:, k], result.filtered.cov[:, k]))
        assert_close(online.Q, result.Q[:, k], 1e-7)
        assert_close(online.R, result.R[:, k], 1e-7)
        assert not robust or torch.equal(online.outliers, result.outliers[:, k])
    assert_close(online.log_likelihood, result.log_likelihood, 1e-7)


def test_it_has_a_gradient():
    def likelihood(q):
        return te.adaptive_filter(TRACK.replace(Q=q), [1, 2, 4, np.nan, 3, 7, 8]).log_likelihood

    assert torch.autograd.gradcheck(likelihood, torch.tensor(0.3, dtype=torch.float64, requires_grad=True))


def test_what_cannot_be_trusted_is_reported():
    with pytest.warns(te.EstimationWarning, match="stuck sensor"):
        te.adaptive_filter(ONE, torch.zeros(2000, dtype=torch.float64))
    wide = TRACK.replace(C=[[1, 1]], P0=[[2e16, 1e16], [1e16, 2e16]], A=[[1, 0], [0, 1]])
    with pytest.warns(te.EstimationWarning, match="lost digits|diverged"):
        te.adaptive_filter(wide, torch.ones(9, dtype=torch.float64))
    with pytest.warns(te.EstimationWarning, match="infinite"):
        result = te.adaptive_filter(ONE, [[[1], [2]], [[1], [np.inf]]])
    assert result.R[1].isnan().all() and result.R[0].isfinite().all()
    assert list(result.to_frame().columns.levels[0]).count("R") == 1


@pytest.mark.parametrize("verb", [partial(te.adaptive_filter, y=[1, 2]), te.OnlineFilter])
@pytest.mark.parametrize(
    "options",
    [{"forgetting": 100}, {"forgetting": True}, {"structure": {"S": "full"}}, {"structure": "fixed"}],
)
def test_bad_options_are_refused(verb, options):
    with pytest.raises(te.InputError, match=next(iter(options))):
        verb(ONE, **{"forgetting": 0.99} | options)
