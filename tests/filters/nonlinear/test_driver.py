"""What the two nonlinear filters share: batches, gaps, failures, precision, gradients and devices."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchest as te
from tests.filters.nonlinear.reference import (
    MISMATCHED,
    VECTOR_NUMBERS,
    assert_same,
    fields,
    paper_model,
    vector_data,
    vector_f,
    vector_model,
)

pytestmark = MISMATCHED

both = pytest.mark.parametrize("estimator", [te.extended_kalman_filter, te.separate_bias_filter])
CONSTANT_BIAS = [te.extended_kalman_filter, partial(te.separate_bias_filter, fading=False)]


def same_state(x, b, u, k):
    return x


def walk(**changes):
    return te.NonlinearModel(**{"f": same_state, "h": same_state, "Q": 1, "R": 1, "P0": 1} | changes)


@pytest.mark.parametrize("estimator", CONSTANT_BIAS)
@pytest.mark.parametrize("exact_sensor", [False, True])
@pytest.mark.parametrize("biases", [0, 2])
def test_linear_functions_give_the_kalman_filter(estimator, biases, exact_sensor):
    rng, n, steps = np.random.default_rng(0), 3, 12
    A = torch.eye(n + biases, dtype=torch.float64)
    A[:n] = torch.from_numpy(0.4 * rng.normal(size=(n, n + biases)))
    C, B = torch.from_numpy(rng.normal(size=(4, n + biases))), torch.from_numpy(rng.normal(size=(n, 1)))
    G = rng.normal(size=(steps, n, 3))
    factor = rng.normal(size=(7, 7)) * np.array([1] * 6 + [not exact_sensor])[:, None]
    joint = factor @ factor.T
    noise = {"Q": joint[:3, :3], "R": joint[3:, 3:], "S": joint[:3, 3:]}
    y, u = rng.normal(size=(2, steps, 4)), rng.normal(size=(2, steps, 1))
    y[rng.random(y.shape) < 0.3] = np.nan

    def stacked(x, b):
        return x if b is None else torch.cat([x, b])

    model = te.NonlinearModel(
        f=lambda x, b, u, k: A[:n] @ stacked(x, b) + B @ u,
        h=lambda x, b, u, k: C @ stacked(x, b),
        G=te.PerStep(G),
        P0=1,
        Pb0=np.eye(biases) if biases else None,
        **noise,
    )
    G, B_full = np.pad(G, [(0, 0), (0, biases), (0, 0)]), np.pad(B, [(0, biases), (0, 0)])
    linear = te.kalman_filter(te.LinearModel(A=A, C=C, B=B_full, G=te.PerStep(G), P0=1, **noise), y, u)
    mean, cov = linear.filtered.mean, linear.filtered.cov
    bias = [mean[..., n:], cov[..., n:, n:]] if biases else []
    expected = [mean[..., :n], cov[..., :n, :n], *bias, linear.innovation.mean, linear.innovation.cov]
    assert_same(fields(estimator(model, y, u)), expected)


@both
def test_entries_go_missing_one_by_one_and_the_data_are_untouched(estimator):
    y = torch.tensor([[2, np.nan], [np.nan, np.nan], [np.nan, -1]], dtype=torch.float64)
    before = y.clone()
    result = estimator(walk(R=[[1, 0.5], [0.5, 1]], x0=[0, 0]), y)
    assert_same([result.state.mean, y], [[[1, 0], [1, 0], [1, -0.75]], before])
    assert torch.equal(result.innovation.mean.isnan(), y.isnan())
    assert result.bias is None


def test_a_model_without_a_bias_never_fades():
    assert te.separate_bias_filter(walk(), [[[1.0], [100.0]]]).fading.tolist() == [[1, 1]]


@both
def test_step_k_uses_k_and_the_kth_input(estimator):
    gains = torch.tensor([1, 2, 0.5, 3], dtype=torch.float64)
    y, u, listed = [1, 3, 0, 4], [0, 1, 0, 0], gains.tolist()
    expected = te.kalman_filter(te.LinearModel(A=te.PerStep(gains), B=1, C=1, Q=1, R=1, P0=1), y, u).filtered
    for f in (
        lambda x, b, u, k: gains[k.long()] * x + u,
        lambda x, b, u, k: listed[int(k)] * x + u,
        lambda x, b, u, k: (x if k < 1 else 2 * x if k < 2 else x / 2) + u,
    ):
        state = estimator(walk(f=f), y, u).state
        assert_same([state.mean, state.cov], [expected.mean, expected.cov])


def test_functions_of_k_keep_the_precision_of_the_data():
    for h in (lambda x, b, u, k: x + torch.cos(1.2 * k), lambda x, b, u, k: x + math.cos(1.2 * k)):
        result = te.extended_kalman_filter(walk(h=h, Q=0, P0=0), np.zeros(20))
        assert_same([result.innovation.mean[:, 0]], [-np.cos(1.2 * np.arange(20))], 1e-14)


@both
@pytest.mark.parametrize(("runs", "steps"), [(1, 1), (2, 2), (3, 3)])
def test_a_batch_equals_a_loop_over_its_series(estimator, runs, steps):
    y, u = vector_data(steps, runs, missing=0.2)
    u = u * torch.linspace(1, 2, runs)[:, None, None]
    result = estimator(vector_model(), y, u)
    assert result.failed.shape == (runs,)
    assert_same([values[-1] for values in fields(result)], fields(estimator(vector_model(), y[-1], u[-1])))


@both
def test_batches_of_parameters_broadcast_with_the_data(estimator):
    y, u = vector_data(8, runs=3)
    numbers = {name: np.array(value) for name, value in VECTOR_NUMBERS.items()}
    batched = {name: np.stack([value, 2 * value])[:, None] for name, value in numbers.items()}
    result = estimator(vector_model(**batched), y, u)
    assert result.state.cov.shape == (2, 3, 8, 3, 3)
    for i, j in ((0, 2), (1, 1)):
        single = estimator(vector_model(**{name: value[i, 0] for name, value in batched.items()}), y[j], u)
        assert_same([values[i, j] for values in fields(result)], fields(single))


@both
@pytest.mark.parametrize(("value", "cause"), [(1e200, "diverged"), (np.inf, "held an infinite")])
def test_one_bad_run_is_flagged_and_the_others_are_unchanged(estimator, value, cause):
    u = np.ones(20)
    y = te.simulate(paper_model(x0=1, P0=0, b0=0.1), 20, u, runs=3).y
    clean = estimator(paper_model(), y, u)
    y[1, 5] = value
    with pytest.warns(te.EstimationWarning, match=rf"1 of 3 series \(1\) {cause}") as caught:
        result = estimator(paper_model(), y, u)
    assert len(caught) == 1 + clean.inconsistent[::2].any()
    assert result.failed.tolist() == [False, True, False] and not result.inconsistent[1]
    for values, expected in zip(fields(result), fields(clean), strict=True):
        assert values[1].isnan().all()
        assert torch.equal(values[::2], expected[::2])


def test_a_failed_run_cannot_break_a_table_look_up():
    table = torch.linspace(0.5, 0.9, 5, dtype=torch.float64)
    model = walk(f=lambda x, b, u, k: table[x.clamp(0, 4).long()] * x, h=lambda x, b, u, k: x.sqrt(), x0=1)
    with pytest.warns(te.EstimationWarning, match="diverged"):
        result = te.extended_kalman_filter(model, np.array([[1.0] * 4, [-50.0] * 4])[..., None])
    assert result.failed.tolist() == [False, True]


@both
def test_float32_data_give_float32_results(estimator):
    y, u = vector_data(missing=0.2)
    narrow = fields(estimator(vector_model(), y.float(), u))
    assert {values.dtype for values in narrow} == {torch.float32}
    assert_same(narrow, fields(estimator(vector_model(), y, u)), 1e-3)


@both
def test_digits_lost_to_a_wide_start_are_reported(estimator):
    model = walk(
        f=lambda x, b, u, k: torch.stack([x[0] + x[1], x[1]]),
        h=lambda x, b, u, k: x[0],
        x0=[0, 0],
        P0=1e6,
        Q=1e-6,
        R=1e-4,
    )
    y = torch.tensor([0.0, 1.0, 2.0])
    with pytest.warns(te.EstimationWarning, match="float64"):
        estimator(model, y)
    np.testing.assert_allclose(
        estimator(model, y.double()).state.cov[1].diagonal(), [1e-4, 2.02e-4], rtol=1e-4
    )


@both
def test_gradients_pass_through_gaps_and_jacobians(estimator):
    y, u = vector_data(steps=4)
    y[1, 0] = y[2] = np.nan
    y[3] += 2

    def estimates(gain, scale, x0, shift):
        model = vector_model(
            f=lambda x, b, u, k: vector_f(torch, gain * x, b, u, k), R=scale * vector_model().R, x0=x0
        )
        return tuple(fields(estimator(model, y + shift, u))[:4])

    point = [
        torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (0.9, 1.1, [0.3, 0.2, 0.1], 0.0)
    ]
    weights = [torch.linspace(1, 2, a.numel(), dtype=torch.float64).view(a.shape) for a in estimates(*point)]
    assert torch.autograd.gradcheck(
        lambda *point: sum((w * a).sum() for w, a in zip(weights, estimates(*point), strict=True)),
        point,
        fast_mode=True,
    )


def test_a_network_inside_f_can_be_trained():
    layer = torch.nn.Linear(1, 1, dtype=torch.float64)
    model, y = walk(f=lambda x, b, u, k: layer(x)), [1.0, 2.0, 3.0]
    te.extended_kalman_filter(model, y).state.mean.sum().backward()
    A = layer.weight.detach().requires_grad_()
    linear = te.LinearModel(A=A, B=layer.bias.detach()[None], C=1, Q=1, R=1, P0=1)
    expected = te.kalman_filter(linear, y, [1, 1, 1]).filtered.mean
    expected.sum().backward()
    with torch.no_grad():
        assert_same([layer.weight.grad, te.extended_kalman_filter(model, y).state.mean], [A.grad, expected])


@both
def test_inference_mode_changes_nothing(estimator):
    y, u = vector_data(steps=5)
    expected = fields(estimator(vector_model(), y, u))
    with torch.inference_mode():
        assert_same([vector_data(steps=5)[0]], [y])
        assert_same(fields(estimator(vector_model(), y.clone(), u.clone())), expected)


def test_constants_that_change_between_calls_are_seen():
    gain = [0.5]
    model = walk(f=lambda x, b, u, k: gain[0] * x, x0=1, P0=0, Q=0)
    assert te.extended_kalman_filter(model, [0, 0]).state.mean[1] == 0.5
    gain[0] = 2.0
    assert te.extended_kalman_filter(model, [0, 0]).state.mean[1] == 2


class Watcher(TorchDispatchMode):
    """Counts reads of values by the host, and tensors that were made on the default device."""

    def __init__(self):
        super().__init__()
        self.reads = self.strays = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.reads += any(word in str(function) for word in ("_local_scalar", "nonzero", "equal"))
        self.strays += any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves(result))
        return result


@both
def test_no_host_read_per_step_and_no_tensor_on_the_default_device(estimator):
    y, u = vector_data(steps=5, runs=2, missing=0.3)
    with te.compiled(False):
        estimator(vector_model(), y, u)
    reads = []
    for steps in (3, 5):
        with te.compiled(False), torch.device("meta"), Watcher() as watcher:
            estimator(vector_model(), y[:, :steps], u[:steps])
        assert watcher.strays == 0
        reads.append(watcher.reads)
    assert reads[0] == reads[1] > 0


def test_a_function_that_branches_on_k_is_not_compiled():
    with te.compiled(), pytest.warns(te.EstimationWarning, match="it uses k as a Python number"):
        te.extended_kalman_filter(walk(f=lambda x, b, u, k: x if k < 1 else -x), [1.0, 2.0, 3.0])


@both
@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (te.LinearModel(A=1, C=1, Q=1, R=1), [1.0], "takes a NonlinearModel"),
        (walk(P0=None), [1.0], "P0 is required"),
        (walk(P0=np.inf), [1.0], "P0 must be finite"),
        (walk(b0=0), [1.0], "Pb0 is required"),
        (walk(x0=[0, 0]), np.ones((2, 5)), r"has shape \(2, 5\).*transpose"),
        (walk(R=te.PerStep([1, 2, 3])), [1.0, 2.0], "R is a PerStep of 3 steps"),
        (walk(h=lambda x, b, u, k: (x * x).sqrt()), [1.0], "h or its derivative is not finite at x0"),
    ],
)
def test_what_cannot_be_filtered_is_refused(estimator, model, y, message):
    with pytest.raises(te.InputError, match=message):
        estimator(model, y)
