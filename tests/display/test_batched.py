import dataclasses
import pickle

import numpy as np
import pytest
import torch

import torchest as te
from tests import estimators
from tests.display.examples import LEVEL, MODELS, RESULTS, TRACK, U, Y, batch_of, second_alone
from torchest.display.batched import Batched

everything = pytest.mark.parametrize("name", [*MODELS, *RESULTS])


def tensors(value):
    found = estimators.tensors_of(value) if "cov" in dir(value) or not hasattr(value, "state") else {}
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if isinstance(item, te.Gaussian):
            found |= {f"{field.name}.mean": item.mean, f"{field.name}.std": item.std}
        elif isinstance(item, torch.Tensor) and field.name != "iterations":
            found[field.name] = item
    return found | getattr(value, "parameters", {})


def test_every_public_dataclass_has_the_base_and_its_printing():
    kinds = [x for x in map(te.__getattr__, te.__all__) if dataclasses.is_dataclass(x) and x is not te.Fault]
    assert len(kinds) > 20
    assert [x for x in kinds if not issubclass(x, Batched) or "__repr__" in vars(x)] == []


@everything
def test_printing_is_short_and_says_what_and_where(name):
    for value in (batch_of(name), second_alone(name)):
        lines = repr(value).splitlines()
        assert len(lines) <= 15
        assert max(map(len, lines)) <= 100
        assert lines[0].startswith(type(value).__name__)
        assert "float64 on cpu" in lines[0]
        assert ("batch (3,)" in lines[0]) == (value is batch_of(name))


def test_printing_gives_the_figures():
    result = te.smooth(te.LinearModel(A=1, C=1, Q=0, R=4), [1, 2, 3, 6])
    assert "last 3 ± 1" in repr(result)
    assert f"{result.log_likelihood.item():.8g}" in repr(result)
    assert "  Q  [[0.1]]" in repr(LEVEL)
    assert "  R  (50, 50), 0 to 2" in repr(te.LinearModel(A=np.eye(50), C=1, Q=1, R=2))
    online = te.OnlineFilter(LEVEL)
    assert "mean  [3]" in repr(online.step(3))
    assert "after 1 step" in repr(online)


def test_many_parameters_and_events_print_in_fifteen_lines():
    wide = te.LinearModel(A=0.5 * np.eye(6), C=1, Q=1, R=1)
    estimate = te.als(wide, te.simulate(wide, 200).y, lags=3)
    y = torch.zeros(300)
    y[10::20] = 50
    faults = te.detect_faults(LEVEL, y)
    for value, rest in ((estimate, "and 5 more"), (faults, "5 more")):
        assert len(repr(value).splitlines()) <= 15
        assert rest in repr(value)


@everything
def test_a_series_of_a_batch_is_that_series_alone(name):
    chosen, alone = tensors(batch_of(name)[1]), tensors(second_alone(name))
    assert batch_of(name)[1].batch_shape == ()
    torch.testing.assert_close(chosen, alone, rtol=1e-3, atol=1e-6, equal_nan=True)
    assert batch_of(name)[[2, 1]].batch_shape == (2,)
    torch.testing.assert_close(tensors(batch_of(name)[[2, 1]][-1]), chosen, equal_nan=True)


@everything
def test_to_changes_the_floats_alone(name):
    before, after = tensors(batch_of(name)), tensors(batch_of(name).to("cpu", torch.float32))
    narrow = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    expected = {key: x.to(narrow.get(x.dtype, x.dtype)) for key, x in before.items()}
    torch.testing.assert_close(after, expected, equal_nan=True)


def test_to_moves_every_tensor():
    moved = batch_of("kalman_filter").to("meta")
    assert all(x.is_meta for x in (*tensors(moved).values(), moved._origin.y, moved.filtered._origin.y))
    assert "on meta" in repr(moved)


