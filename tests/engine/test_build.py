"""Whatever goes wrong with a build, torch's operations serve, and only a caller of `compiled()` is told."""

import os
import subprocess
import sys
import warnings
from functools import cache

import pytest

import torchest as te
from tests.estimators import data, linear
from tests.referee import assert_gaussian
from torchest.engine import program, routes
from torchest.engine.native import build, loop
from torchest.engine.setting import watched

SOURCE = 'extern "C" int run() { return 7; }'


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    """As in a new process on a new machine."""
    monkeypatch.setenv("TORCHEST_CACHE", str(tmp_path))
    monkeypatch.setattr(loop, "_kernels", {})
    monkeypatch.setattr(routes, "_account", routes._Account())
    monkeypatch.setattr(program, "program_of", cache(program.program_of.__wrapped__))
    return tmp_path


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C++ compiler"), ("false", "false failed")]
)
def test_without_a_working_compiler(compiler, cause, monkeypatch, request):
    given = linear(), *data(2, 9, 0)
    expected = te.smooth(*given).state
    request.getfixturevalue("empty_cache")
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(routes, "_BUILDING_KERNELS", 0)
    assert_gaussian(te.smooth(*given).state, expected)
    with warnings.catch_warnings(record=True, action="always") as caught, te.compiled():
        results = [te.smooth(*given) for _ in range(2)]
    assert [cause in str(warning.message) for warning in caught] == [True]
    assert_gaussian(results[1].state, expected)


def test_a_small_call_builds_nothing_and_repeated_ones_do(empty_cache, monkeypatch):
    monkeypatch.setattr(routes, "_BUILDING_KERNELS", 0.05)
    model = te.LinearModel(A=1, C=1, Q=1, R=1, P0=1)
    with watched() as taken:
        te.kalman_filter(model, [1.0] * 20)
        assert (set(taken), list(empty_cache.iterdir())) == ({"scan"}, [])
        for _ in range(30):
            te.kalman_filter(model, [1.0] * 20)
    assert taken[-1] == "interpreted"


def test_a_cache_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHEST_CACHE", str(tmp_path / "file" / "cache"))
    assert build.build("loop.so", SOURCE).run() == 7


def test_a_library_that_does_not_load(empty_cache, monkeypatch):
    with pytest.raises(build.BuildError, match="could not be written or loaded"):
        build.build("loop.so", 'extern "C" int absent; extern "C" int run() { return absent; }')


def test_the_cache_serves_several_processes_and_survives_damage(empty_cache, monkeypatch):
    script = f"import runpy; runpy.run_path({build.__file__!r})['build']('loop.so', {SOURCE!r})"
    processes = [subprocess.Popen([sys.executable, "-c", script], env=os.environ) for _ in range(3)]
    assert [process.wait() for process in processes] == [0] * 3
    (cached,) = empty_cache.iterdir()
    whole = cached.read_bytes()
    cached.write_bytes(whole[:2000])
    assert build.cached("loop.so") is None
    cached.write_bytes(whole)
    assert build.cached("loop.so").run() == 7
