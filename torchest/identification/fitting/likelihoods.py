"""What `fit` needs of each kind of model: its likelihood, as a product of scalar normal densities."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.innovations import innovations_of, linear_problem
from torchest.filters.kalman import LOG_ROOT_TWO_PI
from torchest.filters.linear.forward import FilterPass, filter_pass
from torchest.filters.linear.precision import best_solution, finalise
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.square_root.record import SquareRootRun
from torchest.linalg.small import batch_first, batch_last, diagonal, product, whitener
from torchest.linalg.timeline import add_to_head
from torchest.models.base import Model
from torchest.models.continuous import ContinuousModel
from torchest.models.descriptor import DescriptorModel
from torchest.models.linear import LinearModel
from torchest.models.nonlinear import NonlinearModel


class Whitened(NamedTuple):
    """The batch axes come first.

    `z` `(..., T, m)` is each entry's innovation, given the entries before it, times `weight`, the inverse of
    its deviation. Both are zero at gaps. A `weight` of fewer steps holds its last. `start` `(..., n)` is the
    whitened estimate of a wide start, and `diffuse` marks the series of which part of the start is unknown.
    """

    log_likelihood: Tensor
    z: Tensor
    weight: Tensor
    start: Tensor | None = None
    diffuse: Tensor | None = None


# Takes the model, y, u, and whether the likelihood must be checked for rounding.
Likelihood = Callable[[Any, Tensor, Tensor | None, bool], Whitened]


def likelihood_for(model: object) -> Likelihood:
    for kind, likelihood in LIKELIHOODS.items():
        if isinstance(model, kind):
            return likelihood
    kinds = ", ".join(kind.__name__ for kind in LIKELIHOODS)
    raise InputError(f"build must return a model ({kinds}), but returned a {type(model).__name__}.")


def checked_likelihood(problem: LinearProblem) -> Tensor:
    """The log-likelihood alone, as `kalman_filter` gives it."""
    forms = (lambda part: filter_pass(part).solution()), (lambda part: SquareRootRun(part).filtered([]))
    return finalise(problem, best_solution(problem, *forms, [])).log_likelihood


def of_linear_problem(problem: LinearProblem, checked: bool) -> Whitened:
    layout, forward = problem.layout, filter_pass(problem, ["z"], ["W"], checked=False)
    log_likelihood = checked_likelihood(problem) if checked else layout.unpack_numbers(forward.log_likelihood)
    weight = layout.unpack_matrices(diagonal(forward.found["W"]))[..., 0]
    z, start = _without_start(forward)
    unknown = problem.prior.unknown
    return Whitened(
        log_likelihood,
        layout.unpack_vectors(z),
        weight.expand(*layout.batch, -1, -1),
        None if start is None else layout.unpack_vectors(start)[..., 0, :],
        None if unknown is None else layout.unpack_numbers((unknown != 0).any((0, 1), keepdim=True)),
    )


def _without_start(forward: FilterPass) -> tuple[Tensor, Tensor | None]:
    z, posterior, prior = forward.found["z"], forward.posterior, forward.problem.start.information
    if forward.sensitivity is None or posterior is None or prior is None:
        return z, None
    z = add_to_head(z, product(forward.sensitivity["z"], posterior.mean))
    return z, posterior.mean * diagonal(prior)


def of_innovations(mean: Tensor, cov: Tensor, log_likelihood: Tensor | None = None) -> Whitened:
    """From any filter's innovations `(..., T, m)`, NaN at gaps. Those of infinite variance do not count."""
    used = ~mean.isnan() & cov.diagonal(dim1=-2, dim2=-1).isfinite()
    cov = torch.where(used[..., None] & used[..., None, :], cov, 0.0)
    W = batch_first(whitener(batch_last(cov), batch_last(used[..., None])))
    z, weight = (W * mean.masked_fill(~used, 0)[..., None, :]).sum(-1), W.diagonal(dim1=-2, dim2=-1)
    if log_likelihood is None:
        log_likelihood = torch.where(used, weight.log() - LOG_ROOT_TWO_PI - z.square() / 2, 0.0).sum((-2, -1))
    return Whitened(log_likelihood, z, weight)


def with_true_innovations(likelihood: Likelihood) -> Likelihood:
    """The quick pass takes a wide or unknown start as nearly known, which overstates the information."""

    def slower(model: Model, y: Tensor, u: Tensor | None, checked: bool) -> Whitened:
        quick, true = likelihood(model, y, u, checked), innovations_of(model, y, u, "fit").innovation
        return of_innovations(true.mean, true.cov, quick.log_likelihood)._replace(diffuse=quick.diffuse)

    return slower


def _linear(model: Model, y: Tensor, u: Tensor | None, checked: bool) -> Whitened:
    return of_linear_problem(linear_problem(model, y, u, "fit"), checked)


def _nonlinear(model: NonlinearModel, y: Tensor, u: Tensor | None, checked: bool) -> Whitened:
    result = innovations_of(model, y, u, "fit")
    found = of_innovations(result.innovation.mean, result.innovation.cov)
    return found._replace(log_likelihood=found.log_likelihood.masked_fill(result.failed, math.nan))


LIKELIHOODS: dict[type[Model], Likelihood] = {
    LinearModel: _linear,
    ContinuousModel: _linear,
    DescriptorModel: _linear,
    NonlinearModel: _nonlinear,
}
