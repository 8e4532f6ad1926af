"""How close `estimate_noise` comes to the Cramér-Rao bound, from wrong priors, in other units and with gaps.

Usage: python experiments/noise_covariances.py [--runs 1000]
"""

import argparse

import torch

import torchest as te

TWO_STATES = te.LinearModel(
    A=[[0.732, -0.086], [0.172, 0.99]], C=1, G=[[1, 0], [0, 0.2]], Q=[0.5, 0.2], R=[1, 2]
)
MIXED_UNITS = te.LinearModel(A=[[0.9, 0.1], [0, 0.95]], C=[[100, 0], [0, 0.1]], Q=[0.1, 0.2], R=[5000, 0.01])
FIVE_STATES = te.LinearModel(
    A=[
        [0.75, -1.74, -0.3, 0, -0.15],
        [0.09, 0.91, -0.0015, 0, -0.008],
        [0, 0, 0.95, 0, 0],
        [0, 0, 0, 0.55, 0],
        [0, 0, 0, 0, 0.905],
    ],
    G=[[0, 0, 0], [0, 0, 0], [24.64, 0, 0], [0, 0.835, 0], [0, 0, 1.83]],
    C=[[1, 0, 0, 0, 1], [0, 1, 0, 1, 0]],
    Q=1,
    R=1,
)
PROBLEMS = {
    "Two states": (TWO_STATES, 1000),
    "Mixed units": (MIXED_UNITS, 1000),
    "Five states": (FIVE_STATES, 10_000),
}


def variances(Q: torch.Tensor, R: torch.Tensor) -> torch.Tensor:
    return torch.cat([Q.diagonal(dim1=-2, dim2=-1), R.diagonal(dim1=-2, dim2=-1)], -1)


def show(label: str, values: torch.Tensor, style: str = ".3f") -> None:
    print(f"  {label:<34}" + "".join(f"{value:>10{style}}" for value in values.tolist()), flush=True)


def from_wrong_priors(truth: te.LinearModel, y: torch.Tensor) -> None:
    bound = te.cramer_rao_bound(truth, y.shape[-2])
    for factor in (1e4, 1e-4):
        result = te.estimate_noise(truth.replace(Q=truth.Q * factor, R=truth.R / factor), y)
        errors = variances(result.Q, result.R) - variances(truth.Q, truth.R)
        converged, definite = result.converged.double().mean(), result.definite.double().mean()
        print(f" Q times {factor:g}, R over it: {converged:.1%} converged, {definite:.1%} definite")
        show("RMSE over the bound", errors.square().mean(0).sqrt() / variances(bound.Q, bound.R))
        covered = errors.abs() < 1.96 * variances(result.Q_stderr, result.R_stderr)
        show("within the 95% interval", covered.double().mean(0), ".1%")


def in_other_units(truth: te.LinearModel, y: torch.Tensor) -> None:
    unit = torch.tensor([1e-10, 1], dtype=y.dtype)
    plain = te.estimate_noise(truth, y)
    scaled = te.estimate_noise(truth.replace(C=unit[:, None] * truth.C), y * unit)
    ratio = variances(scaled.Q, scaled.R / unit.outer(unit)) / variances(plain.Q, plain.R)
    print(" First sensor times 1e-10")
    show("largest relative change", (ratio - 1).abs().amax(0), ".0e")


def with_gaps(truth: te.LinearModel, y: torch.Tensor) -> None:
    lost = torch.rand(y.shape, generator=torch.Generator().manual_seed(1)) < 0.2
    result = te.estimate_noise(truth, y.masked_fill(lost, torch.nan))
    errors = variances(result.Q, result.R) - variances(truth.Q, truth.R)
    print(" 20% of the entries missing")
    show("bias over its Monte Carlo error", errors.mean(0) / errors.std(0) * len(y) ** 0.5, ".1f")


def main(runs: int) -> None:
    for name, (truth, steps) in PROBLEMS.items():
        y = te.simulate(truth, steps, runs=runs, seed=0).y
        print(f"{name}: {runs} runs of {steps} steps")
        show("true variances of w, then of v", variances(truth.Q, truth.R), "g")
        from_wrong_priors(truth, y)
        in_other_units(truth, y)
        with_gaps(truth, y[:, :1000])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="simulated records (default: 1000)")
    main(parser.parse_args().runs)
