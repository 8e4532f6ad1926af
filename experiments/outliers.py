"""The figures of docs/outliers-and-faults.md: robust noise estimates, false alarms and detection."""

import numpy as np
import torch

import torchest as te

LEVEL = te.LinearModel(A=1, C=1, Q=0.1, R=1)
THREE_STATES = te.LinearModel(
    A=[[0.1, 0, 0.1], [0, 0.2, 0], [0, 0, 0.3]], G=[[1], [2], [3]], C=[[0.1, 0.2, 0]], Q=5, R=3
)
TRACK = te.LinearModel(A=np.kron([[1, 0.1], [0, 1]], np.eye(2)), C=np.eye(2, 4), Q=[0, 0, 0.1, 0.1], R=0.5)


def score(name: str, truth: te.LinearModel, result: te.NoiseEstimate) -> None:
    Q, R = result.Q - truth.Q, result.R - truth.R
    covered = [
        (error.abs() < 1.96 * x).double().mean() for error, x in ((Q, result.Q_stderr), (R, result.R_stderr))
    ]
    figures = Q.square().mean().sqrt(), R.square().mean().sqrt(), *covered
    print(f"| {name} |", " | ".join(f"{x:.3g}" for x in figures), "|", flush=True)


def compare(name: str, truth: te.LinearModel, clean: torch.Tensor, errors: np.ndarray) -> None:
    y = clean + torch.tensor(errors)
    score(f"{name}: plain", truth, te.estimate_noise(truth, y))
    score("robust", truth, te.estimate_noise(truth, y, robust=True))
    if errors.any():
        score("outliers known", truth, te.estimate_noise(truth, y.masked_fill(y != clean, np.nan)))


def main() -> None:
    rng = np.random.default_rng(0)
    print("| Problem | RMSE of Q | of R | Coverage of Q | of R |\n|---|---|---|---|---|")
    y = te.simulate(LEVEL, 1000, runs=500).y
    compare("Level, 1% spikes", LEVEL, y, 10 * rng.choice([-1, 0, 1], y.shape, p=[0.005, 0.99, 0.005]))
    compare("Level, clean", LEVEL, y, np.zeros(y.shape))
    y = te.simulate(THREE_STATES, 1500, runs=200).y
    extra = rng.normal(size=y.shape) * (64 * 3) ** 0.5 * (rng.random(y.shape) < 0.15)
    compare("Three states, 15%", THREE_STATES, y, extra)

    print("\n| Model | False alarms at 0.01 | at 0.1 | Jump found |\n|---|---|---|---|")
    seasonal = te.structural(level=0.1, R=1, season=0.01, period=12)
    for name, model in (("Level", LEVEL), ("Constant velocity", TRACK), ("Level and season", seasonal)):
        y = te.simulate(model, 300, runs=2000, seed=1).y
        alarms = [{x.series for x in te.detect_faults(model, y, false_alarm=p).events} for p in (0.01, 0.1)]
        y[:, 150:, 0] += 5 * te.kalman_filter(model, y[0]).innovation.std[150, 0]
        found = {
            x.series for x in te.detect_faults(model, y).events if x.kind == "jump" and abs(x.step - 150) <= 2
        }
        print(f"| {name} |", " | ".join(f"{len(series) / 2000:.4f}" for series in (*alarms, found)), "|")


if __name__ == "__main__":
    with te.compiled():
        main()
