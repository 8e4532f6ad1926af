"""A user's plain function as an algorithm, and the runner from Python."""

import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch

import torchest as te
from tests.runner.conftest import NILE
from tests.runner.test_manual import follow
from torchest.runner import load, run
from torchest.runner.algorithms.interface import Outcome, Trajectory, adapter

SMALL = ("runs=3", "steps=60")


@pytest.fixture
def own(monkeypatch):
    """Makes a function importable, and gives its override."""
    module = ModuleType("lab")
    monkeypatch.setitem(sys.modules, "lab", module)

    def add(function, name="mine"):
        setattr(module, name, function)
        return f"algorithm=lab.{name}"

    return add


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("kalman_filter", ()),
        ("smooth_noise", ("algorithm.lag=2",)),
        ("ials", ("prior=unit", "model=local_level", "steps=300")),
        ("descriptor_filter", ("model=circuit",)),
        ("extended_kalman_filter", ("model=jumping_level",)),
        (
            "maximum_likelihood",
            ("model=local_level", f"data.path={NILE}", "data.y=volume", "algorithm.intervals=0.9"),
        ),
    ],
)
def test_a_librarys_function_scores_as_its_adapter_does(command, own, name, settings):
    if "data.y=volume" not in settings:
        settings = (*settings, *SMALL[: 1 if "steps=300" in settings else 2])
    plain, shipped = command(own(getattr(te, name)), *settings), command(f"algorithm={name}", *settings)
    assert list(plain.summary["results"]) == ["mine"]
    assert plain.result["warnings"] == shipped.result["warnings"]
    expected = shipped.csv("runs").drop(columns="bias_roughness", errors="ignore")
    np.testing.assert_allclose(plain.csv("runs")[expected.columns], expected, rtol=1e-9)


def test_a_gaussian_is_scored_and_cannot_spoil_other_schemes(command, own):
    def mine(model, y, variance=1.0):
        mean = y.clone()
        y.zero_(), model.R.zero_()
        return te.Gaussian(mean.numpy(), np.eye(1) * variance)

    own(mine)
    Path("two.yaml").write_text("schemes: {raw: {algorithm: {name: lab.mine, variance: 4}}, filter: {}}")
    study = ("model=local_level", "model.R=4", "runs=20", "steps=100")
    both = command("experiment=two.yaml", *study)
    nees, stderr = both.statistic("raw", "score", "nees_state", "mean")
    assert abs(nees - 1) < 4 * stderr < 0.2
    assert both.summary["results"]["filter"]["statistics"] == command(*study).result["statistics"]


def test_what_cannot_be_scored_is_reported(command, own):
    def mine(model, y, u=None):
        Q = torch.tensor([[[1, 0.5], [0.5, 1]]]).repeat(len(y), 1, 1)
        Q[1] = torch.nan
        return {"Q": Q, "R": model.R, "gain": torch.eye(2), "effort": np.arange(len(y))}

    found = command(own(mine), *SMALL)
    assert list(found.result["statistics"]["parameter"]) == ["Q11", "Q22"]
    assert found.statistic("mine", "parameter", "Q11", "bias")[0] == 0.5
    assert (found.result["failed"], found.statistic("mine", "score", "effort", "mean")[0]) == (1, 1)
    assert "gain is not scored" in found.out
    assert "part of Q is not scored" in found.out

    @adapter(te.LinearModel)
    def adapted(problem):
        return Outcome(torch.zeros(3, dtype=torch.bool), {"gain": Trajectory(["a", "b"], problem.y)})

    assert "'gain' is not scored" in command(own(adapted), *SMALL).out


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda model, y: None, "returned a NoneType, which has no estimate"),
        (lambda model, y: y[:, 1:], "(3, 59, 2), and (3, 60, 2) was expected"),
        (lambda model, y: {"Q": 2 * model.Q}, "(2, 2), and (3, 2, 2) was expected"),
        (lambda model, y, gain: y, "Set algorithm.gain"),
        (lambda problem: None, "must take (model, y, u=None)"),
    ],
)
def test_a_function_that_does_not_fit_is_refused(mistake, own, function, expected):
    assert expected in mistake(own(function), *SMALL)


def test_a_negative_variance_is_reported_with_its_run(command, own):
    chunks = iter(torch.tensor([2.0, 2, 2, -1]).view(2, 2, 1, 1))

    def mine(model, y):
        return {"Q": next(chunks)}

    run = command(own(mine), "model=local_level", "runs=4", "steps=20", "chunk=2")
    assert "1 of 2 series (3) got a negative variance in Q from mine" in " ".join(run.result["warnings"])


def test_a_functions_mistake_is_not_blamed_on_the_model(mistake, own):
    message = mistake(own(lambda model, y: model.replace(Q=-1)), "model=local_level", *SMALL)
    assert "algorithm mine" in message and "model.Q" not in message


def test_a_function_in_a_file_goes_by_its_own_name_and_repeats(command, own):
    own(lambda model, y, u=None, *, scale=1: scale * y, "echo")
    Path("mine.yaml").write_text("_target_: lab.echo\nscale: 0.5\n")
    first = command("algorithm=mine.yaml", *SMALL)
    assert list(first.summary["results"]) == ["echo"]
    assert command(f"--config-path={first.folder}").summary["results"] == first.summary["results"]


def test_the_manuals_comparison_shows_its_table(command):
    (sweep,) = follow("own-estimator.md", command, draw=False)
    page = Path(__file__).parents[2] / "docs/own-estimator.md"
    shown = page.read_text("utf-8").partition("```\nRMSE")[2].partition("```")[0]
    assert "differences" in shown
    assert " ".join(shown.split()) in " ".join(sweep.out.split())
    assert set(load(sweep.folder).runs["scheme"]) == {"ials", "differences"}
    table = load(sweep.folder).table.set_index(["noise.Q", "scheme"])["Q11.rmse"]
    assert table[0.01, "ials"] < table[0.01, "differences"] / 3


def test_run_and_load_give_the_commands_results(command, own, monkeypatch):
    from hydra import compose, initialize

    monkeypatch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
    expected = command("model=local_level", *SMALL)
    with initialize(version_base="1.3"):  # as in a user's own Hydra application
        found = run("model=local_level", *SMALL)
        assert compose(overrides=["+a=1"]).a == 1
    assert found.summary == load(found.folder).summary == expected.summary
    assert found.runs.shape == expected.csv("runs").shape
    assert (
        found.table["state.level.rmse"][0] == expected.statistic("kalman_filter", "state", "level", "rmse")[0]
    )
    with pytest.raises(te.InputError, match="Did you mean runs"):
        run("rnus=3")
    with pytest.raises(te.InputError, match="no finished run"):
        load(".")
    old = load(Path(__file__).parents[1] / "compatibility/release_0_1/nile")
    assert (len(old.estimates), round(old.table["Q11"][0])) == (100, 1469)
