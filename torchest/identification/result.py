"""What the noise estimators return."""

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchest.display.batched import Batched
from torchest.display.text import Text, aligned, describe, number
from torchest.errors import warn
from torchest.filters.failures import blank, name_series
from torchest.identification.analysis.summary import Fitted, ParameterTable, noise_table
from torchest.identification.progress import Progress
from torchest.identification.unknowns import Unknowns, model_terms
from torchest.linalg.routes import eigh
from torchest.models.base import Model
from torchest.models.validation.arrays import follow
from torchest.models.validation.labels import remember
from torchest.models.validation.matrices import Matrix, over_time, transform

# Of a correlation matrix.
_NEGLIGIBLE_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class NoiseHistory(Batched):
    """The iterates, from the model's own values on. A run that has stopped holds its last value.

    Attributes
    ----------
    Q, R, S : Tensor
        `(..., iterations + 1, rows, cols)`. A scaled or `PerStep` matrix has its factor, as 1 x 1.
    change, condition : Tensor
        `(..., iterations)`: each step's length, and the condition number of its fit.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> te.als(model, te.simulate(model, 200, seed=0).y).history.Q[0].item()
    2.0
    """

    _RANKS: ClassVar = {"change": 1}

    Q: Tensor
    R: Tensor
    S: Tensor
    change: Tensor
    condition: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class NoiseEstimate(Fitted):
    """What the noise estimators return, in the model's units. Flags have the batch shape.

    A field that an estimator does not provide is None. Where the model has a `PerStep`, so has the estimate.

    Attributes
    ----------
    Q, R, S : Tensor
        `(..., p, p)`, `(..., m, m)` and `(..., p, m)`.
    model : Model
        The given model with these covariances.
    definite : Tensor
        The estimated blocks are positive definite.
    converged, failed, iterations : Tensor
    history : NoiseHistory
    Q_stderr, R_stderr, S_stderr : Tensor
        Standard errors, which are zero for a fixed entry.
    Q_on_boundary, R_on_boundary, S_on_boundary : Tensor
        The fit wanted a variance of zero, or a perfect correlation.
    Q_low, Q_high, R_low, R_high, S_low, S_high : Tensor
        The ends of each entry's interval, if `intervals` was given.
    Q_scale, R_scale : Tensor
        The factor `(...)` on a matrix whose structure is "scale".
    log_likelihood : Tensor
    rank, G : Tensor
        The rank of Q, and a G with that many columns, for which Q is the identity.
    trace_penalty, fit_error : Tensor
        Of `als_sdp` with a penalty: that, and the squared error of the fit to the autocovariances.
    corner : NoiseEstimate
        Of several penalties, the recommended estimate.
    outliers : Tensor
        With `robust=True`, marks `(..., T, m)` the readings that were left out.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=2, R=1)
    >>> result = te.estimate_noise(model, te.simulate(model, 2000, seed=0).y)
    >>> bool((result.Q - 2).abs() < 3 * result.Q_stderr), bool(result.converged)
    (True, True)
    """

    Q: Tensor
    R: Tensor
    S: Tensor
    definite: Tensor
    converged: Tensor
    failed: Tensor
    iterations: Tensor
    history: NoiseHistory
    _tuning: tuple[Any, tuple[Matrix, ...], Tensor] = field(repr=False)
    Q_stderr: Tensor | None = None
    R_stderr: Tensor | None = None
    S_stderr: Tensor | None = None
    Q_on_boundary: Tensor | None = None
    R_on_boundary: Tensor | None = None
    S_on_boundary: Tensor | None = None
    log_likelihood: Tensor | None = None
    Q_low: Tensor | None = None
    Q_high: Tensor | None = None
    R_low: Tensor | None = None
    R_high: Tensor | None = None
    S_low: Tensor | None = None
    S_high: Tensor | None = None
    Q_scale: Tensor | None = None
    R_scale: Tensor | None = None
    outliers: Tensor | None = None
    # By the name of a field, such as R_stderr: its value for the factor itself, as a 1 x 1 matrix.
    _factors: dict[str, Tensor] | None = field(default=None, repr=False)
    trace_penalty: Tensor | None = None
    fit_error: Tensor | None = None
    # Along a curve of penalties: each estimate's BIC, and the number of its series.
    _curve: tuple[Tensor, Tensor] | None = field(default=None, repr=False)
    _is_pooled_curve: bool = field(default=False, repr=False)

    def __getitem__(self, series: Any) -> Self:
        """Some series of the batch, or some penalties of a curve."""
        if not self._is_pooled_curve:
            return super().__getitem__(series)
        # Every penalty keeps all the records.
        return remember(Fitted.__getitem__(remember(copy.copy(self), None), series), self._origin)

    @property
    def rank(self) -> Tensor:
        """Of Q, `(...)`: the number of independent disturbances. It is judged on Q's correlations."""
        return _root(self.Q).any(-2).sum(-1)

    @property
    def G(self) -> Tensor:
        """`(..., n, rank)`: with it in the model's place, Q is the identity. A batch is padded with zeros."""
        G, root = self._tuning[0].G, _root(self.Q)
        if not isinstance(G, Tensor) or not isinstance(self.Q, Tensor):
            raise AttributeError("G needs a model whose G and Q are constant matrices.")
        return blank(follow(G.detach(), root) @ root[..., : int(self.rank.max())], self.failed)

    @property
    def corner(self) -> "NoiseEstimate | None":
        """Of several trace penalties, each series' recommended estimate: that of the least BIC."""
        if self._curve is None or not self.batch_shape or (self._curve[1] != self._curve[1][0]).any():
            return None
        best = self._curve[0].argmin(0).cpu()
        return self[(best, *map(torch.as_tensor, np.indices(best.shape)))]

    def summary(self) -> str:
        """As for any fit. One series' curve of penalties is listed first, and then its `.corner`."""
        if len(self.batch_shape) > 1 or (corner := self.corner) is None:
            return super().summary()
        columns = {
            "trace_penalty": self.trace_penalty,
            "trace": self.Q.diagonal(dim1=-2, dim2=-1).sum(-1),
            **{name: getattr(self, name) for name in ("fit_error", "rank", "log_likelihood")},
        }
        rows = [[*columns, ""]]
        for row in zip(*(x.tolist() for x in columns.values()), strict=True):
            mark = "corner" if row[0] == corner.trace_penalty else ""
            rows.append([*map(number, row, (4, 4, 4, 4, 8)), mark])
        return Text("\n".join([*aligned(rows, numbers=True), "", corner.summary()]))

    def _status(self) -> list[list[str]]:
        return super()._status() + ([] if self.trace_penalty is None else [["rank", describe(self.rank)]])

    @cached_property
    def model(self) -> Any:
        """The given model with these covariances. A run that has no valid ones keeps the given values."""
        given, (Q, R, S), invalid = self._tuning
        if invalid.any():
            warn(
                f"{name_series(invalid)} had an estimate that is not a valid covariance, so `.model` keeps "
                "the prior there. Use estimate_noise, whose estimates are always valid."
            )
        return with_noise(given, Q, R, S)

    def _table(self) -> ParameterTable:
        return noise_table(self)

    def _without_model(self) -> Tensor:
        return self.failed | self._tuning[2]


