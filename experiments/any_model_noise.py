"""Recovers Q and R of a pendulum and of a circuit, over 500 runs, from priors that are wrong by 100 times."""

import sys
import time

import numpy as np
import torch
from descriptor import circuit

import torchest as te
from torchest.models.examples import pendulum_f, pendulum_h

pendulum = te.NonlinearModel(
    f=pendulum_f, h=pendulum_h, G=[[0.05], [1]], Q=2e-3, R=2.5e-3, x0=[1, 0], P0=0.01
)


def recover(
    title: str,
    model: te.NonlinearModel | te.DescriptorModel,
    u: np.ndarray | None,
    runs: int,
    steps: int,
    known: int = 0,
) -> None:
    """The variances of the first `known` sensors are given right, and held."""
    free = torch.arange(model.sensors) >= known
    y = te.simulate(model, steps, u, runs=runs, seed=0).y
    for factor in (100, 0.01):
        start = time.perf_counter()
        with te.compiled():
            prior = model.replace(Q=model.Q * factor, R=torch.where(free, model.R / factor, model.R))
            result = te.estimate_noise(prior, y, u, structure={"R": free})
        print(
            f"\n{title}, Q times {factor:g} and R over {factor:g}: {int(result.converged.sum())} of {runs} "
            f"converged, in {time.perf_counter() - start:.0f} s"
        )
        print(f"{'entry':8}{'truth':>10}{'mean':>12}{'deviation':>12}{'stderr':>12}{'coverage':>10}")
        for name in "QR":
            parts = getattr(model, name), getattr(result, name), getattr(result, f"{name}_stderr")
            for i, (truth, found, stderr) in enumerate(
                zip(*(x.diagonal(0, -2, -1).unbind(-1) for x in parts), strict=True)
            ):
                if stderr.any():
                    covered = ((found - truth).abs() <= 1.96 * stderr).double().mean()
                    figures = "".join(f"{x:12.3g}" for x in (found.mean(), found.std(), torch.median(stderr)))
                    print(f"{name}{i + 1}{i + 1:<6}{truth:10.3g}{figures}{covered:10.3f}")


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    recover("Pendulum", pendulum, None, runs, 1000)
    recover("Circuit", circuit, np.full(2000, 5.0), runs, 2000)
    recover("Circuit with a known voltmeter", circuit, np.full(2000, 5.0), runs, 2000, known=1)
