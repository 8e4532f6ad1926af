"""Repeat a linear model along several axes, or its sensor over several channels."""

import numpy as np
from scipy.linalg import block_diag

Matrices = dict[str, np.ndarray]


def first(M: np.ndarray) -> np.ndarray:
    """The first step's matrix, if it varies by step."""
    return M[0] if M.ndim == 3 else M


def explicit(matrices: Matrices) -> Matrices:
    """Spell out A, C and G as 2-D arrays where a number stood for a multiple of the identity."""
    A, C, G = matrices["A"], matrices["C"], matrices.get("G", np.array(1.0))
    states = next((len(M) for M in (first(A), first(C).T, first(G)) if M.ndim), 1)
    spelled = {name: M * np.eye(states) for name, M in (("A", A), ("C", C), ("G", G)) if M.ndim == 0}
    rows = {"C": C[None]} if C.ndim == 1 else {}
    columns = {
        name: matrices[name][:, None] for name in "BG" if name in matrices and matrices[name].ndim == 1
    }
    return matrices | spelled | rows | columns


def along_axes(matrices: Matrices, axes: int) -> Matrices:
    """Independent copies of the model. A covariance or x0 may be given for one copy or for all."""
    states, sensors, noises = matrices["A"].shape[-1], matrices["C"].shape[-2], matrices["G"].shape[-1]
    one_copy = {"Q": noises, "S": noises, "R": sensors, "P0": states, "x0": states}

    def repeat(name: str, M: np.ndarray) -> np.ndarray:
        if M.ndim == 3:
            return np.stack([repeat(name, own) for own in M])
        if name in one_copy and (M.ndim == 0 or len(M) != one_copy[name]):
            return M
        return np.tile(M, axes) if name in one_copy and M.ndim == 1 else block_diag(*[M] * axes)

    return {name: repeat(name, M) for name, M in matrices.items()}


def over_channels(matrices: Matrices, channels: int) -> Matrices:
    """Several sensors that all measure what the model's one sensor does."""
    return matrices | {name: np.tile(matrices[name], (channels, 1)) for name in "CD" if name in matrices}
