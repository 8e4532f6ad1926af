"""Checks a nonlinear model's fit against a better approximation of its likelihood."""

import copy
from collections.abc import Sequence

from torch import Tensor

from torchest.filters.nonlinear.sigma_points import QUADRATURE_ORDERS
from torchest.identification.fitting.likelihoods import Likelihood
from torchest.identification.fitting.maximiser import maximise
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import Searches
from torchest.identification.progress import Progress

# Past so many states and biases, a check by quadrature would cost more than a whole extended fit.
_FEW_STATES = 3
# The check's points take about this many times the memory of the fit's own filter.
_HEAVIER = 16


def better_method(method: str, size: int | None) -> str | None:
    """For a nonlinear model with `size` states and biases. None if there is none, or for another model."""
    if size is None or method == "quadrature":
        return None
    if method == "extended":
        return "quadrature" if size <= _FEW_STATES else "unscented"
    return "quadrature" if size in QUADRATURE_ORDERS else None


def check_approximation(
    objective: Objective, best: Searches, cov: Tensor, progress: Progress, names: Sequence[str]
) -> None:
    """Notes in `progress` the runs that one scoring step of a better method moves by a standard error."""
    if (method := better_method(objective.likelihood.options.method, objective.nonlinear_size)) is None:
        return
    better, again = copy.copy(objective), Searches(best.region, best.theta, best.runs, best.unit)
    better.likelihood, better.room = Likelihood.by(method), max(objective.room // _HEAVIER, 1)
    maximise(better, again, progress.converged & ~progress.failed, 1, 0.0)
    moved = ((again.proposal - best.theta).abs() / cov.diagonal(dim1=-2, dim2=-1).sqrt()).nan_to_num(0, 0)
    if (biased := moved > 1).any():
        listed = ", ".join(name for name, own in zip(names, biased.any(0), strict=True) if own)
        remark = (
            f"had estimates of {listed} that a better approximation of the likelihood would move by more "
            f'than a standard error. Fit again with method="{method}".'
        )
        progress.remarks[remark] = biased.any(-1)
