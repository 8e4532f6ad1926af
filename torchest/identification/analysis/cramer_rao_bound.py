"""The Cramér-Rao bound on the noise covariances."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.identifiability import identifiability_error, is_identifiable
from torchest.identification.innovations.evaluation import fisher_information
from torchest.identification.problem import read_problem
from torchest.identification.result import to_caller
from torchest.identification.solvers.scoring import standard_errors
from torchest.identification.structure import StructureOption
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import whole_number
from torchest.models.validation.matrices import over_time
from torchest.models.validation.measurements import require_model

MAX_STEPS = 100_000_000
# Past this length the start is a small part of most records, and the steady filter's information is used.
_EXACT_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class NoiseBound:
    """The least standard deviation of an unbiased estimate of each entry; zero for an entry that is fixed."""

    Q: Tensor
    R: Tensor
    S: Tensor


def cramer_rao_bound(
    model: LinearModel, steps: int, *, structure: StructureOption = "diagonal"
) -> NoiseBound:
    """How well one record of `steps` steps without gaps can determine the entries that `structure` names.

    The model's Q, R and S are the truth. Results have their shapes and units, and the model's batch axes.
    """
    require_model(model, LinearModel, "cramer_rao_bound")
    steps = whole_number("steps", steps, 1)
    if steps > MAX_STEPS:
        raise InputError(
            f"steps must be at most {MAX_STEPS}, but is {steps}. "
            "For longer records the bound falls as 1 / sqrt(steps)."
        )
    model._require_steps(steps, "steps is")
    like = over_time(model.Q)
    silent = model.replace(B=None, D=None)
    problem = read_problem(
        silent, like.new_zeros(()).expand(steps, model.sensors), None, structure, False, "cramer_rao_bound"
    )
    W = problem.prior.expand(problem.runs, -1, -1)
    information = fisher_information(problem, W, torch.full_like(problem.gapless, steps <= _EXACT_STEPS))
    if not (identifiable := is_identifiable(problem.structure, information, W)).all():
        raise identifiability_error(problem.structure, information[~identifiable], W[~identifiable])
    return NoiseBound(
        *problem.structure.split(to_caller(problem, standard_errors(problem.structure, information)))
    )
