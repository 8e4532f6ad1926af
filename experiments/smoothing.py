"""The noise smoothers and the channel update: measured error beside reported error, over 2000 runs."""

import torch

import torchest as te

MIDDLE = 100


def report(label: str, estimate: te.Gaussian, truth: torch.Tensor) -> None:
    measured = (estimate.mean - truth)[:, MIDDLE, 0].square().mean().sqrt()
    print(f"{label:24} RMSE {measured:.3f}   reported {estimate.std[0, MIDDLE, 0]:.3f}")


def main() -> None:
    model = te.LinearModel(A=[[1.6, -0.8], [1, 0]], G=[[1], [0]], C=[[0.3, 1]], Q=1, R=1, S=0.5)
    runs = te.simulate(model, 2 * MIDDLE, runs=2000)
    for lag in (0, 1, 2, 5, None):
        report(f"w, lag {lag}", te.smooth_noise(model, runs.y, lag=lag).process, runs.w)
    report("w, S ignored", te.smooth_noise(model.replace(S=None), runs.y).process, runs.w)

    model = model.replace(C=[[0.3, 1], [1, 0], [1, -1]], R=[1, 2, 0.5], S=None)
    runs = te.simulate(model, 2 * MIDDLE, runs=2000)
    smoothed = te.smooth_two_filter(model.replace(C=model.C[:1], R=1), runs.y[..., :1])
    report("x, channel 1", smoothed.state, runs.x)
    for i in (1, 2):
        smoothed = te.add_channel(smoothed, runs.y[..., i, None], C=model.C[i, None], R=model.R[i, i])
        report(f"x, channels 1 to {i + 1}", smoothed.state, runs.x)


if __name__ == "__main__":
    main()
