"""The forms that Hydra's users know, and sweeps."""

import errno
import logging
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from matplotlib.image import imread

from tests.runner.conftest import NILE, Run
from torchest.runner import load
from torchest.runner.cli import parse, run_command
from torchest.runner.config.catalog import SHIPPED, Catalog
from torchest.runner.config.overrides import to_hydra
from torchest.runner.folder import quoted
from torchest.runner.montecarlo.study import Study

SMALL = ("runs=2", "steps=20")
ON_NILE = ("model=local_level", f"data.path={NILE}", "data.y=volume")


def table(sweep):
    return pd.read_csv(sweep.folder / "sweep.csv")


def test_hydra_mode_and_choice(command):
    sweep = command("hydra.mode=MULTIRUN", "prior=choice(unit, bad)", *SMALL, sweep=True)
    assert table(sweep)["prior"].tolist() == ["unit", "bad"]
    assert Run(sweep.folder / "1").result["settings"]["prior"]["Q"] == [50, 20]


def test_sweeper_params_in_a_file_and_typed(command):
    Path("low.yaml").write_text("R: 0.5")
    Path("study.yaml").write_text(
        "hydra: {mode: MULTIRUN, sweeper: {params: {prior: low.yaml, prior.Q: '1,2', seed: '0,1'}}}"
    )
    sweep = command("experiment=study.yaml", "hydra.sweeper.params.prior.Q=3,4", "seed=5", *SMALL, sweep=True)
    assert table(sweep)["prior.Q"].tolist() == [3, 4]
    second = Run(sweep.folder / "1")
    assert (second.summary["seed"], second.result["settings"]["prior"]) == (5, {"Q": 4, "R": 0.5})
    assert "not used without --multirun" in command("--run", "experiment=study.yaml", *SMALL).err


def test_chdir_moves_the_algorithm_and_not_the_paths(command):
    shutil.copy(NILE, "flow.csv")
    Path("noting.py").write_text("def note(model, y):\n    open('note.txt', 'w').close()\n    return y\n")
    data = ("model=local_level", "data.path=flow.csv", "data.y=volume")
    run = command(*data, "algorithm=noting.note", "hydra.job.chdir=true")
    assert len(run.csv()) == 100
    assert (run.folder / "note.txt").exists()


def test_config_name_and_path(command, mistake):
    Path("conf/model").mkdir(parents=True)
    Path("conf/model/plant.yaml").write_text("{A: 0.5, C: 1, Q: 1, R: 1}")
    Path("conf/small.yaml").write_text("{runs: 2, steps: 9}")
    Path("conf/mine.yaml").write_text("{defaults: [small, {model: plant}, _self_], steps: 20, model: {R: 3}}")
    result = command("--config-path", "conf", "--config-name", "mine").result
    assert (result["runs"], result["steps"]) == (2, 20)
    assert result["settings"]["model"] == {"A": 0.5, "C": 1, "Q": 1, "R": 3}
    assert "Use experiment=nile" in mistake("-cn", "nile")


def printed(capsys, *arguments):
    assert run_command(list(arguments)) == 0
    return capsys.readouterr().out


def test_a_copy_of_the_shipped_configs_composes_as_they_do(tmp_path, capsys):
    copy, shown = shutil.copytree(SHIPPED, tmp_path / "conf"), ("experiment=separate_bias", "--cfg", "job")
    assert yaml.safe_load(printed(capsys, "-cp", str(copy), *shown)) == yaml.safe_load(
        printed(capsys, *shown)
    )


def test_resolve_package_and_info(capsys):
    handlers = logging.getLogger().handlers[:]
    data = yaml.safe_load(printed(capsys, "experiment=nile", "--cfg", "job", "--resolve", "-p", "data"))
    assert Path(data["path"]) == NILE
    assert "model: clock" in printed(capsys, "model=clock", "--info", "defaults-tree")
    assert parse(["--info", "model=clock"]).overrides == ["model=clock"]
    assert "--config-name" in printed(capsys, "--hydra-help")
    assert logging.getLogger().handlers == handlers


def test_shell_completion(capsys, monkeypatch):
    assert printed(capsys, "--shell-completion", "install=bash").endswith("hydra_bash_completion torchest\n")
    monkeypatch.delattr(sys.modules["hydra._internal.utils"], "get_args_parser")  # as on Python 3.14
    for line, expected in {
        "torchest pri": "prior. prior=",
        "torchest -m prior=unit,b": "prior=unit,bad",
        "torchest noise.mi": "noise.missing=",
        "torchest algorithm=als algorithm.l": "algorithm.lags=",
    }.items():
        monkeypatch.setenv("COMP_LINE", line)
        assert printed(capsys, "-sc", "query=bash") == expected + "\n"


