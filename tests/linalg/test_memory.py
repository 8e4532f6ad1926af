import ctypes
import struct
from types import SimpleNamespace

import pytest
import torch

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
