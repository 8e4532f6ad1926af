import numpy as np
import scipy.linalg
import torch
from hypothesis import given

from tests.referee import assert_close, cases
from torchest.linalg.steady import solve_lyapunov, solve_riccati


def matrices(case):
    A, C, G, Q, R, S = (torch.tensor(case.matrices[name][0]) for name in "ACGQRS")
    return A, C, G @ Q @ G.T, R, G @ S


@given(cases())
def test_lyapunov_matches_scipy(case):
    A, _, Q, *_ = matrices(case)
    assert_close(solve_lyapunov(A, Q), scipy.linalg.solve_discrete_lyapunov(A.numpy(), Q.numpy()))


@given(cases(n=3, m=2, p=3), cases(n=3, m=2, p=3, exact=True))
def test_riccati_matches_scipy_for_unstable_systems_and_noise_free_sensors(first, second):
    A, C, Q, R, S = map(torch.stack, zip(matrices(first), matrices(second), strict=True))
    for i, P in enumerate(solve_riccati(2 * A, C, Q, R, S)):
        given = [M[i].numpy() for M in (2 * A.mT, C.mT, Q, R)]
        assert_close(P, scipy.linalg.solve_discrete_are(*given, s=S[i].numpy()), 1e-8)


def test_a_run_without_a_steady_state_is_nan_and_harms_no_other():
    A, one = (
        torch.tensor([0.5, 1.0, 3.0], dtype=torch.float64)[:, None, None],
        torch.ones(1, 1, dtype=torch.float64),
    )
    assert_close(solve_lyapunov(A, one).flatten(), [4 / 3, np.nan, np.nan], gaps=True)
    assert_close(solve_riccati(A, 0 * one, one, one).flatten(), [4 / 3, np.nan, np.nan], gaps=True)
