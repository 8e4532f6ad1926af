"""Pan, "A recursive update method of two-filter smoothed estimates", in its own letters."""

import numpy as np
import pytest
from numpy.linalg import inv

import torchest as te
from tests.referee import assert_gaussian, random_covariance


def papers_filter(transitions, start, H, R, y):
    """(2.8) and (2.10), for a mean of zero. A transition is a matrix and its noise's covariance."""
    x, P, predicted, filtered = np.zeros(len(start)), start, [], []
    for k, measured in enumerate(y):
        if k > 0:
            A, noise = transitions[k - 1]
            x, P = A @ x, A @ P @ A.T + noise
        predicted.append((x, P))
        gain = P @ H.T @ inv(H @ P @ H.T + R)
        x, P = x + gain @ (measured - H @ x), P - gain @ H @ P
        filtered.append((x, P))
    return predicted, filtered


def in_reverse(transitions, covariances):
    """(2.9) with its identities: the same Markov chain, from the last step to the first."""
    backwards = []
    for (A, BB), pi in zip(transitions, covariances[1:], strict=True):
        C = inv(A) @ (np.eye(len(A)) - BB @ inv(pi))
        backwards.append((C, inv(A) @ (BB - BB @ inv(pi) @ BB) @ inv(A).T))
    return backwards[::-1]


def papers_smoother(mean, pi, forwards, H, R, y):
    """The smoothed, forward and backward estimates, and the forward model of the smoothing error."""
    residual = y - mean @ H.T  # (3.8)
    predicted, filtered = papers_filter(forwards, pi[0], H, R, residual)
    backward = papers_filter(in_reverse(forwards, pi), pi[-1], H, R, residual[::-1])
    smoothed = []
    for (x_f, P_f), (x_bp, P_bp), prior in zip(filtered, backward[0][::-1], pi, strict=True):
        P_s = inv(inv(P_f) + inv(P_bp) - inv(prior))  # (2.5b), (3.29b)
        smoothed.append((P_s @ (inv(P_f) @ x_f + inv(P_bp) @ x_bp), P_s))  # (2.5a), (3.29a)
    error_backwards = in_reverse(forwards, [P for _, P in predicted])  # (3.19)
    # In place of (3.27) and the closing recursion, which fail from the third channel on.
    error_forwards = in_reverse(error_backwards, [P for _, P in smoothed[::-1]])
    estimates = (smoothed, filtered, backward[1][::-1])
    moments = [(mean + [x for x, _ in own], np.array([P for _, P in own])) for own in estimates]  # (3.7)
    return *moments, error_forwards


@pytest.mark.parametrize("seed", range(3))
def test_three_channels_give_the_papers_estimates(seed):
    rng, steps = np.random.default_rng(seed), 12
    A, Q, P0 = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], *random_covariance(rng, 2, 3)
    mean, pi = [10 + rng.normal(size=3)], [P0]
    for _ in range(steps - 1):
        mean.append(A @ mean[-1])  # (2.6)
        pi.append(A @ pi[-1] @ A.T + Q)  # (2.7)
    state, forwards, ours = (np.array(mean), pi), [(A, Q)] * (steps - 1), None
    for _ in range(3):
        # The paper inverts the error's A, and so loses digits with each channel, above all with precise ones.
        H, R, y = rng.normal(size=(2, 3)), 30 * random_covariance(rng, 2), rng.normal(size=(steps, 2))
        state, forward, backward, forwards = papers_smoother(*state, forwards, H, R, y)
        if ours is None:
            ours = te.smooth_two_filter(te.LinearModel(A=A, C=H, Q=Q, R=R, x0=mean[0], P0=P0), y)
            assert_gaussian(ours.forward, forward)
            assert_gaussian(ours.backward, backward)
        else:
            ours = te.add_channel(ours, y, C=H, R=R)
        assert_gaussian(ours.state, state)
