"""A saved config.yaml gives its run again, whatever the defaults are."""

import json
from pathlib import Path

import pytest

from torchest.runner import job
from torchest.runner.config.catalog import Catalog
from torchest.runner.montecarlo.study import fingerprint

SMALL = ("runs=2", "steps=110")


def repeats(command, *arguments):
    first = command(*arguments)
    again = command(f"experiment={first.folder / 'config.yaml'}")
    assert again.summary["results"] == first.summary["results"]
    assert again.summary["data"] == first.summary["data"]
    return first


@pytest.fixture
def same_study(command, monkeypatch):
    """Compares everything that decides a study's results, and spares the time to compute them."""
    studies = []
    monkeypatch.setattr(job, "fingerprint", lambda *given: studies.append(fingerprint(*given)) or studies[-1])
    monkeypatch.setattr(job, "run_study", lambda *_: [])
    monkeypatch.setattr(job, "publish", lambda *_: None)

    def check(*arguments):
        command(f"experiment={command(*arguments).folder / 'config.yaml'}")
        first, again = studies
        assert again == first

    return check


@pytest.mark.parametrize("name", sorted(set(Catalog().names("experiment")) - {"nile"}))
def test_every_experiment(same_study, name):
    same_study("--run", f"experiment={name}")


def test_a_shipped_sample_goes_by_its_name(command):
    first = repeats(command, "experiment=nile", "algorithm=smooth")
    assert "samples" not in (first.folder / "config.yaml").read_text("utf-8")


@pytest.mark.parametrize("name", sorted(set(Catalog().names("model")) - {"custom"}))
def test_every_model(same_study, name):
    keys = Catalog().load("model", name)
    is_nonlinear = {"f", "Bb", "Db"} & set(keys)
    algorithm = "extended_kalman_filter" if is_nonlinear else "descriptor_filter" if "E" in keys else "smooth"
    same_study(f"model={name}", f"algorithm={algorithm}")


def test_typed_values_still_overrule_the_scenarios(command):
    repeats(command, "experiment=descriptor", "model.R=7", *SMALL)


def test_the_command_line_changes_a_repeat(command):
    saved = f"experiment={command('model=local_level', *SMALL).folder / 'config.yaml'}"
    changes = ("algorithm=smooth", "model=two_state", "seed=2")
    assert command(saved, *changes).summary["results"] == command(*SMALL, *changes).summary["results"]


@pytest.mark.parametrize("name", ["${oc.env:HOME}", "\\${oc.env:HOME}", "???", "a\\\\${b", "1e3", "null"])
def test_a_columns_name_stays_text(command, name):
    rows = "".join(f"{k % 7 + k / 9},{k * k % 11}\n" for k in range(40))
    Path("log.csv").write_text(f'"{name}",other\n{rows}')
    data = ("model=local_level", "data.path=log.csv", "data.header=1")
    tuned = command(*data, "algorithm=estimate_noise", "algorithm.max_iterations=1")
    reused = repeats(command, *data, f"prior={tuned.folder / 'prior.yaml'}")
    assert reused.result["settings"]["prior"]["sensor_names"] == [name, "other"]


def test_checkpoints_of_a_newer_format_are_refused(mistake):
    Path("study/chunks").mkdir(parents=True)
    Path("study/chunks/study.json").write_text(json.dumps({"format_version": 99, "version": "7.0"}))
    assert "torchest 7.0" in mistake("resume=true", folder="study")
