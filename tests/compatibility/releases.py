"""The releases that every later one must serve, each with its program and its folder of fixtures."""

import gzip
import json
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest


class Release:
    def __init__(self, name):
        self.name, self.folder = name, Path(__file__).parent / f"release_{name}"
        self.program = import_module(f"tests.compatibility.program_{name}")
        self.interface = json.loads((self.folder / "interface.json").read_text())
        self.pickled = gzip.decompress((self.folder / "objects.pickle.gz").read_bytes())
        self.today = cache(lambda: self.program.models() | self.program.results())


RELEASES = [Release("0_1"), Release("0_2")]

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def each(names_of):
    """Runs a test of `release` and `name` for every name that `names_of(release)` gives."""
    cases = [
        pytest.param(release, name, id=f"{release.name}-{name}")
        for release in RELEASES
        for name in names_of(release)
    ]
    return pytest.mark.parametrize(("release", "name"), cases)