@pytest.mark.parametrize(
    "path", [r"\\server\share\log.csv", r"C:\My data\(old)\[2]\a,b.csv", r"\\?\C:\x\ y.csv", "D:\\logs\\"]
)
def test_a_windows_path_is_taken_as_typed(path):
    (override,) = to_hydra(parse([f"'data.path={path}'"]).overrides, Catalog())
    assert OverridesParser.create().parse_overrides([override])[0].value() == path


def test_a_hint_is_quoted_for_the_users_shell():
    assert quoted(r"prior=C:\a b\prior.yaml", windows=True) == r'"prior=C:\a b\prior.yaml"'
    assert quoted(r"\\server\runs", windows=True) == r"\\server\runs"


def test_a_sweep_ends_with_a_table_and_a_plot(command, monkeypatch):
    monkeypatch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
    sweep = command("--multirun", *SMALL, "prior.Q=-1,0.1,10", code=2, draw=True)
    rows = table(sweep)
    assert "prior.Q" in rows["error"][0]
    rmse, stderr = Run(sweep.folder / "2").statistic("kalman_filter", "state", "x1", "rmse")
    assert rows.loc[2, ["state.x1.rmse", "state.x1.rmse_stderr"]].tolist() == pytest.approx([rmse, stderr])
    assert "no result" in sweep.out.partition("Sweep:")[2]
    assert imread(sweep.folder / "sweep.png")[..., :3].std() > 0.05
    loaded = load(sweep.folder)
    assert list(loaded.table) == list(rows)
    assert loaded.runs["prior.Q"].tolist() == [0.1, 0.1, 10, 10]
    (sweep.folder / "sweep.json").unlink()  # as release 0.1 left a sweep
    assert load(sweep.folder).table["prior.Q"].tolist() == [0.1, 10]


def test_a_sweep_over_a_data_file_keeps_text_as_text(command):
    Path("log.csv").write_text("a,=b\n" + "".join(f"{k % 7},{k * k % 11}\n" for k in range(40)))
    sweep = command("--multirun", "model=local_level", "data.path=log.csv", "data.y=a,'=b'")
    assert table(sweep)["data.y"].tolist() == ["a", "'=b"]
    assert table(sweep)["log_likelihood"][1] == pytest.approx(
        Run(sweep.folder / "1").csv("runs")["log_likelihood"][0]
    )


def test_an_interrupted_sweep_resumes(command, monkeypatch):
    run_chunk, done = Study.run_chunk, []

    def interrupted_once(study, runs, advance):
        done.append((study.plan.seed, runs.start))
        if len(done) == 4:
            raise KeyboardInterrupt
        return run_chunk(study, runs, advance)

    monkeypatch.setattr(Study, "run_chunk", interrupted_once)
    study = ("--multirun", *SMALL, "chunk=1")
    assert "resume=true" in command(*study, "seed=0,1,2", folder="sweep", code=130).out
    resumed = command(*study, "seed=0,1,2", "resume=true", folder="sweep")
    assert done == [(0, 0), (0, 1), (1, 0), (1, 1), (1, 1), (2, 0), (2, 1)]
    assert table(resumed)["seed"].tolist() == [0, 1, 2]
    reordered = command(*study, "seed=7,2,0", "resume=true", folder="sweep")
    assert done[7:] == [(7, 0), (7, 1)]
    assert table(reordered)["job"].tolist() == ["0_1", "2", "0"]
    assert "earlier jobs with other settings: 1." in reordered.out
    repeated = command(f"experiment={resumed.folder / '2/config.yaml'}")
    assert repeated.result == Run(resumed.folder / "2").result


@pytest.mark.parametrize("study", [SMALL, ON_NILE], ids=["study", "data"])
def test_a_run_that_a_full_disk_stopped_resumes(command, mistake, monkeypatch, study):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("torchest.runner.report.files.write_summary", full)
        stopped = command(*study, folder="run", code=2)
    assert "No space" in stopped.err
    assert "resume=true" in stopped.out
    assert "other settings" in mistake(*study, "prior.Q=2", "resume=true", folder="run")
    assert command(*study, "resume=true", folder="run").result["failed"] == 0
