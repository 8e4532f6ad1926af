"""What a CPU can show of readiness for a GPU, and the tests that run where there is one."""

from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchest as te
from experiments.bench.stand_in import DEVICE, stand_in
from tests.estimators import ESTIMATORS, NOISE_ESTIMATORS, data, linear, tensors_of
from tests.referee import assert_close
from torchest.engine.functions import differentiation
from torchest.engine.setting import watched
from torchest.linalg import routes
from torchest.models.simulation.stream import continued
from torchest.runner.hardware import choose_hardware

TOLERANCES = {torch.float64: 1e-7, torch.float32: 2e-4}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)


@cache
def case(name):
    """Gaps take a filter's more general route. One estimator of each family takes both of theirs."""
    y, u = data(2, 150, 0) if name in NOISE_ESTIMATORS else data(2, 40, 0.1)
    if name in ("als", "maximum_likelihood"):
        y[0] = data(1, 150, 0.1)[0][0]
    # With this default, a tensor that is made without the data's device breaks what it enters.
    with torch.device("meta"):
        return y, u, tensors_of(ESTIMATORS[name](y, u))


def assert_same_results(name, device, dtype, tolerance):
    y, u, expected = case(name)
    for field, values in tensors_of(ESTIMATORS[name](y.to(dtype).to(device), u.to(dtype).to(device))).items():
        assert values.device.type == device, field
        assert values.dtype == (dtype if values.is_floating_point() else expected[field].dtype), field
        assert_close(
            values.cpu().double(), expected[field].double(), tolerance, gaps=field == ".innovation.mean"
        )


@every_estimator
def test_an_accelerators_routes_give_the_same_results(name):
    case(name)
    with stand_in(kernels=False):
        assert_same_results(name, DEVICE.type, torch.float64, 1e-7)


@every_estimator
def test_float32(name):
    assert_same_results(name, "cpu", torch.float32, 2e-4)


@every_estimator
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize(("route", "dtype"), [("torch", torch.float64), *(("cuda", x) for x in TOLERANCES)])
def test_cuda(name, route, dtype):
    """A kernel that fails or differs from torch gives a warning, which is an error here."""
    case(name)
    with watched(route) as taken:
        assert_same_results(name, "cuda", dtype, TOLERANCES[dtype])
    if name in ("kalman_filter", "smooth", "extended_kalman_filter"):
        assert ("cuda" in taken) == (route == "cuda")


@every_estimator
@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")
def test_mps(name):
    assert_same_results(name, "mps", torch.float32, 2e-4)


def test_the_stand_in_refuses_what_a_gpu_would():
    with stand_in() as counts:
        there = torch.ones(3).to(DEVICE)
        with pytest.raises(RuntimeError, match="of the device and of the CPU"):
            there + torch.ones(3)
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()
        assert (there[there > 0].sum().item(), there.tolist()) == (3, [1, 1, 1])
    assert (counts.calls, counts.reads) == (6, 3)


@pytest.mark.parametrize(
    "name", ["extended_kalman_filter", "separate_bias_filter", "simulate nonlinear", "svd"]
)
def test_what_goes_step_by_step_reads_nothing_in_a_step(name):
    def reads(steps):
        y, u = data(2, steps, 0.1)
        with stand_in(kernels=False) as counts:
            ESTIMATORS[name](y.to(DEVICE), u.to(DEVICE))
        return counts.reads

    assert reads(9) - reads(5) < 4


@pytest.mark.parametrize("name", ["extended_kalman_filter", "simulate nonlinear"])
def test_a_longer_nonlinear_record(name):
    y, u = data(2, 200, 0.1)
    expected = tensors_of(ESTIMATORS[name](y, u))
    with stand_in(kernels=False):
        for field, values in tensors_of(ESTIMATORS[name](y.to(DEVICE), u.to(DEVICE))).items():
            assert_close(values.cpu().double(), expected[field].double(), gaps=field == ".innovation.mean")


def test_series_with_their_own_gaps_take_few_calls():
    y = data(300, 200, 0.1)[0]
    model = linear(B=None)
    expected = te.smooth(model, y).state
    with stand_in(kernels=False) as counts:
        found = te.smooth(model, y.to(DEVICE)).state
        assert_close(found.mean.cpu(), expected.mean)
        assert_close(found.cov.cpu(), expected.cov)
    assert counts.calls < 2000
    assert counts.reads < 50


