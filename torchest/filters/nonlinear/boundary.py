"""The gradient of a sigma-point filter whose state has a variance of zero, and so no points along it."""

import torch
from torch import Tensor

from torchest.engine.protocol import Filter
from torchest.errors import silently
from torchest.filters.linear.start import noise_scales, resolution
from torchest.filters.nonlinear.gaussian_filter import GaussianFilter
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.linalg.boundary import just_inside, with_gradient_of
from torchest.linalg.small import batch_first, identity
from torchest.linalg.timeline import needs_gradient, window
from torchest.models.nonlinear_substeps import run_in_substeps
from torchest.models.validation.covariances import is_singular


def with_one_sided_gradient(
    found: dict[str, Tensor], filter: Filter, at: NonlinearInputs, steps: int
) -> dict[str, Tensor]:
    """The filter's outputs, with the gradient from just inside the boundary if a covariance is on it."""
    covs = at.P0, at.noise.cov, at.R, at.walk
    if not needs_gradient(covs):
        return found
    filtered = (found[name].detach() for name in ("state_cov", "bias_cov") if name in found)
    if not (at.noise_free or any(is_singular(batch_first(cov)) for cov in filtered)):
        return found
    with silently():
        with torch.no_grad():
            first = run_in_substeps(GaussianFilter(), window(at, 0, 1), 1, ["A", "C", "GQG", "R"])
        scale, states = resolution(first["A"], first["C"], first["GQG"], first["R"]), len(at.x0) - at.biases
        of_w, of_v = noise_scales(identity(len(scale), scale), first["C"].nan_to_num(0, 0, 0), scale, steps)
        # Through a function G, any entry of w may reach any state.
        scales = scale, of_w[:states] if at.G is None else of_w.amin(0, keepdim=True), of_v, of_w[states:]
        P0, Q, R, walk = (
            just_inside(cov, own) if needs_gradient(cov) else cov
            for cov, own in zip(covs, scales, strict=True)
        )
        inside = at._replace(P0=P0, noise=at.noise._replace(cov=Q), R=R, walk=walk)
        near = run_in_substeps(filter, inside, steps, [name for name, x in found.items() if x.requires_grad])
    return {
        name: with_gradient_of(x.detach(), near[name]) if x.requires_grad else x for name, x in found.items()
    }
