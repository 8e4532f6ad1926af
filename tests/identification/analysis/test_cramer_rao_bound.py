import numpy as np
import pytest

import torchest as te
from tests.identification.problems import FIVE_STATES, LOCAL_LEVEL, PAPER, variances


def whittle_bound(model, steps):
    """From the spectral density, which is exact for long records."""
    A, C, G, Q, R = (getattr(model, name).numpy() for name in "ACGQR")
    circle = np.exp(2j * np.pi * np.arange(2048) / 2048)[:, None, None]
    response = C @ np.linalg.inv(circle * np.eye(len(A)) - A) @ G
    paths = np.concatenate([response, np.eye(len(C)) + 0 * circle], -1)
    spectrum = paths * np.concatenate([Q.diagonal(), R.diagonal()]) @ paths.conj().swapaxes(1, 2)
    overlap = paths.conj().swapaxes(1, 2) @ np.linalg.solve(spectrum, paths)
    return np.linalg.inv(steps * (np.abs(overlap) ** 2).mean(0) / 2).diagonal() ** 0.5


@pytest.mark.parametrize("model", [PAPER, FIVE_STATES])
@pytest.mark.parametrize("steps", [5000, 10**7])
def test_matches_the_spectral_formula(model, steps):
    bound = te.cramer_rao_bound(model, steps)
    np.testing.assert_allclose(variances(bound), whittle_bound(model, steps), rtol=3e-3)


def test_is_exact_for_a_short_record():
    # With a noise-free sensor and an unknown start, 9 differences are the process noise itself.
    model = LOCAL_LEVEL.replace(Q=[[[2.0]], [[5.0]]], R=0)
    bound = te.cramer_rao_bound(model, 10, structure={"R": "fixed"})
    np.testing.assert_allclose(bound.Q.flatten(), np.array([2, 5]) * (2 / 9) ** 0.5, rtol=1e-9)
    assert (bound.R == 0).all()


def test_refuses_what_has_no_bound():
    with pytest.raises(te.IdentifiabilityError, match=r"S\[0,0\]"):
        te.cramer_rao_bound(LOCAL_LEVEL, 100, structure={"S": "full"})
    with pytest.raises(te.InputError, match="steps must be at most"):
        te.cramer_rao_bound(LOCAL_LEVEL, 10**12)
