"""The figures of docs/adaptive-and-identify.md."""

import numpy as np
import scipy.linalg

import torchest as te
from torchest.models.examples import changing_q, changing_r


def clear_system(states, sensors, inputs, rng):
    """Random, with poles of size 0.3 to 0.95, and no Hankel singular value below half the noise."""
    while True:
        blocks = []
        while (left := states - sum(map(len, blocks))) > 0:
            size, angle = rng.uniform(0.3, 0.95), rng.uniform(0.1, 3)
            turn = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
            blocks.append(
                size * np.array(turn if left > 1 and rng.random() < 0.5 else [[rng.choice([-1, 1])]])
            )
        A = scipy.linalg.block_diag(*blocks)
        B, C = rng.normal(size=(states, inputs)), rng.normal(size=(sensors, states))
        gramians = (scipy.linalg.solve_discrete_lyapunov(*x) for x in ((A, B @ B.T), (A.T, C.T @ C)))
        model = te.LinearModel(A=A, B=B, C=C, Q=0.01, R=0.04)
        noise = te.steady_state(model).predicted_cov.numpy()
        if np.linalg.eigvals(np.matmul(*gramians)).real.min() > np.linalg.norm(C @ noise @ C.T + 0.04, 2) / 4:
            return model


def random_systems(count=120, steps=2000):
    rng, right, ratios = np.random.default_rng(1), 0, []
    for run in range(count):
        states, (sensors, inputs) = 1 + run % 6, rng.integers(1, 3, 2)
        truth, u = clear_system(states, sensors, inputs, rng), rng.normal(size=(2, steps, inputs))
        y = te.simulate(truth, steps, u, seed=1000 + run).y
        result = te.identify(y[0], u[0])
        errors = [te.kalman_filter(model, y[1], u[1]).innovation.mean[20:] for model in (result.model, truth)]
        right += int(result.states) == states
        ratios.append((errors[0].norm() / errors[1].norm()).item())
    print(f"The order is right in {right} of {count} systems.")
    print(f"Error of prediction over the true model's: mean {np.mean(ratios):.4f}, worst {max(ratios):.4f}")


def changing_noise(runs=4000, steps=3000):
    model = te.LinearModel(A=0.9, C=1, Q=0.2, R=1)
    changing = model.replace(Q=te.PerStep(changing_q(steps)), R=te.PerStep(changing_r(steps)))
    for name, truth in {"constant": model, "changing": changing}.items():
        simulated = te.simulate(truth, steps, runs=runs, seed=0)
        rejected = te.diagnose(model, simulated.y).variance_p_value < 0.05
        x, y = simulated.x[:200], simulated.y[:200]
        results = te.adaptive_filter(model, y), te.kalman_filter(model, y), te.kalman_filter(truth, y)
        adaptive, fixed, best = ((result.filtered.mean - x).norm() for result in results)
        print(f"With {name} noise the variance test rejects {rejected.double().mean():.1%} at the 5% level.")
        print(f"RMSE over that with the true noise: adaptive {adaptive / best:.4f}, fixed {fixed / best:.4f}")


if __name__ == "__main__":
    changing_noise()
    random_systems()
