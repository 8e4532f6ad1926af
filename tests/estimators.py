"""One small call of every public estimator, for the tests that apply to all of them."""

import dataclasses

import numpy as np
import torch

import torchest as te
from torchest.models import examples

TWO_STATES = {"A": [[0.9, 0.2], [0, 0.7]], "C": 1, "Q": [0.5, 0.3], "R": [1, 0.5], "B": [[1], [0.5]]}


def linear(**changes):
    return te.LinearModel(**TWO_STATES | changes)


def unknown_start():
    return linear(A=[[1, 0.2], [0, 0.7]], S=0.1, x0=1)


def descriptor():
    E, A = [[1, 0, 0], [0, 0, 1], [0, 0, 0]], [[0.8, 0.1, 0], [0, 1, 0], [0, 0, 1]]
    return te.DescriptorModel(E=E, A=A, C=[[1, 1, 0], [0, 1, 1]], B=[[1], [0], [1]], Q=1, R=1)


def nonlinear():
    start = {"P0": [0.1] * 3, "b0": [0, 0], "Pb0": 0.1}
    return te.NonlinearModel(f=examples.motor_arm_f, h=examples.motor_arm_h, Q=0.01, R=[9, 9], **start)


def online(y, u):
    running = te.OnlineFilter(unknown_start())
    return [running.step(y[..., k, :], u[k]) for k in range(4)][-1]


def irregular(y, u):
    step = te.discretize(y.new_tensor([[0, 1], [-1, -0.5]]), 1, 1 + u[:, 0].cos(), B=[[0], [1]])
    return te.smooth(linear(A=step.A, Q=step.Q, B=step.B), y, u)


# Each takes y (..., T, 2) and u (T, 1).
STATE_ESTIMATORS = {
    "kalman_filter": lambda y, u: te.kalman_filter(linear(), y, u),
    "unknown start": lambda y, u: te.kalman_filter(unknown_start(), y, u),
    "noise-free sensor": lambda y, u: te.smooth(linear(R=[0, 1]), y, u),
    "adaptive_filter": lambda y, u: te.adaptive_filter(unknown_start(), y, u),
    "irregular times": irregular,
    "forecast": lambda y, u: te.forecast(linear(), y[..., :-3, :], u, steps=3),
    "OnlineFilter": online,
    "smooth": lambda y, u: te.smooth(unknown_start(), y, u),
    "smooth_noise": lambda y, u: te.smooth_noise(unknown_start(), y, u),
    "fixed lag": lambda y, u: te.smooth_noise(unknown_start(), y, u, lag=3),
    "smooth_noise_at": lambda y, u: te.smooth_noise_at(unknown_start(), y, u, step=3),
    "smooth_two_filter": lambda y, u: te.smooth_two_filter(unknown_start(), y, u),
    "add_channel": lambda y, u: te.add_channel(te.smooth_two_filter(unknown_start(), y, u), y, C=1, R=2),
    "descriptor_filter": lambda y, u: te.descriptor_filter(descriptor(), y, u),
    "svd": lambda y, u: te.descriptor_filter(descriptor(), y, u, method="svd"),
    "extended_kalman_filter": lambda y, u: te.extended_kalman_filter(nonlinear(), y, u, bias_variance=0.01),
    "separate_bias_filter": lambda y, u: te.separate_bias_filter(nonlinear(), y, u, weakening=50),
    "quadrature": lambda y, u: te.unscented_kalman_filter(nonlinear(), y, u, method="quadrature"),
    "imm_filter": lambda y, u: te.imm_filter([linear(), linear(Q=5)], y, u, transition=[[0.9, 0.1]] * 2),
    "particle_filter": lambda y, u: te.particle_filter(linear(R=[4, 4]), y, u, particles=100),
    "diagnose": lambda y, u: te.diagnose(linear(), y, u),
    "simulate": lambda y, u: te.simulate(linear(), len(u), u, runs=2),
    "simulate descriptor": lambda y, u: te.simulate(descriptor(), len(u), u, runs=2),
    "simulate nonlinear": lambda y, u: te.simulate(nonlinear(), len(u), u, runs=2),
}
NOISE_ESTIMATORS = {
    estimator.__name__: lambda y, u, call=estimator, **options: call(linear(Q=1, R=1), y, u, **options)
    for estimator in (te.als, te.als_sdp, te.ials, te.estimate_noise, te.maximum_likelihood)
}
ESTIMATORS = (
    STATE_ESTIMATORS | NOISE_ESTIMATORS | {"identify": lambda y, u: te.identify(y[..., :1], states=1)}
)


def data(series, steps, gaps):
    u = torch.arange(steps, dtype=torch.float64).sin()[:, None]
    y = te.simulate(linear(), steps, u, runs=series).y
    return y.masked_fill(torch.from_numpy(np.random.default_rng(0).random(y.shape) < gaps), np.nan), u


def tensors_of(result, path=""):
    """Every tensor in a result's public fields, by name. Iteration counts may differ between dtypes."""
    if isinstance(result, torch.Tensor):
        return {path: result}
    if not dataclasses.is_dataclass(result):
        return {}
    names = [field.name for field in dataclasses.fields(result) if not field.name.startswith("_")]
    names = [name for name in names if name not in ("model", "history", "iterations")]
    return {
        key: x for name in names for key, x in tensors_of(getattr(result, name), f"{path}.{name}").items()
    }
