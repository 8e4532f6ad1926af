"""Units, batches, precision, gradients and bad input."""

import numpy as np
import pytest
import torch

import torchest as te
from tests.filters.descriptor.referee import REFEREES, distance, moments, random_record, random_system

NAN = float("nan")


@pytest.fixture(params=["exact", "svd"])
def method(request):
    return request.param


@pytest.mark.parametrize("scrambled", [True, False])
@pytest.mark.parametrize("chains", [(1,), (3, 1)])
def test_results_do_not_depend_on_units(chains, scrambled, method):
    s = random_system(0, chains)
    states = len(s.left)
    s = s if scrambled else s.but(left=np.eye(states), right=np.eye(states))
    y, u = random_record(0, s, 6, 0.15)
    rng = np.random.default_rng(0)
    e, x, w, c = (rng.choice([1e-10, 1, 1e10], (size, 1)) for size in (states, states, states, 2))
    model = te.DescriptorModel(
        E=e * s.E / x.T, A=e * s.A / x.T, B=e * s.B, G=e * s.G / w.T, C=c * s.C / x.T, D=c * s.D,
        Q=w * s.Q * w.T, R=c * s.R * c.T, x0=x[:, 0] * s.x0, P0=x * s.P0 * x.T,
    )  # fmt: skip
    results = moments(te.descriptor_filter(model, y * c.T, u, method=method))
    for (mean, cov), expected, unit in zip(results, REFEREES[method](s, y, u), (x, w, c), strict=True):
        np.testing.assert_allclose(mean / unit.T, expected[0], atol=1e-8)
        np.testing.assert_allclose(cov / unit / unit.T, expected[1], atol=1e-8)


def test_unrelated_parts_in_different_units_do_not_leak_into_each_other(method):
    model = te.DescriptorModel(
        E=np.diag([1, 1, 0]),
        A=1,
        C=np.eye(2, 3),
        Q=[0.01e-20, 0.01e20, 1],
        R=[1e-20, 1e20],
        P0=[1e-20, 1e20, 1],
    )
    units = np.array([1e-10, 1e10])
    last = te.descriptor_filter(model, np.arange(1, 21)[:, None] * units, method=method).filtered.mean[-1]
    np.testing.assert_allclose(last[:2].numpy() / units, 12.67203, atol=1e-5)


@pytest.mark.parametrize("speck", [1e-17, 1e-100])
def test_specks_in_place_of_zeros_change_nothing(speck, method):
    system = random_system(1, (3,)).but(left=np.eye(5), right=np.eye(5) + np.eye(5, k=2))
    y, u = random_record(1, system, 5)
    specks = speck * (np.random.default_rng(1).random((2, 5, 5)) < 0.4)
    model = system.model(E=system.E + specks[0], A=system.A + specks[1])
    assert distance(te.descriptor_filter(model, y, u, method=method), REFEREES[method](system, y, u)) < 1e-9


def test_an_invertible_left_side_gives_the_kalman_filter(method):
    E, A, G = np.array([[2, 1], [0, 4]]), np.array([[1, 1], [0, 1]]), np.array([[0.5], [1]])
    y, shared = [1, NAN, 2.5, 2.9, 4], {"C": [[1, 0]], "Q": te.PerStep([1, 2, 3, 4]), "R": 0.1}
    result = te.descriptor_filter(te.DescriptorModel(E=E, A=E @ A, G=E @ G, **shared), y, method=method)
    expected = te.kalman_filter(te.LinearModel(A=A, G=G, **shared), y).filtered
    assert result.filtered.std[0, 1] == np.inf
    torch.testing.assert_close(result.filtered.cov, expected.cov)
    torch.testing.assert_close(result.filtered.mean[2:], expected.mean[2:])


def test_one_sensor_missing(method):
    model = te.DescriptorModel(E=1, A=1, C=1, Q=1, R=[[1, 0.5], [0.5, 1]], P0=1)
    result = te.descriptor_filter(model, [[2, NAN], [NAN, NAN], [NAN, -1]], method=method)
    np.testing.assert_allclose(result.filtered.mean, [[1, 0], [1, 0], [1, -0.75]], atol=1e-12)
    np.testing.assert_allclose(result.measurement.mean[0], [1, 0.5])


def test_a_zero_left_side_is_a_static_problem(method):
    model = te.DescriptorModel(E=0, A=-1, B=1, C=1, Q=3, R=1)
    result = te.descriptor_filter(model, [4, 5, NAN], [0, 1, 2], method=method)
    np.testing.assert_allclose(result.filtered.mean[:, 0], [3, 4, 2])
    np.testing.assert_allclose(result.filtered.cov[:, 0, 0], [0.75, 0.75, 3])


