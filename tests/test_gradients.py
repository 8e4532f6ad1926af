import numpy as np
import pytest
import torch

import torchest as te
from tests.referee import random_case


def add_channel(model, y, u):
    return te.add_channel(te.smooth_two_filter(model, y, u), y, C=model.C, R=model.R).state


def online(model, y, u):
    running = te.OnlineFilter(model)
    return [running.step(y[..., k, :], u[k]) for k in range(len(u))][-1]


ESTIMATES = {
    "filter": lambda *given: te.kalman_filter(*given).filtered,
    "online": online,
    "smooth": lambda *given: te.smooth(*given).state,
    "two filters": lambda *given: te.smooth_two_filter(*given).state,
    "backward": lambda *given: te.smooth_two_filter(*given).backward,
    "channel": add_channel,
    "noise": lambda *given: te.smooth_noise(*given).process,
    "fixed lag": lambda *given: te.smooth_noise(*given, lag=2).measurement,
    "fixed point": lambda *given: te.smooth_noise_at(*given, step=2).process,
}


def assert_gradient(outputs, case, series=()):
    """Against a central difference, along one random direction in all the matrices and data together."""
    rng = np.random.default_rng(0)
    values = {name: M[0] for name, M in case.matrices.items()} | {"x0": case.x0, "P0": case.P0}
    values |= {"y": np.broadcast_to(case.y, (*series, *case.y.shape)), "u": case.u}
    directions = {name: rng.normal(size=value.shape) for name, value in values.items()}
    directions |= {name: values[name].clip(-9, 9) for name in ("Q", "R", "S", "P0")}

    def total(distance):
        moved = {
            name: torch.tensor(values[name]) + distance * torch.tensor(directions[name]) for name in values
        }
        y, u = moved.pop("y"), moved.pop("u")
        results = [x.masked_fill(x.isinf(), 0) for x in outputs(te.LinearModel(**moved), y, u)]
        return sum((x.flatten() * torch.arange(x.numel()).cos()).sum() for x in results)

    distance = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(total, distance, eps=1e-6, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", ESTIMATES)
@pytest.mark.parametrize(("start", "exact"), [("known", False), ("partly", False), ("known", True)])
def test_means_and_covariances(name, start, exact):
    def outputs(*arguments):
        estimate = ESTIMATES[name](*arguments)
        return estimate.mean, estimate.cov

    assert_gradient(outputs, random_case(3, steps=10, start=start, exact=exact and name != "channel"))


@pytest.mark.parametrize("start", ["known", "wide", "unknown"])
@pytest.mark.parametrize(("series", "steps", "gaps"), [((), 5, 0.3), ((), 600, 0.2), ((40,), 601, 0)])
def test_log_likelihood_and_smoothed_means(start, series, steps, gaps):
    def outputs(*arguments):
        result = te.smooth(*arguments)
        return result.log_likelihood / steps, result.state.mean / steps

    assert_gradient(outputs, random_case(3, steps=steps, gaps=gaps, start=start), series)


def test_a_batch_of_variances_with_the_stationary_start():
    y = te.simulate(te.LinearModel(A=0.9, C=1, Q=1, R=1), 50, runs=200).y

    def log_likelihood(A, Q):
        return te.kalman_filter(te.LinearModel(A=A, C=1, Q=Q, R=1), y).log_likelihood

    A, Q = (
        torch.tensor(0.8, dtype=torch.float64),
        torch.linspace(0.5, 2, 200, dtype=torch.float64)[:, None, None],
    )
    assert torch.autograd.gradcheck(log_likelihood, (A.requires_grad_(), Q.requires_grad_()), fast_mode=True)
