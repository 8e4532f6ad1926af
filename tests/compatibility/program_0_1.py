"""Calls that use only release 0.1's names. They make the fixtures, and run again in every later release."""

import numpy as np

import torchest as te
from tests.compatibility.recording import OnlineCase
from torchest.models import examples

STEPS, STOP = 40, 20
STUDY = ("algorithm=ials", "prior=bad", "runs=6", "steps=120", "chunk=2")
TWO_STATES = {"A": [[1, 0.2], [0, 0.7]], "C": 1, "Q": [0.5, 0.3], "R": [1, 0.5], "B": [[1], [0.5]]}
INPUT = np.sin(np.arange(STEPS))[:, None]

# The command line of each stored run folder. log.csv lies in the working folder.
RUNS = {
    "without_G": ("model=custom", "model.A=[[0.9,0.1],[0,0.5]]", "model.C=1", "model.Q=1", "model.R=1"),
    "nile": ("experiment=nile",),
    "separate_bias": ("experiment=separate_bias", "burn_in=0"),
    "scenarios": ("experiment=descriptor", "model.R=3"),
    "ials": ("algorithm=ials", "prior=bad", "noise=dropouts", "seed=4"),
    "spikes": ("experiment=deconvolution",),
    "log": ("model=local_level", "algorithm=estimate_noise", "data.path=log.csv", "data.time=t"),
}
RUNS = {
    name: arguments if name in ("nile", "log") else (*arguments, "runs=3", "steps=100")
    for name, arguments in RUNS.items()
}
SWEEPS = {}
FLAGS = [
    ["--help"],
    ["-h"],
    ["--version"],
    *([flag, kind] for flag in ("--cfg", "-c") for kind in ("job", "hydra", "all")),
    *([flag, "mine", "model=plant", "-c", "job"] for flag in ("--config-dir", "-cd")),
    *([flag, "-c", "job"] for flag in ("--multirun", "-m")),
]


def models():
    E, A = [[1, 0, 0], [0, 0, 1], [0, 0, 0]], [[0.8, 0.1, 0], [0, 1, 0], [0, 0, 1]]
    start = {"P0": [0.1] * 3, "b0": [0, 0], "Pb0": 0.1}
    return {
        "linear": te.LinearModel(**TWO_STATES, S=0.1, x0=1),
        "stable": te.LinearModel(**TWO_STATES | {"A": [[0.9, 0.2], [0, 0.7]]}),
        "varying": te.LinearModel(**TWO_STATES | {"R": te.PerStep(np.linspace(1, 2, STEPS))}, P0=2),
        "exact": te.LinearModel(**TWO_STATES | {"R": [0, 1]}),
        "descriptor": te.DescriptorModel(E=E, A=A, C=[[1, 1, 0], [0, 1, 1]], B=[[1], [0], [1]], Q=1, R=1),
        "nonlinear": te.NonlinearModel(
            f=examples.motor_arm_f, h=examples.motor_arm_h, Q=0.01, R=[1, 1], **start
        ),
    }


def measurements(model):
    y = te.simulate(model, STEPS, INPUT, runs=2, seed=1).y.clone()
    y[0, 5:8], y[1, 0, 1] = np.nan, np.nan
    return y


def results():
    """One result of every public function."""
    given = models()
    linear, stable, descriptor, nonlinear = (
        (given[name], measurements(given[name]), INPUT)
        for name in ("linear", "stable", "descriptor", "nonlinear")
    )
    long_input = np.sin(np.arange(300))[:, None]
    long = given["stable"], te.simulate(given["stable"], 300, long_input, seed=2).y, long_input
    two_filter = te.smooth_two_filter(*linear)
    found = {f"simulate {name}": te.simulate(m, STEPS, INPUT, runs=range(3, 4)) for name, m in given.items()}
    found |= {
        "discretize": te.discretize([[0, 1], [0, -1]], 1, [0.1, 2], B=[[0], [1]]),
        "kalman_filter": te.kalman_filter(*stable),
        "forecast": te.forecast(linear[0], linear[1][:, :-3], INPUT, steps=3),
        "smooth": te.smooth(*linear),
        "smooth_noise": te.smooth_noise(*linear, lag=2),
        "smooth_noise_at": te.smooth_noise_at(*linear, step=3),
        "smooth_two_filter": two_filter,
        "add_channel": te.add_channel(two_filter, linear[1], C=1, R=2),
        "descriptor_filter": te.descriptor_filter(*descriptor),
        "extended_kalman_filter": te.extended_kalman_filter(*nonlinear, bias_variance=0.01),
        "separate_bias_filter": te.separate_bias_filter(*nonlinear, weakening=50),
        "diagnose": te.diagnose(*linear),
        "cramer_rao_bound": te.cramer_rao_bound(given["stable"], 100),
    }
    estimators = te.als, te.als_sdp, te.ials, te.estimate_noise, te.maximum_likelihood
    return found | {estimator.__name__: estimator(*long) for estimator in estimators}


def online_cases():
    """After one step, part of the start is still unknown."""
    cases = {}
    for name, stop in [("linear", 0), ("linear", 1), ("linear", STOP), ("varying", STOP), ("exact", 1)]:
        model = models()[name]
        steps = [{"y": y, "u": u} for y, u in zip(measurements(model).unbind(1), INPUT, strict=True)]
        cases[f"{name} after {stop}"] = OnlineCase(model, steps, stop)
    return cases
