import numpy as np
import pytest
import torch

import torchest as te
from torchest import fit

RNG = np.random.default_rng(0)
SHAPE = torch.tensor([[1.0, -0.5], [-0.5, 2.0]], dtype=torch.float64)
ACCURACY = torch.as_tensor(RNG.uniform(0.2, 3, (120, 2))).diag_embed()
PAIR = te.LinearModel(A=[[0.8, 0.2], [0, 0.7]], C=1, Q=2 * SHAPE, R=te.PerStep(0.5 * ACCURACY))
DT = np.r_[0, RNG.exponential(1, 118)]


def close(actual, expected, rtol=1e-3):
    np.testing.assert_allclose(
        torch.stack([x.squeeze() for x in actual]), torch.stack(list(expected.values())), rtol
    )


def test_one_factor_on_each_matrix_is_the_likelihoods_maximum():
    y = te.simulate(PAIR, 120, seed=0).y
    given = PAIR.replace(Q=SHAPE, R=te.PerStep(ACCURACY))
    ours = te.maximum_likelihood(given, y, structure={"Q": "scale", "R": "scale"}, intervals=0.9)
    direct = fit(
        lambda q, r: PAIR.replace(
            Q=q[..., None, None] * SHAPE, R=te.PerStep(r[..., None, None, None] * ACCURACY)
        ),
        y,
        start={"q": 2, "r": 0.5},
        intervals=0.9,
    )
    close([ours.Q_scale, ours.R_scale], direct.parameters)
    close([-2 * ours.Q_high[0, 1], ours.R_low.matrices[5, 0, 0] / ACCURACY[5, 0, 0]], direct.low, 5e-3)
    torch.testing.assert_close(ours.model.R.matrices, ours.R_scale * ACCURACY)
    torch.testing.assert_close(ours.log_likelihood, direct.log_likelihood)


@pytest.mark.parametrize("dt", [0.5, DT])
def test_an_intensity_is_the_likelihoods_maximum(dt):
    def build(q, r):
        return te.ContinuousModel(A=[[0, 1], [-1, -0.5]], G=[[0], [1]], C=[[1, 0]], Q=q, R=r, dt=dt)

    y = te.simulate(build(2, 0.1)._discrete(), 120, runs=2, seed=0).y
    ours, direct = te.maximum_likelihood(build(1, 1), y), fit(build, y, start={"q": 2, "r": 0.1})
    close([ours.Q, ours.R], direct.parameters)
    assert isinstance(ours.model, te.ContinuousModel)


@pytest.mark.parametrize("estimator", [te.estimate_noise, te.als])
def test_autocovariance_estimators_find_an_intensity_and_a_factor(estimator):
    relative = ACCURACY[:, 0, 0]
    truth = te.ContinuousModel(A=-0.3, C=1, Q=2, R=te.PerStep(0.5 * relative), dt=DT)
    y = te.simulate(truth._discrete(), 120, runs=200, seed=0).y
    result = estimator(truth.replace(Q=1, R=te.PerStep(relative)), y, structure={"R": "scale"}, pool=True)
    bound = te.cramer_rao_bound(truth, 120, structure={"R": "scale"})
    assert abs(result.Q - 2) < 5 * bound.Q / 200**0.5 < 0.2
    assert abs(result.R_scale - 0.5) < 5 * bound.R.matrices[0] / relative[0] / 200**0.5 < 0.06


def test_a_per_step_matrix_may_be_fixed_and_switch_a_sensor_off():
    y, R = te.simulate(PAIR, 120, seed=0).y.clone(), 0.5 * ACCURACY
    y[7, 0] = R[7, 0, 0] = torch.nan
    ours, plain = (
        te.maximum_likelihood(PAIR.replace(R=te.PerStep(x)), y, structure={"R": "fixed"})
        for x in (R, 0.5 * ACCURACY)
    )
    torch.testing.assert_close(ours.Q, plain.Q)
    assert ours.R_scale is None and ours.model.R.matrices[7, 0, 0].isnan()


def test_a_nonlinear_model_gets_the_linear_answer():
    linear = te.LinearModel(A=0.8, C=1, Q=1, R=0.3, P0=2)
    model = te.NonlinearModel(f=lambda x, b, u, k: 0.8 * x, h=lambda x, b, u, k: x, Q=1, R=0.3, P0=2)
    y = te.simulate(linear, 30, seed=0).y
    ours, expected = (te.maximum_likelihood(m, y, structure={"R": "fixed"}) for m in (model, linear))
    torch.testing.assert_close(ours.model.Q, expected.Q, rtol=1e-3, atol=0)
    assert ours.converged and ours.R_stderr == 0


@pytest.mark.parametrize(
    ("model", "structure", "message"),
    [
        (PAIR, "diagonal", '"R": "scale"'),
        (PAIR.replace(Q=0), {"Q": "scale", "R": "scale"}, "Q is zero"),
        (PAIR, {"R": "scale", "S": "full"}, "Use fit"),
        (te.ContinuousModel(A=0, C=[[1], [1]], Q=1, R=1, dt=1), {"S": "full"}, "has no S"),
        (te.LinearModel(A=0, C=1, Q=[1, 1], R=1), {"Q": "scale", "R": "scale"}, "scale of Q, the scale of R"),
    ],
)
def test_what_cannot_be_estimated_is_explained(model, structure, message):
    with pytest.raises(te.InputError, match=message):
        te.maximum_likelihood(model, RNG.normal(size=(120, 2)), structure=structure)
