"""A run's folder: never shared with another run, and every file in it whole or absent."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from torchest.errors import InputError
from torchest.runner.config.plan import Plan
from torchest.runner.config.saved import MARK, to_save

_OUTPUTS = (
    *("config.yaml", "summary.json", "runs.csv", "estimates.csv", "prior.yaml"),
    *("figures", "tensorboard", "chunks"),
)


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
            cure = ", or add resume=true to finish that study" if self._is_unfinished() else ""
            raise InputError(
                f"hydra.run.dir: {self} already holds {taken[0]}, and a run never overwrites another. "
                f"Choose a new folder{cure}."
            )
        write_text(self / "config.yaml", MARK + as_yaml(to_save(plan.config, plan.typed)))

    def release(self) -> None:
        """Undo `claim`, so that the corrected command can use the same folder."""
        (self / "config.yaml").unlink(missing_ok=True)

    def require_unfinished(self) -> None:
        if (self / "summary.json").exists():
            raise InputError(f"resume: the study in {self} has finished, so there is nothing to resume.")
        if not self._is_unfinished():
            raise InputError(
                f"resume: {self} holds no interrupted study. Give its folder as hydra.run.dir=FOLDER."
            )

    def _is_unfinished(self) -> bool:
        return (self / "chunks").is_dir() and not (self / "summary.json").exists()
