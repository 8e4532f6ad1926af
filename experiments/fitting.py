"""How well `fit` and the intervals of `maximum_likelihood` do, over many simulated records.

python experiments/fitting.py [runs]
"""

import math
import sys

import numpy as np
import torch
from torch import Tensor

import torchest as te


def level(q: Tensor | float, r: Tensor | float) -> te.LinearModel:
    return te.LinearModel(A=1, C=1, Q=q, R=r)


def coverage(runs: int) -> None:
    print("Local level, R = 1: the share of 95% intervals for Q that hold the truth")
    for seed, (q, steps) in enumerate([(0.01, 100), (0.1, 50), (0.01, 300)]):
        y = te.simulate(level(q, 1), steps, runs=runs, seed=seed).y
        noise = te.maximum_likelihood(level(1, 1), y, intervals=0.95)
        named = te.fit(level, y, start={"q": 1, "r": 1}, intervals=0.95)
        ends = {
            "standard errors": (noise.Q - 1.96 * noise.Q_stderr, noise.Q + 1.96 * noise.Q_stderr),
            "maximum_likelihood": (noise.Q_low, noise.Q_high),
            "fit": (named.low["q"], named.high["q"]),
        }
        shares = (
            f"{name} {((low <= q) & (q <= high)).double().mean():.3f}" for name, (low, high) in ends.items()
        )
        print(f"  Q = {q}, {steps} steps:", ", ".join(shares))


def oscillator(frequency: Tensor, damping: Tensor, q: Tensor, r: Tensor) -> te.ContinuousModel:
    A = [[0, 1], [-(frequency**2), -2 * damping * frequency]]
    return te.ContinuousModel(A=A, G=[[0], [1]], C=[[1, 0]], Q=q, R=r, dt=0.25)


def oscillator_bound(truth: Tensor, steps: int) -> Tensor:
    """From the covariance of the whole record, with no filter: tr(V^-1 dV V^-1 dV) / 2."""

    def covariance(frequency: float, damping: float, q: float, r: float) -> np.ndarray:
        lag = 0.25 * np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
        decay, ringing = damping * frequency, frequency * math.sqrt(1 - damping**2)
        shape = np.exp(-decay * lag) * (np.cos(ringing * lag) + decay / ringing * np.sin(ringing * lag))
        return q / (4 * damping * frequency**3) * shape + r * np.eye(steps)

    at = truth.numpy()
    inverse = np.linalg.inv(covariance(*at))
    slopes = [
        inverse @ (covariance(*(at + h)) - covariance(*(at - h))) / (2 * h.sum()) for h in np.diag(1e-5 * at)
    ]
    information = [[(a * b.T).sum() / 2 for b in slopes] for a in slopes]
    return torch.tensor(np.linalg.inv(information).diagonal() ** 0.5)


def efficiency(runs: int, steps: int = 1000) -> None:
    truth = torch.tensor([2.0, 0.1, 1.0, 0.05], dtype=torch.float64)
    y = te.simulate(oscillator(*truth), steps, runs=runs, seed=0).y
    result = te.fit(oscillator, y, start={"frequency": 1.5, "damping": 0.3, "q": 2, "r": 0.2})
    print(f"Damped oscillator, {steps} steps: RMSE over the Cramér-Rao bound")
    for (name, found), true, bound in zip(
        result.parameters.items(), truth, oscillator_bound(truth, steps), strict=True
    ):
        print(f"  {name}: {(found - true).square().mean().sqrt() / bound:.3f}")


def local_maxima(runs: int, steps: int = 30) -> None:
    """Against a fine grid of the two variances' ratios to R, whose own best value has a closed form."""
    y = te.simulate(te.structural(level=0.1, slope=0.01, R=1), steps, runs=runs, seed=0).y
    ratios = torch.logspace(-5, 4, 46, dtype=torch.float64)
    best = torch.full((runs,), -math.inf, dtype=torch.float64)
    for ratio in ratios:
        model = te.structural(level=ratio, slope=ratios[:, None], R=1)
        at_one, at_zero = (te.kalman_filter(model, data).log_likelihood for data in (y, 0 * y[:1]))
        squares, freedom = 2 * (at_zero - at_one), steps - 2
        best = best.maximum((at_zero - freedom / 2 * (1 + (squares / freedom).log())).amax(0))
    results = {
        "maximum_likelihood": te.maximum_likelihood(te.structural(level=1, slope=1, R=1), y),
        "fit": te.fit(te.structural, y, start={"level": 1, "slope": 1, "R": 1}),
    }
    print(f"Trend of {steps} steps: runs that end more than 0.01 below a grid search")
    for name, result in results.items():
        print(f"  {name}: {int((result.log_likelihood < best - 0.01).sum())} of {runs}")


if __name__ == "__main__":
    for experiment in (coverage, efficiency, local_maxima):
        experiment(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
