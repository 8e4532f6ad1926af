"""The smoothed state of a linear, continuous or descriptor model, with the square-root fallback."""

from dataclasses import dataclass
from functools import partial

from torchest.filters.descriptor.preparation import reduce_descriptor
from torchest.filters.descriptor.reduced import Reduced, problem_of, with_known_part
from torchest.filters.linear.precision import best_solution
from torchest.filters.linear.preparation import prepare
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.solution import Solution
from torchest.models.base import Model
from torchest.models.descriptor import DescriptorModel
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.measurements import read_measurements
from torchest.smoothers.linear import smooth_covariance_form
from torchest.smoothers.readout import smooth_readout
from torchest.smoothers.square_root import smooth_square_root


@dataclass(frozen=True, eq=False)
class StateProblem:
    """A descriptor model's state is the first readout of its `reduced` problem, plus a known part."""

    problem: LinearProblem
    reduced: Reduced | None = None

    @staticmethod
    def of(model: Model, y: ArrayLike, u: ArrayLike, caller: str) -> "StateProblem":
        if not isinstance(model, DescriptorModel):
            return StateProblem(prepare(model, y, u, caller))
        given = read_measurements(model, y, u)
        reduced = reduce_descriptor(model, given)
        return StateProblem(problem_of(reduced, given.y.new_empty(0)), reduced)

    def smoothed(self, full_cov: bool) -> Solution:
        problem = self.problem
        if self.reduced is None:
            square_root_form = partial(smooth_square_root, full_cov=full_cov)
            return best_solution(
                problem,
                partial(smooth_covariance_form, full_cov=full_cov),
                square_root_form,
                [len(problem.system.A)],
                full_cov,
            )
        solution = best_solution(
            problem,
            lambda part: smooth_readout(part, part.readouts[0]),
            lambda part: smooth_square_root(part, part.readouts[:1], full_cov),
            [len(problem.readouts[0])],
            full_cov,
        )
        return with_known_part(self.reduced, problem, solution)
