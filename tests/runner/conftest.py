import gc
import json
import sys
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

import torchest.runner
from torchest.runner.cli import run_command

NILE = Path(torchest.runner.__file__).parent / "samples" / "nile.csv"
TORCHEST = [sys.executable, "-m", "torchest"]


@dataclass
class Run:
    folder: Path
    code: int = 0
    out: str = ""
    err: str = ""

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text("utf-8"), parse_constant=pytest.fail)

    @property
    def result(self):
        (only,) = self.summary["results"].values()
        return only

    def statistic(self, scheme, group, name, statistic):
        found = self.summary["results"][scheme]["statistics"][group][name][statistic]
        return found["value"], found["stderr"]

    def csv(self, name="estimates"):
        return pd.read_csv(self.folder / f"{name}.csv")


@pytest.fixture(scope="session", autouse=True)
def _quiet_collector():
    """Hydra makes many short-lived objects, and each collection would go through all of torch's."""
    gc.freeze()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `torchest` in this process. Drawing takes most of a small run's time, so it is optional."""
    monkeypatch.chdir(tmp_path)
    numbers = count()

    def run(*arguments, draw=False, code=0, folder=None, sweep=False):
        folder = tmp_path / (folder or f"run{next(numbers)}")
        key = "hydra.sweep.dir" if sweep or "--multirun" in arguments else "hydra.run.dir"
        with monkeypatch.context() as patch:
            if not draw:
                patch.setattr("torchest.runner.report.figures.save_figures", lambda *_: [])
                patch.setattr("torchest.runner.report.figures.sweep.save_sweep", lambda *_: [])
                patch.setattr("torchest.runner.report.tensorboard.write_sweep", lambda *_: None)
                patch.setattr("torchest.runner.report.tensorboard.write_events", lambda *_: None)
            found = run_command([*arguments, f"{key}={folder}"])
        finished = Run(folder, found, *capsys.readouterr())
        assert found == code, finished.err
        return finished

    return run


@pytest.fixture
def mistake(command):
    """The message of a command that must be refused."""

    def run(*arguments, **options):
        message = command(*arguments, code=2, **options).err
        assert message.startswith("torchest: ")
        assert "Traceback" not in message
        assert len(message) < 700
        return message

    return run
