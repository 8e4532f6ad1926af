"""The separate-bias filter beside the extended Kalman filter: python experiments/separate_bias.py [RUNS]"""

import sys
from functools import partial

import torch

import torchest as te
from torchest.models import examples


def rmse(error, start):
    """Of each run, from step `start` on."""
    return error[:, start:].square().mean((1, 2)).sqrt()


def papers_example(runs):
    model = te.NonlinearModel(
        f=examples.zhou_wang_f,
        h=examples.zhou_wang_h,
        G=0.1,
        Q=0.0005,
        R=0.001,
        S=0.00032,
        w_mean=0.02,
        v_mean=-0.06,
        x0=-0.05,
        P0=1.0,
        b0=0.01,
        Pb0=0.1,
    )
    bias = torch.stack([torch.from_numpy(examples.zhou_wang_bias(2000, seed=run)) for run in range(runs)])
    u = [1.0] * 2000
    truth = te.simulate(model.replace(x0=0, P0=0), 2000, u, bias=bias)
    filters = {f"Weakening {w}": partial(te.separate_bias_filter, weakening=w) for w in (1, 2, 5, 10)}
    for variance in (0.0, 1e-4):
        filters[f"EKF, bias variance {variance:g}"] = partial(
            te.extended_kalman_filter, bias_variance=variance
        )

    print(
        "| Filter | Bias RMSE | State RMSE | Roughness | Diverged | Wrong sign |\n|---|---|---|---|---|---|"
    )
    for name, estimator in filters.items():
        result = estimator(model, truth.y, u)
        roughness = result.bias.mean[:, 1500:].diff(dim=1).abs().mean((1, 2))
        scores = rmse(result.bias.mean - bias, 100), rmse(result.state.mean - truth.x, 100), roughness
        medians = " | ".join(f"{score.nanmedian():.3g}" for score in scores)
        mirrored = (result.state.mean[:, -1] * truth.x[:, -1] < 0).double().mean()
        print(f"| {name} | {medians} | {int(result.failed.sum())} | {mirrored:.0%} |")


def actuator_fault(runs):
    model = te.NonlinearModel(
        f=lambda x, b, u, k: 0.9 * x + 0.4 * b, h=lambda x, b, u, k: x, Q=1e-4, R=1e-3, P0=1.0, Pb0=0.1
    )
    bias = 0.5 * (torch.arange(600) >= 300).double()[:, None]
    y = te.simulate(model, 600, runs=runs, bias=bias).y
    for options in ({"weakening": 5}, {"fading": False}):
        error = te.separate_bias_filter(model, y, **options).bias.mean - bias
        print(f"Actuator fault, {options}: bias RMSE {rmse(error, 320).median():.3g}")


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    papers_example(count)
    actuator_fault(count)
