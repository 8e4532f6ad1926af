"""Iterated, whitened autocovariance least squares."""

from functools import partial

from torchest.errors import IdentifiabilityError
from torchest.identification.identifiability import is_identifiable
from torchest.identification.innovations.evaluation import weighted_fit
from torchest.identification.problem import positive_number, read_lags, read_problem
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.preconditions import begin_als
from torchest.identification.solvers.scoring import error_bars, iterate
from torchest.identification.structure import StructureOption
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, whole_number


def estimate_noise(
    model: LinearModel,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    lags: int | None = None,
    structure: StructureOption = "diagonal",
    pool: bool = False,
    max_iterations: int = 100,
    tolerance: float = 1e-3,
) -> NoiseEstimate:
    """Estimate the noise covariances of a constant model, with standard errors. This is the one to try first.

    y is `(..., T, m)` with NaN for gaps and padding, and u is `(..., T, q)`. The estimate is positive
    definite. It does not depend on units, on x0 and P0, or on the model's values of the estimated entries.

    `structure` is "diagonal", "full", or a mapping from "Q", "R" and "S" to "diagonal", "full", "fixed" or a
    boolean mask of the entries to estimate; "fixed" and masks hold the others at the model's values.
    `pool` gives one estimate from all the records. `lags` defaults to each run's own filter memory. A run
    stops when a step moves it by less than `tolerance` standard errors.
    """
    lags = None if lags is None else read_lags(lags)
    max_iterations, tolerance = (
        whole_number("max_iterations", max_iterations, 1),
        positive_number("tolerance", tolerance),
    )
    problem = read_problem(model, y, u, structure, pool, "estimate_noise").with_unknown_start()
    progress = begin_als(problem, lags, "estimate_noise")
    if lags is not None:
        _require_enough_lags(progress, lags)
    information = iterate(progress, partial(weighted_fit, lags=lags), max_iterations, tolerance)
    return conclude(model, progress, **error_bars(progress, information))


def _require_enough_lags(progress: Progress, lags: int) -> None:
    if len(runs := progress.active) == 0:
        return
    problem = progress.problem.take(runs)
    W = problem.structure.assemble(progress.theta[runs])
    fit, _ = weighted_fit(problem, W, progress.time_varying[runs], lags=lags)
    enough = is_identifiable(problem.structure, fit.information, W)
    if not enough.any():
        raise IdentifiabilityError(
            f"lags={lags} is too few to tell {', '.join(problem.structure.names)} apart. "
            "Give more, or leave lags out."
        )
    progress.fail(runs[~enough], "had too few lags to determine every entry (leave lags out)")
