"""The first promise: a program written against release 0.1 keeps working."""

import json
from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from tests.compatibility import programs
from torchest.runner.algorithms import interface
from torchest.runner.cli import run_command
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.data import DataConfig

RELEASE = Path(__file__).parent / "release_0_1"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())


def find(name):
    return attrgetter(name)(interface if name in ("Outcome", "Problem", "adapter") else te)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_arguments_keep_their_names_places_and_defaults(name):
    released, now = INTERFACE["signatures"][name], programs.signature_of(find(name))
    by_place = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_place)] == by_place
    assert [parameter for parameter in released if parameter not in now] == []
    assert [new[0] for new in now if new not in released and new[2] is None] == []


@pytest.mark.parametrize("name", INTERFACE["members"])
def test_classes_keep_their_members(name):
    assert set(INTERFACE["members"][name]) <= set(programs.members_of(find(name)))


def test_errors_keep_their_bases():
    assert issubclass(te.IdentifiabilityError, te.InputError)
    assert issubclass(te.InputError, ValueError)
    assert issubclass(te.EstimationWarning, UserWarning)


def test_results_keep_their_fields_and_values_and_a_seed_its_draws():
    now = {}
    for name, value in (programs.models() | programs.results()).items():
        now |= programs.arrays_of(value, name)
    with np.load(RELEASE / "values.npz") as released:
        for name in released:
            tolerance = 1e-13 if name.startswith("simulate") else 1e-6
            np.testing.assert_allclose(now[name], released[name], tolerance, tolerance, err_msg=name)


def test_config_keys_stay():
    now = {"top": keys.TOP_LEVEL, "scenario": keys.SCENARIO, "scheme": keys.SCHEME, **keys.SECTIONS}
    now["data"] = [field.name for field in fields(DataConfig)]
    for section, released in INTERFACE["keys"].items():
        assert set(released) <= set(now[section]), section


@pytest.mark.parametrize("config", INTERFACE["configs"])
def test_shipped_configs_keep_their_values_and_import_paths(config):
    released, now = INTERFACE["configs"][config], Catalog().content(*config.split("/"))
    assert {key: now.get(key, "gone") for key in released} == released
    for path in (value for value in released.values() if str(value).startswith("torchest.")):
        module, _, name = path.rpartition(".")
        target = getattr(import_module(module), name)
        assert set(released) - {"_target_"} <= set(getattr(target, "options", released))


@pytest.mark.parametrize(
    "flags",
    [
        ["--help"],
        ["-h"],
        ["--version"],
        *([flag, kind] for flag in ("--cfg", "-c") for kind in ("job", "hydra", "all")),
        *([flag, "mine", "model=plant", "-c", "job"] for flag in ("--config-dir", "-cd")),
        *([flag, "-c", "job"] for flag in ("--multirun", "-m")),
    ],
    ids=" ".join,
)
def test_flags_stay(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/plant.yaml").write_text("A: 1")
    assert run_command(flags) == 0
    assert capsys.readouterr().out


ADAPTER = """
import torchest as te
from torchest.runner.algorithms.interface import Outcome, Problem, adapter


@adapter(te.LinearModel)
def predictor(problem: Problem, *, gain: float = 1) -> Outcome:
    result = te.kalman_filter(problem.model.replace(Q=gain * problem.model.Q), problem.y, problem.u)
    return Outcome(result.failed, {"state": problem.trajectory("state", result.predicted)})
"""


@pytest.mark.parametrize("model", ["two_state", "constant_velocity"])
def test_a_users_adapter_runs(command, model):
    Path("released_adapter.py").write_text(ADAPTER)
    Path("mine.yaml").write_text("_target_: released_adapter.predictor\ngain: 1\n")
    run = command("algorithm=mine.yaml", f"model={model}", "runs=40", "steps=50")
    nees = run.result["statistics"]["score"]["nees_state"]["mean"]
    assert abs(nees["value"] - 1) < 4 * nees["stderr"]
