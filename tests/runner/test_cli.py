import inspect
import subprocess
import sys

import pytest
import torch

import torchest as te
from tests.runner.conftest import NILE
from torchest.runner.cli import run_command
from torchest.runner.config.catalog import Catalog

SMALL = ("runs=3", "steps=40")
ON_NILE = ("model=local_level", f"data.path={NILE}", "data.y=volume")


def test_help_and_version_answer_without_torch():
    script = (
        "import sys; from torchest.runner.cli import run_command;"
        "assert run_command(['--help']) == run_command(['--version']) == 0;"
        "assert 'torch' not in sys.modules"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert all(f"  {name} " in out for name in Catalog().names("experiment"))
    assert out.count("\n  torchest ") == 3
    assert out.endswith(f"torchest {te.__version__}\n")


def test_hydras_own_parser_is_never_built(command, monkeypatch):
    """Building it crashes on Python 3.14."""
    for module in ("hydra._internal.utils", "hydra.main"):
        monkeypatch.setattr(sys.modules.get(module) or __import__(module), "get_args_parser", None, False)
    assert command(*SMALL).result["runs"] == 3


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["rnus=3"], "rnus is not a key. Did you mean runs?"),
        (["runs"], "expected key=value"),
        (["--verbose"], "--verbose"),
        (["runs=0"], "runs must be a whole number"),
        (["runs=2", "runs=3"], "runs is given twice"),
        (["runs=2,3"], "multirun"),
        (["experiment=ials_tabel"], "Did you mean ials_table?"),
        (["model.q=1"], "model.q is not a key. Did you mean Q?"),
        (["model.A=[[1,0],[0]]"], "model.A must have rows of equal length"),
        (["model.A=[1 0; 0 1]"], "model.A"),
        (["model=custom"], "model.A is needed"),
        (["prior.Q=[1,2,3]"], "prior.Q"),
        (["noise.R=-1"], "noise.R"),
        (["noise.S=5"], "noise.S"),
        (["noise.missing=2"], "noise.missing"),
        (["algorithm=als", "algorithm.lag=3"], "algorithm.lag is not an option of als. Did you mean lags?"),
        (["algorithm=als", "algorithm.lags=-1", *SMALL], "algorithm.lags"),
        (["algorithm=als", "algorithm.structure=dense", *SMALL], "algorithm.structure"),
        (["algorithm=separate_bias_filter"], "needs a NonlinearModel"),
        (["dtype=float16"], "dtype must be"),
        ([f"device=cuda:{torch.cuda.device_count()}"], "device: "),
        (["data.delimeter=x"], "data.delimeter is not a key"),
        ([f"data.path={NILE}"], "model: choose one"),
        (["model=local_level", "data.path=absent.csv"], "absent.csv"),
        (["model=two_state", *ON_NILE[1:]], "data.y: the model has 2 sensor(s)"),
        ([*ON_NILE, "data.u=year"], "data.u"),
        (["resume=true"], "holds no interrupted study"),
        # Past a limit.
        (["steps=1000000000000"], "Lower steps"),
        (["runs=1000000000"], "runs must be at most"),
        (["model=local_level", "model.axes=100000"], "model.axes"),
        ([*ON_NILE, "algorithm=forecast", "algorithm.steps=1000000000"], "algorithm.steps"),
        # Without effect.
        (["data.y=[a]"], "data.y would have no effect: there is no data.path"),
        ([*ON_NILE, "runs=5"], "runs would have no effect"),
        ([*ON_NILE, "noise.Q=5"], "prior.Q"),
        (["experiment=ials_table", "prior.Q=1"], "schemes.als_true_prior.prior.Q"),
        (["experiment=ials_table", "algorithm=smooth"], "algorithm would have no effect"),
        (["experiment=noise_estimators", "model=clock"], "every scenario names its own"),
        (["algorithm=als", "burn_in=5"], "burn_in would have no effect"),
        (["model.dt=2"], "model.dt would have no effect"),
    ],
)
def test_a_mistake_gets_a_short_message_and_leaves_nothing(mistake, tmp_path, arguments, expected):
    assert expected in mistake(*arguments)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_a_mistake(mistake, tmp_path):
    (tmp_path / "file").touch()
    assert "hydra.run.dir" in mistake(*SMALL, folder="file/run")


def test_a_run_never_overwrites_another(command, mistake):
    first = command(*SMALL, folder="same")
    before = {path: path.read_bytes() for path in first.folder.iterdir()}
    assert "never overwrites" in mistake("seed=1", folder="same")
    assert "has finished" in mistake(*SMALL, "resume=true", folder="same")
    assert {path: path.read_bytes() for path in first.folder.iterdir()} == before


def test_an_override_reaches_every_scheme_that_takes_it(command):
    run = command(
        "experiment=ials_table", "runs=2", "steps=200", "algorithm.lags=7", "algorithm.tolerance=.01"
    )
    options = [result["settings"]["algorithm"] for result in run.summary["results"].values()]
    assert [own["lags"] for own in options] == [7] * 4
    assert [own.get("tolerance") for own in options] == [None, None, None, 0.01]
    assert "paper" not in run.out  # its figures are for 1000 steps


def test_cfg_prints_the_config(capsys):
    assert run_command(["algorithm=ials", "algorithm.lags=4", "--cfg", "job"]) == 0
    assert "lags: 4" in capsys.readouterr().out


@pytest.mark.parametrize("name", sorted(set(Catalog().names("algorithm")) - {"add_channel"}))
def test_algorithm_files_show_the_librarys_defaults(name):
    shown = Catalog().load("algorithm", name)
    parameters = inspect.signature(getattr(te, name)).parameters.values()
    # The command scores with whole covariances.
    options = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "full_cov"}
    own = {"detect_faults": ["tune"], "imm_filter": ["modes"]}.get(name, [])
    assert set(shown) == {"_target_", *options, *own}
    assert all(default in (shown[key], inspect.Parameter.empty) for key, default in options.items())
