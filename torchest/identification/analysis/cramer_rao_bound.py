"""The Cramér-Rao bound on the noise covariances."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.errors import InputError
from torchest.identification.identifiability import identifiability_error, is_identifiable
from torchest.identification.innovations.evaluation import fisher_information
from torchest.identification.problem import read_problem
from torchest.identification.result import to_caller
from torchest.identification.solvers.scoring import standard_errors
from torchest.identification.structure import StructureOption
from torchest.identification.unknowns import model_terms
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import whole_number
from torchest.models.validation.matrices import over_time, transform
from torchest.models.validation.measurements import require_model

MAX_STEPS = 100_000_000
# Past this length the start is a small part of most records, and the steady filter's information is used.
_EXACT_STEPS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class NoiseBound(Batched):
    """The least standard deviation of an unbiased estimate of each entry; zero for an entry that is fixed.

    Attributes
    ----------
    Q, R, S : Tensor
        With the shapes and units of the model's, and its batch axes.

    Examples
    --------
    >>> import torchest as te
    >>> te.cramer_rao_bound(te.LinearModel(A=0.9, C=1, Q=1, R=1), 1000).S.item()
    0.0
    """

    _RANKS: ClassVar = {"Q": 2, "R": 2, "S": 2}

    Q: Tensor
    R: Tensor
    S: Tensor


def cramer_rao_bound(
    model: LinearModel | ContinuousModel, steps: int, *, structure: StructureOption = "diagonal"
) -> NoiseBound:
    """How well one record without gaps can determine the noise covariances.

    Parameters
    ----------
    model : LinearModel or ContinuousModel
        Its Q, R and S are the truth.
    steps : int
        The record's length.
    structure : str or dict
        The entries to be estimated, as for `estimate_noise`.

    Returns
    -------
    NoiseBound

    Examples
    --------
    >>> import torchest as te
    >>> white = te.LinearModel(A=0, C=1, Q=0, R=1)
    >>> round(te.cramer_rao_bound(white, 200, structure={"Q": "fixed"}).R.item(), 6)
    0.1

    References
    ----------
    H. Cramér, "Mathematical Methods of Statistics", 1946.
    """
    if not isinstance(model, ContinuousModel):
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
    errors = to_caller(problem, standard_errors(problem.structure, information))
    terms = model_terms(problem.structure, {"Q": model.Q, "R": model.R}, errors)
    return NoiseBound(*(transform(term, Tensor.abs) for term in terms.values()))  # type: ignore[arg-type]