def _root(Q: Matrix) -> Tensor:
    """F with F F' = Q at the first step, whose columns past the rank are zero."""
    cov = over_time(Q)[..., 0, :, :].nan_to_num(0.0)
    deviations = cov.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()[..., None]
    values, vectors = (x.flip(-1) for x in eigh((cov / deviations / deviations.mT).nan_to_num(0.0, 0.0, 0.0)))
    least = max(_NEGLIGIBLE_EIGENVALUE, 100 * torch.finfo(cov.dtype).eps)
    return deviations * vectors * values.where(values > least, 0.0).sqrt()[..., None, :]


def with_noise(model: Any, Q: Matrix, R: Matrix, S: Matrix) -> Any:
    correlated = getattr(model, "S", None) is not None or over_time(S).any()
    return model.replace(Q=Q, R=R, **({"S": S} if correlated else {}))


def to_caller(problem: Unknowns, values: Tensor) -> Tensor:
    """From the flat runs in float64 to the caller's batch shape, device and dtype."""
    values = values.reshape((*problem.batch, *values.shape[1:]))
    return follow(values, problem.like) if values.is_floating_point() else values.to(problem.like.device)


def conclude(
    model: Model, progress: Progress, log_likelihood: Tensor | None = None, **per_entry: Tensor
) -> NoiseEstimate:
    """Package the runs, and warn once about any that failed or did not converge.

    `per_entry` has further values (runs, d, d), such as `stderr`, for the entries of W.
    """
    problem, failed = progress.problem, progress.failed
    structure, given = problem.structure, {name: getattr(model, name) for name in "QR"}
    progress.warn(problem.batch)

    def shown(values: Tensor) -> Tensor:
        if values.is_floating_point():
            values = values.masked_fill(failed.view(-1, *[1] * (values.ndim - 1)), math.nan)
        return to_caller(problem, values)

    W = structure.assemble(progress.theta)
    definite = structure.is_definite(follow(follow(W, problem.like), W)) & ~failed
    valid = (structure.is_definite(W) | progress.singular) & ~failed
    tuned = to_caller(problem, torch.where(valid[:, None, None], W, problem.prior))
    matrices = {"": shown(W)} | {f"_{name}": shown(values) for name, values in per_entry.items()}
    factors = {
        name + suffix: block
        for suffix, values in matrices.items()
        for name, block in zip("QRS", structure.blocks(values), strict=True)
        if name in structure.factored
    }
    fields = _in_model_terms(problem, given, matrices)
    estimated = structure.blocks(structure.spread(structure.is_variance))
    for name, marks in zip("QR", estimated, strict=False):
        fields |= {f"{name}_scale": factors[name][..., 0, 0]} if name in factors and marks.any() else {}
    return NoiseEstimate(
        definite=shown(definite & ~progress.singular),
        converged=shown(progress.converged & ~failed),
        failed=shown(failed),
        iterations=shown(progress.iterations),
        history=NoiseHistory(*map(shown, _history(progress))),
        log_likelihood=None if log_likelihood is None else shown(log_likelihood),
        _tuning=(model, tuple(model_terms(structure, given, tuned).values()), shown(~valid & ~failed)),
        _factors=factors,
        **fields,
    )


