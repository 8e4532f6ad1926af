"""A run on a file says what it assumed, and when its results should not be believed."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.runner.conftest import TORCHEST
from torchest.display.drawing import pauses

STEPS = 400
TRACK = ("model=constant_velocity", "data.path=y.csv", "data.time=t")


@pytest.fixture
def track(command):
    random = np.random.default_rng(0)
    path = random.normal(0, 0.1, (STEPS, 2)).cumsum(0).cumsum(0) + random.normal(0, [1, 3], (STEPS, 2))
    table = pd.DataFrame({"t": np.arange(STEPS), "east": path[:, 0], "${north}": path[:, 1]})
    table.to_csv("y.csv", index=False)
    return table


def test_an_outlier_is_not_tuned_into_consistency(command, track):
    clean = command(*TRACK, "algorithm=estimate_noise")
    assert "consistent" in clean.out
    assert "2 independent axes" in clean.out
    track.loc[123, "east"] = -999
    track.to_csv("y.csv", index=False)
    run = command(*TRACK, "algorithm=estimate_noise")
    assert "consistent" not in run.out
    assert "std at t 123" in run.out
    assert run.result["series"][0]["diagnostics"]["after"]["largest_step"] == 123
    assert "consistent" in command(*TRACK, "algorithm=estimate_noise", "data.missing=[-999]").out


def test_a_prior_remembers_the_order_of_its_columns(command, mistake, track):
    prior = f"prior={command(*TRACK, 'algorithm=estimate_noise').folder / 'prior.yaml'}"
    assert "consistent" in command(*TRACK, "algorithm=smooth", prior).out
    command("model=constant_velocity", "model.axes=2", "algorithm=smooth", prior, "runs=5", "steps=20")
    track.iloc[:, [0, 2, 1]].to_csv("y.csv", index=False)
    assert "order east, ${north}" in mistake(*TRACK, "algorithm=smooth", prior)


def test_an_assumed_time_step_is_printed(command, track):
    assert "taken as 1 apart" in command(*TRACK[:2], "data.y=east", "algorithm=smooth").out


def test_a_suggested_structure_can_be_typed(command, mistake, track):
    white = ("model=custom", "model.A=0", "model.C=1", "model.Q=1", "model.R=1", "algorithm=estimate_noise")
    arguments = (*white, "data.path=y.csv", "data.y=east")
    command(*arguments, mistake(*arguments).split("'")[-2])


def test_a_lost_nonlinear_filter_says_so(command, track):
    options = ("model=jumping_level", "algorithm=extended_kalman_filter", "data.path=y.csv", "data.y=east")
    assert "do not trust" in command(*options, "model.R=1").out
    assert "do not trust" not in command(*options, "model.R=1", "algorithm.bias_variance=10").out


def test_no_band_is_drawn_across_a_pause():
    assert pauses(np.array([0, 1, 2.5, 3, 60, 61])).tolist() == [4]
    assert pauses(np.datetime64("2026-01") + np.array([0, 1, 2, 40])).tolist() == [3]


def test_a_sweep_refuses_the_folder_key_of_a_run(mistake):
    assert "hydra.sweep.dir" in mistake("--multirun", "experiment=nile", "hydra.run.dir=one")


def test_a_closed_pipe_does_not_cost_the_results(command):
    with subprocess.Popen(
        [*TORCHEST, "experiment=nile", "hydra.run.dir=piped"], stdout=subprocess.PIPE
    ) as job:
        job.stdout.close()
    assert job.returncode == 0
    assert Path("piped/summary.json").exists()
