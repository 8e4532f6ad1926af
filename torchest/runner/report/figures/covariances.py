"""The estimates of Q, R and S: their spread, their errors and their convergence."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchest.display.drawing import color, literal
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.statistics import curve
from torchest.runner.montecarlo.tally import Key
from torchest.runner.report.figures.canvas import MOST_COMPONENTS, TRUTH, finish, grid, logarithmic, panels
from torchest.runner.report.result import names_in, score_title

_LEAST_FOR_HISTOGRAM = 5
_BINS, _WIDEST = 50, 12


def histograms(results: list[Result]) -> Figure | None:
    """A row for each scheme, and one range for each entry, so that the spreads can be compared by eye."""
    entries = names_in(results, "parameter")
    drawn = [(index, result) for index, result in enumerate(results) if result.tally.names("parameter")]
    if not drawn or len(results[0].failed) < _LEAST_FOR_HISTOGRAM:
        return None
    figure, axes = grid(len(drawn), len(entries[:MOST_COMPONENTS]), 1.4, sharex="col")
    edges = {entry: _edges([_estimates(result, entry) for _, result in drawn]) for entry in entries}
    for row, (index, result) in zip(axes, drawn, strict=True):
        for panel, entry in zip(row, entries, strict=False):
            values = _estimates(result, entry)
            if (own := edges[entry]) is not None and len(values):
                inside = (own[0] <= values) & (values <= own[-1])
                panel.stairs(*np.histogram(values[inside], own), fill=True, color=color(index))
                panel.set_xlim(own[0], own[-1])
                if not inside.all():
                    note = f"{(~inside).sum():,} outside"
                    panel.set_title(note, loc="right", fontsize=8)
            elif len(values):
                panel.axvline(values[0], color=color(index), linewidth=3)
            if (truth := result.example("parameter", entry, "truth")) is not None:
                panel.axvline(float(truth), **TRUTH)
            panel.locator_params(nbins=3)
        row[0].set_ylabel("runs")
        row[0].set_title(literal(result.label), loc="left", color=color(index), fontweight="bold")
    for panel, entry in zip(axes[-1], entries, strict=False):
        panel.set_xlabel(f"estimate of {entry}")
    return finish(figure, "Estimated covariances", results, len(entries) - MOST_COMPONENTS)


def _estimates(result: Result, entry: str) -> np.ndarray:
    values = result.tally.per_run.get(Key("parameter", entry, "estimate"), np.empty(0))
    return values[np.isfinite(values)]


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


def errors(results: list[Result]) -> Figure | None:
    """Each entry's RMSE, as a multiple of the Cramér-Rao bound where every entry has one."""
    entries = names_in(results, "parameter")
    found = [result.statistics.get("parameter", {}) for result in results]
    everything = [own for each in found for own in each.values()]
    if not any(own["rmse"].value > 0 for own in everything):
        return None
    bounded = all("bound" in own for own in everything)
    figure, axes = grid(1, 1)
    panel, shown = axes[0, 0], entries[: 2 * MOST_COMPONENTS]
    for index, (result, each) in enumerate(zip(results, found, strict=True)):
        shift = 0.6 * ((index + 0.5) / len(results) - 0.5)
        points = [
            (place + shift, *each[entry]["rmse_over_bound" if bounded else "rmse"])
            for place, entry in enumerate(shown)
            if entry in each
        ]
        if points:
            panel.errorbar(*np.transpose(points), fmt="o", color=color(index), label=literal(result.label))
    if bounded:
        panel.axhline(1, color="black", linewidth=1, label="Cramér-Rao bound")
    logarithmic(panel)
    panel.set(xlabel="entry", ylabel="RMSE / bound" if bounded else "RMSE")
    panel.set_xticks(range(len(shown)), shown)
    title = "Errors of the estimated covariances, ± one standard error"
    return finish(figure, title, results, len(entries) - len(shown))


def convergence(results: list[Result]) -> Figure | None:
    """From the first iterate on, since a prior may be wrong by orders of magnitude."""
    if not (drawn := [result for result in results if result.iterates]):
        return None
    entries = names_in(drawn, "parameter")
    keys = [Key("parameter", entry, "estimate") for entry in entries[:MOST_COMPONENTS]]
    keys += [key for key in drawn[0].tally.curves if key.group == "convergence"]
    if len(drawn[0].failed) == 1:
        keys = [key for key in keys if key.name != "share_converged"]
    figure, axes = panels(len(keys), 4 if len(keys) > 6 else 3)
    for panel, key in zip(axes, keys, strict=True):
        for index, result in enumerate(results):
            if result.iterates and key in result.tally.curves:
                values = curve(result.tally, key)[0][key.group == "parameter" :]
                steps = np.arange(1, len(values) + 1)
                panel.plot(steps, values, ".-", color=color(index), label=literal(result.label))
        if (truth := drawn[0].example("parameter", key.name, "truth")) is not None:
            panel.axhline(float(truth), **TRUTH)
        panel.set(xlabel="iteration", title=key.name if key.group == "parameter" else score_title(key.name))
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    title = "Convergence" + (": means over the runs" if len(drawn[0].failed) > 1 else "")
    return finish(figure, title, results, len(entries) - MOST_COMPONENTS)
