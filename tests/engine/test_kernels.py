"""A kernel's source runs on the stand-in, NVRTC compiles it, and a mock driver takes its launch."""

import ctypes
import re
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

import torchest as te
from experiments.bench.stand_in import CONTEXT, DEVICE, STREAM, Driver, stand_in
from tests.engine.test_tracing import ENTRYWISE, points, traced
from tests.estimators import data, linear, nonlinear, tensors_of
from tests.referee import Dense, assert_close, constant_velocity, plain_smoother, random_case, stacked
from torchest.engine import routes
from torchest.engine.native import gpu, kernel
from torchest.engine.native.build import BuildError
from torchest.engine.program import program_of
from torchest.engine.protocol import Filter
from torchest.engine.run import run
from torchest.engine.setting import watched

LEVEL = te.LinearModel(A=0.9, C=1, Q=1, R=1)


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(routes, "_account", routes._Account())
    program_of.cache_clear()


@pytest.fixture(scope="module")
def nvrtc():
    try:
        gpu.nvrtc()
    except BuildError:
        pytest.skip("no NVRTC")


@contextmanager
def only_kernels():
    with stand_in() as counts, watched("cuda") as taken:
        yield counts
    assert set(taken) == {"cuda"}


def there(*values):
    return [torch.as_tensor(x).to(DEVICE) for x in values]


def test_series_with_their_own_models_against_dense_conditioning():
    cases = [random_case(seed, n=2, steps=6, varying=("A", "R")) for seed in range(70)]
    model, y, u = stacked(cases)
    with only_kernels():
        found = te.smooth(model, *there(y, u))
        mean, cov, total = found.state.mean.cpu(), found.state.cov.cpu(), found.log_likelihood.cpu()
    for series in (0, 33, 69):
        dense = Dense(cases[series])
        assert_close(mean[series], dense.path(dense.x)[0])
        assert_close(cov[series], dense.path(dense.x)[1])
        assert_close(total[series], dense.log_likelihood())


def test_series_that_share_a_covariance_which_settles():
    case = random_case(1, n=2, m=1, steps=500, gaps=0)
    y = case.y * np.arange(1, 41)[:, None, None]
    with only_kernels():
        found = te.smooth(case.model, *there(y, case.u)).state
        mean, cov = found.mean.cpu(), found.cov.cpu()
    for series in (0, 39):
        expected = plain_smoother(replace(case, y=y[series]))[1]
        assert_close(mean[series], expected[0])
        assert_close(cov[series], expected[1])


@pytest.mark.parametrize(
    ("call", "dtype"),
    [
        (lambda y, u: te.separate_bias_filter(nonlinear(), y, u, weakening=50), torch.float64),
        (lambda y, u: te.unscented_kalman_filter(nonlinear(), y, u), torch.float32),
        (lambda y, u: te.simulate(nonlinear(), len(u), u, runs=5), torch.float32),
    ],
)
def test_nonlinear_models_against_the_torch_loop(call, dtype):
    y, u = data(5, 20, 0.1)
    with watched("loop"):
        expected = tensors_of(call(y, u))
    with only_kernels():
        found = {name: x.cpu() for name, x in tensors_of(call(*there(y.to(dtype), u.to(dtype)))).items()}
    for name, values in found.items():
        assert values.dtype in (dtype, torch.bool)
        tolerance = 1e-9 if dtype == torch.float64 else 2e-4
        assert_close(values.double(), expected[name].double(), tolerance, gaps=name == ".innovation.mean")


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_likelihoods_gradient(gaps):
    def gradients(y, by_tape=False):
        A, Q, y = (x.clone().requires_grad_() for x in (y.new_tensor(0.8), y.new_tensor(0.5), y))
        total = te.kalman_filter(te.LinearModel(A=A, C=1, Q=Q, R=1, P0=1), y).log_likelihood.sum()
        return [x.detach().cpu() for x in torch.autograd.grad(total, [A, Q, y], create_graph=by_tape)]

    y = data(40, 9, gaps)[0][..., :1]
    with watched("loop"):
        expected = gradients(y, by_tape=True)
    with only_kernels():
        found = gradients(*there(y))
    for own, other in zip(found, expected, strict=True):
        assert_close(own, other)


@dataclass(frozen=True)
class Value(Filter):
    def outputs(self, updated, at):
        return {"value": at[0](*at[1:])}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(("dtype", "architecture"), [(torch.float64, "sm_80"), (torch.float32, "sm_90")])
def test_every_operation_runs_and_compiles(nvrtc, dtype, architecture):
    def everything(x, u):
        return torch.cat([rule(x, u).to(x.dtype).flatten()[:1] for rule in ENTRYWISE.values()])

    x, u = points(0, dtype, 6)
    expected = torch.stack(list(map(everything, x, u)))
    with only_kernels() as counts:
        x, u = there(x, u)
        at = traced(everything, x, u), x.T[:, None, None], u.T[:, None, None], x.new_zeros(1, 1, 1, 1)
        found = run(Value(), at, 1, ["value"])["value"].cpu()
    np.testing.assert_allclose(found[:, 0, 0].T, expected, 1000 * torch.finfo(dtype).eps)
    assert gpu.compile_source(*counts.driver.sources, architecture)[0].startswith(b"\x7fELF")


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_a_smoother_of_four_states_compiles_without_spills(nvrtc, architecture):
    y = data(3, 5, 0.3)[0]
    with only_kernels() as counts:
        te.smooth(constant_velocity(), *there(y))
    log = gpu.compile_source(*counts.driver.sources, architecture)[1]
    assert " 0 bytes spill stores" in log
    assert int(re.search(r"Used (\d+) registers", log)[1]) > 32


