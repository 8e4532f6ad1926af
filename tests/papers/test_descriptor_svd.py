"""Qin and Dai, "On the design of optimal filter for generalized state space system using singular value
decomposition", in its own letters.
"""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy.linalg import block_diag, null_space

import torchest as te
from tests.filters.descriptor.referee import random_record, random_system
from tests.referee import assert_gaussian


def papers_filter(system, y):
    """The last step's estimate of x, and its covariance."""
    U, sigma, Vt = np.linalg.svd(system.E)  # (2)
    n1, p, r = (sigma > 1e-9).sum(), len(system.Q), len(system.R)
    A, B, C = U.T @ system.A @ Vt.T, U.T @ system.G, system.C @ Vt.T  # (3), (4)
    M, N = np.vstack([A[n1:, n1:], C[:, n1:]]), np.vstack([A[n1:, :n1], C[:, :n1]])  # (6)
    P, mixing, noise = np.linalg.pinv(M), block_diag(B[n1:], np.eye(r)), block_diag(system.Q, system.R)
    L1, L2, P2 = -P @ N, -P @ mixing, P[:, -r:]  # (10) to (12)
    A11, A12, B1 = (block / sigma[:n1, None] for block in (A[:n1, :n1], A[:n1, n1:], B[:n1]))
    A_bar, B_bar, C_bar = A11 + A12 @ L1, A12 @ P2, A12 @ L2 + B1 @ np.eye(p, p + r)  # (13a)
    Z = null_space(M.T).T  # In place of I - M P, with which the inverse in (15) never exists.
    D, H, Gamma = Z[:, -r:], Z @ N, Z @ mixing  # (13b)
    regression = noise @ Gamma.T @ inv(Gamma @ noise @ Gamma.T)
    F, R_bar = C_bar @ regression, noise - regression @ Gamma @ noise
    x1, P1 = np.zeros(n1), np.eye(n1)
    for measured in y:
        # (14) to (16), (19) and (20), for x1 and eta as one vector.
        prior, both = block_diag(P1, noise), np.hstack([H, Gamma])
        K = prior @ both.T @ inv(both @ prior @ both.T)
        mean, cov = np.pad(x1, (0, p + r)) + K @ (D @ measured - H @ x1), prior - K @ both @ prior
        x1 = (A_bar - F @ H) @ mean[:n1] + (B_bar + F @ D) @ measured  # (17)
        P1 = (A_bar - F @ H) @ cov[:n1, :n1] @ (A_bar - F @ H).T + C_bar @ R_bar @ C_bar.T  # (18)
    whole = Vt.T @ np.vstack([np.eye(n1, n1 + p + r), np.hstack([L1, L2])])  # (21) to (25)
    return whole @ mean + Vt.T[:, n1:] @ P2 @ y[-1], whole @ cov @ whole.T


@pytest.mark.parametrize("chains", [(1,), (2, 1), (3,)])
def test_the_svd_method_is_the_papers_filter_once_the_start_is_forgotten(chains):
    system = random_system(2, chains)
    y, _ = random_record(2, system, 150)
    filtered = te.descriptor_filter(system.model(B=None, D=None), y, method="svd").filtered
    assert_gaussian(filtered, papers_filter(system, y), at=-1)
