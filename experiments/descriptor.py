"""Compares the exact and the SVD descriptor filter, on a circuit and on a non-causal supply chain."""

import numpy as np

import torchest as te

RUNS, STEPS, SETTLED = 2000, 200, 20

circuit = te.DescriptorModel(
    E=np.diag([1e-5, 1e-2, 0]),
    A=[[9.8e-6, -2e-5, 2e-7], [2e-5, 9.8e-3, 0], [1e-2, 0, -2e-2]],
    B=[[0], [0], [1e-2]],
    G=np.diag([2e-5, 2e-5, 1]),
    C=[[0, 0, 1], [0, 1, 0]],
    Q=[1e-4, 1e-2, 4e-6],
    R=[1e-2, 1e-4],
)
# What is ordered now is built at the next step, and shipped at the one after.
supply_chain = te.DescriptorModel(
    E=[[1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]],
    A=[[0.8, 0.5, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]],
    G=np.diag([1, -1, -1, -1]),
    C=[[1, 0, 0, 0], [0, 1, 0, 0]],
    Q=[0.1, 0.1, 0.1, 1],
    R=[1, 4],
)


def compare(title: str, model: te.DescriptorModel, names: list[str], u: np.ndarray | None = None) -> None:
    print(f"\n{title}: index {model.index}, causal {model.is_causal}, Y-observable {model.is_y_observable}")
    print(f"{'method':8}{'state':20}{'measured variance':>20}{'reported':>12}")
    truth = te.simulate(model, STEPS, u, runs=RUNS)
    for method in ("exact", "svd"):
        estimate = te.descriptor_filter(model, truth.y, u, method=method).filtered
        measured = (estimate.mean - truth.x)[:, SETTLED:].square().mean((0, 1))
        reported = estimate.std[0, SETTLED:].square().mean(0)
        for name, actual, claimed in zip(names, measured, reported, strict=True):
            print(f"{method:8}{name:20}{actual:20.4g}{claimed:12.4g}")


if __name__ == "__main__":
    compare("Circuit", circuit, ["capacitor voltage", "coil current", "node voltage"], np.full(STEPS, 5.0))
    compare("Supply chain", supply_chain, ["stock", "ordered", "built", "shipped"])
