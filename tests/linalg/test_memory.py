import ctypes
import struct
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import torchest as te
from torchest.linalg import memory

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/slurm/job/step\n", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": 5000}),
        ("0::/a/b\n", {"a/b/memory.max": 5000, "a/memory.max": 9000, "other/memory.max": 10}),
        ("5:cpu:/\n4:memory,hugetlb:/job\n0::/\n", {"memory/job/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/not_mounted\n", {"memory/memory.limit_in_bytes": 5000}),
        ("", {"memory.max": 5000}),
    ],
)
def test_least_limit_of_the_cgroups_that_hold_the_process(tmp_path, monkeypatch, own, limits):
    for name, text in {"own": own, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory.available_memory(CPU) == 5000


def test_windows_is_asked_for_its_physical_memory(monkeypatch):
    def fill(status):
        """As GlobalMemoryStatusEx does: the length, the load, then total and free bytes."""
        assert struct.unpack_from("<I", status)[0] == ctypes.sizeof(status) == 64
        struct.pack_into("<IIQQ", status, 0, 64, 50, 7000, 3500)
        return 1

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    assert memory.available_memory(CPU) == 7000


def same(x, b, u, k):
    return x


def first(x, b, u, k):
    return x[:1]


def test_the_limit_on_a_process_data_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    limit = {resource.RLIMIT_DATA: 1 << 20, resource.RLIMIT_AS: -1}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit[kind], -1))
    assert memory.available_memory(CPU) < 1 << 20


WIDE = {"Q": torch.linspace(1, 2, 100).view(-1, 1, 1) * torch.eye(40), "R": 1, "x0": [0] * 40, "P0": 1}
LINEAR = te.LinearModel(A=0.5, C=torch.ones(1, 40), **WIDE)
DESCRIPTOR = te.DescriptorModel(E=1, A=0.5, C=torch.ones(1, 40), **WIDE)
NONLINEAR = te.NonlinearModel(f=same, h=first, **WIDE)
LEVEL = te.LinearModel(A=1, C=1, Q=1, R=1)
# The first is small, but the results of these models are not. The second stands for 80 GB.
Y, VAST = torch.zeros(3000, 1).double(), torch.zeros(1, 1, 1).double().expand(10**5, 10**5, 1)
ANY_MODEL = te.smooth, te.diagnose
OF_LINEAR = te.kalman_filter, te.smooth_noise, te.smooth_two_filter, te.detect_faults
OF_NONLINEAR = te.extended_kalman_filter, te.unscented_kalman_filter, te.particle_filter, te.detect_faults
OF_DATA = te.als, te.als_sdp, te.ials, te.estimate_noise, te.maximum_likelihood, te.adaptive_filter
TOO_LARGE = [
    *(partial(verb, LINEAR, Y) for verb in (*ANY_MODEL, *OF_LINEAR)),
    *(partial(verb, NONLINEAR, Y) for verb in (*ANY_MODEL, *OF_NONLINEAR)),
    *(partial(verb, DESCRIPTOR, Y) for verb in (*ANY_MODEL, te.descriptor_filter)),
    *(partial(verb, LEVEL, VAST) for verb in OF_DATA),
    *(partial(te.forecast, model, Y, steps=10**10) for model in (LEVEL, DESCRIPTOR, NONLINEAR)),
    *(partial(te.simulate, model, 10**10) for model in (LEVEL, DESCRIPTOR, NONLINEAR)),
    *(partial(te.smooth, model, Y, robust=True) for model in (LINEAR, NONLINEAR)),
    partial(te.simulate, LEVEL, 10, runs=10**9),
    partial(
        te.kalman_filter,
        LEVEL.replace(C=torch.ones(60, 1), R=1),
        VAST[:50, :3000].expand(-1, -1, 60),
        robust=True,
    ),
    partial(te.extended_kalman_filter, NONLINEAR, Y, robust=True),
    partial(te.separate_bias_filter, NONLINEAR.replace(b0=0, Pb0=1), Y),
    partial(te.imm_filter, [LINEAR, LINEAR], Y, transition=[[0.5, 0.5]] * 2),
    partial(te.sample_states, LEVEL, Y, draws=10**7),
    partial(te.allan_deviation, VAST),
    partial(te.fit, lambda q: LEVEL.replace(Q=q), VAST, start={"q": 1}),
    partial(te.LinearModel, A=1, C=torch.ones(1, 50_000), Q=1, R=1),
    partial(te.discretize, torch.eye(60), 1, torch.linspace(1, 2, 10**5).double()),
]


@pytest.mark.parametrize("call", TOO_LARGE, ids=lambda call: call.func.__name__)
def test_work_that_cannot_fit_is_refused_with_the_need_and_the_cure(call, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 10**9)
    with pytest.raises(te.InputError, match=r"about [\d,.]+ GB, and there are 1.0 GB. [A-Z]\w+ \w+"):
        call()
