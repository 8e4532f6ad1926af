"""A system for each run, matrices that vary by step, and an estimator whose model is wrong."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_discrete_lyapunov

import torchest as te
from tests.runner.conftest import NILE
from tests.runner.test_montecarlo import assert_same
from torchest.runner import load

SMALL = ("runs=5", "steps=60")
SCALAR = ("model=custom", "model.A=0.9", "model.C=1", "model.Q=1", "model.R=1")
PLANT = """
import numpy as np
import torch

def scalar(g): return {"A": g.uniform(0.3, 0.9), "Q": g.uniform(1, 3)}
def fixed(g): return {"A": 0.7, "Q": 2.1}
def diagonal(g): return {"Q": g.uniform(1, 3, 2), "R": g.uniform(1, 3)}
def lag(g): return {"parameters": {"tau": g.uniform(5, 10), "gain": g.uniform(1, 3)}}
def rate(g): return {"dt": g.uniform(0.1, 2)}
def damping(g): return {"parameters": {"a": g.uniform(0.3, 0.9)}}
def noisy(g): return {"R": g.uniform(1e-3, 1e-2), "x0": g.normal(size=2)}
def sometimes_white(g): return {"A": 0.8 * (g.random() < 0.5)}
def f(x, b, u, k, *, a): return a * torch.sin(x)
def h(x, b, u, k): return x
def swing(steps): return 1 + 0.9 * np.sin(np.arange(steps))
def mean_square(model, y): return {"R": y.square().mean(1, keepdim=True)}

