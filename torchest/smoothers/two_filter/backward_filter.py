"""The backward filter's own estimate: the later measurements, combined with the prior of x[k] (Pan, 2.10)."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.diffuse import add_diffuse_part, infer
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import EPS, largest
from torchest.filters.linear.solution import Estimate
from torchest.filters.linear.start import reach_of
from torchest.linalg.small import (
    add_product,
    batch_first,
    identity,
    product,
    subtract_product,
    transpose,
)
from torchest.linalg.timeline import TIME, stretch, window
from torchest.smoothers.two_filter.information import Information, combine

# Of the later measurements' information, which is inverted where the start is unknown.
_WORST_CONDITION = 1e9


def backward_filter(problem: LinearProblem, later: Information) -> tuple[Estimate, Tensor]:
    """x[k] given y from k on, and the ill-conditioned groups. The prior is the filter run on no data."""
    N, r, reference = later[:3]
    eye, flat = identity(len(N), N), _stays_unknown(problem)
    x, P, basis, known = torch.zeros_like(r[:, :, :1]), reference, eye, torch.zeros_like(eye)
    if not flat:
        prior = filter_pass(without_measurements(problem), ["predicted"], ["predicted_cov"], checked=False)
        x, P = prior.found["predicted"], stretch(prior.found["predicted_cov"], problem.steps)
    weights = combine(P, N, reference)
    mean = weights.mean(x, r)
    if not flat:
        if prior.sensitivity is None or prior.problem.start.information is None:
            return Estimate(mean, weights.cov), torch.zeros_like(N[:1, :1, :1], dtype=torch.bool)
        basis, known = prior.sensitivity["predicted"], prior.problem.start.information
        basis = window(pad(basis, (0, 0, 0, 1)), 0, problem.steps)
    seen = transpose(product(weights.spread, basis))
    posterior = infer(add_product(known, seen, product(N, basis)), product(seen, subtract_product(r, N, x)))
    # Only the last few measurements can leave a direction unknown for a plain reason.
    observed = problem.system.observed
    measured = (
        torch.ones_like(N[:1, :1])
        if observed is None
        else stretch(observed.any(0, keepdim=True).double(), problem.steps)
    )
    plenty = measured.flip(TIME).cumsum(TIME).flip(TIME) >= len(N)
    unobservable = posterior.unobservable.any((0, 1), keepdim=True)
    partial = unobservable & (plenty | known.any())
    if not flat:  # A basis that has been carried forwards may have decayed to nothing.
        partial = partial | (posterior.unobserved.any(0, keepdim=True) & plenty)
    faint = (posterior.unit * transpose(reach_of(basis, problem.scale)) > EPS**-0.5) & ~posterior.unobserved
    ill_conditioned = largest(partial | faint | ~(posterior.condition() < _WORST_CONDITION))
    return Estimate(
        *add_diffuse_part(mean, weights.cov, product(weights.keep, basis), posterior)
    ), ill_conditioned


def without_measurements(problem: LinearProblem) -> LinearProblem:
    nothing = torch.zeros_like(problem.system.R[:, :1, :1, :1], dtype=torch.bool)
    return replace(problem, system=problem.system._replace(observed=nothing))


@torch.no_grad()
def _stays_unknown(problem: LinearProblem) -> bool:
    """An invertible A keeps a wholly unknown start wholly unknown, however it shrinks a state."""
    information, A = problem.start.information, batch_first(problem.system.A)
    if information is None or len(information) != A.shape[-1] or information.any():
        return False
    # This condition number does not depend on the states' units.
    return bool(((torch.linalg.inv_ex(A).inverse * A.mT).abs().sum((-2, -1)) < EPS**-0.5).all())
