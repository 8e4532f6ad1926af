"""Five estimators of Q and R on the example of Luo, Lin and Zhou, all from the paper's bad prior.

Usage: python experiments/noise_covariances.py [--runs 200]
"""

import argparse

import torch

import torchest as te

STEPS = 1000
TRUTH = te.LinearModel(A=[[0.732, -0.086], [0.172, 0.99]], C=1, G=[[1, 0], [0, 0.2]], Q=[0.5, 0.2], R=[1, 2])
PRIOR = TRUTH.replace(Q=[50, 20], R=0.01)


def variances(Q: torch.Tensor, R: torch.Tensor) -> torch.Tensor:
    return torch.cat([Q.diagonal(dim1=-2, dim2=-1), R.diagonal(dim1=-2, dim2=-1)], -1)


def show(label: str, values: torch.Tensor, note: str = "") -> None:
    print(f"{label:<28}" + "".join(f"{value:8.3f}" for value in values.tolist()) + note)


def main(runs: int) -> None:
    y = te.simulate(TRUTH, STEPS, runs=runs, seed=0).y
    truth, bound = variances(TRUTH.Q, TRUTH.R), te.cramer_rao_bound(TRUTH, STEPS)
    print(" " * 28 + "".join(f"{name:>8}" for name in ("Q11", "Q22", "R11", "R22")))
    show("truth", truth)
    show("Cramer-Rao bound", variances(bound.Q, bound.R))

    for estimator in (te.als, te.als_sdp, te.ials, te.estimate_noise, te.maximum_likelihood):
        result = estimator(PRIOR, y)
        errors = variances(result.Q, result.R) - truth
        definite = f"   {result.definite.double().mean():.0%} definite"
        show(f"{estimator.__name__} RMSE", errors.square().mean(0).sqrt(), definite)
        if result.Q_stderr is not None and result.R_stderr is not None:
            covered = errors.abs() < 1.96 * variances(result.Q_stderr, result.R_stderr)
            show("  within the 95% interval", covered.double().mean(0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="simulated records (default: 200)")
    main(parser.parse_args().runs)
