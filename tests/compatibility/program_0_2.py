"""Calls that use only release 0.2's names. They make the fixtures, and run again in every later release."""

import numpy as np
import pandas as pd
import torch

import torchest as te
from tests.compatibility.recording import OnlineCase
from torchest.models import examples

STEPS = 12
TWO_STATES = {"A": [[1, 0.2], [0, 0.7]], "C": 1, "Q": [0.5, 0.3], "R": [1, 0.5], "B": [[1], [0.5]]}
INPUT = np.sin(np.arange(STEPS))[:, None]

# The command line of each stored run folder. log.csv lies in the working folder.
SMALL, LOG = ("runs=3", "steps=60"), ("data.path=log.csv", "data.time=t")
STUDY = ("model=local_level", "algorithm=maximum_likelihood", "runs=6", "steps=120", "chunk=2")
RUNS = {
    "bearings": ("experiment=bearings", *SMALL),
    "clock": ("model=clock", "algorithm=smooth", *SMALL),
    "faults": ("experiment=faults", "runs=3"),
    "fit": (
        "model=structural",
        "model.slope=null",
        "model.season=null",
        "model.period=null",
        "algorithm=fit",
    ),
    "events": ("model=local_level", "model.Q=0.1", "model.R=0.1", "algorithm=detect_faults", *LOG),
    "log": ("model=local_level", "algorithm=maximum_likelihood", "algorithm.robust=true", *LOG),
}
RUNS["fit"] += ("model.parameters={level_variance:0.5,noise_variance:1}", *LOG, "data.y=a")
SWEEPS = {"sweep": ("--multirun", *STUDY, "noise.Q=0.5,2")}
FLAGS = [
    ["--hydra-help"],
    *([flag, "-c", "job"] for flag in ("--run", "-r")),
    *([flag, "searchpath"] for flag in ("--info", "-i")),
    *([flag, "model", "--resolve", "-c", "job"] for flag in ("--package", "-p")),
    *([flag, "install=bash"] for flag in ("--shell-completion", "-sc")),
    ["--config-path", "mine", "--config-name", "primary", "-c", "job"],
    ["-cp", "mine", "-cn", "primary", "-c", "job"],
]


def models():
    E, A = [[1, 0, 0], [0, 0, 1], [0, 0, 0]], [[0.8, 0.1, 0], [0, 1, 0], [0, 0, 1]]
    arm = {"f": examples.motor_arm_f, "h": examples.motor_arm_h, "P0": [0.1] * 3, "b0": [0, 0], "Pb0": 0.1}
    motion = {"A": [[0, 1], [0, -0.3]], "B": [[0], [1]], "C": 1, "Q": [0.1, 1], "R": 0.5}
    variance = torch.nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    return {
        "linear": te.LinearModel(**TWO_STATES, S=0.1, x0=1),
        "stable": te.LinearModel(**TWO_STATES | {"A": [[0.9, 0.2], [0, 0.7]]}),
        "varying": te.LinearModel(**TWO_STATES | {"R": te.PerStep(np.linspace(1, 2, STEPS))}, P0=2),
        "noise-free": te.LinearModel(**TWO_STATES | {"R": [0, 1]}),
        "sensor off": te.LinearModel(**TWO_STATES | {"R": [1, np.inf]}),
        "parameters": te.LinearModel(**TWO_STATES | {"Q": [variance, 0.3], "R": variance}),
        "continuous": te.ContinuousModel(**motion, dt=0.5),
        "uneven": te.ContinuousModel(**motion, dt=np.linspace(0.1, 1, STEPS - 1)),
        "descriptor": te.DescriptorModel(E=E, A=A, C=[[1, 1, 0], [0, 1, 1]], B=[[1], [0], [1]], Q=1, R=1),
        "nonlinear": te.NonlinearModel(**arm, Q=0.01, R=[1, 1], angles=[0]),
        "nonlinear parameters": te.NonlinearModel(**arm, Q=0.01, R=[variance, 1]),
    }


def measurements(model):
    source = (
        models()["linear"] if torch.as_tensor(getattr(model.R, "matrices", model.R)).isinf().any() else model
    )
    y = te.simulate(source, STEPS, INPUT, runs=2, seed=1).y.detach().clone()
    y[0, 5:8], y[1, 0, 1] = np.nan, np.nan
    return y


def local_level(q, r):
    return te.LinearModel(A=1, C=1, Q=q, R=r)


