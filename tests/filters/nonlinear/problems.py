"""Problems on which a plain Gaussian filter goes wrong, and some in continuous time."""

import numpy as np
import torch
from scipy.stats import norm

import torchest as te

LANDMARKS = torch.from_numpy(np.random.default_rng(0).uniform(-20, 20, (12, 2)))


def drive(x, b, u, k):
    return x + torch.stack([0.5 * x[2].cos(), 0.5 * x[2].sin(), 0.05 + 0 * x[2]])


def sight(x, landmarks):
    east, north = (landmarks.to(x) - x[:2]).unbind(-1)
    return torch.cat([torch.hypot(east, north), torch.atan2(north, east) - x[2]])


def lost_robot(steps, runs):
    """Ranges and bearings to 12 landmarks. The model's start is 14 m and 2.5 rad off, within its P0."""
    true = te.NonlinearModel(
        f=drive,
        h=lambda x, b, u, k: sight(x, LANDMARKS),
        Q=[0.01, 0.01, 1e-3],
        R=[0.01] * 12 + [4e-4] * 12,
        x0=[0, 0, 0],
        P0=0,
        angles=range(12, 24),
    )
    return true.replace(x0=[10, -10, 2.5], P0=[100, 100, 9]), te.simulate(true, steps, runs=runs)


def bent_sensor(Q=0.5, R=0.5):
    return te.NonlinearModel(
        f=lambda x, b, u, k: 0.8 * x + 0.2 * x.sin(), h=lambda x, b, u, k: x + 0.2 * x**3, Q=Q, R=R, P0=1
    )


def van_der_pol(mu, **changes):
    def f(x, b, u, k):
        return torch.stack([x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]])

    given = {"G": [[0], [1]], "Q": 0.01, "R": 0.01, "x0": [2, 0], "P0": 0.01, "dt": 0.5} | changes
    return te.NonlinearModel(f=f, h=lambda x, b, u, k: x[:1], continuous=True, **given)


def nees(estimate, x):
    error = (estimate.mean - x).unsqueeze(-1)
    return (error.mT @ torch.linalg.solve(estimate.cov, error)).mean().item() / x.shape[-1]


def on_a_grid(y, Q=0.5, R=0.5):
    """The bent sensor's exact filter, by sums over 801 values of the state, and its log-likelihood."""
    x = np.linspace(-8, 8, 801)
    step = norm.pdf(x[:, None], 0.8 * x + 0.2 * np.sin(x), Q**0.5) * (x[1] - x[0])
    mass, total, moments = norm.pdf(x) * (x[1] - x[0]), 0, []
    for reading in y.flatten().tolist():
        mass = mass * norm.pdf(reading, x + 0.2 * x**3, R**0.5)
        mass, total = mass / mass.sum(), total + np.log(mass.sum())
        moments.append([mass @ x, mass @ (x - mass @ x) ** 2])
        mass = step @ mass
    mean, variance = torch.tensor(moments).T
    return te.Gaussian(mean[:, None], variance[:, None, None]), total
