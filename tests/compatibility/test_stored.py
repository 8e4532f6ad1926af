"""The second promise: what release 0.1 stored opens whole."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchest as te
from tests.compatibility import programs
from tests.referee import assert_gaussian

RELEASE = Path(__file__).parent / "release_0_1"


@pytest.fixture
def objects():
    return pickle.loads(gzip.decompress((RELEASE / "objects.pickle.gz").read_bytes()))


@pytest.fixture
def stored(command):
    """Copies a folder of the release into the working folder."""
    shutil.copy(RELEASE / "log.csv", ".")
    return lambda name: Path(shutil.copytree(RELEASE / name, f"old_{name}"))


def test_pickled_models_and_results_keep_their_values(objects):
    loaded = {}
    for name, value in (objects["models"] | objects["results"]).items():
        loaded |= programs.arrays_of(value, name)
    with np.load(RELEASE / "values.npz") as released:
        for name in released:
            np.testing.assert_array_equal(loaded[name], released[name], name)


def test_pickled_objects_are_of_todays_classes(objects):
    for name, result in programs.results().items():
        assert type(objects["results"][name]) is type(result)


@pytest.mark.parametrize("name", programs.models())
def test_a_pickled_model_filters_as_a_new_one(objects, name):
    old, new = objects["models"][name], programs.models()[name]
    run = {"descriptor": te.descriptor_filter, "nonlinear": te.extended_kalman_filter}.get(name, te.smooth)
    y = programs.measurements(new)
    expected = programs.arrays_of(run(new, y, programs.INPUT))
    np.testing.assert_equal(programs.arrays_of(run(old.replace(), y, programs.INPUT)), expected)
    np.testing.assert_equal(programs.arrays_of(run(old, y, programs.INPUT)), expected)


def test_pickled_results_can_be_built_on(objects):
    results, model = objects["results"], programs.models()["linear"]
    y = programs.measurements(model)
    once = te.add_channel(results["smooth_two_filter"], y, C=1, R=2)
    assert_gaussian(once.state, results["add_channel"].state)
    twice = te.add_channel(results["add_channel"], y, C=1, R=2)
    assert_gaussian(twice.state, te.add_channel(results["smooth_two_filter"], y, C=1, R=1).state)
    assert torch.equal(results["estimate_noise"].model.Q, results["estimate_noise"].Q)


def test_a_pickled_online_filter_goes_on(objects):
    for name, taken, running in objects["online"]:
        model = programs.models()[name]
        y = programs.measurements(model)
        expected = te.kalman_filter(model, y, programs.INPUT).filtered
        for k in range(taken, programs.STEPS):
            estimate = running.step(y[:, k], programs.INPUT[k])
            if k > 0:
                assert_gaussian(estimate, (expected.mean[:, k], expected.cov[:, k]))


def assert_holds(now, released, path=""):
    """Every key stays with its value. There may be more."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value, f"{path}.{key}")
    elif isinstance(released, list) and released and isinstance(released[0], dict):
        for own, value in zip(now, released, strict=True):
            assert_holds(own, value, path)
    else:
        assert now == (pytest.approx(released, 1e-6, 1e-9) if isinstance(released, float) else released), path


def assert_same_files(run, folder):
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert set(summary["versions"]) <= set(run.summary["versions"])
    if summary["data"]:
        assert set(summary["data"]) <= set(run.summary["data"])
        del summary["data"]["notes"]
    assert_holds(run.summary, summary | {"versions": {}})
    for path in folder.glob("*.csv"):
        released = pd.read_csv(path)
        pd.testing.assert_frame_equal(run.csv(path.stem)[released.columns], released, rtol=1e-6)


@pytest.mark.parametrize("name", programs.RUNS)
def test_a_command_writes_the_same_keys_and_columns(command, stored, name):
    assert_same_files(command(*programs.RUNS[name]), stored(name))


@pytest.mark.parametrize("name", programs.RUNS)
def test_a_run_folder_repeats(command, stored, name):
    folder = stored(name)
    assert_same_files(command(f"experiment={folder / 'config.yaml'}"), folder)


def test_a_saved_prior_loads(command, stored):
    folder = stored("log")
    run = command(
        "model=local_level",
        "algorithm=smooth",
        "data.path=log.csv",
        "data.time=t",
        f"prior={folder / 'prior.yaml'}",
    )
    expected = pd.read_csv(folder / "estimates.csv")
    pd.testing.assert_frame_equal(run.csv()[expected.columns], expected, rtol=1e-9)


def test_a_half_done_study_resumes(command, stored):
    assert_same_files(command(*programs.STUDY, "resume=true", folder=stored("half_done")), stored("study"))
