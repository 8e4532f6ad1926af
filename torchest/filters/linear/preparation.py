"""From a user's model and data to a problem for the linear filters."""

from dataclasses import replace

import torch
from torch import Tensor

from torchest.filters.linear.forward import forward_pass
from torchest.filters.linear.likelihood import log_likelihood_of
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.linalg.timeline import TIME
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.linear import prior_of
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import matrices_like, matrix_like, read_measurements

# The start at rest is given up only against odds of e^12. A record that does start at rest meets them less
# than once in a million.
OVERWHELMING = 12.0


def prepare(model: Model, y: ArrayLike, u: ArrayLike, caller: str) -> LinearProblem:
    """The work is in float64 whatever the data are, which also keeps autocast and TF32 out of it."""
    model = as_linear(model, caller)
    given = read_measurements(model, y, u)
    record, dtype = given.widened(), given.y.dtype
    prior = prior_of(model, record.y)
    matrix_like("P0", prior.cov, record.y, dtype)
    problem = lay_out(matrices_like(model, record.y, dtype), prior, record, given.y.new_empty(0))
    return at_operating_point(problem, prior.steady, record.u)


def at_operating_point(problem: LinearProblem, steady: Tensor | None, u: Tensor | None) -> LinearProblem:
    """The default start is at rest, unless the first measurement shows the first input's steady state."""
    if steady is None or u is None or not (shift := steady @ u[..., :1, :].mT).any():
        return problem
    rest, observed = problem.prior.mean, problem.system.observed
    moved = rest + problem.layout.pack_vectors(shift.mT)
    head = problem.head(1)
    if observed is not None:
        measured = observed.any(0, keepdim=True)
        first = measured & (measured.cumsum(TIME) == 1)
        steps = int(first.int().argmax(TIME).max()) + 1
        head = replace(problem, system=problem.system._replace(observed=observed & first)).head(steps)
    with torch.no_grad():
        both = replace(
            head,
            prior=head.prior._replace(mean=torch.cat([rest, moved], 1)),
            signal=torch.cat([head.signal] * 2, 1),
        )
        at_rest, at_steady_state = log_likelihood_of(forward_pass(both)).chunk(2, 1)
    mean = torch.where(at_steady_state - at_rest > OVERWHELMING, moved, rest)
    return replace(problem, prior=problem.prior._replace(mean=mean))
