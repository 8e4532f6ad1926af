"""The log-likelihood of a user's `build`, at many trial points of many runs at once."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.errors import EstimationWarning, InputError
from torchest.identification.fitting.likelihoods import Whitened, likelihood_for
from torchest.identification.fitting.selection import Picks, batched_fields, closures_of, with_inputs
from torchest.linalg.layout import Shape
from torchest.linalg.memory import memory_for
from torchest.models.base import Model
from torchest.models.validation.matrices import over_time
from torchest.models.validation.measurements import read_measurements
from torchest.models.validation.trials import BROADCASTING, build_trials, starts_with

# Entries of one sequence of covariances, and of the built matrices, in one pass. A CPU is quicker in pieces.
_FILTERED_ENTRIES = {True: 1 << 24, False: 1 << 26}
_BUILT_ENTRIES = 1 << 24


class Values(NamedTuple):
    """`log_likelihood` (searches, trials) is NaN where the model is invalid.

    The others, (searches, count, count), are the Fisher information between the changes from the first trial
    to each of the next: that in the innovations' means, and that in their variances. `squared_innovations`
    (searches,) is the mean square of the first trial's whitened innovations.
    `rounding` is the noise that the size of
    the data puts into its log-likelihood.
    """

    log_likelihood: Tensor
    of_means: Tensor
    of_variances: Tensor
    squared_innovations: Tensor
    rounding: Tensor


class _Invalid(Exception):
    """Some trials make no model. `marks` says which, where that is known."""

    def __init__(self, marks: Tensor | None) -> None:
        self.marks = marks


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimationWarning)
        yield


class Objective:
    """A run is a series, or all of them if `pooled`. Points are (searches, trials, k), and several searches
    may belong to one run. `start` (runs, k) must make a valid model.

    `build` may hold values for each series, so it is always called for the whole batch.
    """

    def __init__(
        self,
        build: Callable[..., Model],
        names: Sequence[str],
        start: Tensor,
        y: Tensor,
        u: Tensor | None,
        batch: Shape,
        pooled: bool,
    ) -> None:
        self.build, self.names, self.start, self.y, self.u = build, names, start, y, u
        self.batch, self.pooled = batch, pooled
        self.runs = torch.arange(len(start), device=start.device)
        # Whether every likelihood is checked for rounding, and computed again stably if in doubt.
        self.checked = False
        # The default start changes its kind at a root of 1, where the likelihood jumps. Each series keeps the
        # kind that it begins with.
        self.diffuse: Tensor | None = None
        self.unknown_start = False
        # Whether some trial's start has been wide or unknown.
        self.wide_start = False
        self._size = torch.linalg.vector_norm(y.nan_to_num(0.0, 0.0, 0.0), dim=-2)

        with quietly():
            model = self._first_model()
        self.likelihood = likelihood_for(model)
        read_measurements(model, y, u, any_inputs=hasattr(model, "f"))
        together = math.prod(batch) if pooled else 1
        size, steps = model.states + model.sensors, y.shape[-2]
        shared = math.prod(model.batch_shape) == 1 and not y.isnan().any()
        self._filtered = steps * size * (size + together if shared else size * together)
        self._built = sum(over_time(x).numel() for x in model._matrices().values() if _is_matrix(x))
        self._require_memory(4 * (2 * len(names) + 1) * (self._filtered + self._built))
        self.has_default_start = getattr(model, "P0", None) is None

    def _first_model(self) -> Model:
        """Built for one trial and for two, which shows a `build` that does not broadcast."""
        try:
            model = self.built(self.start[None])
            likelihood_for(model)
            pair = self.built(self.start.expand(2, -1, -1))
        except InputError:
            raise
        except (RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"build failed at the start: {error}. {BROADCASTING}") from error
        for name, shape in pair._batches().items():
            padded = (1,) * (1 + len(self.batch) - len(shape)) + shape
            fits = zip(padded, (2, *self.batch), strict=False)
            if len(padded) > 1 + len(self.batch) or any(a not in (1, b) for a, b in fits):
                raise InputError(
                    f"For parameters of shape {(2, *self.batch)}, build gave {name} the batch axes {shape}. "
                    f"Give y every batch axis that the model has. {BROADCASTING}"
                )
        if any(len(shape) > len(self.batch) and shape[0] > 1 for shape in model._batches().values()):
            raise InputError(
                f"build gave a model with the batch axes {model.batch_shape[-len(self.batch) - 1 :]}, but "
                f"the data have {self.batch}. Give y every batch axis that the model has."
            )
        return model

    def _require_memory(self, entries: int) -> None:
        if (needed := 8 * entries) > (room := memory_for(needed, self.y.device)):
            raise InputError(
                f"Fitting {len(self.names)} parameters to these data needs about {needed / 1e9:,.1f} GB, and "
                f"there are {room / 1e9:,.1f} GB. Fit a shorter record, fewer series or fewer parameters."
            )

    def built(self, grid: Tensor) -> Model:
        """From (trials, runs, k)."""
        shape = (len(grid), *((1,) * len(self.batch) if self.pooled else self.batch))
        values = {name: grid[..., i].reshape(shape).clone() for i, name in enumerate(self.names)}
        return build_trials(self.build, values, (len(grid), *self.batch))

    def hold_kind_of_start(self) -> Tensor:
        """Evaluate the start, with any error that it raises. Returns its log-likelihood (runs,)."""
        marks, totals = [], []
        with quietly():
            try:
                model, chosen = self._build(self.start[:, None], self.runs)
                for found, _ in self._filter(model, chosen, self.runs):
                    none = torch.zeros_like(found.log_likelihood, dtype=torch.bool)
                    marks.append(none if found.diffuse is None else found.diffuse)
                    totals.append(found.log_likelihood.sum((1, 2)))
            except _Invalid as invalid:
                raise (invalid.__cause__ or invalid) from None
        if self.has_default_start:
            diffuse = torch.cat(marks).flatten()
            self.unknown_start = bool(diffuse.all())
            self.diffuse = None if self.unknown_start else diffuse
        return torch.cat(totals)

    def is_valid(self, points: Tensor) -> Tensor:
        """Whether each of the points, one search a run, makes a model."""
        return ~self._sparing(points, self.runs, lambda points: self._build(points, self.runs))[1]

    def __call__(self, points: Tensor, runs: Tensor, count: int = 0) -> Values:
        """With the information between the first `count` trials after the first."""
        copies = int(_rank(runs).max()) + 1
        room = min(_BUILT_ENTRIES // (self._built * copies), _FILTERED_ENTRIES[False] // self._filtered)
        first = max(room, count + 1)
        values = self._evaluate(points[:, :first], runs, count)
        if first >= points.shape[1]:
            return values
        rest = [self._evaluate(part, runs, 0).log_likelihood for part in points[:, first:].split(first, 1)]
        return values._replace(log_likelihood=torch.cat([values.log_likelihood, *rest], 1))

    def _evaluate(self, points: Tensor, runs: Tensor, count: int) -> Values:
        def attempt(points: Tensor) -> Values:
            parts = [
                _reduced(found, size, count) for found, size in self._filter(*self._build(points, runs), runs)
            ]
            return Values(*(torch.cat(fields) for fields in zip(*parts, strict=True)))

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

        with quietly():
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

    def _build(self, points: Tensor, runs: Tensor) -> tuple[Model, Picks]:
        trials = points.shape[1]
        trial = _rank(runs)[:, None] * trials + torch.arange(trials, device=runs.device)
        grid = self.start.repeat(int(trial.max()) + 1, 1, 1)
        grid[trial, runs[:, None]] = points
        series = torch.arange(math.prod(self.batch), device=runs.device) if self.pooled else runs
        series = series.view((1, 1, -1) if self.pooled else (-1, 1, 1))
        chosen = Picks(trial[..., None], series, (len(grid), *self.batch))
        try:
            return self.built(grid), chosen
        except (ValueError, RuntimeError, ArithmeticError) as error:
            marks = _marks(error, chosen.shape)
            if marks is not None:
                marks = chosen.of(marks, 0).expand(*trial.shape, -1 if marks.numel() > 1 else 1).any(-1)
            raise _Invalid(marks) from error

    def _filter(self, model: Model, chosen: Picks, runs: Tensor) -> Iterator[tuple[Whitened, Tensor]]:
        """Results (searches, trials, series of a run, ...), for some searches at a time, and y's norms."""
        searches, trials, _ = chosen.trial.shape
        closures = closures_of(model, self.u, self.start)
        size = max(1, _FILTERED_ENTRIES[runs.is_cpu] // (self._filtered * trials))
        size = searches if closures and size * 8 >= searches else -(-searches // -(-searches // size))
        for first in range(0, searches, size):
            span = slice(first, first + size)
            part = Picks(
                chosen.trial[span], chosen.series if self.pooled else chosen.series[span], chosen.shape
            )
            lead = (len(part.trial), trials, part.series.shape[-1])
            u = None if self.u is None else part.of(self.u, 2)
            functions, u = with_inputs(closures, part, u, self.y.shape[-2])
            fields = batched_fields(model, part.of) | ({"P0": math.inf} if self.unknown_start else {})
            y = part.of(self.y, 2).expand(*lead, -1, -1)
            try:
                found = self.likelihood(model.replace(**fields, **functions), y, u, self.checked)
            except InputError as error:
                if (marks := _marks(error, lead)) is None:
                    raise _Invalid(None) from error
                invalid = runs.new_zeros(searches, trials, dtype=torch.bool)
                invalid[span] = marks.any(-1)
                raise _Invalid(invalid) from error
            self.wide_start |= found.start is not None
            if self.diffuse is not None:
                flipped = self.diffuse[part.series] != (False if found.diffuse is None else found.diffuse)
                found = found._replace(log_likelihood=found.log_likelihood.masked_fill(flipped, math.nan))
            yield found, part.of(self._size, 1)


def _is_matrix(value: Any) -> bool:
    return not isinstance(value, Tensor) or value.ndim > 1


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


def _reduced(found: Whitened, size: Tensor, count: int) -> Values:
    """For a scalar normal, the information is (d mean / deviation)^2 + 2 (d log deviation)^2."""
    z, weight = found.z[:, : count + 1], found.weight[:, : count + 1]
    steps, head = z.shape[-2], weight.shape[-2]
    log_weight = weight.masked_fill(weight == 0, 1).log()
    widening, base = log_weight[:, :1] - log_weight[:, 1:], z[:, :1]
    shift = torch.sub(z[:, 1:], base, out=z.new_empty(z[:, 1:].shape))
    shift[..., :head, :].addcmul_(base[..., :head, :], widening)
    shift[..., head:, :].addcmul_(base[..., head:, :], widening[..., -1:, :])

    def gram(changes: Tensor) -> Tensor:
        return changes.flatten(2) @ changes.flatten(2).mT

    of_means = gram(shift)
    if found.start is not None:
        of_means = of_means + gram(found.start[:, 1 : count + 1] - found.start[:, :1])
    of_variances = 2 * (gram(widening) + (steps - head) * gram(widening[..., -1, :]))
    squared_innovations = base.square().mean((1, 2, 3, 4))
    rounding = (weight[:, :1].amax(-2) * size).flatten(1).norm(dim=1) * torch.finfo(z.dtype).eps
    return Values(
        found.log_likelihood.sum(2),
        of_means,
        of_variances,
        squared_innovations,
        rounding / squared_innovations.clamp(min=1).sqrt(),
    )
