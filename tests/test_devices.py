"""What a CPU can show of readiness for a GPU, and the tests that run where there is one."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.estimators import ESTIMATORS, NOISE_ESTIMATORS, data, tensors_of
from tests.referee import assert_close

every_estimator = pytest.mark.parametrize("name", ESTIMATORS)
ONE_ITERATION = {name: {"max_iterations": 1} for name in ("ials", "estimate_noise", "maximum_likelihood")}


class NoMetaTensors(TorchDispatchMode):
    """With `meta` as the default device, a tensor made without the data's device shows up here."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        values = tree_leaves((arguments, options, result))
        assert not any(isinstance(x, torch.Tensor) and x.is_meta for x in values), function
        return result


class HostReads(TorchDispatchMode):
    """Counts the operations for which a GPU would have to stop and send something to the host."""

    WAITS = (
        "_local_scalar_dense",
        "is_nonzero",
        "nonzero",
        "equal",
        "masked_select",
        "_linalg_check_errors",
        "_unique2",
    )

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        by_mask = name.startswith("index") and any(
            isinstance(x, torch.Tensor) and x.dtype == torch.bool for x in tree_leaves(arguments[1])
        )
        self.count += name in self.WAITS or by_mask
        return function(*arguments, **options or {})


class HostCopies(TorchFunctionMode):
    """On a CPU these do not reach the dispatcher."""

    count = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        self.count += getattr(function, "__name__", "") in ("tolist", "numpy", "cpu")
        return function(*arguments, **options or {})


@every_estimator
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_no_tensor_is_made_on_the_default_device(name, gaps):
    y, u = data(2, 80, gaps)
    with torch.device("meta"), NoMetaTensors():
        result = ESTIMATORS[name](y, u)
    assert {x.device.type for x in tensors_of(result).values()} == {"cpu"}


@every_estimator
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_no_host_read_per_step(name):
    def reads(steps):
        # Many series with their own gaps make a filter go step by step. The noise estimators always do.
        y, u = data(2 if name in NOISE_ESTIMATORS else 150, steps, 0.1)
        with HostCopies() as copies, HostReads() as waits:
            ESTIMATORS[name](y, u, **ONE_ITERATION.get(name, {}))
        return waits.count + copies.count

    assert reads(130) - reads(70) < 130 - 70


def assert_same_results(name, gaps, device, dtype, tolerance):
    y, u = data(2, 150, gaps)
    expected = tensors_of(ESTIMATORS[name](y, u))
    for field, values in tensors_of(ESTIMATORS[name](y.to(dtype).to(device), u.to(dtype).to(device))).items():
        assert values.device.type == device, field
        assert values.dtype == (dtype if values.is_floating_point() else expected[field].dtype), field
        assert_close(values.cpu().double(), expected[field].double(), tolerance)


@every_estimator
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_float32(name, gaps):
    assert_same_results(name, gaps, "cpu", torch.float32, 2e-4)


@every_estimator
@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_cuda(name):
    assert_same_results(name, 0.1, "cuda", torch.float64, 1e-7)


@every_estimator
@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")
def test_mps(name):
    assert_same_results(name, 0.1, "mps", torch.float32, 2e-4)
