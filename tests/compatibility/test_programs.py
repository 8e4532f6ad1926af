"""The first promise: a program written against a release keeps working."""

from dataclasses import fields
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import torchest as te
from tests.compatibility.corrections import corrected, exact_local_level, is_path
from tests.compatibility.recording import members_of, signature_of, values_of
from tests.compatibility.releases import each, each_release
from torchest import runner
from torchest.runner.algorithms import interface
from torchest.runner.cli import run_command
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.data import DataConfig


def find(name):
    homes = dict.fromkeys(("Outcome", "Problem", "adapter"), interface) | dict.fromkeys(
        runner.__all__, runner
    )
    return attrgetter(name)(homes.get(name, te))


@each(lambda release: release.interface["signatures"])
def test_arguments_keep_their_names_places_and_defaults(release, name):
    released, now = release.interface["signatures"][name], signature_of(find(name))
    by_place = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_place)] == by_place
    assert [parameter for parameter in released if parameter not in now] == []
    assert [new[0] for new in now if new not in released and new[2] is None] == []


@each(lambda release: release.interface["members"])
def test_classes_keep_their_members(release, name):
    assert set(release.interface["members"][name]) <= set(members_of(find(name)))


def test_errors_keep_their_bases():
    assert issubclass(te.IdentifiabilityError, te.InputError)
    assert issubclass(te.InputError, ValueError)
    assert issubclass(te.EstimationWarning, UserWarning)


@each_release
def test_results_keep_their_fields_and_values_and_a_seed_its_draws(release):
    now = values_of(release.today())
    level = te.LinearModel(A=1, C=1, Q=0.5, R=1)
    exact = exact_local_level(te.simulate(level, 150, seed=2).y[:, 0].numpy(), 0.9)
    with np.load(release.folder / "values.npz") as released:
        for name in released:
            if is_path(name):
                assert now[name].ndim == released[name].ndim
                continue
            tolerance = 1e-13 if name.startswith("simulate") else 1e-6
            expected = corrected(name, released[name], exact if name.startswith(("fit", "maximum")) else [])
            np.testing.assert_allclose(now[name], expected, tolerance, tolerance, err_msg=name)


@each_release
def test_config_keys_stay(release):
    now = {"top": keys.TOP_LEVEL, "scenario": keys.SCENARIO, "scheme": keys.SCHEME, **keys.SECTIONS}
    now["data"] = [field.name for field in fields(DataConfig)]
    for section, released in release.interface["keys"].items():
        assert set(released) <= set(now[section]), section


@each(lambda release: release.interface["configs"])
def test_shipped_configs_keep_their_values_and_import_paths(release, name):
    released, now = release.interface["configs"][name], Catalog().content(*name.split("/"))
    assert {key: now.get(key, "gone") for key in released} == released
    for path in (value for value in released.values() if str(value).startswith("torchest.")):
        module, _, name = path.rpartition(".")
        target = getattr(import_module(module), name)
        assert set(released) - {"_target_"} <= set(getattr(target, "options", released))


@each(lambda release: map(" ".join, release.program.FLAGS))
def test_flags_stay(release, name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/plant.yaml").write_text("A: 1")
    Path("mine/primary.yaml").write_text("runs: 5")
    assert run_command(name.split()) == 0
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
