"""Random stable systems in which every state shows in the data."""

import numpy as np
import scipy.linalg

import torchest as te


def clear_system(states, sensors, inputs, rng):
    """Its poles have sizes of 0.3 to 0.95, and its least Hankel singular value is at least half the noise."""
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
