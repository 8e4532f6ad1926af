"""Every verb on a descriptor model, against dense conditioning on its true solution."""

import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.descriptor.referee import condition, random_record, random_system, true_solution
from tests.referee import assert_close, assert_gaussian, random_case
from torchest.filters.innovations import innovations_of
from torchest.filters.linear import precision

STEPS = 8


def given(truth, y, target, last):
    last = min(last, len(y) - 1)
    seen = ~np.isnan(y[: last + 1])
    return condition(target, truth.y[: last + 1][seen], y[: last + 1][seen], truth.cov, truth.unknown)


def path(truth, y, targets, lag=STEPS, steps=range(STEPS)):
    return [np.array(x) for x in zip(*(given(truth, y, targets[k], k + lag) for k in steps), strict=True)]


def system_of(chains, start):
    system = random_system(1, chains, steps=STEPS if start == "varying" else None)
    return (
        system.but(P0=None, J=system.J * (1.2 if start == "unknown" else 1))
        if start in ("unknown", "stationary")
        else system
    )


@pytest.mark.parametrize(
    ("chains", "start", "stable"),
    [
        ((1,), "known", False),
        ((1,), "unknown", False),
        ((2,), "stationary", False),
        ((2, 1), "varying", False),
        ((3,), "known", False),
        ((3,), "unknown", False),
        ((3,), "unknown", True),
        ((2,), "varying", True),
    ],
)
def test_dense_conditioning(chains, start, stable, monkeypatch):
    if stable:
        monkeypatch.setattr(precision, "_groups_at_once", lambda *_: 0)
    system = system_of(chains, start)
    y, u = random_record(1, system, STEPS, gaps=0.2)
    y[:2] = np.nan_to_num(y[:2])
    model, truth = system.model(), true_solution(system, u)
    assert model.index == max(chains)
    assert_gaussian(te.smooth(model, y, u).state, path(truth, y, truth.x))
    for lag in (None, 2):
        result = te.smooth_noise(model, y, u, lag=lag)
        assert_gaussian(result.process, path(truth, y, truth.w, lag or STEPS))
        assert_gaussian(result.measurement, path(truth, y, truth.v, lag or STEPS))
    followed = [
        np.array(x) for x in zip(*(given(truth, y, truth.w[3], k) for k in range(3, STEPS)), strict=True)
    ]
    assert_gaussian(te.smooth_noise_at(model, y, u, step=3).process, followed)
    ahead = te.forecast(model, y[:5], u, steps=3)
    assert_gaussian(ahead.state, path(truth, y[:5], truth.x, steps=range(5, STEPS)))
    assert_gaussian(ahead.measurement, path(truth, y[:5], truth.y, steps=range(5, STEPS)))
    predicted, spread = path(truth, y, truth.y, -1, range(2, STEPS))
    assert_gaussian(
        innovations_of(model, y, u, "").innovation, (y[2:] - predicted, spread), at=slice(2, None), gaps=True
    )


def test_the_log_likelihood_is_the_dense_density():
    system = system_of((3,), "known")
    y, u = random_record(2, system, STEPS, gaps=0.2)
    truth, seen = true_solution(system, u), ~np.isnan(y)
    residual, weights = y[seen] - truth.y[seen][:, 0], truth.y[seen][:, 1:]
    cov = weights @ truth.cov @ weights.T
    expected = -(np.linalg.slogdet(2 * np.pi * cov)[1] + residual @ np.linalg.solve(cov, residual)) / 2
    for verb in (te.smooth, te.descriptor_filter):
        assert_close(verb(system.model(), y, u).log_likelihood, expected)


def test_a_long_batch_of_linear_systems_gives_the_linear_results():
    """Long enough for the covariances to settle and the unknown start to be forgotten."""
    case = random_case(0, steps=400, gaps=0, start="unknown")
    linear = case.model.replace(S=None, Q=np.multiply.outer([1, 2], case.matrices["Q"][0]))
    model = te.DescriptorModel(E=1, **{name: getattr(linear, name) for name in (*"ABCDGQR", "x0", "P0")})
    y = np.stack([case.y, -case.y, 2 * case.y])[:, None]
    expected = te.smooth(linear, y, case.u)
    assert_gaussian(te.smooth(model, y, case.u).state, expected.state)
    assert_close(te.smooth(model, y, case.u, full_cov=False).state.std, expected.state.std)
    assert_gaussian(*(te.smooth_noise(x, y, case.u, lag=3).process for x in (model, linear)))
    assert_gaussian(*(te.forecast(x, y[..., :-2, :], case.u, steps=2).measurement for x in (model, linear)))


def test_gradients():
    system = system_of((2,), "stationary")
    y, u = random_record(1, system, 4, gaps=0.2)

    def smoothed(scale):
        result = te.smooth(system.model(Q=scale * torch.tensor(system.Q)), y, u)
        return result.state.mean, result.state.cov, result.log_likelihood

    assert torch.autograd.gradcheck(
        smoothed, torch.ones((), dtype=torch.float64, requires_grad=True), fast_mode=True
    )