def _in_model_terms(
    problem: Unknowns, given: dict[str, Matrix], matrices: dict[str, Tensor]
) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for suffix, values in matrices.items():
        terms = model_terms(problem.structure, given, values.to(problem.like.dtype))
        for name, term in terms.items():
            if values.dtype == torch.bool:
                fields[name + suffix] = (over_time(term).nan_to_num(0.0, 0.0) != 0).any(-3)
            else:
                fields[name + suffix] = transform(
                    term, Tensor.abs if suffix == "_stderr" else Tensor.contiguous
                )
    # A factor on a negative covariance swaps the ends of its interval.
    for name in problem.structure.factored if "_low" in matrices else ():
        low, high = (over_time(fields[f"{name}_{end}"]) for end in ("low", "high"))
        for target, end in zip((low, high), (low.minimum(high), low.maximum(high)), strict=True):
            target.copy_(end)
    return fields


def _history(progress: Progress) -> list[Tensor]:
    problem = progress.problem
    nothing = progress.theta.new_full((len(progress.theta),), math.nan)
    thetas, changes, conditions = zip(*progress.history or [(progress.theta, nothing, nothing)], strict=True)
    iterates = [problem.structure.assemble(theta) for theta in thetas]
    path = torch.stack([problem.prior.expand_as(iterates[0]), *iterates], 1)
    return [*problem.structure.blocks(path), torch.stack(changes, 1), torch.stack(conditions, 1)]
