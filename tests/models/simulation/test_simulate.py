import numpy as np
import pytest
import torch
from hypothesis import given

import torchest as te
from tests.referee import Dense, assert_close, cases, constant_velocity, random_case


@given(cases(steps=9))
def test_runs_obey_the_equations(case):
    drawn = te.simulate(case.model, 9, case.u, runs=3)

    def times(name, vectors):
        return np.einsum("tij,...tj->...ti", case.matrices[name], vectors)

    assert_close(drawn.y, times("C", drawn.x) + times("D", case.u) + drawn.v.numpy())
    assert_close(drawn.x[:, 1:], (times("A", drawn.x) + times("B", case.u) + times("G", drawn.w))[:, :-1])


def test_moments_are_the_models():
    case, runs = random_case(0, steps=3, varying=("Q",), exact=True), 40_000
    drawn, dense = te.simulate(case.model, 3, case.u, runs=runs), Dense(case)
    sample = torch.cat([drawn.x, drawn.w, drawn.y], -1).flatten(1).numpy()
    mean, cov = dense.given(np.concatenate([dense.x, dense.w, dense.y], 1).reshape(sample.shape[1], -1), -1)
    std = cov.diagonal() ** 0.5
    assert (abs(sample.mean(0) - mean) < 4 * std / runs**0.5).all()
    assert (abs(np.cov(sample.T) - cov) < 4 * np.outer(std, std) * (2 / runs) ** 0.5).all()


def test_a_run_is_the_same_in_any_range():
    everything = te.simulate(constant_velocity(), 20, runs=10, seed=3)
    assert_close(te.simulate(constant_velocity(), 20, runs=range(4, 7), seed=3).y, everything.y[4:7], 1e-14)
    assert_close(te.simulate(constant_velocity(), 20, seed=3).y, everything.y[0], 1e-14)
    assert not torch.allclose(te.simulate(constant_velocity(), 20, runs=10, seed=4).y, everything.y)


def test_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    first, second = (te.simulate(constant_velocity(), 5, seed=None).y for _ in range(2))
    assert torch.equal(before, torch.get_rng_state()) and not torch.equal(first, second)


def test_runs_come_before_the_models_batch():
    model = constant_velocity(R=np.array([0.0, 1])[:, None, None] * np.eye(2))
    drawn = te.simulate(model, 5, runs=3, dtype=torch.float32)
    assert drawn.x.shape == (3, 2, 5, 4) and drawn.y.dtype == torch.float32
    assert (drawn.v[:, 0] == 0).all() and (drawn.v[:, 1] != 0).all()


@pytest.mark.parametrize(
    "options", [{"steps": 0}, {"runs": 2.5}, {"runs": range(0, 9, 2)}, {"seed": -1}, {"bias": 1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(te.InputError, match=next(iter(options))):
        te.simulate(constant_velocity(), **{"steps": 5} | options)
