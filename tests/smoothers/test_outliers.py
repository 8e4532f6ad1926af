import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchest as te
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.preparation import prepare
from torchest.smoothers.outliers import DeletionResiduals, _distances

LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)


def same(x, b, u, k):
    return x


def spiked(model, steps, runs, share, size=10.0):
    y, rng = te.simulate(model, steps, runs=runs).y, np.random.default_rng(1)
    spikes = torch.tensor(rng.random(y.shape) < share)
    return y + spikes * size * torch.tensor(rng.choice([-1, 1], y.shape)), spikes


@pytest.mark.parametrize("P0", [1.0, 1e6, np.inf])
def test_a_residual_is_that_against_all_other_readings(P0):
    """From the likelihood, which is quadratic in any one reading."""
    matrices = {"A": [[1, 0.3], [0, 0.8]], "C": [[1, 0], [0.5, 1], [0, 2]], "Q": [0.3, 0.2]}
    R, S = [[1, 0.4, 0], [0.4, 1, 0.2], [0, 0.2, 2]], [[0.2, 0, 0.1], [0, 0.1, 0]]
    model = te.LinearModel(**matrices, R=R, S=S, P0=P0)
    y, blanked = te.simulate(model.replace(P0=1), 6).y, torch.zeros(6, 3, dtype=torch.bool)
    blanked[0, 0] = blanked[3] = blanked[5, 1] = True
    kept = y.masked_fill(blanked, np.nan)
    own = torch.eye(18, dtype=torch.bool).view(18, 6, 3)
    trials = torch.stack([torch.where(own, y + shift, kept) for shift in (-1, 0, 1)])
    low, middle, high = te.kalman_filter(model, trials).log_likelihood
    expected = ((high - low) / 2).abs() / (2 * middle - low - high).sqrt()
    problem = prepare(model, kept, None, "")
    forward = filter_pass(problem, ["residuals"], ["residuals_variance"], filter=DeletionResiduals())
    found = _distances(forward, y, blanked)
    assert_allclose(found.flatten(), expected, rtol=1e-8)


@pytest.mark.parametrize("size", [12.0, 1e7])
def test_the_smoother_marks_the_spikes_and_little_else(size):
    y, spikes = spiked(LEVEL, 300, 20, 0.03, size)
    result = te.smooth(LEVEL, y, robust=True)
    assert result.outliers[spikes].all()
    assert result.outliers[~spikes].sum() <= 3  # 0.4 are expected.
    expected = te.smooth(LEVEL, y.masked_fill(result.outliers, np.nan))
    assert torch.equal(result.state.mean, expected.state.mean)
    assert expected.outliers is None


def test_the_smoother_says_when_it_takes_a_jump_for_outliers():
    y = torch.cat([torch.zeros(100), torch.full((60,), 30.0)]).double()
    with pytest.warns(te.EstimationWarning, match="detect_faults"):
        te.smooth(LEVEL.replace(Q=0), y, robust=True)


@pytest.mark.parametrize("size", [6.0, 1e7])
def test_every_filter_has_the_same_gate(size):
    model = te.LinearModel(A=1, C=1, Q=[0.1, 0.01], R=[1, 2], P0=4)
    y, _ = spiked(model, 60, 6, 0.08, size)
    y[:, 30:, 0] += 25
    y[:, 31] = y[::2, 10:13, 1] = np.nan
    expected = te.kalman_filter(model, y, robust=True)
    online = te.OnlineFilter(model, robust=True)
    steps = [(online.step(y[:, k]).mean, online.outliers) for k in range(60)]
    nonlinear = te.NonlinearModel(f=same, h=same, Q=[0.1, 0.01], R=[1, 2], P0=[4, 4])
    found = [(x.state.mean, x.outliers) for x in (te.extended_kalman_filter(nonlinear, y, robust=True),)]
    for mean, outliers in [*found, [torch.stack(part, 1) for part in zip(*steps, strict=True)]]:
        assert torch.equal(outliers, expected.outliers)
        assert_allclose(mean, expected.filtered.mean, rtol=1e-9, atol=1e-9)
    assert_allclose(online.log_likelihood, expected.log_likelihood, rtol=1e-9)