def results():
    """One result of every public function, and of the options that change what a result holds."""
    given = models()
    linear, stable, noise_free, uneven, descriptor, nonlinear = (
        (given[name], measurements(given[name]), INPUT)
        for name in ("linear", "stable", "noise-free", "uneven", "descriptor", "nonlinear")
    )
    y, two_filter = linear[1], te.smooth_two_filter(*linear)
    spiked = y + 30 * (torch.arange(STEPS) == 9)[:, None]
    added = te.add_channel(two_filter, y, C=1, R=2)
    with te.compiled():
        compiled = te.kalman_filter(local_level(1, 2), y[1, :, 0])
    return {
        "simulate": te.simulate(given["uneven"], STEPS, INPUT, runs=2),
        "discretize": te.discretize([[0, 1], [0, -1]], 1, [0.1, 2], B=[[0], [1]]),
        "structural": te.structural(level=1, slope=0.1, season=0.2, period=3, R=2),
        "steady_state": te.steady_state(given["stable"]),
        "kalman_filter": te.kalman_filter(*stable),
        "compiled": compiled,
        "robust filter": te.kalman_filter(stable[0], spiked - y + stable[1], INPUT, robust=True),
        "forecast": te.forecast(nonlinear[0], nonlinear[1][:, :-3], INPUT, steps=3, method="unscented"),
        "smooth": te.smooth(*uneven),
        "smooth nonlinear": te.smooth(*nonlinear, bias_variance=0.01),
        "robust variances": te.smooth(linear[0], spiked, INPUT, robust=True, full_cov=False),
        "variances alone": te.smooth(*stable, full_cov=False).state,
        "sample_states": te.sample_states(*linear, draws=2, seed=3),
        "smooth_noise": te.smooth_noise(*linear, lag=2),
        "smooth_noise_at": te.smooth_noise_at(*linear, step=3),
        "smooth_two_filter": two_filter,
        "two_filter noise-free": te.smooth_two_filter(*noise_free),
        "two_filter stable": te.smooth_two_filter(stable[0], stable[1][1], INPUT),
        "add_channel": added,
        "add_channel again": te.add_channel(added, y[..., :1], C=[[1, 1]], R=3),
        "descriptor_filter": te.descriptor_filter(*descriptor),
        "extended_kalman_filter": te.extended_kalman_filter(*nonlinear, robust=True),
        "unscented_kalman_filter": te.unscented_kalman_filter(*nonlinear, alpha=0.9, bias_variance=0.01),
        "separate_bias_filter": te.separate_bias_filter(*nonlinear, weakening=50),
        "diagnose": te.diagnose(*linear),
        "cramer_rao_bound": te.cramer_rao_bound(given["stable"], 100),
    } | results_from_frames()


def results_from_frames():
    model, index = local_level(0.5, 1), pd.date_range("2020-01-01", periods=150, name="day")
    frame = pd.DataFrame({"flow": te.simulate(model, 150, seed=2).y[:, 0].numpy()}, index)
    spiked = frame + 20 * (np.arange(150) == 70)[:, None]
    stable = model.replace(A=0.8)
    return {
        "frame": te.smooth(model, frame[:STEPS]),
        "frames": te.forecast(model, [frame[:STEPS], frame[-STEPS:]], steps=2),
        "detect_faults": te.detect_faults(model, spiked),
        "als": te.als(stable, frame),
        "als_sdp": te.als_sdp(model, frame),
        "ials": te.ials(model, frame),
        "estimate_noise": te.estimate_noise(model, spiked, robust=True, structure={"R": "scale"}),
        "maximum_likelihood": te.maximum_likelihood(model, frame, intervals=0.9),
        "fit": te.fit(local_level, frame, start={"q": 1, "r": 1}, bounds={"r": (0.1, 9)}, intervals=0.9),
    }


def online_cases():
    """A filter in each state that it can be in."""
    given, random = models(), np.random.default_rng(0)

    def steps_of(y, u=INPUT):
        return [{"y": y[..., k, :], "u": u[k]} for k in range(y.shape[-2])]

    def case(name, stop, **options):
        return OnlineCase(given[name], steps_of(measurements(given[name])), stop, options)

    def changed(original, changes):
        steps = [step | changes.get(k, {}) for k, step in enumerate(original.steps)]
        return original._replace(steps=steps)

    long_y, long_u = torch.tensor(random.normal(size=(2, 70, 2))), random.normal(size=(70, 1))
    late = measurements(given["stable"]) + torch.tensor([400, 170])
    late[0, :4] = np.nan
    trend = te.structural(level=1, slope=0.1, season=0.2, period=3, R=2)
    jump = {k: {"y": torch.full((2, 2), 50.0).double()} for k in range(4, STEPS)}
    own_sensor = {k: {"y": [[50.0], [0.0]], "C": [[1, 0]], "R": 2} for k in range(4, STEPS)}
    intervals = {k: {"dt": 0.1 * k} for k in range(1, STEPS)}
    infinite = {2: {"y": [[1, np.inf], [1, 2]]}}
    constant = te.LinearModel(A=1, C=1, Q=0, R=0)
    return {
        "unstarted": case("linear", 0),
        "covariance form": case("linear", 6),
        "varying": case("varying", 6),
        "sensor off": case("sensor off", 6),
        "parameters": case("parameters", 6),
        "float32": OnlineCase(given["linear"], steps_of(measurements(given["linear"]).float()), 6),
        "unresolved start": OnlineCase(trend, [{"y": y} for y in random.normal(size=STEPS)], 2),
        "unresolved in one series": case("linear", 1),
        "noise-free": case("noise-free", 6),
        "contradicted": OnlineCase(constant, [{"y": y} for y in (1.0, 2.0, 3.0, 1.0)], 2),
        "steady state": OnlineCase(given["stable"], steps_of(long_y, long_u), 67),
        "continuous first step": changed(case("continuous", 1), intervals),
        "continuous": changed(case("continuous", 4), intervals | {3: {"dt": 0.3, "R": 2}}),
        "continuous steady state": changed(
            OnlineCase(given["continuous"], steps_of(long_y, long_u), 67), {67: {"dt": 2}}
        ),
        "robust streak": changed(case("stable", 6, robust=True), jump),
        "robust streak of its own sensor": changed(case("stable", 6, robust=True), own_sensor),
        "operating point": OnlineCase(given["stable"], steps_of(late, np.full((STEPS, 1), 30.0)), 2),
        "failed": changed(case("stable", 4), infinite),
        "nonlinear unstarted": case("nonlinear", 0, method="unscented"),
        "extended": case("nonlinear", 6, bias_variance=[0.01, 0.02], robust=True),
        "unscented": case("nonlinear", 6, method="unscented", alpha=0.9, kappa=1.0, bias_variance=0.01),
        "nonlinear failed": changed(case("nonlinear parameters", 4), infinite),
    }
