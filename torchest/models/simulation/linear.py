"""Simulates a linear model."""

import torch
from torch import Tensor

from torchest.engine.recursions import run_system
from torchest.engine.setting import step_by_step
from torchest.linalg.layout import Layout
from torchest.linalg.precise.stationary import stationary_root
from torchest.linalg.small import precise
from torchest.models.linear import LinearModel, prior_of
from torchest.models.simulation.sampling import Sampler, Simulation, inputs_and_batch
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.covariances import is_nearly_singular
from torchest.models.validation.matrices import multiply, over_time
from torchest.models.validation.measurements import matrices_like


def simulate_linear(model: LinearModel, steps: int, u: ArrayLike, sampler: Sampler) -> Simulation:
    like = sampler.like
    u, batch = inputs_and_batch(model, u, steps)
    at = matrices_like(model, like)
    # The start is found where the model is, which for one small model should not be an accelerator.
    prior = prior_of(model, precise(over_time(model.Q).new_zeros(())))
    root = None
    if prior.stationary is not None and is_nearly_singular(prior.cov):
        A, G, Q = (follow(at[name][..., 0, :, :], prior.cov) for name in "AGQ")
        root = follow(stationary_root(A * prior.stationary, G * prior.stationary, Q), like)
    start, w, v = sampler.start_and_noise(
        batch, steps, follow(prior.cov, like), at["Q"], at["R"], at.get("S"), root
    )
    if model.x0 is not None:
        start = start + follow(model.x0, like)

    forcing = multiply(at["G"], w)
    if "B" in at:
        forcing = forcing + multiply(at["B"], follow(u, like))
    layout = Layout.of([at["A"].shape[:-3]], [forcing.shape[:-2]])
    first = layout.pack_vectors(start.unsqueeze(-2))
    arguments = layout.pack_matrices(at["A"]), None, None, None, layout.pack_vectors(forcing), first
    x = layout.unpack_vectors(run_system(*arguments))
    if not _follows(x, at["A"], forcing):
        with step_by_step():
            x = layout.unpack_vectors(run_system(*arguments))
    y = multiply(at["C"], x) + v
    if "D" in at:
        y = y + multiply(at["D"], follow(u, like))
    return Simulation(x, y, w, v)


@torch.no_grad()
def _follows(x: Tensor, A: Tensor, forcing: Tensor) -> bool:
    """Does the first run obey its equation? A scan uses powers of A, which can lose their digits."""
    if x.ndim > A.ndim - 1:
        x, forcing = x[:1], forcing[:1]
    residual = (multiply(A, x) + forcing)[..., :-1, :] - x[..., 1:, :]
    terms = (multiply(A.abs(), x.abs()) + forcing.abs()).amax(-2, keepdim=True)
    return not (residual.abs() > 1e-13 * terms).any()
