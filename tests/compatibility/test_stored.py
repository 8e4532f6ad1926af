"""The second promise: the run folders, sweeps and checkpoints of a release open whole."""

import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tests.compatibility.corrections import corrected, cost_of_events, exact_local_level, is_path
from tests.compatibility.releases import each, each_release
from tests.runner.conftest import Run
from torchest.runner import load


@pytest.fixture
def stored(command, release):
    """Copies a folder of the release into the working folder."""
    shutil.copy(release.folder / "log.csv", ".")
    return lambda name: Path(shutil.copytree(release.folder / name, f"old_{name}"))


def assert_holds(now, released, exact, path=""):
    """Every key stays with its value. There may be more."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value, exact, f"{path}.{key}")
    elif isinstance(released, list) and released and isinstance(released[0], dict | list | float):
        for own, value in zip(now, released, strict=True):
            assert_holds(own, value, exact, path)
    elif not is_path(path):
        released = corrected(path, released, exact)
        assert now == (pytest.approx(released, 1e-6, 1e-9) if isinstance(released, float) else released), path


def assert_better_events(run, folder, summary):
    """Release 0.2 missed jumps in this record, as from 0.6 to 4.2 at step 20, and blamed single readings."""
    (series,), log = summary["results"]["detect_faults"]["series"], pd.read_csv("log.csv")
    first = series.pop("events")[0]
    assert_holds(run.summary, summary | {"versions": {}}, [])
    assert set(first) <= set(run.summary["results"]["detect_faults"]["series"][0]["events"][0])
    for path in folder.glob("*.csv"):
        assert set(pd.read_csv(path)) <= set(run.csv(path.stem))
    for name in "ab":
        now, released = (
            cost_of_events(x, log[name]) for x in (run.csv("events"), pd.read_csv(folder / "events.csv"))
        )
        assert now < released


def assert_same_files(run, folder):
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert set(summary["versions"]) <= set(run.summary["versions"])
    if summary["data"]:
        assert set(summary["data"]) <= set(run.summary["data"])
        del summary["data"]["notes"]
    if folder.name == "old_events":
        return assert_better_events(run, folder, summary)
    exact, maximised = [], {"fit", "maximum_likelihood"} & set(summary["results"])
    if maximised and folder.name in ("old_fit", "old_log"):
        exact = [x for name in "ab" for x in exact_local_level(pd.read_csv("log.csv")[name].to_numpy(), 0.95)]
    assert_holds(run.summary, summary | {"versions": {}}, exact)
    for path in folder.glob("*.csv"):
        released, now = pd.read_csv(path), run.csv(path.stem)
        released = released.assign(**{name: corrected(name, x, exact) for name, x in released.items()})
        if maximised and "iterations" in released:
            released["iterations"] = now["iterations"]
        pd.testing.assert_frame_equal(now[released.columns], released, rtol=1e-6)


@each(lambda release: release.program.RUNS)
def test_a_command_writes_the_same_keys_and_columns(command, stored, release, name):
    assert_same_files(command(*release.program.RUNS[name]), stored(name))


@each(lambda release: release.program.RUNS)
def test_a_run_folder_repeats(command, stored, release, name):
    folder = stored(name)
    assert_same_files(command(f"experiment={folder / 'config.yaml'}"), folder)


@each(lambda release: release.program.RUNS)
def test_a_run_folder_loads(release, name):
    folder = release.folder / name
    run = pickle.loads(pickle.dumps(load(folder)))
    assert set(run.table["scheme"]) == {
        scheme.rpartition("/")[2] for scheme in Run(folder).summary["results"]
    }
    pd.testing.assert_frame_equal(run.runs, Run(folder).csv("runs"))


@each_release
def test_a_saved_prior_loads(command, stored, release):
    folder = stored("log")
    run = command(
        "model=local_level",
        "algorithm=smooth",
        "data.path=log.csv",
        "data.time=t",
        f"prior={folder / 'prior.yaml'}",
    )
    expected = pd.read_csv(folder / "estimates.csv").filter(regex="^(?!.*_outlier$)")
    pd.testing.assert_frame_equal(run.csv()[expected.columns], expected, rtol=1e-9)


@each_release
def test_a_half_done_study_resumes(command, stored, release):
    run = command(*release.program.STUDY, "resume=true", folder=stored("half_done"))
    assert_same_files(run, stored("study"))


@each(lambda release: release.program.SWEEPS)
def test_a_sweep_loads_and_resumes(command, stored, release, name):
    finished, half_done = stored(name), stored(f"half_done_{name}")
    expected = pd.read_csv(finished / "sweep.csv", dtype={"job": str})
    if set(expected["scheme"]) == {"maximum_likelihood"}:
        expected = expected.filter(regex=r"^(?!iterations\.)")
    assert [job.folder.name for job in load(half_done).jobs] == ["0"]
    command(*release.program.SWEEPS[name], "resume=true", folder=half_done)
    for folder in (finished, half_done):
        table = load(folder).table[expected.columns]
        pd.testing.assert_frame_equal(table, expected, rtol=1e-6, check_dtype=False)
    assert_same_files(Run(half_done / "1"), finished / "1")
