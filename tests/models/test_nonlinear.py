import math

import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.nonlinear.reference import (
    VECTOR_NUMBERS,
    assert_same,
    paper_model,
    vector_f,
    vector_G,
    vector_h,
    vector_model,
)
from torchest.models.examples import zhou_wang_bias


def same_state(x, b, u, k):
    return x


def planar(**changes):
    given = {"f": same_state, "h": same_state, "Q": 0.1, "R": [1, 1], "x0": [1, 2], "P0": 1}
    return te.NonlinearModel(**given | changes)


def test_sizes_and_defaults():
    model = planar()
    assert (model.states, model.sensors, model.noises, model.biases) == (2, 2, 2, 0)
    assert model.b0 is None and model.Pb0 is None
    assert model.Q.tolist() == [[0.1, 0], [0, 0.1]]
    assert planar(Pb0=[1, 2, 3]).b0.tolist() == [0, 0, 0]
    assert vector_model().replace(x0=np.zeros((5, 3))).batch_shape == (5,)


def test_a_number_takes_its_size_from_the_functions():
    D = torch.ones(2, 3, dtype=torch.float64)
    model = planar(h=lambda x, b, u, k: x + D @ u, R=0.5, G=lambda x, k: x[:, None].expand(2, 3))
    assert model.R.tolist() == [[0.5, 0], [0, 0.5]]
    assert model.Q.shape == (3, 3)
    assert planar(R=te.PerStep([1, 2, 3])).R.matrices.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": np.eye(2)}, "f must be a function"),
        ({"h": lambda x: x}, r"h is called as h\(x, b, u, k\), but takes \(x\)"),
        ({"G": lambda x: x}, r"G is called as G\(x, k\)"),
        ({"v_mean": te.PerStep([1, 2])}, "v_mean must be a constant vector"),
        ({"w_mean": [1, 2, 3]}, "w_mean"),
        ({"b0": [0, 0], "Pb0": [1, 1, 1]}, "Pb0"),
        ({"Pb0": -1}, "Pb0 is a covariance"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(te.InputError, match=message):
        planar(**changes)


def test_the_papers_printed_correlation_is_refused():
    with pytest.raises(te.InputError, match=r"S is too large.*4\.53"):
        paper_model(S=0.0032)


def fills_a_new_tensor(x, b, u, k):
    following = torch.zeros(2, dtype=x.dtype)
    following[0] = x[1]
    return following


def writes_to_x(x, b, u, k):
    x[0] += 1
    return x


@pytest.mark.parametrize(
    "call", [lambda m: te.simulate(m, 2), lambda m: te.separate_bias_filter(m, np.ones((2, 2)))]
)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, b, u, k: x if x[0] > 0 else -x}, "f works for one series, but cannot be vectorised"),
        ({"f": lambda x, b, u, k: x.new_tensor([x[1], x[0]])}, "cannot be vectorised.*torch.stack"),
        ({"h": lambda x, b, u, k: x * math.sin(x[0])}, "h works for one series"),
        ({"f": lambda x, b, u, k: torch.from_numpy(np.sin(x.numpy()))}, "cannot be vectorised.*NumPy"),
        ({"f": lambda x, b, u, k: x + torch.randn(2)}, "no random numbers"),
        ({"f": fills_a_new_tensor}, "cannot be vectorised.*filling a new tensor"),
        ({"f": writes_to_x}, "f writes to its argument x"),
        ({"f": lambda x, b, u, k: [x[0], x[1]]}, "f must return one tensor, but returned a list"),
        ({"f": lambda x, b, u, k: x[:, None]}, r"f must return shape \(2,\), but returned \(2, 1\)"),
        ({"h": lambda x, b, u, k: x[0]}, r"h must return shape \(2,\), but returned \(\).*R gives"),
        ({"G": lambda x, k: x, "Q": [1, 1]}, r"G must return shape \(2, 2\), but returned \(2,\)"),
        ({"f": lambda x, b, u, k: x.float()}, "f must return torch.float64.*returned torch.float32"),
        ({"f": lambda x, b, u, k: torch.eye(2) @ x}, r"f failed.*A\.to\(x\)"),
        ({"f": lambda x, b, u, k: x + u}, "u is None, as no input was given"),
        ({"h": lambda x, b, u, k: x + b[0]}, "b is None, as the model has neither"),
        ({"f": lambda x, b, u, k: x * x[2]}, r"f failed on x of shape \(2,\).*IndexError"),
        ({"f": lambda x, b, u, k: x * x[k]}, r"k\.long\(\)"),
    ],
)
def test_a_function_that_cannot_be_used_is_explained(call, changes, message):
    with pytest.raises(te.InputError, match=message):
        call(planar(**changes))


def test_a_function_without_a_derivative_is_explained():
    with pytest.raises(te.InputError, match="f must be differentiable"):
        te.extended_kalman_filter(planar(f=lambda x, b, u, k: torch.igamma(x, x)), np.ones((2, 2)))


