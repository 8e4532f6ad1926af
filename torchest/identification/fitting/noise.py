"""The noise covariances as the parameters of a fit."""

import math
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.fitting.approximation import check_approximation
from torchest.identification.fitting.intervals import profile_intervals
from torchest.identification.fitting.likelihoods import Likelihood
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.procedure import find_maximum
from torchest.identification.fitting.searches import Region
from torchest.identification.fitting.uncertainty import covariance_of
from torchest.identification.innovations.evaluation import fisher_information
from torchest.identification.innovations.steady import LIKELIHOOD_MEMORIES
from torchest.identification.problem import read_problem
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.solvers.preconditions import begin, measured_steps
from torchest.identification.solvers.scoring import LAST_BARRIER, error_bars
from torchest.identification.solvers.semidefinite import invert_definite
from torchest.identification.structure import StructureOption
from torchest.identification.unknowns import model_terms, read_unknowns
from torchest.linalg.small import precise
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.measurements import read_measurements, read_series, without_sensors_off

# Measured steps for each unknown, past which a record is too long to be worth other starts.
_SHORT = 100


@torch.inference_mode(False)
@torch.no_grad()
def fit_noise(
    model: Any,
    y: ArrayLike,
    u: ArrayLike,
    option: StructureOption,
    pool: bool,
    level: float | None,
    max_iterations: int,
    tolerance: float,
    caller: str,
    likelihood: Likelihood,
) -> NoiseEstimate:
    """A linear model gets a start from the data, and the expected information. Others get the observed."""
    if linear := isinstance(model, LinearModel | ContinuousModel):
        progress = begin(read_problem(model, y, u, option, pool, caller))
    else:
        progress = _from_the_model(model, y, u, option, pool, caller)
    problem, structure = progress.problem, progress.problem.structure
    objective = _objective(model, y, u, progress, likelihood)
    high = torch.full_like(progress.theta, math.inf)
    cone, barrier = None if structure.is_diagonal else structure, LAST_BARRIER[problem.like.dtype]
    region = Region(torch.where(structure.is_variance, 0.0, -high), high, cone, barrier)
    if linear:
        told = structure.extract(problem.prior).expand_as(high)
        better = objective(told[:, None], objective.runs).log_likelihood[:, 0] > objective.at_start
        better &= structure.is_definite(structure.assemble(told))
        progress.theta = torch.where(better[:, None], told, progress.theta)
    restarts = not linear or measured_steps(problem) <= _SHORT * structure.unknowns
    best = find_maximum(objective, region, progress, max_iterations, tolerance, not linear, restarts)

    if not linear or objective.likelihood.checked:
        cov = covariance_of(objective, best, progress, structure.names)
    else:
        W = structure.assemble(torch.where(progress.failed[:, None], objective.start, best.theta))
        cov = invert_definite(fisher_information(problem, W, progress.time_varying, LIKELIHOOD_MEMORIES))
    check_approximation(objective, best, cov, progress, structure.names)
    path, change, condition = best.history()
    progress.history = list(zip(path[:, 1:].unbind(1), change.unbind(1), condition.unbind(1), strict=True))
    per_entry = error_bars(progress, cov)
    if level is not None:
        low, high = profile_intervals(objective, best, cov, level, max_iterations)
        per_entry |= {"low": structure.assemble(low), "high": structure.assemble(high)}
    return conclude(model, progress, best.log_likelihood, **per_entry)


def _from_the_model(
    model: Any, y: ArrayLike, u: ArrayLike, option: StructureOption, pool: bool, caller: str
) -> Progress:
    record = read_measurements(model, y, u, any_inputs=hasattr(model, "f"))
    unknowns = read_unknowns(model, option, pool, record.batch, record.y, caller)
    structure = unknowns.structure
    start = structure.extract(unknowns.prior).expand(math.prod(unknowns.batch), -1)
    if (zero := (start == 0).any(0) & structure.is_variance).any():
        raise InputError(
            f"For a {type(model).__name__}, {caller} starts from the model's values, but "
            f"{structure.names[int(zero.nonzero()[0])]} is zero. Give a rough value, or fix it with a mask."
        )
    return Progress(unknowns, start)


def _objective(
    model: Any, y: ArrayLike, u: ArrayLike, progress: Progress, likelihood: Likelihood
) -> Objective:
    record = read_measurements(model, y, u, any_inputs=hasattr(model, "f"))
    unknowns, structure, given = progress.problem, progress.problem.structure, {"Q": model.Q, "R": model.R}
    fixed = structure.fixed.view(
        *(unknowns.batch if len(structure.fixed) > 1 else ()), *structure.fixed.shape[1:]
    )
    correlated = getattr(model, "S", None) is not None or bool(structure.blocks(structure.basis)[2].any())

    def build(theta: Tensor) -> Any:
        terms = model_terms(structure, given, fixed + structure.spread(theta))
        return model.replace(**{name: term for name, term in terms.items() if name != "S" or correlated})

    data = precise(without_sensors_off(model, read_series("y", y, model.sensors, "sensors")).detach())
    inputs = None if record.u is None else follow(record.u.detach(), data)
    return Objective(build, progress.theta, data, inputs, record.batch, unknowns.pooled, likelihood)
