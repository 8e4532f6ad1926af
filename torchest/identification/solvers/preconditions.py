"""Decides, before any fit, which runs can be estimated. If none can, the reason is raised as an error."""

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.identifiability import identifiability_error, is_identifiable
from torchest.identification.innovations.evaluation import fisher_information
from torchest.identification.problem import NoiseProblem
from torchest.identification.progress import Progress
from torchest.identification.solvers.guess import first_guess, mean_square_change
from torchest.linalg.routes import read

# Sample autocovariances of fewer steps say too little for their weights and error bars to mean anything.
LEAST_STEPS = 30


def measured_steps(problem: NoiseProblem) -> Tensor:
    """The number of steps with a measurement, in each run."""
    return problem.per_run(problem.lengths if problem.observed is None else problem.observed.any(-1).sum(-1))


def begin_als(problem: NoiseProblem, lags: int | None, caller: str, unique: bool = True) -> Progress:
    """As `begin`, for the estimators that need a record of some length."""
    least, steps = max(LEAST_STEPS, 2 * (lags or 0)), measured_steps(problem)
    short = steps < least
    most_steps, longest = map(int, read(steps.max(), problem.lengths.max()))
    if most_steps < least:
        cure = "" if least == LEAST_STEPS else ", or fewer lags"
        raise InputError(
            f"{caller} needs at least {least} measured steps, but y has {most_steps}. "
            f"Use maximum_likelihood, which is exact for short records{cure}."
        )
    if lags is not None and lags > longest:
        raise InputError(
            f"lags must not exceed the longest record, of {longest} steps, but is {lags}. "
            "Give fewer lags, or use maximum_likelihood."
        )
    return begin(problem, {f"had fewer than {least} measured steps (use maximum_likelihood)": short}, unique)


def begin(problem: NoiseProblem, faults: dict[str, Tensor] | None = None, unique: bool = True) -> Progress:
    """Start every run at its first guess, and fail those whose data cannot determine the unknowns.

    A penalised fit needs no `unique` best fit to the data.
    """
    change = mean_square_change(problem)
    progress = Progress(problem, first_guess(problem, change))
    progress.fail(problem.per_run(problem.corrupt) > 0, Progress.INFINITE)
    for cause, marked in (faults or {}).items():
        progress.fail(marked, cause)
    # The likelihood of a stuck sensor grows without bound as its variance goes to zero.
    structure = problem.structure
    stuck = (change == 0) & structure.blocks(structure.spread(structure.is_variance))[1].diagonal()
    stuck = stuck.all(-1) if "R" in structure.factored else stuck.any(-1)
    progress.fail(stuck, Progress.STUCK)
    if len(runs := progress.active) == 0 or not unique:
        return progress

    part = problem.take(runs)
    W = part.structure.assemble(progress.theta[runs])
    information = fisher_information(part, W, torch.zeros_like(runs, dtype=torch.bool))
    progress.fail(runs, Progress.DIVERGED, ~information.isfinite().all(-1).all(-1))
    identifiable = is_identifiable(part.structure, information, W)
    if not (identifiable | progress.failed[runs]).any():
        raise identifiability_error(part.structure, information, W)
    progress.fail(
        runs, "had data that cannot determine every entry (run one alone to see which)", ~identifiable
    )
    return progress