def test_the_last_input_is_held_and_later_ones_come_in_through_gaps(method):
    model = te.DescriptorModel(E=[[0, 1], [0, 0]], A=1, B=[[0], [-1]], C=[[1, 0]], Q=1, R=1)
    held = te.descriptor_filter(model, [NAN] * 3, [1, 2, 3], method=method).filtered.mean
    known = te.descriptor_filter(model, [NAN] * 4, [1, 2, 3, 9], method=method).filtered.mean[:3]
    np.testing.assert_allclose(held, [[2, 1], [3, 2], [3, 3]])
    np.testing.assert_allclose(known, [[2, 1], [3, 2], [9, 3]])


@pytest.mark.parametrize("only", ["B", "D"])
def test_inputs_through_one_matrix(only, method):
    system, other = random_system(2, (2,)), "BD".replace(only, "")
    system = system.but(**{other: 0 * getattr(system, other)})
    y, u = random_record(2, system, 4)
    result = te.descriptor_filter(system.model(**{other: None}), y, u, method=method)
    assert distance(result, REFEREES[method](system, y, u)) < 1e-9


@pytest.mark.parametrize("steps", [1, 4])
def test_a_batch_of_different_structures_with_different_gaps(steps, method):
    systems = [random_system(3, chains, finite=4 - sum(chains)) for chains in [(), (1, 1), (3,), (2, 2)]]
    model = te.DescriptorModel(**{name: [s.fields()[name] for s in systems] for name in systems[0].fields()})
    assert model.index == 3 and not model.is_causal
    y, u = random_record(3, systems[0], steps, 0.2, batch=(2, 4))
    result = te.descriptor_filter(model, y, u[0], method=method)
    for i, j in np.ndindex(2, 4):
        assert distance(result, REFEREES[method](systems[j], y[i, j], u[0, j]), (i, j)) < 1e-9


@pytest.mark.parametrize("name", ["A", "C", "G", "Q", "R", "B", "D", "x0", "P0"])
def test_one_batched_matrix_broadcasts(name, method):
    system = random_system(4, (2,))
    y, u = random_record(4, system, 3)
    value = getattr(system, name)
    result = te.descriptor_filter(system.model(**{name: [value / 2, value]}), y, u, method=method)
    assert result.failed.shape == (2,) and result.process.cov.shape == (2, 3, 4, 4)
    assert distance(result, REFEREES[method](system, y, u), 1) < 1e-9


def test_a_bad_series_is_flagged_and_the_rest_and_the_arguments_are_unchanged(method):
    system = random_system(5, (3,))
    y, u = (torch.tensor(values) for values in random_record(5, system, 5, batch=(3,)))
    y[:, 0, 0], y[1, 2, 1] = NAN, np.inf
    before = y.clone(), u.clone()
    with pytest.warns(te.EstimationWarning, match=r"1 of 3 series \(1\)") as caught:
        result = te.descriptor_filter(system.model(), y, u, method=method)
    assert len(caught) == 1 and result.failed.tolist() == [False, True, False]
    assert all(np.isnan(mean).all() for mean, _ in moments(result, 1))
    assert distance(result, REFEREES[method](system, y[2].numpy(), u[2].numpy()), 2) < 1e-9
    assert result.filtered.cov.stride(0) == 0
    torch.testing.assert_close((y, u), before, equal_nan=True, atol=0, rtol=0)


def test_a_diverging_model_is_flagged(method):
    model = te.DescriptorModel(
        E=np.diag([1, 0]), A=[np.diag([0.5, 1]), np.diag([1e4, 1])], C=[[0, 1]], Q=1, R=1, P0=1
    )
    with pytest.warns(te.EstimationWarning, match="diverged"):
        result = te.descriptor_filter(model, np.ones(60), method=method)
    assert result.failed.tolist() == [False, True]
    np.testing.assert_allclose(result.filtered.mean[0, :, 1], 0.5)


@pytest.mark.parametrize("single_model", [False, True])
def test_float32(single_model, method):
    system = random_system(6, (3,))
    y, u = random_record(6, system, 8, 0.1)
    narrow = {name: value.astype(np.float32) for name, value in system.fields().items() if single_model}
    result = te.descriptor_filter(system.model(**narrow), y.astype(np.float32), u, method=method)
    assert {part.dtype for pair in moments(result) for part in pair} == {np.dtype(np.float32)}
    assert distance(result, REFEREES[method](system, y, u)) < 1e-3


def barely_seen(strength):
    system = random_system(1, (3,))
    return system.but(C=system.C @ system.right * [1, 1, strength, 1, 1] @ np.linalg.inv(system.right))


def test_float32_data_survive_a_state_that_the_sensors_barely_see(method):
    model = barely_seen(1e-3).model(B=None, D=None)
    y = te.simulate(model, 8).y
    double, single = (te.descriptor_filter(model, data, method=method).filtered for data in (y, y.float()))
    assert ((single.mean - double.mean) / double.std).abs().max() < 1e-4
    assert (single.std / double.std - 1).abs().max() < 1e-4


