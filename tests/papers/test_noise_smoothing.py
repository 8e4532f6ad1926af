"""Qin and Dai, "The smoothing algorithms of the dynamic noise estimation", in its own letters."""

import numpy as np
import pytest
from numpy.linalg import inv

import torchest as te
from tests.referee import assert_close, assert_gaussian, random_case


def papers_filter(case, as_printed=False):
    """For each step: w(k|k), P_w(k|k), D_w(k,1), phi(k), H' var^-1 times the innovation, and H' var^-1 H."""
    x, P, steps = case.x0, case.P0, []
    for k, (z, u) in enumerate(zip(case.y, case.u, strict=True)):
        F, Gamma, G, H, Q, R, S = (case.matrices[name][k] for name in "ABGCQRS")
        U = G @ S @ inv(R)  # (2.10)
        F_bar = F - U @ H  # (2.11)
        Q_bar = Q - S @ inv(R) @ S.T  # (2.12), with its minus sign
        weight, innovation = inv(H @ P @ H.T + R), z - H @ x
        K = P @ H.T @ weight  # (2.14)
        kept = np.eye(len(x)) - K @ H
        w, P_w = S @ weight @ innovation, Q - S @ weight @ S.T  # (3.5), (3.8)
        D = Q @ G.T - S @ U.T  # (3.4)
        D = D if as_printed else D - S @ K.T @ F_bar.T
        steps.append((w, P_w, D, (F_bar @ kept).T, H.T @ weight @ innovation, H.T @ weight @ H))
        x = F_bar @ (x + K @ innovation) + Gamma @ u + U @ z  # (2.8), (2.13)
        P = F_bar @ kept @ P @ F_bar.T + G @ Q_bar @ G.T  # (2.9), (2.15)
    return steps


def fixed_point(steps, k):
    """Theorem 1."""
    w, P_w, D, *_ = steps[k]
    found = [(w, P_w)]
    for *_, phi, weighted, information in steps[k + 1 :]:
        w = w + D @ weighted  # (3.1), (3.2)
        P_w = P_w - D @ information @ D.T  # (3.7)
        D = D @ phi  # (3.3)
        found.append((w, P_w))
    return [np.array(part) for part in zip(*found, strict=True)]


def fixed_interval(steps):
    """Theorem 2."""
    r, S, found = np.zeros_like(steps[0][4]), np.zeros_like(steps[0][5]), []  # (4.3), (4.7)
    for w, P_w, D, phi, weighted, information in reversed(steps):
        found.insert(0, (w + D @ r, P_w - D @ S @ D.T))  # (4.1), (4.5)
        r = phi @ r + weighted  # (4.2)
        S = phi @ S @ phi.T + information  # (4.6)
    return [np.array(part) for part in zip(*found, strict=True)]


def example(seed):
    case = random_case(seed, varying=tuple("ACGQ"), gaps=0)
    case.matrices["D"] *= 0
    return case


@pytest.mark.parametrize("seed", range(3))
def test_both_smoothers_are_the_papers(seed):
    case = example(seed)
    steps = papers_filter(case)
    assert_gaussian(te.smooth_noise(*case.arguments).process, fixed_interval(steps))
    assert_gaussian(te.smooth_noise_at(*case.arguments, step=3).process, fixed_point(steps, 3))


def test_the_printed_equation_is_wrong_only_with_correlated_noise():
    case = example(0)
    printed = fixed_interval(papers_filter(case, as_printed=True))[0]
    assert np.abs(printed - te.smooth_noise(*case.arguments).process.mean.numpy()).max() > 0.1
    case.matrices["S"] *= 0
    printed = fixed_interval(papers_filter(case, as_printed=True))[0]
    assert_close(te.smooth_noise(*case.arguments).process.mean, printed)
