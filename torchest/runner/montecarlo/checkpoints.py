"""Finished chunks on disk, so that an interrupted study can go on."""

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchest import __version__
from torchest.errors import InputError
from torchest.runner.config.saved import differences
from torchest.runner.folder import atomically, write_text
from torchest.runner.montecarlo.tally import Key, Tally

FORMAT_VERSION = 1

_PARTS = ("per_run", "curves", "example")


class Checkpoints:
    """The `chunks/` folder of one study. It is removed once the results are written."""

    def __init__(self, run_folder: Path) -> None:
        self.folder = run_folder / "chunks"

    def begin(self, study: dict[str, Any], defaults: dict[str, dict[str, Any]]) -> str:
        """Record what decides the study's results, or check it against what was recorded.

        `defaults` has each scheme's default options, which stand for those that an earlier release lacked.
        Returns the version of torchest that began the study.
        """
        path, study = self.folder / "study.json", json.loads(json.dumps(study))
        if not path.exists():
            write_text(path, json.dumps({"format_version": FORMAT_VERSION, "version": __version__} | study))
        before = json.loads(path.read_text("utf-8"))
        version = before.pop("version")
        if before.pop("format_version", 1) > FORMAT_VERSION:
            raise InputError(
                f"resume: torchest {version} began this study, in a newer format. Upgrade to it."
            )
        for settings in (before, study):
            for name in settings.keys() & defaults.keys():
                settings[name]["algorithm"] = defaults[name] | settings[name]["algorithm"]
        if changes := differences(before, study):
            raise InputError(
                f"resume: the study in {self.folder.parent} had other settings ({'; '.join(changes[:3])}). "
                "Repeat its command, or start a new study without resume=true."
            )
        return version

    def save(self, scenario: int, runs: range, tallies: list[Tally]) -> None:
        arrays: dict[str, Any] = {
            json.dumps([index, part, *key]): values
            for index, tally in enumerate(tallies)
            for part in _PARTS
            for key, values in getattr(tally, part).items()
        }
        arrays["warnings"] = np.array(json.dumps([tally.warnings for tally in tallies]))
        arrays["events"] = np.array(json.dumps([tally.events for tally in tallies]))
        with atomically(self._path(scenario, runs.start, runs.stop)) as temporary:
            np.savez(temporary, **arrays)

    def finished(self, scenario: int) -> list[range]:
        """The saved chunks, in order. One that is damaged is removed, and so is computed again."""
        bounds = (path.stem.split("_")[1:] for path in self.folder.glob(self._path(scenario, "*", "*").name))
        chunks: list[range] = []
        for start, stop in sorted((int(start), int(stop)) for start, stop in bounds):
            if not _is_whole(path := self._path(scenario, start, stop)):
                path.unlink()
            elif not chunks or start >= chunks[-1].stop:
                chunks.append(range(start, stop))
        return chunks

    def load(self, scenario: int, runs: range) -> list[Tally]:
        with np.load(self._path(scenario, runs.start, runs.stop)) as file:
            arrays = dict(file)
        warnings = json.loads(str(arrays.pop("warnings")))
        events = json.loads(str(arrays.pop("events", "null"))) or [None] * len(warnings)
        tallies = [Tally({}, {}, {}, *own) for own in zip(warnings, events, strict=True)]
        for name, values in arrays.items():
            index, part, *key = json.loads(name)
            getattr(tallies[index], part)[Key(*key)] = values
        return tallies

    def has_chunks(self) -> bool:
        return any(self.folder.glob("[0-9]*.npz"))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, scenario: int, start: int | str, stop: int | str) -> Path:
        return self.folder / f"{scenario}_{start}_{stop}.npz"


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        return False
