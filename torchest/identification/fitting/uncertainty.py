"""The covariance of fitted parameters, and which of them the data do not determine."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError
from torchest.identification.fitting.derivatives import differentiate
from torchest.identification.fitting.maximiser import maximise
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import ILL_CONDITIONED, SINGULAR, Searches
from torchest.identification.identifiability import correlations, describe_undetermined
from torchest.identification.progress import Progress
from torchest.identification.solvers.semidefinite import invert_definite
from torchest.linalg.routes import eigh, eigvalsh

_INVOLVED = 1e-4
_MOST_TRIES = 4


def expected_covariance(information: Tensor) -> Tensor:
    """Its inverse. A parameter that has a part in a direction without information has infinite variance."""
    unit = information.diagonal(dim1=-2, dim2=-1).rsqrt().nan_to_num(posinf=0.0, nan=math.nan)
    values, vectors = eigh(correlations(information))
    cov = (vectors * torch.where(values < SINGULAR, 0.0, 1 / values)[:, None]) @ vectors.mT
    undetermined = (vectors.square() * (values < SINGULAR)[:, None]).sum(-1) > _INVOLVED
    cov = (cov * unit[:, :, None] * unit[:, None]).masked_fill(undetermined.diag_embed(), math.inf)
    return cov.masked_fill(~information.isfinite(), math.nan)


def covariance_of(objective: Objective, best: Searches, progress: Progress, names: Sequence[str]) -> Tensor:
    """The inverse of the observed information; at a bound, where that need not be definite, of the expected.

    Undetermined parameters are noted in `progress`, or raise an error if the model is at fault.
    """
    observed, least = invert_definite(best.curvature), eigvalsh(correlations(best.information))[:, 0]
    usable = observed.isfinite().all(-1).all(-1) & (least > ILL_CONDITIONED) & ~best.on_bound.any(-1)
    if objective.wide_start and not objective.likelihood.checked:
        _use_true_innovations(objective, best, ~usable & (least >= SINGULAR) & ~progress.failed)
    cov = torch.where(usable[:, None, None], observed, expected_covariance(best.information))

    undetermined = cov.diagonal(dim1=-2, dim2=-1).isinf()
    if not (vague := undetermined.any(-1) & ~progress.failed).any():
        return cov
    run = int(vague.nonzero()[0])
    fault = describe_undetermined(names, undetermined[run], best.information[run].diagonal() == 0)
    if (vague | progress.failed).all():
        at_start = Searches(best.region, objective.start, objective.runs)
        maximise(objective, at_start, vague, 1, math.inf)
        if expected_covariance(at_start.information)[vague].isinf().any(-1).any(-1).all():
            raise IdentifiabilityError(
                f"The data {fault}. Fix the value of one, or fit a combination of them."
            )
    progress.remarks[f"ended where the data {fault}. Such standard errors are inf."] = vague
    return cov


def _use_true_innovations(objective: Objective, best: Searches, wanted: Tensor) -> None:
    """For the information that standard errors rest on. The search's own will do for a search only."""
    exact, s = copy.copy(objective), Searches(best.region, best.theta, best.runs, best.unit)
    exact.likelihood, s.rounding = objective.likelihood._replace(true_innovations=True), best.rounding
    for _ in range(_MOST_TRIES):
        if not len(rows := wanted.nonzero()[:, 0]):
            break
        found = differentiate(exact, s, rows, observed=False)
        taken = found.sound & expected_covariance(found.information).isfinite().all(-1).all(-1)
        best.information[rows[taken]] = found.information[taken]
        s.unit[rows], wanted[rows] = found.unit, ~found.sound
