import contextlib
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in parallel processes, whose thread pools would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Compiled loops stay out of the home folder. Parallel workers share one parent folder."""
    folder = tmp_path_factory.getbasetemp()
    shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    os.environ.setdefault("TORCHEST_CACHE", str(shared / "loops"))
    import torch

    from torchest.engine.native import build, loop

    # Otherwise a test's route would depend on the tests before it.
    with contextlib.suppress(build.BuildError):
        loop.kernels(torch.float64, True), loop.kernels(torch.float32, True)


@pytest.fixture(autouse=True)
def no_native_loop_is_wrong(monkeypatch):
    """A user would get torch's results in its place, which would hide the fault from a test."""
    from torchest.engine import routes

    check, verdicts = routes._agrees_with_torch, []
    monkeypatch.setattr(routes, "_agrees_with_torch", lambda *x: verdicts.append(check(*x)) or verdicts[-1])
    yield verdicts
    assert all(verdicts)


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("TORCHEST_TEST_DATA")
    if not folder:
        pytest.skip("set TORCHEST_TEST_DATA to the folder of public data sets (see docs/architecture.md)")
    return Path(folder)
