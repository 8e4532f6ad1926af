"""The fixed-interval smoother of a linear model's state, in covariance form."""

from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.precision import with_groups_redone
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.smoothers.backward import Smoother
from torchest.smoothers.two_filter.combination import checked_by_rerun

# The combination holds several covariances for each step, which `full_cov=False` may be there to avoid.
_MOST_COMBINED = 1 << 24


def smooth_covariance_form(problem: LinearProblem, full_cov: bool = True) -> Solution:
    others = ["smoothed_cov" if full_cov else "smoothed_variance", "shrinkage"]
    result = filter_pass(problem, ["smoothed"], others, filter=Smoother())
    solution = result.solution([result.estimate("smoothed", "all")])
    if not solution.ill_conditioned.any():
        return solution
    # Where only the subtraction is ill-conditioned, the two-filter combination has none.
    subtracted = solution.ill_conditioned & ~result.solution(shrinkage=1.0).ill_conditioned
    if not subtracted.any() or (not full_cov and problem.steps * len(problem.system.A) ** 2 > _MOST_COMBINED):
        return solution

    def combined(part: LinearProblem) -> Solution:
        found = checked_by_rerun(part)[0]
        (state,) = found.estimates
        return found if full_cov else found._replace(estimates=(state._replace(cov=state.variance),))

    return with_groups_redone(problem, solution, subtracted, combined)
