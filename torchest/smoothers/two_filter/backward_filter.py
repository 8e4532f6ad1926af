"""The backward filter's own estimate: the later measurements, combined with the prior of x[k]."""

from dataclasses import replace

import torch
from torch import Tensor

from torchest.filters.linear.diffuse import add_diffuse_part, infer
from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.start import stays_unknown
from torchest.linalg.small import (
    diagonal,
    identity,
    precise,
    product,
    subtract_product,
    transpose,
)
from torchest.linalg.timeline import TIME, stretch, window
from torchest.smoothers.two_filter.information import Information, combine, is_spoilt


def backward_filter(problem: LinearProblem, later: Information) -> tuple[Tensor, Tensor]:
    """The mean and covariance of x[k] given y from k on. The prior is the forward filter run on no data."""
    N, r, reference = later
    nothing = torch.zeros_like(diagonal(problem.system.R[:, :, :1]), dtype=torch.bool)
    prior = forward_pass(replace(problem, system=problem.system._replace(observed=nothing)), predictions=True)
    x, P = prior.means.predictions[0], stretch(prior.prediction_covs[0], problem.steps)
    weights = combine(P, N, reference)
    # An unstable A blows the prior up until it has no digits left. From there on the filter does without it.
    spoilt = is_spoilt(weights.keep, P, diagonal(weights.cov + reference)).cummax(TIME).values
    flat = spoilt | stays_unknown(problem.system.A, problem.start)
    if any_flat := bool(flat.any()):
        x, P = torch.where(flat, 0.0, x), torch.where(flat, reference, P)
        weights = combine(P, N, reference)
    mean = weights.mean(x, r)
    if prior.sensitivity is None and not any_flat:
        return mean, weights.cov

    eye = identity(len(P), P)
    basis, known = torch.zeros_like(eye), eye
    if prior.sensitivity is not None and problem.start.information is not None:
        basis, known = prior.sensitivity.predictions[0], problem.start.information
        basis = window(torch.cat([basis, torch.zeros_like(basis[:, :, :1])], TIME), 0, problem.steps)
    basis, known = torch.where(flat, eye, basis), known * ~flat
    seen = precise(transpose(product(weights.spread, basis)))
    information = precise(known) + product(seen, precise(product(N, basis)))
    posterior = infer(information, product(seen, precise(subtract_product(r, N, x))), N.dtype, squared=False)
    return add_diffuse_part(mean, weights.cov, product(weights.keep, basis), posterior)