def test_shared_covariances_stay_views():
    result = batch_of("kalman_filter")
    mask = torch.tensor([True, False, True])
    for changed in (result.to(torch.float32), result.detach(), result[1:], result[[0, 2]], result[mask]):
        assert changed.filtered.cov.stride(0) == 0
    assert result[[0, 2]].filtered.cov.data_ptr() == result.filtered.cov.data_ptr()


def test_two_batch_axes_with_a_model_on_one_of_them():
    model = estimators.linear(R=torch.tensor([1.0, 2.0]).double()[:, None, None, None] * torch.eye(2))
    result = te.smooth(model, Y, U)
    assert torch.equal(result[1, 2].state.cov, result.state.cov[1, 2])
    assert torch.equal(result[..., 0].state.mean, result.state.mean[:, 0])
    assert torch.equal(result.state[1].mean, result.state.mean[1])
    assert torch.equal(result[1, 2]._origin.y, Y[2])


@pytest.mark.parametrize("exact", [False, True])
def test_a_chosen_and_narrowed_result_takes_a_channel(exact):
    model = estimators.unknown_start().replace(R=[0 if exact else 1, 1], S=None)
    chosen = te.smooth_two_filter(model, Y, U)[1:].to(torch.float32)
    found = te.add_channel(chosen, Y[1:], C=1, R=2).state
    expected = te.add_channel(te.smooth_two_filter(model, Y[1:], U), Y[1:], C=1, R=2).state
    torch.testing.assert_close((found.mean, found.cov), (expected.mean.float(), expected.cov.float()))


def test_the_model_of_a_chosen_estimate_is_that_series():
    assert torch.equal(batch_of("fit")[2].model.R, batch_of("fit").model.R[2])
    assert torch.equal(batch_of("scale")[2].model.R.matrices, batch_of("scale").model.R.matrices[2])


def test_chosen_faults_get_their_new_places():
    y = torch.zeros(3, 30, 1)
    y[0, 5] = y[2, 9] = 20
    result = te.detect_faults(LEVEL, y)
    assert [(x.series, x.step) for x in result[[2, 1, 0]].events] == [(0, 9), (2, 5)]
    assert result[1].events == []


def test_gradients_flow_through_to_and_indexing_but_not_detach():
    q = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    model = TRACK.replace(Q=q)
    (expected,) = torch.autograd.grad(te.smooth(model, Y[1]).state.std.sum(), q)
    result = te.smooth(model.to("cpu"), Y)
    (found,) = torch.autograd.grad(result.to(torch.float32)[1].state.std.sum(), q)
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)
    assert "with gradients" in repr(result)
    assert not any(x.requires_grad for x in tensors(result.detach()).values())
    frozen = model.detach()
    with torch.no_grad():
        q *= 2
    assert (frozen.Q[0, 0], model.Q[0, 0], frozen.Q.requires_grad) == (0.5, 1, False)


def test_a_singular_covariance_survives_float32_and_back():
    g = torch.tensor([[0.1], [0.7], [1.3]], dtype=torch.float64)
    model = te.LinearModel(A=np.eye(3), C=1, Q=g @ g.T, R=1).to(torch.float32).to(torch.float64)
    torch.testing.assert_close(model.Q, g @ g.T, rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x[3], "does not fit a batch of shape"),
        (lambda x: x[0, 0], "does not fit"),
        (lambda x: x["state"], "whole numbers"),
        (lambda x: x[3:], "no series"),
        (lambda x: x[0][0], "no batch"),
        (lambda x: x[0].state[0], "no batch"),
        (lambda x: x.to(torch.float16), "dtype must be"),
        (lambda x: x.to("gpu"), "device must be"),
        (lambda x: LEVEL.replace(R=1e-50).to(torch.float32), "range of float32"),
        (lambda x: LEVEL.replace(P0=1e50).to(torch.float32), "range of float32"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises(te.InputError, match=message):
        call(batch_of("smooth"))


def test_a_batch_of_two_does_not_unpack_as_mean_and_cov():
    with pytest.raises(TypeError):
        _, _ = batch_of("smooth")[:2].state


def test_a_result_pickles_though_its_model_does_not():
    result = batch_of("separate_bias_filter")
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())
