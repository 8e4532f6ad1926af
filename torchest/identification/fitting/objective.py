"""The log-likelihood and its gradient, at many trial points of many runs at once."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError, silently
from torchest.identification.fitting.likelihoods import Likelihood, Whitened
from torchest.identification.fitting.selection import Picks, batched_fields, closures_of, with_inputs
from torchest.linalg.layout import Shape
from torchest.linalg.memory import memory_for
from torchest.models.base import Model
from torchest.models.nonlinear import NonlinearModel
from torchest.models.validation.matrices import over_time
from torchest.models.validation.trials import BROADCASTING, starts_with

# Entries of one sequence of covariances in one pass, on a CPU and elsewhere. A CPU is quicker in pieces.
_FILTERED_ENTRIES = {True: 1 << 24, False: 1 << 26}
# The entries that a piece should filter for each entry of the models, which are slow to build and check.
_FILTERED_PER_BUILT = 200


class Values(NamedTuple):
    """Each begins with the axes (searches, trials). `log_likelihood` is NaN where the model is invalid.

    `z` and `weight` are those of `Whitened` for all the measurements of a run, and `rounding` is the noise
    that the size of the data puts into the log-likelihood.
    """

    log_likelihood: Tensor
    score: Tensor | None = None
    z: Tensor | None = None
    weight: Tensor | None = None
    start: Tensor | None = None
    rounding: Tensor | None = None


class _Invalid(Exception):
    """Some trials make no model. `marks` says which, where that is known."""

    def __init__(self, marks: Tensor | None) -> None:
        self.marks = marks


class Objective:
    """A run is a series, or all of them if `pooled`. Points are (searches, trials, k), and several searches
    may belong to one run. `start` (runs, k) must make a valid model.

    `build` takes the parameters as (trials, *batch, k). It may hold values for each series, so it is always
    called for the whole batch.
    """

    def __init__(
        self,
        build: Callable[[Tensor], Model],
        start: Tensor,
        y: Tensor,
        u: Tensor | None,
        batch: Shape,
        pooled: bool,
        likelihood: Likelihood,
    ) -> None:
        self.build, self.start, self.y, self.u = build, start, y, u
        self.batch, self.pooled, self.likelihood = batch, pooled, likelihood
        self.runs = torch.arange(len(start), device=start.device)
        # Whether autograd can follow `build`, once that has been tried.
        self.differentiable: bool | None = None
        # Whether some trial's start has been wide or unknown.
        self.wide_start = False
        # The default start changes its kind at a root of 1, where the likelihood jumps. Each series keeps the
        # kind that it begins with.
        self.diffuse: Tensor | None = None
        self.unknown_start = False
        self._size = torch.linalg.vector_norm(y.nan_to_num(0.0, 0.0, 0.0), dim=-2)

        with silently():
            model = self.model_at(start[None])
        self.nonlinear_size = model.states + model.biases if isinstance(model, NonlinearModel) else None
        together, size = math.prod(batch) if pooled else 1, model.states + model.sensors
        shared = math.prod(model.batch_shape) == 1 and not y.isnan().any()
        self._filtered = y.shape[-2] * size * (size + together if shared else size * together)
        built = sum(over_time(x).numel() for x in model._matrices().values() if getattr(x, "ndim", 2) > 1)
        # Pieces of the searches are kept large enough to repay a build for the whole batch.
        self.room = max(_FILTERED_ENTRIES[y.is_cpu] // self._filtered, 1)
        self._least_searches = max(
            built // self._filtered, min(_FILTERED_PER_BUILT * built // self._filtered, self.room), 1
        )
        k, self.measurements = start.shape[-1], y.shape[-2] * y.shape[-1] * together
        needed = 8 * (8 * (self._filtered + built) + 6 * (k + 1) * self.measurements + 12 * len(start) * k**2)
        if needed > (room := memory_for(needed, y.device)):
            raise InputError(
                f"Fitting {k} parameters to these data needs about {needed / 1e9:,.1f} GB, and there are "
                f"{room / 1e9:,.1f} GB. Fit a shorter record, fewer series or fewer parameters."
            )
        try:
            with silently():
                self._hold_kind_of_start(model)
        except _Invalid as invalid:
            raise (invalid.__cause__ or invalid) from None

    def _hold_kind_of_start(self, model: Model) -> None:
        """Filters the start, with any error that it raises."""
        marks, totals = [], []
        for runs in self.runs.split(max(self.room, self._least_searches)):
            found = self._filter(model, self._picks(runs, 1), False)
            none = torch.zeros_like(found.log_likelihood, dtype=torch.bool)
            marks.append(none if found.diffuse is None else found.diffuse)
            totals.append(found.log_likelihood.sum((1, 2)))
        self.at_start, diffuse = torch.cat(totals), torch.cat(marks).flatten()
        if getattr(model, "P0", None) is None:
            self.unknown_start = bool(diffuse.all())
            self.diffuse = None if self.unknown_start else diffuse

    def is_valid(self, points: Tensor) -> Tensor:
        """Whether each of the points, one search a run, makes a model."""
        return ~self._sparing(points, self.runs, lambda points: self._build(points, self.runs))[1]

    def __call__(
        self,
        points: Tensor,
        runs: Tensor,
        gradient: bool = False,
        reduce: Callable[[Values], Any] | None = None,
    ) -> Any:
        """The `Values`. Their innovations are too many to return, but are passed to `reduce` in pieces."""
        size = max(self.room // points.shape[1], self._least_searches)
        size, pieces = math.ceil(len(runs) / math.ceil(len(runs) / size)), []
        for some, own in zip(points.split(size), runs.split(size), strict=True):
            trials = some.split(max(self.room // len(own), 1), 1)
            values = _joined([self._evaluate(part, own, gradient, reduce is not None) for part in trials], 1)
            pieces.append(values if reduce is None else reduce(values))
        return _joined(pieces, 0)

    def _evaluate(self, points: Tensor, runs: Tensor, gradient: bool, innovations: bool) -> Values:
        def attempt(points: Tensor) -> Values:
            with torch.set_grad_enabled(gradient):
                model, chosen = self._build(points.requires_grad_(gradient), runs)
                found = self._filter(model, chosen, innovations)
                total = found.log_likelihood.sum(2)
            score = torch.zeros_like(points) if gradient else None
            if total.requires_grad:
                (score,) = torch.autograd.grad(total, points, torch.ones_like(total), materialize_grads=True)
            if found.z is None or found.weight is None:
                return Values(total.detach(), score)
            # A wide start has up to two estimates for each state.
            start = found.z[..., 0, :0] if found.start is None else found.start
            start = pad(start, (0, 2 * model.states - start.shape[-1]))
            rounding = (found.weight.amax(-2) * chosen.of(self._size, 1)).flatten(2).norm(dim=2)
            z, weight, start = (x.flatten(2) for x in (found.z, found.weight, start))
            return Values(total.detach(), score, z, weight, start, rounding * torch.finfo(total.dtype).eps)

        values, invalid = self._sparing(points, runs, attempt)
        invalid = invalid | ~values.log_likelihood.isfinite()
        return values._replace(log_likelihood=values.log_likelihood.masked_fill(invalid, math.nan))

    def _sparing(self, points: Tensor, runs: Tensor, attempt: Callable[[Tensor], Any]) -> tuple[Any, Tensor]:
        """The attempt's result with the start in place of the invalid points, and which those are."""
        safe, invalid = self.start[runs, None], ~points.isfinite().all(-1)

        def culprits(suspects: Tensor) -> Tensor:
            """By halving, for an error that does not say which trials caused it."""
            try:
                attempt(torch.where(suspects[..., None], points, safe))
                return torch.zeros_like(suspects)
            except _Invalid as failure:
                if not suspects.any():
                    raise InputError(f"build failed: {failure.__cause__}. {BROADCASTING}") from failure
                if suspects.sum() == 1:
                    return suspects
            half = suspects & (suspects.flatten().cumsum(0).view_as(suspects) <= suspects.sum() // 2)
            return culprits(half) | culprits(suspects & ~half)

        with silently():
            while True:
                try:
                    return attempt(torch.where(invalid[..., None], safe, points)), invalid
                except _Invalid as failure:
                    marks, cause = failure.marks, failure.__cause__
                if marks is None or not (marks & ~invalid).any():
                    marks = culprits(torch.zeros_like(invalid)) | culprits(~invalid)
                if not (marks & ~invalid).any():
                    raise InputError(
                        f"build failed: {cause}. Each series' model must depend on its own alone."
                    )
                invalid = invalid | marks

    def model_at(self, grid: Tensor) -> Model:
        """Of the parameters (trials, runs, k)."""
        return self.build(
            grid.reshape(len(grid), *((1,) * len(self.batch) if self.pooled else self.batch), -1)
        )

    def _picks(self, runs: Tensor, trials: int) -> Picks:
        trial = _rank(runs)[:, None] * trials + torch.arange(trials, device=runs.device)
        series = torch.arange(math.prod(self.batch), device=runs.device) if self.pooled else runs
        series = series.view((1, 1, -1) if self.pooled else (-1, 1, 1))
        return Picks(trial[..., None], series, (int(trial.max()) + 1, *self.batch))

    def _build(self, points: Tensor, runs: Tensor) -> tuple[Model, Picks]:
        chosen = self._picks(runs, points.shape[1])
        grid = self.start.repeat(chosen.shape[0], 1, 1)
        grid[chosen.trial[..., 0], runs[:, None]] = points
        try:
            return self.model_at(grid), chosen
        except (ValueError, RuntimeError, ArithmeticError) as error:
            if (marks := _marks(error, chosen.shape)) is not None:
                marks = chosen.of(marks, 0).expand(*points.shape[:2], -1 if marks.numel() > 1 else 1).any(-1)
            raise _Invalid(marks) from error

    def _filter(self, model: Model, chosen: Picks, innovations: bool) -> Whitened:
        """With the axes (searches, trials, series of a run)."""
        lead = (*chosen.trial.shape[:2], chosen.series.shape[-1])
        u = None if self.u is None else chosen.of(self.u, 2)
        functions, u = with_inputs(closures_of(model, self.u, self.start), chosen, u, self.y.shape[-2])
        fields = batched_fields(model, chosen.of) | ({"P0": math.inf} if self.unknown_start else {})
        y = chosen.of(self.y, 2).expand(*lead, -1, -1)
        try:
            found = self.likelihood(model.replace(**fields, **functions), y, u, innovations)
        except InputError as error:
            raise _Invalid(None if (marks := _marks(error, lead)) is None else marks.any(-1)) from error
        self.wide_start |= found.start is not None
        if self.diffuse is None or self.likelihood.true_innovations:
            return found
        flipped = self.diffuse[chosen.series] != (False if found.diffuse is None else found.diffuse)
        return found._replace(log_likelihood=found.log_likelihood.masked_fill(flipped, math.nan))


def _joined(pieces: list, axis: int) -> Any:
    if len(pieces) == 1:
        return pieces[0]
    return pieces[0]._make(x[0] if x[0] is None else torch.cat(x, axis) for x in zip(*pieces, strict=True))


def _marks(error: Exception, shape: Shape) -> Tensor | None:
    """Over the leading axes, where the error says which entries are at fault."""
    marks = vars(error).get("invalid")
    if marks is None or not starts_with(marks.shape, shape):
        return None
    return marks.reshape(*marks.shape[: len(shape)], -1).any(-1)


def _rank(runs: Tensor) -> Tensor:
    """For each search, how many earlier ones have the same run."""
    ordered, order = runs.sort(stable=True)
    rank = torch.arange(len(runs), device=runs.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(rank).index_copy_(0, order, rank)