@pytest.mark.parametrize(
    ("estimator", "states", "structure"),
    [(te.estimate_noise, 2, "diagonal"), (te.ials, 5, {"Q": "fixed", "R": "full"})],
)
def test_the_steady_filter_on_an_accelerator_in_mixed_units(estimator, states, structure):
    """Few states sum their Lyapunov equations in one product, and more by doubling."""
    units = np.logspace(-6, 6, states)
    A = (0.6 * np.eye(states) + 0.3 * np.eye(states, k=1)) * units[:, None] / units
    model = te.LinearModel(A=A, C=np.eye(2, states) / units, Q=units**2, R=1)
    y = te.simulate(model, 400, runs=20).y
    expected = estimator(model, y, structure=structure)
    with stand_in(kernels=False) as counts:
        found = estimator(model, y.to(DEVICE), structure=structure)
        iterations = found.iterations.max().item()
        np.testing.assert_allclose(found.Q.cpu(), expected.Q, rtol=1e-6)
        np.testing.assert_allclose(found.R.cpu(), expected.R, rtol=1e-6)
    assert counts.calls < 1200 * (iterations + 1)
    assert counts.reads < 10 * (iterations + 2)


@given(st.integers(0, 2**70), st.integers(0, 2**40), st.integers(1, 3000))
def test_the_device_draws_numpys_stream_bit_for_bit(seed, skipped, count):
    expected = np.random.Generator(np.random.PCG64(seed).advance(skipped)).random(count)
    found = continued(np.random.PCG64(seed).advance(skipped), count, torch.device("cpu"))
    np.testing.assert_array_equal(found, expected)


def test_an_eigenproblem_is_split_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(routes, "MOST_EIGEN_MATRICES", 4)
    matrices = torch.randn(3, 3, 2, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with stand_in() as counts:
        values, (_, vectors) = routes.eigvalsh(matrices.to(DEVICE)), routes.eigh(matrices.to(DEVICE))
        assert counts.reads == 3 + 3
        assert_close(values.cpu(), torch.linalg.eigvalsh(matrices))
        assert_close(vectors.cpu(), torch.linalg.eigh(matrices).eigenvectors)


def test_a_gpu_whose_driver_is_too_old_is_not_chosen(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert choose_hardware("auto", "float64").device.type == "cpu"
    with pytest.raises(te.InputError, match="Check its driver"):
        choose_hardware("cuda", "float64")


@pytest.mark.parametrize("way", ["precision", "allow_tf32", "only older", "matmul", "everywhere"])
def test_tf32_is_off_inside_a_filter_and_as_it_was_afterwards(way, monkeypatch):
    matmul, onednn = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    newer = [x for x in (torch.backends, matmul, onednn) if hasattr(x, "fp32_precision")]
    if way in ("matmul", "everywhere") and not newer:
        pytest.skip("this torch has only the older setting")
    if way == "only older":  # As in torch 2.6.
        monkeypatch.setattr(torch.backends.cuda, "matmul", object())
        monkeypatch.setattr(torch.backends.mkldnn, "matmul", None, raising=False)

    def reset():
        torch.set_float32_matmul_precision("highest")
        for backend in newer:
            backend.fp32_precision = "none"

    reset()
    try:
        if way == "allow_tf32":
            matmul.allow_tf32 = True
        elif way in ("precision", "only older"):
            torch.set_float32_matmul_precision("high")
        else:
            (matmul if way == "matmul" else torch.backends).fp32_precision = "tf32"
        before = [x.fp32_precision for x in newer]
        with differentiation():
            assert not matmul.allow_tf32  # Reading it raises while the two settings disagree.
            assert torch.get_float32_matmul_precision() == "highest"
        assert [x.fp32_precision for x in newer] == before
        if way == "everywhere":
            torch.backends.fp32_precision = "ieee"
            assert matmul.fp32_precision == "ieee"
        elif way != "matmul":
            assert matmul.allow_tf32
    finally:
        reset()