def test_machine_code_is_kept_for_each_architecture(nvrtc, monkeypatch, tmp_path):
    source, capability = 'extern "C" __global__ void run() {}', [8, 0]
    monkeypatch.setenv("TORCHEST_CACHE", str(tmp_path))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    with pytest.raises(BuildError, match=r"NVRTC failed for sm_80.*undefined"):
        gpu.machine_code("__global__ void run() { missing(); }", DEVICE)
    code = gpu.machine_code(source, DEVICE)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:100])
    assert gpu.machine_code(source, DEVICE) == code
    monkeypatch.setattr(gpu, "compile_source", lambda *_: (b"other", ""))
    assert gpu.machine_code(source, DEVICE) == code
    capability[0] = 9
    assert gpu.machine_code(source, DEVICE) == b"other"


def test_the_launch_follows_the_driver_api(monkeypatch):
    plans, launch = [], Driver.cuLaunchKernel

    def copying(self, *arguments):
        plans.append(
            np.array(ctypes.cast(arguments[9][0], ctypes.POINTER(ctypes.c_int64))[: 4 + 8 * operands()])
        )
        return launch(self, *arguments)

    def operands():
        return int(re.search(r"Operand o\[(\d+)\]", counts.driver.sources[0])[1])

    monkeypatch.setattr(Driver, "cuLaunchKernel", copying)
    y = data(130, 7, 0.3)[0][..., :1]
    with only_kernels() as counts:
        te.smooth(LEVEL, *there(y))
    inside = ["cuModuleLoadData", "cuModuleGetFunction"], ["cuLaunchKernel"], ["cuLaunchKernel"]
    names, arguments = zip(*counts.driver.calls, strict=True)
    assert list(names) == ["cuInit", "cuDeviceGet", "cuDevicePrimaryCtxRetain"] + [
        name for own in inside for name in ("cuCtxPushCurrent_v2", *own, "cuCtxPopCurrent_v2")
    ]
    assert arguments[-3] == (CONTEXT,)
    assert arguments[-2][1:9] == (3, 1, 1, 64, 1, 1, 0, STREAM)
    assert plans[1][:3].tolist() == [7, 1, 130]
    # Whatever is read or written at each step has neighbouring threads at neighbouring addresses.
    *_, group, length = plans[1][4:].reshape(-1, 8).T
    assert group[length == 7].tolist() == [1] * 4


@pytest.mark.parametrize("fault", ["cuModuleLoadData", "first launch", "later launch", "library", "result"])
def test_after_any_fault_torch_serves_with_one_warning(fault, monkeypatch, no_native_loop_is_wrong):
    y, launch, launches = data(3, 7, 0.3)[0][..., :1], Driver.cuLaunchKernel, []
    expected = te.smooth(LEVEL, y).state.mean

    def failing(*arguments):
        launches.append(fault)
        return 701 if len(launches) > (fault == "later launch") else launch(*arguments)

    if fault == "result":
        monkeypatch.setattr(kernel, "_PRELUDE", kernel._PRELUDE.replace("(t) *", "0 *"))
    elif fault == "cuModuleLoadData":
        monkeypatch.setattr(Driver, fault, lambda *_: 209)
    else:
        monkeypatch.setattr(Driver, "cuLaunchKernel", failing)
    with (
        stand_in() as counts,
        watched("cuda"),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        if fault == "library":
            gpu.driver = lambda: gpu._library("libabsent.so")
        for _ in range(2):
            assert_close(te.smooth(LEVEL, *there(y)).state.mean.cpu(), expected)
    assert ["No GPU kernel is used" in str(warning.message) for warning in caught] == [True]
    assert counts.driver.contexts == []
    no_native_loop_is_wrong.clear()


def test_the_route_depends_on_the_series_and_the_states():
    def taken(model, series, steps):
        y = torch.ones(series, steps, model.sensors, dtype=torch.float64)
        y[range(series), np.arange(series) % steps] = y[0, -2] = np.nan
        with stand_in(), watched() as found:
            te.smooth(model, *there(y))
        return set(found)

    assert taken(LEVEL, 2, 8) == {"scan"}
    assert taken(LEVEL, 3000, 100) == {"cuda"}
    assert taken(LEVEL, 1, 100_000) == {"scan"}
    assert taken(te.LinearModel(A=np.full((30, 30), 0.02), C=np.eye(1, 30), Q=1, R=1, P0=1), 3, 9) == {"scan"}
    with te.compiled(False):
        assert taken(LEVEL, 3000, 100) == {"scan"}


@pytest.mark.parametrize(
    "call", [lambda y, u: te.smooth(linear(), y, u), lambda y, u: te.separate_bias_filter(nonlinear(), y, u)]
)
def test_the_calls_do_not_grow_with_the_steps(call):
    def counted(steps):
        y, u = data(40, steps, 0.1)
        with only_kernels() as counts:
            call(*there(y, u))
        return counts.calls, counts.reads

    counted(10)
    assert counted(10) == counted(300)
