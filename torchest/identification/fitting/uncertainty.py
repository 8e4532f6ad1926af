"""The covariance of fitted parameters, and which of them the data do not determine."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.identification.fitting.differences import differentiate
from torchest.identification.fitting.likelihoods import with_true_innovations
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.search import ILL_CONDITIONED, SINGULAR, Searches
from torchest.identification.identifiability import correlations
from torchest.identification.solvers.semidefinite import invert_definite
from torchest.linalg.routes import eigh

_INVOLVED = 1e-4
_MOST_TRIES = 4


def undetermined(information: Tensor) -> Tensor:
    """(runs, k): the parameters that have a part in a direction without information."""
    values, vectors = eigh(correlations(information))
    return (vectors.square() * (values < SINGULAR)[:, None]).sum(-1) > _INVOLVED


def covariance_of(found: Searches) -> Tensor:
    """The inverse of the observed curvature. At a bound, where that need not be definite, of the information.

    An undetermined parameter has infinite variance.
    """
    unit = found.information.diagonal(dim1=-2, dim2=-1).rsqrt().nan_to_num(posinf=0.0, nan=math.nan)
    values, vectors = eigh(correlations(found.information))
    expected = (vectors * torch.where(values < SINGULAR, 0.0, 1 / values)[:, None]) @ vectors.mT
    expected = expected * unit[:, :, None] * unit[:, None]
    expected = expected.masked_fill(undetermined(found.information).diag_embed(), math.inf)
    observed, usable = _observed(found, values)
    cov = torch.where(usable[:, None, None], observed, expected)
    return cov.masked_fill(found.information.isnan(), math.nan)


def _observed(found: Searches, eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
    cov = invert_definite(found.curvature)
    definite = cov.isfinite().all(-1).all(-1) & (eigenvalues[:, 0] > ILL_CONDITIONED)
    return cov, definite & ~found.on_bound.any(-1)


def correct_information(objective: Objective, found: Searches) -> None:
    """Where the standard errors will rest on it. The search's own will do for a search only."""
    if objective.checked or not objective.wide_start:
        return
    eigenvalues = eigh(correlations(found.information))[0]
    wanted = ~_observed(found, eigenvalues)[1] & (eigenvalues[:, 0] >= SINGULAR)
    exact, unit = copy.copy(objective), found.unit.clone()
    exact.likelihood = with_true_innovations(objective.likelihood)
    wanted &= found.log_likelihood.isfinite()
    for _ in range(_MOST_TRIES):
        if not len(rows := wanted.nonzero()[:, 0]):
            break
        at = found.theta, found.runs, unit, found.low, found.high, found.rounding
        theta, runs, step, low, high, rounding = (values[rows] for values in at)
        better = differentiate(exact, theta, runs, step, low, high, rounding, second=False)
        taken = better.sound & ~undetermined(better.information).any(-1)
        found.information[rows[taken]] = better.information[taken]
        unit[rows], wanted[rows] = better.unit, ~better.sound


def describe_undetermined(names: Sequence[str], information: Tensor) -> str:
    """Of one run: such as "cannot tell a, b apart"."""
    involved, unobserved = undetermined(information[None])[0], information.diagonal() == 0

    def listed(marks: Tensor) -> str:
        return ", ".join(name for name, mark in zip(names, marks.tolist(), strict=True) if mark)

    faults = [f"say nothing about {listed(unobserved)}"] if unobserved.any() else []
    faults += (
        [f"cannot tell {listed(involved & ~unobserved)} apart"] if (involved & ~unobserved).any() else []
    )
    return " and ".join(faults)
