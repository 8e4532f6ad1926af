"""The one place where a model's likelihood is chosen. It is a product of scalar normal densities."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.innovations import innovations_of, linear_problem
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.precision import best_solution, finalise
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.nonlinear.options import DEFAULT_OPTIONS, FilterOptions, read_method
from torchest.filters.square_root.record import SquareRootRun
from torchest.linalg.small import batch_first, batch_last, diagonal, product, whitener
from torchest.linalg.timeline import add_to_head, stretch
from torchest.models.base import Model
from torchest.models.nonlinear import NonlinearModel


class Whitened(NamedTuple):
    """The batch axes come first. Only the log-likelihood carries gradients.

    `diffuse` marks the series of which part of the start is unknown. `z` `(..., T, m)` is each entry's
    innovation, given the entries before it, times `weight`, the inverse of its deviation. Both are zero at
    gaps. `start` `(..., n)` is the whitened estimate of a wide start.
    """

    log_likelihood: Tensor
    diffuse: Tensor | None = None
    z: Tensor | None = None
    weight: Tensor | None = None
    start: Tensor | None = None


class Likelihood(NamedTuple):
    """`options` choose the filter of a nonlinear model.

    If `checked`, ill-conditioned series are computed in square-root form. Unless `true_innovations`, those of
    a wide or unknown start are given its estimate, which is quicker but overstates the information.
    """

    options: FilterOptions = DEFAULT_OPTIONS
    checked: bool = False
    true_innovations: bool = False

    @staticmethod
    def by(method: str) -> "Likelihood":
        return Likelihood(FilterOptions(read_method(method)))

    def __call__(self, model: Model, y: Tensor, u: Tensor | None, innovations: bool = False) -> Whitened:
        if isinstance(model, NonlinearModel) or self.true_innovations:
            found = innovations_of(model, y, u, "fit", self.options)
            total = found.log_likelihood.masked_fill(found.failed, math.nan)
            parts = _whitened(found.innovation.mean, found.innovation.cov) if innovations else ()
            return Whitened(total, None, *parts)
        problem = linear_problem(model, y, u, "fit")
        layout, unknown = problem.layout, problem.prior.unknown
        diffuse = None if unknown is None else layout.unpack_numbers((unknown != 0).any((0, 1), keepdim=True))
        if self.checked and not innovations:
            return Whitened(checked_likelihood(problem), diffuse)
        forward = filter_pass(problem, ["z"] * innovations, ["W"] * innovations, checked=False)
        total = checked_likelihood(problem) if self.checked else layout.unpack_numbers(forward.log_likelihood)
        if not innovations:
            return Whitened(total, diffuse)
        z, weight, start = forward.found["z"].detach(), diagonal(forward.found["W"].detach()), None
        if forward.sensitivity is not None and forward.posterior is not None:
            assert forward.problem.start.information is not None
            mean = forward.posterior.mean.detach()
            z = add_to_head(z.clone(), product(forward.sensitivity["z"].detach(), mean))
            start = layout.unpack_vectors(mean * diagonal(forward.problem.start.information))[..., 0, :]
        weight = layout.unpack_matrices(stretch(weight, problem.steps))[..., 0].expand(*layout.batch, -1, -1)
        return Whitened(total, diffuse, layout.unpack_vectors(z), weight, start)


def checked_likelihood(problem: LinearProblem) -> Tensor:
    """The log-likelihood as `kalman_filter` gives it."""
    forms = (lambda part: filter_pass(part).solution()), (lambda part: SquareRootRun(part).filtered([]))
    return finalise(problem, best_solution(problem, *forms, [])).log_likelihood


@torch.no_grad()
def _whitened(mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
    """From innovations `(..., T, m)` that are NaN at gaps. Those of infinite variance do not count."""
    used = ~mean.isnan() & cov.diagonal(dim1=-2, dim2=-1).isfinite()
    cov = torch.where(used[..., None] & used[..., None, :], cov, 0.0)
    W = batch_first(whitener(batch_last(cov), batch_last(used[..., None])))
    return (W * mean.masked_fill(~used, 0)[..., None, :]).sum(-1), W.diagonal(dim1=-2, dim2=-1)
