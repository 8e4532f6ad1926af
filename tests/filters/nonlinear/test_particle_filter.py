import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.nonlinear.problems import bent_sensor, on_a_grid, van_der_pol
from tests.referee import assert_close, assert_gaussian
from torchest.filters.nonlinear import particle_filter as module

PLANT = {
    "A": [[0.9, 0.2], [0, 0.7]],
    "C": 1,
    "R": [[1, 0.3], [0.3, 2]],
    "B": [[1], [0.5]],
    "x0": [1, 0],
    "P0": 1,
}


def distance(found, exact):
    """The root mean square errors of the means and of the deviations, in standard deviations."""
    errors = (found.mean - exact.mean) / exact.std, found.std / exact.std - 1
    return max(error.square().mean().sqrt().item() for error in errors)


def walk(**changes):
    given = {"f": lambda x, b, u, k: x, "h": lambda x, b, u, k: x, "Q": 1, "R": 1, "P0": 1}
    return te.NonlinearModel(**given | changes)


@pytest.mark.parametrize(
    "model",
    [
        te.LinearModel(**PLANT, Q=te.PerStep(np.linspace(0.5, 1, 14)), S=0.3, D=[[1], [0]]),
        te.ContinuousModel(**PLANT | {"A": [[0, 1], [-1, -1]]}, Q=1, dt=np.linspace(0.1, 1, 14)),
    ],
    ids=["discrete", "continuous"],
)
def test_it_converges_to_the_kalman_filter(model):
    u = np.sin(np.arange(15.0))
    y = te.simulate(model, 15, u, runs=2).y
    y[0, 3], y[1, 5:9, 0] = np.nan, np.nan
    exact = te.kalman_filter(model, y, u)
    for particles in (400, 40_000):
        found = te.particle_filter(model, y, u, particles=particles)
        assert 0.3 < distance(found.state, exact.filtered) * particles**0.5 < 4
        assert (found.log_likelihood - exact.log_likelihood).abs().max() < 4 * (2 * 15 / particles) ** 0.5


def test_a_bent_sensor_against_a_grid():
    y = te.simulate(bent_sensor(), 20).y
    found, (exact, total) = te.particle_filter(bent_sensor(), y, particles=20_000), on_a_grid(y)
    assert distance(found.state, exact) < 0.02 and abs(found.log_likelihood - total) < 0.15


def test_a_bias_a_function_G_means_angles_and_a_step_that_is_read():
    model = walk(
        f=lambda x, b, u, k: (0.5 if k < 4 else 0.9) * x + b,
        G=lambda x, k: torch.stack([0.1 + 0.01 * k + 0 * x, 0.1 + 0 * x], 1),
        Q=[1, 2],
        R=0.05,
        S=[[0.1], [0]],
        w_mean=[1, 0],
        v_mean=0.3,
        P0=0.1,
        Pb0=0.02,
        angles=[0],
    )
    y = te.simulate(model, 8, runs=2).y + 2 * np.pi * torch.arange(8)[:, None]
    exact = te.extended_kalman_filter(model, y, bias_variance=0.01)
    found = te.particle_filter(model, y, particles=10_000, bias_variance=0.01)
    assert max(distance(found.state, exact.state), distance(found.bias, exact.bias)) < 0.04


def test_a_differential_equation():
    model = van_der_pol(1, dt=[0.2, 0.5, 0.1], P0=1e-3, R=1e-3, Q=1e-2)
    y = te.simulate(model, 4, runs=2).y
    exact = te.unscented_kalman_filter(model, y).state
    assert distance(te.particle_filter(model, y, particles=500).state, exact) < 4 / 500**0.5


def test_a_result_depends_on_the_seed_and_not_on_the_batch(monkeypatch):
    model = bent_sensor(Q=torch.tensor([0.3, 0.5, 0.7]).view(3, 1, 1))
    y = te.simulate(model, 10).y
    monkeypatch.setattr(module, "_AT_ONCE", 2000)
    together, alone = te.particle_filter(model, y), te.particle_filter(model[2], y[2])
    assert_gaussian(together.state[2], alone.state)
    assert 0 < distance(te.particle_filter(model[2], y[2], seed=1).state, alone.state) < 0.15


def test_systematic_resampling_gives_each_particle_its_share():
    weights = torch.from_numpy(np.random.default_rng(0).dirichlet(np.full(50, 0.2), 4))
    x, chosen = torch.arange(50.0).double().expand(1, 1, 4, -1), torch.tensor([True, True, True, False])
    found, log_weights = module._resampled(x, weights.log(), weights, chosen, torch.tensor(0.3).double())
    for own, ancestors in zip(weights[:3], found[0, 0], strict=False):
        assert (
            ancestors.tolist() == np.searchsorted(own.numpy().cumsum(), (np.arange(50) + 0.7) / 50).tolist()
        )
    assert found[0, 0, 3].equal(x[0, 0, 3]) and log_weights[3].equal(weights[3].log())


def test_the_gradient_converges_to_the_kalman_filters():
    given = [torch.tensor(x).double().requires_grad_() for x in (0.8, 1.0, 0.5)]
    model = te.LinearModel(A=given[0], C=1, Q=given[1], R=given[2], P0=1)
    y = te.simulate(model, 10).y.detach()
    exact = torch.autograd.grad(te.kalman_filter(model, y).log_likelihood, given, retain_graph=True)
    totals = (te.particle_filter(model, y, particles=10_000, seed=seed).log_likelihood for seed in range(12))
    found = torch.tensor([torch.autograd.grad(total, given, retain_graph=True) for total in totals])
    stderr = found.std(0) / 12**0.5
    assert ((found.mean(0) - torch.stack(exact)).abs() < 4 * stderr).all() and stderr.max() < 0.2


def test_a_wild_reading_or_a_state_without_noise_collapses():
    y = te.simulate(walk(), 10, runs=3).y
    y[1, 5] += 30
    with pytest.warns(te.EstimationWarning, match=r"1 of 3 series \(1\).*collapsed"):
        assert te.particle_filter(walk(), y).collapsed.tolist() == [False, True, False]
    # No one step's weights are uneven, but resampling uses up the values of the constant.
    drifting = walk(f=lambda x, b, u, k: x / 2 + b, Pb0=1)
    with pytest.warns(te.EstimationWarning, match="collapsed"):
        found = te.particle_filter(drifting, te.simulate(drifting, 150, seed=1).y, particles=200)
    assert found.effective_size.min() > 5


def test_particles_outside_the_domain_get_no_weight():
    model = walk(h=lambda x, b, u, k: 0 * x.sqrt())
    assert_close(te.particle_filter(model, [0.0], particles=20_000).state.mean, [[(2 / np.pi) ** 0.5]], 0.03)
    with pytest.warns(te.EstimationWarning, match="diverged"):
        found = te.particle_filter(model.replace(x0=[[9], [9]], w_mean=[[0], [-99]]), [0.0] * 3)
    assert found.failed.tolist() == [False, True] and found.state.mean[1].isnan().all()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (walk(R=0), {}, "singular"),
        (te.LinearModel(A=1, C=1, Q=1, R=1), {}, "finite P0"),
        (walk(), {"particles": 10**13}, "particles needs about .* GB"),
        (walk(), {"particles": 0.5}, "particles"),
        (walk(), {"seed": -1}, "seed"),
        ("walk", {}, "got a str"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(te.InputError, match=message):
        te.particle_filter(model, [0.0, 1.0], **options)
