"""How a fit or a noise estimate shows itself: in brief, as a table, as a data frame and as a figure."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.display.batched import Batched, selecting
from torchest.display.origin import Origin
from torchest.display.over_time import States, which_series
from torchest.display.text import Z95, Text, aligned, counted, describe, number, shortened
from torchest.errors import InputError, silently
from torchest.filters.gate import without
from torchest.identification.analysis.criteria import unknown_states, without_noise
from torchest.identification.analysis.diagnose import (
    ABOUT_CHANGING,
    CHANGING,
    CONSISTENT,
    WHITE_ABOVE,
    diagnose,
    verdict,
)
from torchest.models.validation.labels import read_sensors, remember
from torchest.smoothers.smooth import smooth

_MOST_ROWS = 8
# The relative difference up to which two log-likelihoods differ only by rounding.
_SAME = 1e-8
_SUFFIXES = {
    "estimate": "",
    "stderr": "_stderr",
    "low": "_low",
    "high": "_high",
    "on_boundary": "_on_boundary",
}


class ParameterTable(NamedTuple):
    """The `columns` are `(..., names)`. An interval stays within the `bounds`."""

    names: list[str]
    columns: dict[str, Tensor]
    bounds: tuple[Tensor, Tensor]


class Fitted(Batched):
    """The base of `FitResult` and `NoiseEstimate`."""

    _origin: Origin | None = None

    def summary(self) -> str:
        """A table of the estimates with their intervals, whether the search converged, and tests of the fit.

        The intervals are the profile likelihood's if `intervals` was given, and otherwise the estimate
        ± 1.96 standard errors, cut off at its bounds. The tests are those of `diagnose` on the fitted model,
        without any outliers; they cost one pass of the filter. For a batch the table spans the series, and
        `result[i].summary()` has one.
        """
        given, table = self._table(), self._with_intervals()
        rows = self._status() + self._whiteness()
        if not self.batch_shape and "low" in table.columns:
            rows.append(["intervals", self._method(given)])
        lines = [self._headline(), "", *_lines(table, len(table.names)), "", *aligned(rows)]
        return Text("\n".join(lines))

    def to_frame(self) -> Any:
        """A data frame with a row for each parameter, and for a batch a level "series" before it.

        The columns are estimate, stderr, low, high and on_boundary as in `summary`, where the estimator gives
        them, and converged.
        """
        from torchest.display.frames import frame_by_name

        names, columns, _ = self._with_intervals()
        return frame_by_name(
            columns | {"converged": vars(self)["converged"][..., None]}, names, self.batch_shape
        )

    def plot(self, states: States = None, *, ax: Any = None) -> np.ndarray:
        """Smooth the data with the fitted model, and draw that as `SmootherResult.plot` does."""
        from torchest.display.plots import plot_over_time

        if self._origin is None:
            raise InputError("This result does not hold its data. Use smooth(result.model, y).plot().")
        origin, batch = self._origin, self.batch_shape
        if self._without_model().flatten()[0]:
            raise InputError(
                "The series to be drawn has no valid estimate, so there is no model to smooth it."
            )
        model = self.model  # type: ignore[attr-defined]
        if batch := tuple(torch.broadcast_shapes(batch, origin.batch_shape, model.batch_shape)):
            first = selecting(batch, (0,) * len(batch))
            origin, model = origin._map(first), model._map(first)
        read_sensors(model, origin := replace(origin))
        with torch.no_grad():
            smoothed = remember(smooth(model, _clean(origin), origin.u), origin)
        return plot_over_time(
            smoothed._quantities(states), origin, which_series(batch), ax, states is not None
        )

    @property
    def aic(self) -> Tensor | None:
        """Akaike's criterion, `2 k - 2 log_likelihood`, or None for an estimator that has no likelihood.

        k counts the parameters and the unknown entries of the start. With such entries the likelihood is the
        exactly diffuse one, which is the restricted likelihood, so use `compare` to take a difference.
        """
        return self._criterion("aic")

    @property
    def bic(self) -> Tensor | None:
        """The Bayesian criterion: as `aic`, with `k log(readings)` in place of `2 k`."""
        return self._criterion("bic")

    def compare(self, other: "Fitted", criterion: str = "aic") -> Tensor:
        """This fit's "aic" or "bic" less the other's, for each series. Below zero, this model is the better.

        It is refused unless both have the same readings, and the same unknown start: the same regressors,
        levels and trends, in the same units. The noise models may differ in any way.
        """
        if criterion not in ("aic", "bic") or not isinstance(other, Fitted):
            raise InputError('compare takes another fit\'s result, and the criterion "aic" or "bic".')
        ours, theirs = (fit._criterion(criterion) for fit in (self, other))
        if ours is None or theirs is None or self._origin is None or other._origin is None:
            raise InputError("Both results need a likelihood and their data. Use fit or maximum_likelihood.")
        y, others = _clean(self._origin), _clean(other._origin)
        if (
            ours.shape != theirs.shape
            or y.shape != others.shape
            or not y.isclose(others.to(y), 0, 0, True).all()
        ):
            raise InputError(
                "The fits are of different readings, so their likelihoods cannot be compared. Give both the "
                "same y and pool, and after robust=True, blank the outliers of either in both."
            )
        first, second = (without_noise(fit._any_model(), y) for fit in (self, other))
        if (
            ((first - second).abs() > _SAME * first.abs().clamp(min=1e3))
            .logical_and((ours + theirs).isfinite())
            .any()
        ):
            raise InputError(
                "The models leave different parts of their start unknown, so their restricted likelihoods "
                "cannot be compared. Give both the same regressors, levels and trends, in the same units, "
                'and a noise that decays P0="stationary". Judge a regressor by its standard error.'
            )
        return ours - theirs.to(ours)

    def _criterion(self, name: str) -> Tensor | None:
        likelihood, origin = vars(self).get("log_likelihood"), self._origin
        if likelihood is None or origin is None:
            return None
        y = _clean(origin)
        unknown, readings = torch.broadcast_tensors(
            unknown_states(self._any_model(), y, origin.u), y.isfinite().sum((-2, -1)).to(y)
        )
        if not self.batch_shape:
            unknown, readings = unknown.sum(), readings.sum()
        penalty = (self._parameter_count() + unknown) * (2 if name == "aic" else readings.log())
        return penalty.to(likelihood) - 2 * likelihood

    def _parameter_count(self) -> Tensor | int:
        return len(self._table().names)

    def _any_model(self) -> Any:
        """None for a batch of nonlinear models, which no one model holds."""
        try:
            with silently():
                # Not through the cache of `.model`, which would then never give its warning.
                return self._map(lambda x, rank: x).model  # type: ignore[attr-defined]
        except InputError:
            return None

    def _table(self) -> ParameterTable:
        raise NotImplementedError

    def _without_model(self) -> Tensor:
        """The series whose `.model` does not hold their estimates."""
        return vars(self)["failed"]

    def _with_intervals(self) -> ParameterTable:
        table = self._table()
        columns = table.columns
        if "stderr" in columns and "low" not in columns:
            ends = {"low": -Z95 * columns["stderr"], "high": Z95 * columns["stderr"]}
            columns = columns | {
                end: (columns["estimate"] + x).clamp(*table.bounds) for end, x in ends.items()
            }
        return table._replace(columns={title: columns[title] for title in _SUFFIXES if title in columns})

    def _method(self, given: ParameterTable) -> str:
        if "low" not in given.columns:
            return "95%, as ± 1.96 standard errors"
        level = self._origin and self._origin.level
        return (f"{100 * level:g}%, " if level else "") + "from the profile likelihood"

    def _sizes_in_words(self) -> list[str]:
        if self._origin is None:
            return []
        *batch, steps, _ = self._origin.y.shape
        pooled = [f"{math.prod(batch)} series pooled"] if batch and not self.batch_shape else []
        return [*pooled, counted(steps, "step")]

    def _status(self) -> list[list[str]]:
        fields = self._fields()
        least, most = int(fields["iterations"].min()), int(fields["iterations"].max())
        took = f"{least} to " * (least < most) + counted(most, "iteration")
        rows = [["converged", f"{describe(fields['converged'])}, after {took}"]]
        if fields["failed"].any():
            rows.append(["failed", describe(fields["failed"])])
        if "definite" in fields and not (fields["definite"] | fields["failed"]).all():
            rows.append(["definite", describe(fields["definite"])])
        return rows + [[x, describe(fields[x], 8)] for x in ("log_likelihood", "outliers") if x in fields]

    def _whiteness(self) -> list[list[str]]:
        origin, invalid = self._origin, self._without_model()
        try:
            if origin is None:
                raise InputError("this result does not hold its data")
            if invalid.all():
                raise InputError("there is no valid estimate")
            y = _clean(origin)
            with silently(), torch.no_grad():
                # Not through the cache of `.model`, which would then never give its warning.
                found = diagnose(self._map(lambda x, rank: x).model, y, origin.u)  # type: ignore[attr-defined]
        except InputError as error:
            return [["innovations", f"not tested: {str(error).partition('. ')[0]}"]]
        measured = y.isfinite().sum((-2, -1)).expand_as(found.nis)
        tested = ~(invalid | found.p_value.isnan() | found.nis.isnan())
        if not tested.any():
            return [["innovations", "not tested: there are too few"]]
        measures = found.nis, found.p_value, found.largest, measured, found.variance_p_value
        verdicts = list(map(verdict, *(x[tested].tolist() for x in measures if x is not None)))
        nis, p_value = found.nis[tested], found.p_value[tested]
        changing = sum(CHANGING in words for words in verdicts)
        among = f" in {changing} of {len(nis)} series" if found.nis.ndim else ""
        advice = [["variance", f"not constant{among}: {ABOUT_CHANGING}"]] * (
            changing > WHITE_ABOVE * len(nis)
        )
        white = p_value >= WHITE_ABOVE
        if found.nis.ndim == 0:
            p = "< 1e-9" if p_value < 1e-9 else f"= {number(p_value.item(), 2)}"
            words = (
                f"{'white, ' if white else ''}{verdicts[0]} (whiteness p {p}, NIS {number(nis.item(), 3)})"
            )
            return [["innovations", words], *advice]
        words = (
            f"white in {int(white.sum())} and consistent in {verdicts.count(CONSISTENT)} of {len(nis)} series"
        )
        return [["innovations", f"{words} (a right model fails in {WHITE_ABOVE:.0%})"], *advice]

    def __repr__(self) -> str:
        table = self._table()
        brief = table._replace(
            columns={x: table.columns[x] for x in ("estimate", "stderr") if x in table.columns}
        )
        lines = [*_lines(brief, _MOST_ROWS), *aligned(self._status())]
        return "\n".join([self._headline(), *(f"  {line}" for line in lines)])


def parameter_table(fit: Any) -> ParameterTable:
    given = {"estimate": fit.parameters, "stderr": fit.stderr, "low": fit.low, "high": fit.high}
    columns = {title: torch.stack(list(x.values()), -1) for title, x in given.items() if x is not None}
    low, high, on_boundary = fit._bounds
    return ParameterTable(list(fit.parameters), columns | {"on_boundary": on_boundary}, (low, high))


def noise_table(estimate: Any) -> ParameterTable:
    """The entries that were estimated, and the factor of a matrix that was scaled."""
    factors, sensors = estimate._factors or {}, estimate._origin and estimate._origin.columns
    names, floors = [], []
    parts: dict[str, list[Tensor]] = {}
    for matrix in "QRS":
        source = factors if matrix in factors else vars(estimate)
        blocks = {title: source.get(matrix + suffix) for title, suffix in _SUFFIXES.items()}
        path = getattr(estimate.history, matrix)
        # An estimator without standard errors shows what it estimated by what it changed.
        moved = path[..., -1, :, :] - path[..., 0, :, :] if blocks["stderr"] is None else blocks["stderr"]
        marks = (moved.nan_to_num(0.0) != 0).reshape(-1, *moved.shape[-2:]).any(0)
        if matrix != "S":
            marks = marks.triu()
            marks.diagonal().logical_or_(moved.isnan().all())
        rows, cols = marks.nonzero().unbind(-1)
        for i, j in zip(rows.tolist(), cols.tolist(), strict=True):
            row, col = (
                sensors[i] if sensors and matrix == "R" else i,
                sensors[j] if sensors and matrix != "Q" else j,
            )
            names.append(f"{matrix}_scale" if matrix in factors else f"{matrix}[{row},{col}]")
            floors.append(0.0 if i == j and matrix != "S" else -math.inf)
        for title, block in blocks.items():
            if block is not None:
                parts.setdefault(title, []).append(block[..., rows, cols].to(estimate.failed.device))
    columns = {title: torch.cat(blocks, -1) for title, blocks in parts.items()}
    low = columns["estimate"].new_tensor(floors)
    return ParameterTable(names, columns, (low, torch.full_like(low, math.inf)))


def _clean(origin: Origin) -> Tensor:
    return origin.y if origin.outliers is None else without(origin.y, origin.outliers)


def _lines(table: ParameterTable, most: int) -> list[str]:
    names, columns, _ = table
    shown = len(names) if len(names) <= most else most - 1
    boundary = columns.get("on_boundary")
    if (estimate := columns["estimate"]).ndim > 1:
        # Over the series, and without those that failed.
        estimate = estimate.flatten(0, -2)
        highest = estimate.nan_to_num(-math.inf).amax(0).masked_fill(estimate.isnan().all(0), math.nan)
        lowest = estimate.nan_to_num(math.inf).amin(0).masked_fill(highest.isnan(), math.nan)
        errors = {"median stderr": _median(columns["stderr"].flatten(0, -2))} if "stderr" in columns else {}
        columns = {"median": _median(estimate), "lowest": lowest, "highest": highest} | errors
    numbers = {title: values.tolist() for title, values in columns.items() if values.is_floating_point()}
    rows = [["", *numbers, ""]]
    for i, name in enumerate(names[:shown]):
        digits = _digits(numbers["estimate"][i], numbers["stderr"][i]) if "stderr" in numbers else 4
        cells = [number(x[i], 3 if "stderr" in title else digits) for title, x in numbers.items()]
        count = 0 if boundary is None else int(boundary[..., i].sum())
        note = "on the boundary" + (f" in {count}" if estimate.ndim > 1 else "") if count else ""
        rows.append([shortened(name, 40), *cells, note])
    return aligned(rows, numbers=True) + [f"and {len(names) - shown} more"] * (shown < len(names))


def _median(values: Tensor) -> Tensor:
    return (values.nanmedian(0).values - (-values).nanmedian(0).values) / 2


def _digits(estimate: float, stderr: float) -> int:
    """Enough to tell the ends of the interval apart."""
    if not (0 < stderr < abs(estimate) < math.inf):
        return 4
    return min(max(4, math.ceil(math.log10(abs(estimate) / stderr)) + 2), 15)
