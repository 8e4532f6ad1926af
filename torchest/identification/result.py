"""What the noise estimators return."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchest.errors import warn
from torchest.filters.failures import blank, name_series
from torchest.identification.problem import NoiseProblem
from torchest.identification.progress import Progress
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import follow


@dataclass(frozen=True, eq=False)
class NoiseHistory:
    """The iterates, from the model's own values on. A run that has stopped holds its last value.

    Q, R and S are `(..., iterations + 1, rows, cols)`; `change` and `condition` are `(..., iterations)`.
    """

    Q: Tensor
    R: Tensor
    S: Tensor
    change: Tensor
    condition: Tensor


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """Q `(..., p, p)`, R `(..., m, m)` and S `(..., p, m)`, in the model's units. Flags have the batch shape.

    `definite` says that the estimated blocks are positive definite, and `model` is the tuned model.
    The fields after `history` are None where an estimator does not provide them.
    """

    Q: Tensor
    R: Tensor
    S: Tensor
    definite: Tensor
    converged: Tensor
    failed: Tensor
    iterations: Tensor
    history: NoiseHistory
    _tuning: tuple[LinearModel, tuple[Tensor, ...], Tensor] = field(repr=False)
    Q_stderr: Tensor | None = None
    R_stderr: Tensor | None = None
    S_stderr: Tensor | None = None
    Q_on_boundary: Tensor | None = None
    R_on_boundary: Tensor | None = None
    S_on_boundary: Tensor | None = None
    log_likelihood: Tensor | None = None

    @cached_property
    def model(self) -> LinearModel:
        """The given model with these covariances. A run that has no valid ones keeps the given values."""
        given, (Q, R, S), invalid = self._tuning
        if invalid.any():
            warn(
                f"{name_series(invalid)} had an estimate that is not a valid covariance, so `.model` keeps "
                "the prior there. Use estimate_noise, whose estimates are always valid."
            )
        return given.replace(Q=Q, R=R, S=S if given.S is not None or S.any() else None)


def to_caller(problem: NoiseProblem, values: Tensor) -> Tensor:
    """From the flat runs in float64 to the caller's batch shape, device and dtype."""
    values = values.reshape((*problem.batch, *values.shape[1:]))
    return follow(values, problem.like) if values.is_floating_point() else values.to(problem.like.device)


def conclude(model: LinearModel, progress: Progress, **extras: Tensor) -> NoiseEstimate:
    """Package the runs, and warn once about any that failed or did not converge."""
    problem, failed = progress.problem, progress.failed
    structure = problem.structure
    progress.doubt(
        progress.active, "did not converge (check the model against the data, or raise max_iterations)"
    )
    _warn(progress)

    def shown(values: Tensor) -> Tensor:
        return to_caller(problem, blank(values, failed) if values.is_floating_point() else values)

    W = structure.assemble(progress.theta)
    definite = structure.is_definite(follow(follow(W, problem.like), W)) & ~failed
    valid = (structure.is_definite(W) | progress.singular) & ~failed
    tuned = to_caller(problem, torch.where(valid[:, None, None], W, problem.prior))
    Q, R, S = (shown(block).contiguous() for block in structure.split(W))
    fields: dict[str, Any] = {name: shown(values) for name, values in extras.items()}
    return NoiseEstimate(
        Q=Q,
        R=R,
        S=S,
        definite=shown(definite & ~progress.singular),
        converged=shown(progress.converged & ~failed),
        failed=shown(failed),
        iterations=shown(progress.iterations),
        history=NoiseHistory(*map(shown, _history(progress))),
        _tuning=(model, structure.split(tuned), shown(~valid & ~failed)),
        **fields,
    )


def _history(progress: Progress) -> list[Tensor]:
    problem = progress.problem
    nothing = progress.theta.new_full((problem.runs,), math.nan)
    thetas, changes, conditions = zip(*progress.history or [(progress.theta, nothing, nothing)], strict=True)
    iterates = [problem.structure.assemble(theta) for theta in thetas]
    path = torch.stack([problem.prior.expand_as(iterates[0]), *iterates], 1)
    return [*problem.structure.split(path), torch.stack(changes, 1), torch.stack(conditions, 1)]


def _warn(progress: Progress) -> None:
    def listed(causes: dict[str, Tensor], among: Tensor) -> str:
        marks = {cause: to_caller(progress.problem, marked & among) for cause, marked in causes.items()}
        return "; ".join(f"{name_series(marked)} {cause}" for cause, marked in marks.items() if marked.any())

    sentences = []
    if faults := listed(progress.faults, progress.failed):
        sentences.append(f"{faults}. Such results are NaN, and marked in `.failed`.")
    if doubts := listed(progress.doubts, ~progress.failed):
        sentences.append(f"{doubts}. Such results are False in `.converged`.")
    if sentences:
        warn(" ".join(sentences))
