import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.descriptor.referee import at, random_record, random_system, true_solution


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize("chains", [(), (1, 1), (2,), (2, 2), (3, 1), (3, 2)])
def test_index_causality_and_y_observability_in_any_units(chains, sensors):
    system = random_system(0, chains, sensors=sensors)
    E, A, C = system.E, system.A, system.C
    stacked = np.block([[E, A], [0 * E, E], [0 * C, C]])
    observable = np.linalg.matrix_rank(stacked, 1e-9) == len(E) + np.linalg.matrix_rank(E, 1e-9)
    rows, cols = 10 ** np.random.default_rng(0).uniform(-10, 10, (2, len(E), 1))
    for model in system.model(), system.model(E=rows * E * cols.T, A=rows * A * cols.T, C=1e-10 * C * cols.T):
        assert model.index == max(chains, default=0)
        assert model.is_causal is (model.index <= 1)
        assert model.is_y_observable is bool(observable)


def test_y_observability_needs_the_right_sensor_at_every_step():
    model = te.DescriptorModel(E=[[0, 1], [0, 0]], A=1, C=[[1, 0]], Q=1, R=1)
    assert model.is_y_observable
    assert not model.replace(C=[[0, 1]]).is_y_observable
    assert not model.replace(C=te.PerStep([[[1, 0]], [[0, 1]]])).is_y_observable


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"E": 0, "A": 0}, "not regular"),
        ({"E": [[1, 1], [2, 2]], "A": [[1, 0], [2, 0]]}, r"not regular: det\(zE - A\)"),
        ({"A": [np.eye(2), np.diag([1, 0])]}, r"not regular in model \[1\]"),
        ({"A": te.PerStep([1, 2])}, "A cannot be a PerStep.*LinearModel"),
        ({"E": te.PerStep([1, 2])}, "E cannot change with time"),
        ({"E": np.ones((2, 3))}, "E must be.*square"),
        ({"E": None}, "E is required"),
        ({"E": [[np.nan, 0], [0, 0]]}, "E must be finite"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(te.InputError, match=message):
        te.DescriptorModel(**{"E": np.diag([1, 0]), "A": 1, "C": 1, "Q": 1, "R": 1} | changes)


def test_a_rounded_singular_matrix_draws_a_warning():
    system = random_system(0, (1,))
    with pytest.warns(te.EstimationWarning, match="very close") as caught:
        assert system.model(E=system.E.round(8)).index == 0
    assert caught[0].filename.endswith("referee.py")


@pytest.mark.parametrize("steps", [None, 12])
@pytest.mark.parametrize(("chains", "finite"), [((), 2), ((1, 1), 0), ((2, 1), 2), ((3,), 1)])
def test_a_simulation_satisfies_the_equations(chains, finite, steps):
    system = random_system(1, chains, finite=finite, steps=steps)
    _, u = random_record(1, system, 12)
    run = te.simulate(system.model(), 12, u, runs=3)
    x, y, w, v = (values.numpy() for values in (run.x, run.y, run.w, run.v))
    for k in range(12):
        C, D, B, G = (at(getattr(system, name), k) for name in "CDBG")
        np.testing.assert_allclose(y[:, k], x[:, k] @ C.T + D @ u[k] + v[:, k], atol=1e-10)
        if k < 11:
            right_side = x[:, k] @ system.A.T + B @ u[k] + w[:, k] @ G.T
            np.testing.assert_allclose(x[:, k + 1] @ system.E.T, right_side, atol=1e-10)


@pytest.mark.parametrize("stationary", [False, True])
def test_simulated_states_have_the_true_moments_to_the_last_step(stationary):
    system, runs = random_system(2, (3,), steps=4), 20_000
    system = system.but(P0=None) if stationary else system
    _, u = random_record(2, system, 4)
    truth, x = true_solution(system, u), te.simulate(system.model(), 4, u, runs=runs).x.numpy()
    for k in range(4):
        cov = truth.x[k, :, 1:] @ truth.cov @ truth.x[k, :, 1:].T
        white = np.linalg.solve(np.linalg.cholesky(cov), (x[:, k] - truth.x[k, :, 0]).T)
        assert np.abs(white.mean(1)).max() < 4 / runs**0.5
        assert np.abs(np.cov(white) - np.eye(5)).max() < 4 * (2 / runs) ** 0.5


def test_a_run_is_the_same_in_any_range_and_dtype():
    model = random_system(3, (3,)).model(B=None, D=None)
    whole = te.simulate(model, 6, runs=5).x
    torch.testing.assert_close(te.simulate(model, 6, runs=range(3, 5)).x, whole[3:])
    single = te.simulate(model, 6, runs=5, dtype=torch.float32).x
    torch.testing.assert_close(single, whole.float(), atol=1e-4, rtol=1e-4)


def test_with_an_identity_on_the_left_the_simulation_is_the_linear_one():
    fields = {"A": [[0.5, 1], [0, 0.3]], "C": [[1, 2]], "Q": [1, 2], "R": 3, "x0": [5, 6]}
    descriptor, linear = te.DescriptorModel(E=1, **fields), te.LinearModel(**fields)
    torch.testing.assert_close(te.simulate(descriptor, 9, runs=2).y, te.simulate(linear, 9, runs=2).y)


def test_a_batch_of_models_is_simulated_and_an_unknown_start_is_x0():
    model = te.DescriptorModel(E=[np.eye(2), np.diag([1, 0])], A=1, C=1, Q=1, R=1, x0=[3, 4])
    run = te.simulate(model, 5, runs=3)
    assert run.x.shape == (3, 2, 5, 2)
    assert (run.x[:, 0, 0] == torch.tensor([3, 4])).all() and (run.x[:, 1, 0, 0] == 3).all()
    torch.testing.assert_close(run.x[:, 1, :, 1], -run.w[:, 1, :, 1])
    with pytest.raises(te.InputError, match="bias is for a NonlinearModel"):
        te.simulate(model, 5, bias=[1.0])