def test_a_filter_follows_a_true_jump():
    y = te.simulate(LEVEL, 200).y
    y[100:] += 1000
    result = te.kalman_filter(LEVEL, y, robust=True)
    assert result.outliers[:115, 0].nonzero()[:, 0].tolist() == [100, 101, 102]
    assert not result.outliers[140:].any()
    assert_allclose(result.filtered.mean[160:], te.kalman_filter(LEVEL, y).filtered.mean[160:], atol=1e-3)


def test_sensors_that_take_turns_each_recover():
    online = te.OnlineFilter(te.LinearModel(A=1, C=1, Q=[0.1, 0.1], R=1, P0=1), robust=True)
    for _ in range(30):
        online.step(50.0, C=[[1, 0]], R=1)
        state = online.step(0.0, C=[[0, 1]], R=1)
    assert state.mean.tolist() == pytest.approx([50, 0], abs=0.1)


def test_a_spike_does_not_make_a_nonlinear_filter_diverge():
    model = te.NonlinearModel(f=lambda x, b, u, k: x - 0.1 * x**3, h=same, Q=0.01, R=0.01, P0=0.1)
    y = te.simulate(model, 40).y
    y[10] = 1e4
    for estimator in (te.unscented_kalman_filter, te.smooth):
        result = estimator(model, y, robust=True)
        assert result.outliers.nonzero().tolist() == [[10, 0]]
        assert result.state.mean.abs().max() < 2


@pytest.mark.parametrize("options", [{}, {"method": "unscented"}, {"iterations": 3}])
def test_the_nonlinear_smoother_marks_what_the_linear_one_does(options):
    noise = {"Q": [0, 0.001], "R": 1, "P0": [1e4, 1e4]}
    linear = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], **noise)
    nonlinear = te.NonlinearModel(f=lambda x, b, u, k: linear.A @ x, h=lambda x, b, u, k: x[:1], **noise)
    y, wrong = te.simulate(linear.replace(P0=1), 70, runs=4).y, torch.zeros(4, 70, 1, dtype=torch.bool)
    y[2, 10:50] = np.nan
    wrong[0, 0] = wrong[1, 1] = wrong[2, 50] = wrong[3, 30:33] = True
    y = y + torch.tensor([50, 50, 12, 50]).view(4, 1, 1) * wrong
    expected, found = te.smooth(linear, y, robust=True), te.smooth(nonlinear, y, robust=True, **options)
    assert torch.equal(found.outliers, wrong) and torch.equal(expected.outliers, wrong)
    assert_allclose(found.state.mean, expected.state.mean, atol=1e-6)


def test_a_good_angle_comes_back_whatever_its_turn():
    model = te.NonlinearModel(f=same, h=same, Q=1e-4, R=1e-4, P0=1, angles=[0], v_mean=0.5)
    y = te.simulate(model.replace(P0=0), 30).y + 2 * np.pi * (torch.arange(30)[:, None] % 3)
    y[0] += 2
    assert te.smooth(model, y, robust=True).outliers.nonzero().tolist() == [[0, 0]]


def test_a_long_wild_burst_does_not_make_the_nonlinear_smoother_diverge():
    model = te.NonlinearModel(f=lambda x, b, u, k: x - 0.1 * x**3, h=same, Q=0.01, R=0.01, P0=0.1)
    y = te.simulate(model, 80).y
    y[10:30] = 1e4
    assert te.smooth(model, y, robust=True).outliers.nonzero()[:, 0].tolist() == list(range(10, 30))


def test_a_descriptor_model_has_the_outliers_of_its_linear_twin():
    matrices = {"A": [[0.9, 0.2], [0, 0.7]], "C": [[1, 0], [1, 1]], "Q": [0.5, 0.3], "R": [1, 0.5], "P0": 1}
    y, spikes = spiked(te.LinearModel(**matrices), 50, 3, 0.03, 20)
    found = te.smooth(te.DescriptorModel(E=1, **matrices), y, robust=True).outliers
    assert torch.equal(found, spikes)
