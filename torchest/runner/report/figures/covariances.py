"""The estimates of Q, R and S: their spread, their errors and their convergence."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchest.display.drawing import color, literal
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import curve
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.figures.canvas import (
    MOST_COMPONENTS,
    TRUTH,
    Panel,
    draw_mean,
    finish,
    grid,
    logarithmic,
)
from torchest.runner.report.result import names_in, score_title

_LEAST_FOR_HISTOGRAM = 5
_BINS, _WIDEST = 50, 12
_CONVERGED = Key("convergence", "share_converged", "value")


def histograms(results: list[Result]) -> Figure | None:
    """A row for each scheme, and one range for each entry, so that the spreads can be compared by eye."""
    entries = names_in(results, "parameter")
    drawn = [(index, result) for index, result in enumerate(results) if result.tally.names("parameter")]
    if not drawn or len(results[0].failed) < _LEAST_FOR_HISTOGRAM:
        return None
    figure, axes = grid(len(drawn), len(entries[:MOST_COMPONENTS]), 1.4, sharex="col")
    edges = {entry: _edges([result.spread_of(entry) for _, result in drawn]) for entry in entries}
    for row, (index, result) in zip(axes, drawn, strict=True):
        for panel, entry in zip(row, entries, strict=False):
            values = result.spread_of(entry)
            if (own := edges[entry]) is not None and len(values):
                inside = (own[0] <= values) & (values <= own[-1])
                panel.stairs(*np.histogram(values[inside], own), fill=True, color=color(index))
                panel.set_xlim(own[0], own[-1])
                if not inside.all():
                    note = f"{(~inside).sum():,} outside"
                    panel.set_title(note, loc="right", fontsize=8)
            elif len(values):
                panel.axvline(values[0], color=color(index), linewidth=3)
            if np.isfinite(truth := result.truth(entry)):
                panel.axvline(0 if result.is_drawn else truth, **TRUTH)
            panel.locator_params(nbins=3)
        row[0].set_ylabel("runs")
        row[0].set_title(literal(result.label), loc="left", color=color(index), fontweight="bold")
    for panel, entry in zip(axes[-1], entries, strict=False):
        panel.set_xlabel(literal(f"{'error' if drawn[0][1].is_drawn else 'estimate'} of {entry}"))
    return finish(figure, "Estimated covariances", results, len(entries) - MOST_COMPONENTS)


def _edges(estimates: list[np.ndarray]) -> np.ndarray | None:
    """Bins over all the schemes, but not so wide that the middle half of the typical one is a single bar."""
    if not (estimates := [values for values in estimates if len(values)]):
        return None
    pooled = np.concatenate(estimates)
    low, high, centre = pooled.min(), pooled.max(), np.median(pooled)
    spreads = sorted(np.subtract(*np.quantile(values, [0.75, 0.25])) for values in estimates)
    if (reach := _WIDEST * spreads[(len(spreads) - 1) // 2]) > 1e-9 * abs(centre):
        low, high = max(low, centre - reach), min(high, centre + reach)
    return np.linspace(low, high, _BINS + 1) if high - low > 1e-9 * max(abs(low), abs(high)) else None


def errors(results: list[Result]) -> list[Panel]:
    """Each entry's RMSE, as a multiple of the Cramér-Rao bound where every entry has one."""
    entries = names_in(results, "parameter")[: 2 * MOST_COMPONENTS]
    everything = [own for result in results for own in result.statistics.get("parameter", {}).values()]
    bounded = all("bound" in own for own in everything)

    def draw(axes: Axes) -> None:
        for index, result in enumerate(results):
            shift = 0.6 * ((index + 0.5) / len(results) - 0.5)
            found = (
                result.find("parameter", entry, "rmse_over_bound" if bounded else "rmse") for entry in entries
            )
            if points := [(place + shift, *own) for place, own in enumerate(found) if own]:
                x, y, error = np.transpose(points)
                axes.errorbar(x, y, error, fmt="o", ms=4, color=color(index), label=literal(result.label))
        if bounded:
            axes.axhline(1, color="black", linewidth=1, label="Cramér-Rao bound")
        logarithmic(axes)
        axes.set_xticks(range(len(entries)), entries)

    title = "RMSE over the Cramér-Rao bound" if bounded else "RMSE"
    return [Panel(title, draw)] if any(own["rmse"].value > 0 for own in everything) else []


def convergence(results: list[Result]) -> list[Panel]:
    """From the first iterate on, since a prior may be wrong by orders of magnitude."""
    drawn = [(index, result) for index, result in enumerate(results) if result.iterates]

    def draw(key: Key, axes: Axes) -> None:
        for index, result in drawn:
            if key in result.tally.curves:
                mean, stderr = (values[key.group == "parameter" :] for values in curve(result.tally, key))
                label, count = result.label, result.find("score", "iterations", "mean")
                if key == _CONVERGED and count:
                    label += f": {count.value:.1f} iterations"
                steps = np.arange(1, len(mean) + 1)
                draw_mean(axes, steps, (mean, stderr), color(index), marker=".", label=literal(label))
        if key == _CONVERGED:
            axes.set_ylim(-0.03, 1.05)
            axes.yaxis.set_major_formatter("{x:.0%}")
        elif key.group == "parameter" and np.isfinite(truth := drawn[0][1].truth(key.name)):
            axes.axhline(truth, **TRUTH)
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))

    keys = dict.fromkeys(key for _, result in drawn for key in result.tally.curves)
    entries = [Panel(k.name, partial(draw, k)) for k in keys if k.group == "parameter"][:MOST_COMPONENTS]
    solver = {k: Panel(score_title(k.name), partial(draw, k)) for k in keys if k.group == "convergence"}
    converged = solver.pop(_CONVERGED, None)
    is_study = any(sums[0].max() > 1 for _, result in drawn for sums in result.tally.curves.values())
    return [*([converged] if converged and is_study else []), *entries, *solver.values()]


def penalties(results: list[Result]) -> list[Panel]:
    """For each curve of trace penalties: the fit and the likelihood against the trace, with Q's rank."""

    def draw(result: Result, measure: str, axes: Axes) -> None:
        names = "trace", measure, "rank", "corner"
        trace, values, rank, corner = (np.asarray(result.example("penalties", x, "value")) for x in names)
        if measure == "log_likelihood":
            values = np.nanmax(values) - values + 1
        axes.plot(trace, values, color="grey", linewidth=1)
        for index, own in enumerate(np.unique(rank[trace > 0])):
            axes.plot(trace[rank == own], values[rank == own], "o", color=color(index), label=f"rank {own:g}")
        axes.plot(
            trace[corner > 0], values[corner > 0], "ko", markersize=11, fillstyle="none", label="corner"
        )
        axes.set(xlabel="trace of Q", ylabel=titles[measure])
        axes.set_xscale("log", nonpositive="mask")
        axes.set_yscale("log", nonpositive="mask")

    titles = {"fit_error": "squared error of the fit", "log_likelihood": "1 + log-likelihood lost"}
    curves = [r for r in results if r.tally.names("penalties") and not r.failed[0]]
    return [Panel(r.label, partial(draw, r, measure)) for r in curves for measure in titles]
