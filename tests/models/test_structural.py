import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te
from torchest import structural

Y = np.random.default_rng(0).normal(size=40).cumsum()


@pytest.mark.parametrize(("period", "harmonics"), [(7.3, 2), (5, None)])
def test_states_are_those_of_statsmodels(period, harmonics):
    model = structural(level=0.3, slope=0.02, season=0.1, period=period, harmonics=harmonics, R=2)
    peer = UnobservedComponents(
        Y, "lltrend", freq_seasonal=[{"period": period, "harmonics": 2}], use_exact_diffuse=True
    )
    expected = peer.smooth([2, 0.3, 0.02, 0.1])
    result = te.smooth(model, Y)
    np.testing.assert_allclose(result.state.mean, expected.smoothed_state.T, atol=1e-8)
    assert result.log_likelihood.item() == pytest.approx(expected.llf, abs=1e-8)


def test_an_even_period_has_no_state_that_is_never_seen():
    model = structural(level=torch.tensor([0.1, 1.0]), season=0, period=4, R=1)
    assert (model.states, model.batch_shape) == (4, (2,))
    assert te.smooth(model, Y).state.std.isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"season": 1}, "both season"),
        ({"slope": -1}, "slope is a variance"),
        ({"season": 1, "period": 5, "harmonics": 3}, "at least 2 for each"),
        ({"season": 1, "period": 8766}, "at most 500"),
        ({"season": 1, "period": [7, 8]}, "Give harmonics"),
    ],
)
def test_bad_parts_are_explained(arguments, message):
    with pytest.raises(te.InputError, match=message):
        structural(level=1, R=1, **arguments)
