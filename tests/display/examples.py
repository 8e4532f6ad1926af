"""One small batch of three series through every kind of model and result."""

from functools import cache

import numpy as np
import pandas as pd
import torch

import torchest as te
from tests import estimators

STEPS = 40
LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)
TRACK = te.LinearModel(A=np.eye(4) + np.eye(4, k=2), C=np.eye(2, 4), Q=[0, 0, 0.01, 0.01], R=1)
Y, U = estimators.data(3, STEPS, 0.0)
SCALES = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)


def frame(steps=STEPS, seed=0):
    index = pd.date_range("2024-03-30 20:00", periods=steps, freq="15min", tz="Europe/Paris", name="when")
    return pd.DataFrame(te.simulate(TRACK, steps, seed=seed).y.numpy(), index, ["east", "north"])


def _nonlinear(**changes):
    return te.NonlinearModel(f=lambda x, b, u, k: x / 2, h=lambda x, b, u, k: x + b, **_START | changes)


_START = {"Q": [1, 1], "R": [1, 1], "P0": [1, 1], "b0": [0, 0], "Pb0": 1}
_FULL = {"S": 0.1, "w_mean": [0, 0], "v_mean": [0, 0], "x0": [0, 0], "angles": [0]}

# Each takes a scale, () or (3,).
MODELS = {
    "linear": lambda s: estimators.linear(Q=[s, 1], R=te.PerStep(torch.ones(STEPS).double()), x0=[s, 0]),
    "per step": lambda s: estimators.linear(
        R=te.PerStep(s[..., None, None, None] * torch.eye(2).expand(STEPS, 2, 2))
    ),
    "continuous": lambda s: te.ContinuousModel(A=-1, C=1, Q=1, R=1, dt=s[..., None] * torch.ones(STEPS - 1)),
    "even": lambda s: te.ContinuousModel(A=-1, C=1, Q=s[..., None, None], R=1, dt=0.5),
    "descriptor": lambda s: estimators.descriptor().replace(R=[s, 1]),
    "nonlinear": lambda s: _nonlinear(Q=[s, 1], **_FULL),
    "discretize": lambda s: te.discretize(-1, s[..., None, None], 0.5),
    "steady_state": lambda s: te.steady_state(estimators.linear(Q=[s, 1])),
    "cramer_rao_bound": lambda s: te.cramer_rao_bound(estimators.linear(Q=[s, 1]), 20),
}
_SHARED = "kalman_filter", "forecast", "smooth", "smooth_noise", "smooth_noise_at", "smooth_two_filter"
# Each takes y, (T, 2) or (3, T, 2).
RESULTS = {
    name: lambda y, name=name: estimators.ESTIMATORS[name](y, U)
    for name in (*_SHARED, "add_channel", "descriptor_filter", "diagnose", "als")
} | {
    "marginals": lambda y: te.smooth(TRACK, y, full_cov=False, robust=True),
    "separate_bias_filter": lambda y: te.separate_bias_filter(_nonlinear(), y[..., :8, :]),
    "extended_kalman_filter": lambda y: te.extended_kalman_filter(_nonlinear(), y[..., :8, :]),
    "detect_faults": lambda y: te.detect_faults(estimators.linear(), y, U),
    "scale": lambda y: te.maximum_likelihood(
        MODELS["linear"](SCALES[0]), y, U, structure={"Q": "fixed", "R": "scale"}
    ),
    "fit": lambda y: te.fit(lambda r: te.LinearModel(A=0, C=np.eye(2), Q=0, R=r), y, start={"r": 2}),
}


@cache
def batch_of(name):
    return MODELS[name](SCALES) if name in MODELS else RESULTS[name](Y)


@cache
def second_alone(name):
    return MODELS[name](SCALES[1]) if name in MODELS else RESULTS[name](Y[1])