def test_the_svd_method_warns_of_a_state_that_the_sensors_hardly_see_at_all():
    with pytest.warns(te.EstimationWarning, match='barely see.*method="exact"'):
        te.descriptor_filter(barely_seen(1e-6).model(B=None, D=None), np.ones((3, 2)), method="svd")


def test_a_wide_start_keeps_small_variances_in_float32(method):
    A = [[1, 1, 0], [0, 1, 0], [1, 0, -1]]
    model = te.DescriptorModel(E=np.diag([1, 1, 0]), A=A, C=[[0, 0, 1]], Q=[1e-6, 1e-6, 0], R=1e-4, P0=1e6)
    cov = te.descriptor_filter(model, torch.tensor([1.0, 2.0]), method=method).filtered.cov[1]
    np.testing.assert_allclose(cov.diagonal(), [1e-4, 2.02e-4, 1e-4], rtol=1e-3)


@pytest.mark.parametrize("start", ["given", "stationary", "unknown"])
def test_gradients_through_gaps(start, method):
    system = random_system(7, (3,), noises=2)
    system = {
        "given": system,
        "stationary": system.but(P0=None),
        "unknown": system.but(P0=np.diag([np.inf] * 5)),
    }[start]
    y, u = random_record(7, system, 6)
    gap = torch.zeros(6, 2, dtype=torch.bool)
    gap[3] = gap[4, 0] = True

    def outputs(Q, R, y, C, J, left, right):
        E = left @ torch.block_diag(torch.eye(2), torch.tensor(system.N)) @ right.inverse()
        A = left @ torch.block_diag(J, torch.eye(3)) @ right.inverse()
        model = system.model(E=E, A=A, C=C, Q=Q + Q.T, R=R + R.T)
        result = te.descriptor_filter(model, y.masked_fill(gap, NAN), u, method=method)
        estimates = result.filtered, result.process, result.measurement
        return torch.cat([part[2:].flatten() for e in estimates for part in (e.mean, e.cov)])

    rng = np.random.default_rng(7)
    values = system.Q, system.R, y, system.C, system.J, system.left, system.right
    values = [torch.tensor(value, requires_grad=True) for value in values]
    moves = [torch.tensor(1e-6 * rng.normal(size=value.shape)) for value in values]
    result = outputs(*values)
    weights = torch.tensor(rng.normal(size=len(result)))
    gradients = torch.autograd.grad(result @ weights, values)
    with torch.no_grad():
        up, down = (
            outputs(*(x + sign * dx for x, dx in zip(values, moves, strict=True))) for sign in (1, -1)
        )
    predicted = sum((gradient * dx).sum() for gradient, dx in zip(gradients, moves, strict=True))
    assert predicted.item() == pytest.approx(((up - down) @ weights / 2).item(), rel=1e-6)


@pytest.mark.parametrize("E", [0.0, 1.0, np.diag([1, 0])])
def test_gradients_where_the_matrices_hold_exact_zeros(E, method):
    def outputs(A):
        model = te.DescriptorModel(E=E, A=A, C=[[1, 1]], Q=1, R=1)
        return te.descriptor_filter(model, [1, NAN, 2], method=method).filtered.mean

    A = torch.tensor([[0.5, 0], [0, 0.25]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, A, fast_mode=True)


def test_one_model_can_be_differentiated_twice(method):
    A = torch.tensor([[0.5, 1], [1, -4]], dtype=torch.float64, requires_grad=True)
    model = te.DescriptorModel(E=np.diag([1, 0]), A=A, C=1, Q=1, R=1)
    first, second = (
        torch.autograd.grad(
            te.descriptor_filter(model, np.ones((3, 2)), method=method).filtered.mean.sum(), A
        )[0]
        for _ in range(2)
    )
    assert first.abs().min() > 0 and torch.equal(first, second)


def test_bad_calls_are_refused():
    model = te.DescriptorModel(E=[[0, 1], [0, 0]], A=1, C=[[0, 1]], Q=1, R=1)
    with pytest.raises(te.InputError, match=r'Y-observable.*method="exact"'):
        te.descriptor_filter(model, [1, 2], method="svd")
    with pytest.raises(te.InputError, match='method must be "exact" or "svd"'):
        te.descriptor_filter(model, [1, 2], method="SVD")
    with pytest.raises(te.InputError, match="transpose"):
        te.descriptor_filter(model.replace(C=1, R=1), np.ones((2, 5)))
    with pytest.raises(te.InputError, match="takes a DescriptorModel"):
        te.descriptor_filter(te.LinearModel(A=1, C=1, Q=1, R=1), [1, 2])
    with pytest.raises(te.InputError, match="takes a LinearModel"):
        te.kalman_filter(model, [1, 2])
    with pytest.raises(te.InputError, match="limit is 1024"):
        te.descriptor_filter(te.DescriptorModel(E=np.eye(34, k=1), A=1, C=1, Q=1, R=1), np.ones((2, 34)))
