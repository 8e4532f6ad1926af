"""Under `compiled()` a CPU runs whole records as native loops, with the results of the eager steps."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch

import torchest as te
from tests.estimators import STATE_ESTIMATORS, data, linear, nonlinear, tensors_of
from tests.referee import assert_close, assert_gaussian
from torchest.linalg import compiled as compilation
from torchest.linalg.native import build, loop

pytestmark = pytest.mark.skipif(build.compiler() is None, reason="no C++ compiler")


@pytest.fixture
def loops_run(monkeypatch):
    """The number of steps in each native loop that has run."""
    calls, call = [], loop.NativeLoop.__call__
    monkeypatch.setattr(loop.NativeLoop, "__call__", lambda *given: calls.append(given[3]) or call(*given))
    return calls


def assert_same(run, loops_run, tolerance=1e-10):
    expected = tensors_of(run())
    with te.compiled():
        found = tensors_of(run())
    assert loops_run
    for field in expected:
        assert_close(
            found[field].double(), expected[field].double(), tolerance, gaps=field == ".innovation.mean"
        )


@pytest.mark.parametrize("name", ["OnlineFilter", "smooth_noise", "separate_bias_filter"])
def test_estimators(name, loops_run):
    y, u = data(5, 30, 0.1)
    assert_same(lambda: STATE_ESTIMATORS[name](y, u), loops_run)


@pytest.mark.parametrize("estimator", [te.smooth, te.kalman_filter])
@pytest.mark.parametrize("P0", [1, [np.inf, 1]])
def test_one_loop_takes_the_whole_record(estimator, P0, loops_run):
    y, u = data(7, 300, 0.1)
    assert_same(lambda: estimator(linear(S=0.1, x0=1, P0=P0), y + 50, u), loops_run)
    assert loops_run.count(300) == 1


def test_neither_length_nor_batch_nor_values_force_a_build():
    def run(series, steps, gain):
        y, u = data(series, steps, 0.1)
        model = te.NonlinearModel(
            f=lambda x, b, u, k: gain * x.sin(), h=lambda x, b, u, k: x, Q=1, R=[1, 1], P0=[1, 1]
        )
        with te.compiled():
            te.smooth(linear(S=0.1, x0=1, P0=1), y, u)
            found = te.extended_kalman_filter(model, y)
        assert_gaussian(found.state, te.extended_kalman_filter(model, y).state)
        return build.built.cache_info().currsize

    assert run(3, 20, 0.7) == run(1, 33, 0.8) == run(9, 12, 0.9)


def test_a_failed_series_leaves_its_neighbours_alone():
    y, u = data(5, 30, 0.1)
    spoilt = y.clone()
    spoilt[2, 3] = 1e308
    for estimator, model in ((te.smooth, linear(S=0.1, x0=1, P0=1)), (te.separate_bias_filter, nonlinear())):
        with te.compiled(), pytest.warns(te.EstimationWarning, match=r"\(2\) diverged"):
            found, expected = (estimator(model, x, u).state for x in (spoilt, y))
        assert torch.equal(found.mean[[0, 1, 3, 4]], expected.mean[[0, 1, 3, 4]])


NETWORK = torch.nn.Sequential(
    torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 2), torch.nn.Softplus()
).requires_grad_(False)


def many_functions(x, b, u, k):
    angle, length = (
        torch.atan2(x[1], 2 + x[0].abs()),
        x.norm() + torch.sqrt(1 + x @ x) + (x * x + 1).pow(1.5).mean(),
    )
    bounded = torch.where(k > 3, x.clamp(-0.5, 0.7), x.relu()) + torch.sigmoid(x) * torch.exp(-k / 9)
    return 0.1 * (torch.stack([angle, length.log()]) + bounded + NETWORK(x))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_a_users_functions(dtype, tolerance, loops_run):
    NETWORK.to(dtype)
    model = te.NonlinearModel(
        f=many_functions, h=lambda x, b, u, k: x.flip(0), Q=1, R=[1, 1], x0=[1, 1], P0=1
    )
    y = data(9, 12, 0.1)[0].to(dtype)
    assert_same(lambda: te.extended_kalman_filter(model, y), loops_run, tolerance)


def one_warning(run, match):
    with warnings.catch_warnings(record=True, action="always") as caught, te.compiled():
        results = [run() for _ in range(2)]
    assert [match in str(warning.message) for warning in caught] == [True]
    assert_gaussian(results[1].state, run().state, 0)


def test_what_cannot_be_traced_runs_eagerly():
    table = torch.linspace(0, 1, 9, dtype=torch.float64)
    model = te.NonlinearModel(
        f=lambda x, b, u, k: x * table.gather(0, k.long()[None]), h=lambda x, b, u, k: x, Q=1, R=1, P0=1
    )
    one_warning(lambda: te.extended_kalman_filter(model, np.ones(9)), "looks up a table")


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C++ compiler"), ("false", "false failed")]
)
def test_without_a_working_compiler(compiler, cause, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setenv("TORCHEST_CACHE", str(tmp_path))
    monkeypatch.setattr(compilation, "_loops", {})
    monkeypatch.setattr(loop, "built", build.built.__wrapped__)
    one_warning(lambda: te.smooth(linear(), *data(2, 9, 0)), cause)


def test_the_cache_serves_several_processes_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHEST_CACHE", str(tmp_path))
    source = 'extern "C" void run() {}'
    script = f"from torchest.linalg.native.build import built; built({source!r})"
    processes = [subprocess.Popen([sys.executable, "-c", script], env=os.environ) for _ in range(3)]
    assert [process.wait() for process in processes] == [0] * 3
    (cached,) = tmp_path.iterdir()
    whole = cached.read_bytes()
    cached.write_bytes(whole[:2000])
    build.built.__wrapped__(source)
    assert len(cached.read_bytes()) == len(whole)
    monkeypatch.setenv("CXX", "no-such-compiler")
    build.built.__wrapped__(source)


def test_an_accelerator_compiles_single_steps(monkeypatch):
    def broken(*arguments):
        raise RuntimeError("no Triton")

    monkeypatch.setattr(torch, "compile", lambda step, dynamic: broken)
    with pytest.warns(te.EstimationWarning, match="no Triton.*run eagerly"), te.compiled():
        assert compilation.kernel(lambda x: x + 1, torch.empty(0, device="meta"))(1) == 2