def unseeded(g): return {"Q": np.random.uniform(1, 2)}
def misspelt(g): return {"q": 1}
def ragged(g): return {"Q": np.ones(1 + (g.random() < 0.5))}
def negative(g): return {"Q": g.normal(0.5)}
def listed(g): return [0.7]
def text(g): return {"Q": "large"}
"""


@pytest.fixture(autouse=True)
def plant(command):
    Path("drawn_plant.py").write_text(PLANT)
    yield
    sys.modules.pop("drawn_plant", None)


def sample(name):
    return f"model.sample=drawn_plant.{name}"


def test_a_constant_draw_is_that_model(command):
    drawn = command("model=local_level", sample("fixed"), *SMALL)
    assert_same(drawn, command("model=local_level", "model.A=0.7", "model.Q=2.1", *SMALL))


def test_each_run_is_scored_against_its_own_truth_and_bound(command):
    study = ("model=local_level", sample("scalar"), "prior=unit", "algorithm=estimate_noise", "steps=200")
    run = command(*study, "runs=4", "seed=3")
    assert_same(command(*study, "runs=4", "seed=3", "chunk=3"), run)
    runs = run.csv("runs")
    for index, row in runs.iterrows():
        generator = np.random.default_rng([3, 5, index])
        model = te.LinearModel(A=generator.uniform(0.3, 0.9), C=1, Q=generator.uniform(1, 3), R=1)
        y = te.simulate(model, 200, runs=range(index, index + 1), seed=3).y
        assert row["Q11.truth"] == model.Q.item()
        assert row["Q11.bound"] == pytest.approx(te.cramer_rao_bound(model, 200).Q.item())
        assert row["Q11"] == pytest.approx(te.estimate_noise(model.replace(Q=1), y).Q.item())
    ratio = np.sqrt((((runs["Q11"] - runs["Q11.truth"]) / runs["Q11.bound"]) ** 2).mean())
    assert run.statistic("estimate_noise", "parameter", "Q11", "rmse_over_bound")[0] == pytest.approx(ratio)


def test_a_system_without_a_bound_does_not_take_the_others(command):
    study = ("model=local_level", sample("sometimes_white"), "prior.A=0.8", "algorithm=als")
    run = command(*study, "runs=6", "steps=100")
    white = [np.random.default_rng([0, 5, index]).random() >= 0.5 for index in range(6)]
    assert 0 < sum(white) < 6
    assert run.csv("runs")["Q11.bound"].isna().tolist() == white


@pytest.mark.parametrize(
    "study",
    [
        ("model=local_linear_trend", "model.axes=2", sample("diagonal"), "noise=sparse", "runs=2"),
        ("model=constant_velocity", sample("rate"), "noise=outliers", "runs=2"),
        ("model=pendulum", sample("noisy"), "algorithm=extended_kalman_filter", "runs=2"),
        ("model=first_order", sample("lag"), "algorithm=fit", "algorithm.start={tau:7}", "runs=2"),
        ("model=local_level", sample("scalar"), "algorithm=drawn_plant.mean_square", "runs=2"),
    ],
    ids=["axes", "dt", "nonlinear", "fit", "function"],
)
def test_the_draws_do_not_depend_on_the_chunk(command, study):
    together, apart = (command(*study, "steps=60", f"chunk={chunk}").csv("runs") for chunk in (2, 1))
    pd.testing.assert_frame_equal(together, apart, rtol=1e-5)


def test_a_drawn_parameter_of_a_function_reaches_the_truth_and_the_filter(command):
    model = ("model=custom", "model.f=drawn_plant.f", "model.h=drawn_plant.h", "model.Q=1", "model.R=1")
    study = (*model, "model.x0=0", "model.P0=1", "algorithm=extended_kalman_filter", "runs=2", "steps=20")
    second = np.random.default_rng([0, 5, 1]).uniform(0.3, 0.9)
    drawn, given = (
        command(*study, own).csv("runs") for own in (sample("damping"), f"model.parameters.a={second}")
    )
    pd.testing.assert_series_equal(drawn.loc[1], given.loc[1])
    assert drawn["log_likelihood"][0] != pytest.approx(given["log_likelihood"][0])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("unseeded", "Draw only from the generator"),
        ("misspelt", "Did you mean Q?"),
        ("ragged", "the same keys and shapes"),
        ("negative", "model.sample:Q"),
        ("listed", "must return the keys"),
        ("text", "Q must be a number"),
    ],
)
def test_a_bad_draw_is_refused(mistake, name, cause):
    assert cause in mistake(*SCALAR[:3], "model.R=1", sample(name), "runs=20", "steps=10")


def test_a_key_that_is_drawn_or_has_no_simulation_is_refused(mistake):
    assert "model.sample draws it" in mistake("model=local_level", sample("fixed"), "model.Q=3", *SMALL)
    assert "for simulation" in mistake("experiment=nile", sample("fixed"))


def test_matrices_that_vary_by_step(command, mistake):
    swing = 1 + 0.9 * np.sin(np.arange(100))
    np.save("C.npy", swing[:, None, None])
    varying = ("model=local_level", "model.C=C.npy", "model.R=drawn_plant.swing", "algorithm=smooth")
    found = command(*varying, f"data.path={NILE}", "data.y=volume").csv()
    model = te.LinearModel(A=1, C=te.PerStep(swing), Q=1, R=te.PerStep(swing))
    level = (
        te.smooth(model, pd.read_csv(NILE, comment="#")["volume"].to_numpy(float)).state.mean[:, 0].numpy()
    )
    assert found["level"].to_numpy() == pytest.approx(level)
    assert found["volume_fit"].to_numpy() == pytest.approx(level * swing)
    study = command(*varying, "model.axes=2", "runs=100", "steps=100")
    nees, stderr = study.statistic("smooth", "score", "nees_state", "mean")
    assert abs(nees - 1) < 4 * stderr < 0.1
    assert "model.C must be one matrix, or one for each step as (60, rows" in mistake(*varying, *SMALL)
    assert "prior=unit" in mistake(*varying[:3], "algorithm=als", "steps=100")


def test_a_wrong_transition_gives_the_error_that_theory_does(command):
    run = command(*SCALAR, "prior.A=0.5", "runs=200", "steps=200", "burn_in=20")
    gain = te.steady_state(te.LinearModel(A=0.5, C=1, Q=1, R=1)).gain.item()
    # The true state and the filter's estimate of it form one linear system, driven by w and v.
    A, G = np.array([[0.9, 0], [0.9 * gain, 0.5 * (1 - gain)]]), np.array([[1, 0], [gain, gain]])
    expected = np.sqrt(np.array([1, -1]) @ solve_discrete_lyapunov(A, G @ G.T) @ [1, -1])
    rmse, stderr = run.statistic("kalman_filter", "state", "x", "rmse")
    assert abs(rmse - expected) < 4 * stderr < 0.03
    assert run.result["settings"]["prior"]["A"] == 0.5


def test_a_wrong_input_reaches_only_the_filter(command):
    driven = (*SCALAR, "model.B=1", "model.u=2", "model.x0=0", "runs=1", "steps=30")
    model = te.LinearModel(A=0.9, B=1, C=1, Q=1, R=1, x0=0)
    y = te.simulate(model, 30, np.full(30, 2.0), runs=1).y
    expected = te.kalman_filter(model, y, np.ones(30)).log_likelihood.item()
    assert command(*driven, "prior.u=1").csv("runs")["log_likelihood"][0] == pytest.approx(expected)


@pytest.mark.parametrize("prior", ["prior=turned.yaml", "prior.model=turned.yaml"])
def test_another_models_states_are_matched_by_name(command, prior):
    """The same system with its states the other way round, and a further one that does nothing."""
    Path("turned.yaml").write_text(
        "{continuous: true, dt: 7, A: [[0, 0, 0], [1, 0, 0], [0, 0, -1]], C: [[0, 1, 0]], Q: [1, 0, 1], "
        "R: 1, P0: 1, state_names: [velocity, position, idle]}"
    )
    truth = ("model=constant_velocity", "model.dt=0.5", "model.P0=1", *SMALL)
    run, expected = command(*truth, prior), command(*truth).csv("runs")
    pd.testing.assert_frame_equal(run.csv("runs")[expected.columns], expected, rtol=1e-8)
    assert run.csv("runs")["state.idle.rmse"].isna().all()
    assert command(f"experiment={run.folder / 'config.yaml'}").result == run.result


def test_a_shipped_model_is_a_prior(command):
    truth = ("model=constant_acceleration", "model.axes=2", *SMALL)
    sweep = command("--multirun", *truth, "prior=matched,constant_velocity")
    matched, wrong = load(sweep.folder).table["state.position_y.rmse"]
    assert wrong > 1.5 * matched
    assert "prior.state_names" in command("model=constant_velocity", "prior=local_level", *SMALL).out


def test_the_q_of_another_model_has_no_truth(command):
    run = command("model=constant_velocity", "prior=local_level", "algorithm=als", *SMALL, draw=True)
    assert run.statistic("als", "parameter", "Q11", "rmse")[0] is None
    assert run.statistic("als", "parameter", "R11", "truth")[0] == 1


def test_a_saved_prior_keeps_the_matrices_that_it_was_estimated_with(command):
    tuned = command("experiment=nile", "prior.A=0.99", "prior.C=2", "prior.P0=inf")
    again = command("experiment=nile", "algorithm=smooth", f"prior={tuned.folder / 'prior.yaml'}")
    assert again.csv()["level"].to_numpy() == pytest.approx(tuned.csv()["level"].to_numpy())


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["model=local_level", "prior=bad"], "prior.Q gives the model 2 sensor"),
        (["experiment=nile", "prior=bad"], "prior.Q gives the model 2 sensor"),
        (["model=local_level", "noise.Q=[1,2]"], "noise.Q gives the model 2 state"),
        (["model=two_state", "prior=tank"], "sensor(s), but the data have 2"),
        (["model=local_level", "prior.B=1"], "prior.u is needed"),
    ],
)
def test_a_prior_that_does_not_fit_is_named(mistake, overrides, cause):
    assert cause in mistake(*overrides)
