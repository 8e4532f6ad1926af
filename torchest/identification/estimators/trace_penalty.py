"""ALS with a penalty on the trace of Q, which picks a Q of low rank (Rajamani and Rawlings, 2009)."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError, silently
from torchest.filters.linear.preparation import prepare
from torchest.identification.fitting.likelihoods import checked_likelihood
from torchest.identification.problem import NoiseProblem
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude, to_caller, with_noise
from torchest.identification.solvers.least_squares import design_and_sample, relative_change
from torchest.identification.solvers.preconditions import measured_steps
from torchest.identification.solvers.semidefinite import fit_with_penalty
from torchest.identification.structure import Structure
from torchest.identification.unknowns import Unknowns, model_terms
from torchest.linalg.routes import eigh, eigvalsh
from torchest.models.validation.arrays import ArrayLike, as_tensor
from torchest.models.validation.measurements import read_measurements

MAX_PENALTIES = 1000
# "auto" takes three penalties a decade, up to one that leaves no Q, and retunes the gain twice.
_DECADES, _PER_DECADE, _RETUNINGS = 8, 3, 2
# The share of the first guess in a retuned W, which keeps its filter regular.
_GUESS_SHARE = 1e-3
# The two barriers, as shares of the smallest term of the objective.
_BARRIERS = (1e-5, 1e-7)
# An eigenvalue that falls by more than this factor between them is only held up by the barrier.
_VANISHING = 3


def read_penalties(given: Any) -> Tensor | None:
    """A number or a list of them; None for "auto"."""
    if isinstance(given, str) and given == "auto":
        return None
    penalties = (
        None if isinstance(given, str | bool | None) else as_tensor("trace_penalty", given).detach().double()
    )
    if (
        penalties is None
        or penalties.ndim > 1
        or not 0 < penalties.numel() <= MAX_PENALTIES
        or not ((penalties >= 0) & penalties.isfinite()).all()
    ):
        raise InputError(
            f'trace_penalty must be "auto", a number of at least 0, or a list of up to {MAX_PENALTIES} such '
            f"numbers, but is {given!r}."
        )
    return penalties


def penalised_als(
    model: Any, y: ArrayLike, u: ArrayLike, start: Progress, lags: int, penalties: Tensor | None
) -> NoiseEstimate:
    """`start` has each run's first guess, and marks those that cannot be estimated."""
    problem = start.problem
    structure = problem.structure
    free = structure.blocks(structure.spread(torch.ones_like(structure.is_variance)))[0]
    is_diagonal = not free.triu(1).any() and not structure.blocks(structure.fixed)[0].any()
    if "Q" in structure.factored or not (free.all() or (is_diagonal and free.diagonal().all())):
        raise InputError(
            'trace_penalty needs all of Q to be estimated. Give Q the structure "full" or "diagonal".'
        )
    tuning = problem.prior
    for _ in range(_RETUNINGS if penalties is None else 0):
        with silently():
            result, theta = _curve(model, y, u, start, tuning, lags, None)
        assert result._curve is not None
        corner = theta.take_along_dim(
            result._curve[0].view(1, len(theta), -1, 1).argmin(1).to(theta.device), 0
        )[0]
        tuning = structure.assemble(
            corner.lerp(start.theta, _GUESS_SHARE).where(corner.isfinite(), start.theta)
        )
    return _curve(model, y, u, start, tuning, lags, penalties)[0]


