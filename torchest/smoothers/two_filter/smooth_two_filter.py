"""The two-filter smoother, after Pan, "A recursive update method of two-filter smoothed estimates"."""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchest.errors import warn
from torchest.filters.linear.precision import best_solution, finalise
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.record import SquareRootRun
from torchest.linalg.timeline import map_tensors
from torchest.models.continuous import as_linear
from torchest.models.gaussian import Gaussian
from torchest.models.linear import LinearModel, prior_of
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import matrices_like
from torchest.smoothers.square_root import smooth_square_root
from torchest.smoothers.two_filter.combination import checked_by_rerun
from torchest.smoothers.two_filter.error_model import ErrorModel, Source, WithErrorModel
from torchest.smoothers.two_filter.square_root_backward import backward_square_root


@dataclass(frozen=True, eq=False, repr=False)
class TwoFilterResult(WithErrorModel):
    """What `smooth_two_filter` returns.

    Attributes
    ----------
    state, forward, backward : Gaussian
        x[k], `(..., T, n)`, given all of y, given y up to k, and given y from k on.
    log_likelihood : (...)
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.

    Examples
    --------
    >>> import torchest as te
    >>> result = te.smooth_two_filter(te.LinearModel(A=1, C=1, Q=1, R=1), [3, 6])
    >>> result.forward.mean[:, 0].numpy().round(3), result.backward.mean[:, 0].numpy().round(3)
    (array([3., 5.]), array([4., 6.]))
    """

    state: Gaussian
    forward: Gaussian
    backward: Gaussian
    log_likelihood: Tensor
    failed: Tensor
    _error: ErrorModel = field(repr=False)


@labelled
def smooth_two_filter(model: LinearModel, y: ArrayLike, u: ArrayLike = None) -> TwoFilterResult:
    """Estimate each state by combining a forward and a backward filter; `add_channel` can extend the result.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.

    Returns
    -------
    TwoFilterResult
        In the model's units, and differentiable. `.state` equals that of `smooth`.

    Examples
    --------
    >>> import torchest as te
    >>> te.smooth_two_filter(te.LinearModel(A=1, C=1, Q=1, R=1), [3, 6]).state.mean[:, 0].numpy().round(3)
    array([4., 5.])

    References
    ----------
    Pan, A recursive update method of two-filter smoothed estimates.
    Fraser and Potter, The optimum linear smoother as a combination of two optimum linear filters, 1969.
    """
    problem = prepare(model, y, u, "smooth_two_filter")
    chains, rough = [ErrorModel(None, None)], []

    def covariance_form(problem: LinearProblem) -> Solution:
        solution, chain = checked_by_rerun(problem, with_filters=True)
        chains.append(chains[0] if solution.ill_conditioned.any() else chain)
        return solution

    def square_root_form(problem: LinearProblem) -> Solution:
        run, solution = SquareRootRun(problem), smooth_square_root(problem)
        forward, (backward, ill_conditioned) = run.filtered([run.of_state]), backward_square_root(problem)
        rough.append(ill_conditioned.any())
        estimates = (*solution.estimates, *forward.estimates, backward)
        return solution._replace(
            estimates=estimates, ill_conditioned=solution.ill_conditioned | forward.ill_conditioned
        )

    # The information filters hold about as much again as the results.
    solution = best_solution(problem, covariance_form, square_root_form, [model.states] * 6)
    (state, forward, backward), log_likelihood, failed = finalise(problem, solution)
    if any(rough) and not failed.all():
        warn(
            "Rounding may have spoilt `.backward`, as it does once an unstable model's prior has grown "
            "beyond the digits of float64. `.state` and `.forward` do not depend on it."
        )
    record = replace(
        problem.record, y=problem.record.y.clone(), u=map_tensors(Tensor.clone, problem.record.u)
    )
    unpack = problem.layout.unpack_vectors
    prior = prior_of(as_linear(model, ""), record.y)._replace(mean=unpack(problem.prior.mean).mT)
    source = Source(
        matrices_like(as_linear(model, ""), record.y), prior, record, unpack(solution.estimates[0].mean)
    )
    return TwoFilterResult(
        state, forward, backward, log_likelihood, failed, replace(chains[-1], source=source)
    )
