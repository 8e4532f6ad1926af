from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from torchest.runner.scenario.values import function, numbers

SMALL = ("runs=3", "steps=40")
PLANT = "# Temp\u00e9rature\nA: [[1, -.5], [0, .5]]\nC: [[1, 0]]\nQ: [.5e1, 1e-2]\nR: 2\nP0: [inf, 1]\n"
TYPED = ("model.A=[[1.0,-0.5],[0.0,0.5]]", "model.C=[[1.0,0.0]]", "model.Q=[5.0,0.01]", "model.R=2.0")


def save(name, text, encoding="utf-8"):
    path = Path("mine") / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def test_every_saved_form_gives_the_typed_models_result(command):
    expected = command("model=custom", *TYPED, "model.P0=[inf,1.0]", *SMALL).result["statistics"]
    save("model/plain.yaml", PLANT)
    save("model/marked.yaml", PLANT, "utf-8-sig")
    save("model/wide.yaml", PLANT.replace("\n", "\r\n"), "utf-16")
    save("model/short.yml", PLANT)
    save("model/derived.yaml", "defaults: [plain, _self_]\nR: 2\n")
    for name in ("plain", "marked", "wide", "short", "derived"):
        assert command("--config-dir", "mine", f"model={name}", *SMALL).result["statistics"] == expected
    assert command("model=mine/model/wide.yaml", *SMALL).result["statistics"] == expected
    path = save("Bob's plant, v2.yaml", PLANT)
    assert command(f'model="{path}"', "algorithm='kalman_filter'", *SMALL).result["statistics"] == expected


@pytest.mark.parametrize("header", ["# @package _global_\n", ""])
def test_an_experiment_with_a_byte_order_mark_still_applies(command, header):
    save(
        "experiment/study.yaml",
        f"{header}defaults:\n  - override /model: clock\nruns: 4\nsteps: 9\n",
        "utf-8-sig",
    )
    result = command("--config-dir", "mine", "experiment=study").result
    assert (result["runs"], result["steps"], list(result["statistics"]["state"])) == (
        4,
        9,
        ["phase", "frequency"],
    )


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("model/a.yaml", PLANT + "Po: 1\n", "model.Po is not a key"),
        ("model/a.yaml", PLANT + "R: 3\n", "duplicate key R"),
        ("model/a.yaml", "A: [[1, 0]\nC: 1\n", "a.yaml is not valid YAML"),
        ("model/a.yaml", "A:1\n", "a space after each colon"),
        ("model/a.yaml", PLANT.replace("R: 2", "R: 2,5"), "model.R"),
        ("model/a.yaml", PLANT.replace("R: 2", "R: nan"), "model.R"),
        ("model/a.yaml", PLANT.replace("R: 2", "R: 010"), "a.yaml, line 5"),
        ("model/a.yaml", PLANT.replace("R: 2", "R: ${absent}"), "model.R"),
        ("model/a.yaml", "defaults: [a]\n", "defaults"),
        ("model/clock.yaml", PLANT, "same name as a config that torchest ships"),
        ("algorithm/a.yaml", "defaults: [als, _self_]\nlagz: 3\n", "algorithm.lagz is not a key"),
        ("experiment/a.yaml", "rusn: 3\n", "rusn is not a key"),
        ("experiment/a.yaml", "schemes: {one: {algoritm: {name: als}}}\n", "schemes.one.algoritm"),
        ("experiment/a.yaml", "schemes: {one: {algorithm: {lags: 3}}}\n", "schemes.one.algorithm.lags"),
        ("a.yaml", PLANT, "group's subfolder"),
    ],
)
def test_a_faulty_file_is_named(mistake, name, text, expected):
    path = save(name, text)
    assert expected in mistake("--config-dir", "mine", f"{path.parent.name}={path.stem}")


def test_matrices_come_from_an_array_file(command):
    np.savez("fit.npz", F=[[1, -0.5], [0, 0.5]], H=[[1, 0]])
    from_file = command("model=custom", "model.file=fit.npz", "model.A=F", "model.C=H", *TYPED[2:], *SMALL)
    assert from_file.result["statistics"] == command("model=custom", *TYPED, *SMALL).result["statistics"]


def test_a_users_functions_agree_with_the_linear_model(command):
    save("halving.py", "def f(x, b, u, k):\n    return x / 2\n\n\ndef h(x, b, u, k):\n    return x\n")
    save("model/halving.yaml", "f: halving.f\nh: halving.h\nQ: 1\nR: 2\nx0: 0\nP0: 1\n")
    Path("y.csv").write_text("y\n1\n-1\n2\n0.5\n")
    own = command("-cd", "mine", "model=halving", "algorithm=extended_kalman_filter", "data.path=y.csv")
    linear = ("model.A=.5", "model.C=1", "model.Q=1", "model.R=2", "model.P0=1")
    expected = command("model=custom", *linear, "data.path=y.csv").csv()[["x", "x_std"]]
    np.testing.assert_allclose(own.csv()[["x", "x_std"]], expected, rtol=1e-12)


def test_a_users_adapter_is_an_algorithm(command):
    save(
        "zero.py",
        "import torch\nimport torchest as te\n"
        "from torchest.runner.algorithms.interface import Outcome, Trajectory, adapter\n"
        "@adapter(te.LinearModel)\n"
        "def guess(problem, *, level=0.0):\n"
        "    truth = problem.truth['state']\n"
        "    path = Trajectory(problem.system.names['state'], truth + level, None, truth)\n"
        "    return Outcome(torch.zeros(len(truth), dtype=torch.bool), {'state': path})\n",
    )
    save("algorithm/guess.yaml", "_target_: zero.guess\n")
    run = command("-cd", "mine", "algorithm=guess", "algorithm.level=3", *SMALL)
    assert run.statistic("guess", "state", "x1", "rmse")[0] == pytest.approx(3)


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]))
def test_any_spelling_of_a_number_reads_back(value, spelling):
    text = spelling.format(value).replace("-0.", "-.").replace("e+", "e").replace("-.e", "-0.e")
    assert numbers(yaml.safe_load(f"[{text}]"), "key") == [value]


STORED_PATHS = {
    "runner.algorithms.descriptor": "descriptor_filter",
    "runner.algorithms.filters": "kalman_filter forecast",
    "runner.algorithms.noise": "als als_sdp ials estimate_noise maximum_likelihood",
    "runner.algorithms.nonlinear": "extended_kalman_filter separate_bias_filter",
    "runner.algorithms.smoothers": "smooth smooth_noise smooth_noise_at smooth_two_filter add_channel",
    "models.examples": "zhou_wang_f zhou_wang_h zhou_wang_bias motor_arm_f motor_arm_h "
    "jumping_level_f jumping_level_h",
}


@pytest.mark.parametrize("module", STORED_PATHS)
def test_the_import_paths_in_saved_configs_still_resolve(module):
    for name in STORED_PATHS[module].split():
        assert callable(function(f"torchest.{module}.{name}", "_target_"))