def _curve(
    model: Any,
    y: ArrayLike,
    u: ArrayLike,
    start: Progress,
    tuning: Tensor,
    lags: int,
    penalties: Tensor | None,
) -> tuple[NoiseEstimate, Tensor]:
    """The result for the gain of `tuning`, and its theta (penalties, runs, k)."""
    problem, runs = start.problem, start.problem.runs
    design, sample, time_varying = design_and_sample(problem, tuning, start.time_varying, lags)
    design, sample = design.expand(runs, -1, -1), sample[..., None]
    normal, moment = design @ design.mT, (design @ sample)[..., 0]
    leading: tuple[int, ...]
    if penalties is None:
        leading, weights = (_DECADES * _PER_DECADE + 1,), _automatic(problem.structure, moment)
    else:
        leading, weights = tuple(penalties.shape), penalties.to(moment.device).view(-1, 1).expand(-1, runs)
    index = torch.arange(runs, device=moment.device).repeat(len(weights))
    progress = _repeated(start, index, leading)
    structure = progress.problem.structure

    theta, solved = _minimise(structure, normal[index], moment[index], weights.flatten(), progress.theta)
    change = relative_change(structure, theta, structure.extract(progress.problem.prior))
    every = torch.arange(len(index), device=index.device)
    progress.record(every, theta, change, torch.full_like(change, math.nan), time_varying[index])
    progress.finish(every)
    progress.singular = ~structure.is_definite(structure.assemble(theta))
    progress.mark_unconverged(~solved, "had a fit too ill-conditioned for its trace_penalty (raise that)")
    result = conclude(model, progress)

    theta = theta.unflatten(0, (-1, runs))
    fit_error = (theta[..., None, :] @ design - sample.mT).square().sum((-2, -1))
    # The axis of penalties goes before those of the records, also where these are pooled.
    records = read_measurements(model, y, u).batch
    W = structure.assemble(theta.flatten(0, 1)).where(~progress.failed[:, None, None], progress.problem.prior)
    W = W.view(len(weights), *([1] * len(records) if problem.pooled else records), *W.shape[-2:])
    with silently(), torch.no_grad():
        tuned = with_noise(model, **model_terms(structure, {"Q": model.Q, "R": model.R}, W))
        log_likelihood = checked_likelihood(prepare(tuned, y, u, "als_sdp"))
    log_likelihood = log_likelihood.reshape(len(weights), runs, -1).sum(-1)
    fields = {"trace_penalty": weights, "fit_error": fit_error, "log_likelihood": log_likelihood}
    fields = {
        name: x.reshape(result.failed.shape).to(result.Q).masked_fill(result.failed, math.nan)
        for name, x in fields.items()
    }
    result = replace(result, definite=result.definite & (result.rank == structure.process), **fields)
    curve = _bic(result, problem), to_caller(progress.problem, index)
    return replace(result, _curve=curve if leading else None, _is_pooled_curve=problem.pooled), theta


def _automatic(structure: Structure, moment: Tensor) -> Tensor:
    """Penalties (count, runs), up to the slope of the fit at W = 0 along the best Q of unit trace."""
    slope = structure.blocks(structure.spread(moment * (1 + structure.is_variance)))[0]
    largest = eigvalsh(slope.nan_to_num(0.0, 0.0, 0.0)).abs().amax(-1)
    shares = torch.logspace(-_DECADES, 0, _DECADES * _PER_DECADE + 1, dtype=slope.dtype, device=slope.device)
    return shares[:, None] * largest


def _repeated(start: Progress, index: Tensor, leading: tuple[int, ...]) -> Progress:
    """With the runs in that order, as leading batch axes."""
    given = start.problem
    prior = given.prior.expand(given.runs, -1, -1)[index]
    unknowns = Unknowns(
        prior, given.structure.take(index), given.pooled, (*leading, *given.batch), given.like
    )
    progress = Progress(unknowns, start.theta[index])
    for cause, marked in start.faults.items():
        progress.fail(marked[index], cause)
    return progress


def _minimise(
    structure: Structure, normal: Tensor, moment: Tensor, penalty: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """Of |X theta - c|^2 + penalty trace(Q), where `moment` is X' c. Q has exactly the rank that is found."""
    of_trace = structure.is_variance & (structure.rows < structure.process)
    terms = normal.diagonal(dim1=-2, dim2=-1) * guess.square() * structure.is_variance
    terms = torch.cat([terms, penalty[:, None] * (guess * of_trace).sum(-1, keepdim=True)], -1)
    smallest = terms.where(terms > 0, math.inf).amin(-1)
    barriers = [share * smallest for share in _BARRIERS]
    (rough, solved), (fine, _) = fit_with_penalty(
        structure, normal, penalty[:, None] * of_trace / 2 - moment, barriers, guess
    )

    # Each eigenvalue of Q is measured against the same with the larger barrier, so units play no part.
    W, process = structure.assemble(fine), slice(structure.process)
    factor = torch.linalg.cholesky_ex(structure.blocks(structure.assemble(rough))[0]).L
    half = torch.linalg.solve_triangular(factor, W[:, process, process], upper=False)
    ratios, vectors = eigh(
        torch.linalg.solve_triangular(factor, half.mT, upper=False).nan_to_num(0.0, 0.0, 0.0)
    )
    root = factor @ (vectors * ratios.where(ratios > 1 / _VANISHING, 0.0).sqrt()[:, None])
    W[:, process, process] = root @ root.mT
    return structure.extract(W), solved


def _bic(result: NoiseEstimate, problem: NoiseProblem) -> Tensor:
    """The least marks the corner. It is infinite for a fit that did not converge, unless none of its run did.

    The fit to the autocovariances can stay flat while the filter becomes useless, so its bend does not serve.
    """
    assert result.log_likelihood is not None
    rank, noises = result.rank, problem.structure.process
    is_full = (~problem.structure.is_variance & (problem.structure.cols < noises)).any()
    unknowns = rank * noises - rank * (rank - 1) // 2 if is_full else rank
    measured = to_caller(problem, measured_steps(problem) * problem.y.shape[-1])
    bic = (unknowns * measured.log() - 2 * result.log_likelihood).nan_to_num(math.inf)
    return bic.where(result.converged | ~result.converged.any(0), math.inf)