def test_float64_constants_serve_float32_data():
    gains = torch.tensor([0.5, 2.0], dtype=torch.float64)
    x = te.simulate(planar(f=lambda x, b, u, k: gains * x, Q=0, P0=0), 2, dtype=torch.float32).x
    assert x.dtype == torch.float32
    assert x.tolist() == [[1, 2], [0.5, 4]]


def test_a_function_may_ignore_the_state():
    model = planar(f=lambda x, b, u, k: torch.ones(2, dtype=x.dtype), Q=1)
    state = te.extended_kalman_filter(model, np.full((3, 2, 2), 3.0)).state
    assert_same(
        [state.mean[:, 1], state.cov[:, 1]], [np.full((3, 2), 2.0), np.tile(np.eye(2) / 2, (3, 1, 1))]
    )


def test_a_simulation_obeys_the_equations():
    rng = np.random.default_rng(0)
    u, bias = rng.normal(size=(6, 2)), rng.normal(size=(2, 6, 2))
    drawn = te.simulate(vector_model(), 6, u, runs=3, bias=bias)
    assert drawn.x.shape == (3, 2, 6, 3)
    x, y, w, v = (values[2, 1].numpy() for values in (drawn.x, drawn.y, drawn.w, drawn.v))
    following = [vector_f(np, x[k], bias[1, k], u[k], k) + vector_G(np, x[k], k) @ w[k] for k in range(5)]
    measured = [vector_h(np, x[k], bias[1, k], u[k], k) + v[k] for k in range(6)]
    assert_same([x[1:], y], [np.array(following), np.array(measured)], 1e-14)


def test_the_noises_and_the_start_have_the_models_moments():
    runs, given = 20000, {name: np.array(value) for name, value in VECTOR_NUMBERS.items()}
    drawn = te.simulate(vector_model(), 1, np.ones((1, 2)), runs=runs)
    sample = torch.cat([drawn.x, drawn.w, drawn.v], -1)[:, 0].numpy()
    cov = np.zeros((7, 7))
    cov[:3, :3], cov[3:, 3:] = given["P0"], np.block([[given["Q"], given["S"]], [given["S"].T, given["R"]]])
    deviation = np.sqrt(np.diag(cov))
    mean_error = sample.mean(0) - np.r_[given["x0"], given["w_mean"], given["v_mean"]]
    assert (np.abs(mean_error) < 4 * deviation / runs**0.5).all()
    assert (np.abs(np.cov(sample.T) - cov) < 4 * np.outer(deviation, deviation) * (2 / runs) ** 0.5).all()


def test_a_run_is_the_same_in_any_range():
    u = np.ones((5, 2))
    whole, part = (
        te.simulate(vector_model(), 5, u, runs=4),
        te.simulate(vector_model(), 5, u, runs=range(3, 4)),
    )
    assert_same([part.y], [whole.y[3:]], 1e-14)


def test_without_a_path_the_bias_stays_at_b0_and_without_p0_the_start_is_x0():
    model = planar(f=lambda x, b, u, k: x + b, b0=[1, -1], Q=0, P0=None)
    assert te.simulate(model, 3).x.tolist() == [[1, 2], [2, 1], [3, 0]]


def test_a_simulation_is_differentiable():
    gain = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    te.simulate(planar(f=lambda x, b, u, k: gain * x, Q=0, P0=0), 4).x[3, 0].backward()
    assert gain.grad == 3 * 0.5**2


@pytest.mark.parametrize(
    ("bias", "message"),
    [
        (np.ones(4), "one row for each of the 3 steps"),
        (np.ones((3, 2)), "biases = 1"),
        ([0, np.nan, 0], "finite"),
    ],
)
def test_a_bad_bias_path_is_refused(bias, message):
    with pytest.raises(te.InputError, match=f"bias must.*{message}"):
        te.simulate(paper_model(), 3, np.ones(3), bias=bias)


def test_a_simulation_that_runs_off_says_so():
    with pytest.warns(
        te.EstimationWarning, match="2 of 2 simulated series left the finite numbers"
    ) as caught:
        te.simulate(paper_model(x0=-50), 20, np.ones(20), runs=2)
    assert caught[0].filename == __file__


def test_the_papers_bias_path():
    bias = zhou_wang_bias(2000)[:, 0]
    np.testing.assert_allclose(bias[[499, 500, 699, 700, 900, 1100]], [0, 0.3, 0.3, 0.1, 0.1, 0.5], atol=0.02)
    np.testing.assert_allclose(
        bias[[1201, 1216, 1400]], (bias[1200] - 0.3) * np.array([1, 2, 200**0.25]), atol=1e-3
    )
    assert np.diff(bias[1400:]).std() == pytest.approx(2e-4, rel=0.1)
