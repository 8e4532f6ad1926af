"""The equations of Luo, Lin and Zhou, by their numbers and in their letters, with the misprints corrected.

torchest solves a Lyapunov equation for each unknown in place of the Kronecker products of (5).
"""

import numpy as np
import scipy.linalg


def steady_gain(A, C, G, Q, R):
    P = scipy.linalg.solve_discrete_are(A.T, C.T, G @ Q @ G.T, R)
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + R)


def design_matrix(A, C, G, L, lags):
    """A_Q and A_R of (5) and (7), which multiply the stacked columns of Q and of R."""
    m, n = C.shape
    Abar = A - A @ L @ C  # (2)
    # (4) prints powers of A, but the innovations follow the closed loop.
    stack = np.vstack([C @ np.linalg.matrix_power(Abar, j) for j in range(lags)])
    Gamma = np.vstack([np.eye(m), -stack[:-m] @ A @ L])
    through_P = np.kron(C, stack) @ np.linalg.inv(np.eye(n * n) - np.kron(Abar, Abar))  # (3), put into (4)
    # (5) prints I (x) I for the last term.
    return through_P @ np.kron(G, G), through_P @ np.kron(A @ L, A @ L) + np.kron(np.eye(m), Gamma)


def sample_autocovariances(A, C, L, y, lags):
    """(6), with its columns stacked. The paper's N is both the record's length and the number of lags."""
    x, Y = np.zeros(len(A)), np.empty(y.shape)
    for k, measured in enumerate(y):
        Y[k] = measured - C @ x
        x = A @ (x + L @ Y[k])
    # (6) prints Y[i] Y[i+j], but (4) needs the later innovation first.
    return np.vstack([Y[j:].T @ Y[: len(y) - j] / (len(y) - j) for j in range(lags)]).ravel(order="F")


def least_squares_problem(model, y, bases, lags=15):
    """A_LS and R(N)_s of (7), for a start at zero. The unknowns multiply the `bases` of diag(Q, R).

    With an unknown for every entry, as printed, each covariance would have two equal columns.
    """
    A, C, G, Q, R = (getattr(model, name).numpy() for name in "ACGQR")
    L, p = steady_gain(A, C, G, Q, R), len(Q)
    A_Q, A_R = design_matrix(A, C, G, L, lags)
    A_LS = np.column_stack([A_Q @ W[:p, :p].ravel() + A_R @ W[p:, p:].ravel() for W in bases])
    return A_LS, sample_autocovariances(A, C, L, y.numpy(), lags)


def constrained_estimate(A_LS, sample):
    """X_G of (11), which solves (10) and so meets the constraint (8)."""
    N = A_LS.T @ A_LS
    G = np.linalg.solve(N, np.linalg.det(N) * np.ones((len(N), 1)))  # (9)
    Q_q = np.linalg.inv(N + G @ G.T)
    return (np.eye(len(N)) - Q_q @ G @ G.T / (G.T @ Q_q @ G)) @ Q_q @ A_LS.T @ sample
