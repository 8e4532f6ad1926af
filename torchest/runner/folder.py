"""A run's folder: never shared with another run, and every file in it whole or absent."""

import json
import os
import re
import shlex
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from torchest.errors import InputError
from torchest.runner.config.plan import Plan
from torchest.runner.config.saved import MARK, differences, read_saved, to_save

_OUTPUTS = (
    *("config.yaml", "summary.json", "runs.csv", "estimates.csv", "prior.yaml", "model.yaml"),
    *("figures", "tensorboard", "chunks"),
)
_TEMPORARY = re.compile(r"\.(.+\.)?[0-9a-f]{32}\.\w+")
# These say how a study is computed, and not what it finds. Its checkpoints compare the kind of device.
_MEANS = ("resume", "chunk", "compile", "device", "export", "report")


@dataclass(frozen=True)
class Placement:
    """Where Hydra put a job, and its sweep. `number` sets it apart from jobs that run at the same time."""

    folder: Path
    number: int = 0
    chdir: bool = False
    sweep: Path | None = None


def quoted(argument: str, windows: bool = os.name == "nt") -> str:
    """As the user would type it. Both cmd and PowerShell take double quotes."""
    if not windows:
        return shlex.quote(argument)
    return argument if re.fullmatch(r"[\w.:=/\\-]+", argument) else f'"{argument}"'


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which then takes the place of `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


class _Dumper(yaml.SafeDumper):
    """Also quotes text such as 1e3, which a config would read as a number."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?[\d_.]+[eE][-+]?\d+$"), list("-+0123456789.")
)


def as_yaml(values: dict[str, Any]) -> str:
    return yaml.dump(
        values, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110
    )


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def __str__(self) -> str:
        return str(self.path.relative_to(Path.cwd()) if self.path.is_relative_to(Path.cwd()) else self.path)

    def claim(self, plan: Plan) -> None:
        """Take the folder for this run, and write its config there."""
        taken = [name for name in _OUTPUTS if os.path.lexists(self / name)]
        if not taken:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                (self / "config.yaml").touch(exist_ok=False)
            except FileExistsError:  # another run got there since the look above
                taken = ["config.yaml"]
        if taken:
            cure = ", or add resume=true to finish that study" if self.is_unfinished else ""
            raise InputError(
                f"hydra.run.dir: {self} already holds {taken[0]}, and a run never overwrites another. "
                f"Choose a new folder{cure}."
            )
        try:
            write_text(self / "config.yaml", MARK + as_yaml(_saved(plan)))
        except OSError:
            self.release()
            raise

    def release(self) -> None:
        """Undo `claim`, so that the corrected command can use the same folder."""
        (self / "config.yaml").unlink(missing_ok=True)

    @property
    def is_finished(self) -> bool:
        return (self / "summary.json").exists()

    @property
    def is_unfinished(self) -> bool:
        return ((self / "chunks").is_dir() or (self / "config.yaml").is_file()) and not self.is_finished

    def reopen(self, plan: Plan) -> None:
        """Take the folder of an interrupted run."""
        if self.is_finished:
            raise InputError(f"resume: the study in {self} has finished, so there is nothing to resume.")
        if not self.is_unfinished:
            raise InputError(
                f"resume: {self} holds no interrupted study. Give its folder as hydra.run.dir=FOLDER."
            )
        # Checkpoints hold the settings that they depend on, and check them. Without those they are useless.
        try:
            json.loads((self / "chunks" / "study.json").read_bytes())
        except (FileNotFoundError, ValueError):
            if not (self / "config.yaml").is_file() or not (self / "config.yaml").stat().st_size:
                write_text(self / "config.yaml", MARK + as_yaml(_saved(plan)))  # killed while claiming
            if changes := self.differences(plan):
                raise InputError(
                    f"resume: the run in {self} had other settings ({'; '.join(changes[:3])}). "
                    "Repeat its command, or start anew in another folder."
                ) from None
            shutil.rmtree(self / "chunks", ignore_errors=True)
        for path in self.path.rglob(".*"):
            if _TEMPORARY.fullmatch(path.name):
                path.unlink()

    def differences(self, plan: Plan) -> list[str]:
        before, now = read_saved(self / "config.yaml"), _saved(plan)
        # An earlier release did not have the options that have come since.
        now["algorithm"] = {
            key: v for key, v in now["algorithm"].items() if key in before["algorithm"] or key in _typed(plan)
        }
        before, now = ({key: v for key, v in each.items() if key not in _MEANS} for each in (before, now))
        return differences(before, now)


def resumed_job(place: Placement, plan: Plan) -> Path:
    """The folder of the sweep's job with this plan's settings, whatever its number, or else a free one."""
    assert place.sweep is not None
    for config in (place.folder / "config.yaml", *sorted(place.sweep.rglob("config.yaml"))):
        with suppress(InputError):  # no config, or one that another job is just writing
            if not RunFolder(config.parent).differences(plan):
                return config.parent
    # No other job tries these names, so jobs that run at the same time cannot choose the same one.
    names = (place.folder.with_name(f"{place.folder.name}_{n}") if n else place.folder for n in count())
    return next(
        path for path in names if not (own := path / "config.yaml").exists() or not own.stat().st_size
    )


def _typed(plan: Plan) -> set[str]:
    return {key.removeprefix("algorithm.") for key in plan.typed}


def _saved(plan: Plan) -> dict[str, Any]:
    return to_save(plan.config | {"resume": False}, plan.typed)
