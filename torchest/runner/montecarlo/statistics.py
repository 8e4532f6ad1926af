"""Statistics over runs, each with its Monte Carlo standard error."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from torchest.runner.montecarlo.scoring import Z95
from torchest.runner.montecarlo.tally import Key, Tally

ROOT_MEAN_SQUARES = ("rmse", "reported_std")
# Half of all Gaussian errors are below this many standard deviations.
_MEDIAN_OF_NORMAL = 0.6745
_SKEWED = 2


class Statistic(NamedTuple):
    value: float
    stderr: float = np.nan


Statistics = dict[str, dict[str, dict[str, Statistic]]]


def mean(values: np.ndarray) -> Statistic:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Statistic(float(values[0]) if len(values) else np.nan)
    return Statistic(float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))))


def root_mean_square(values: np.ndarray) -> Statistic:
    square = mean(values**2)
    root = square.value**0.5
    return Statistic(root, square.stderr / (2 * root) if root else square.stderr)


def deviation(values: np.ndarray) -> Statistic:
    """The sample standard deviation. Its error comes from the fourth moment, and assumes no normality."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return Statistic(np.nan)
    return root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def median(values: np.ndarray) -> Statistic:
    """Its error comes from the order statistics that bound it with 95% confidence."""
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return mean(values)
    reach = min(Z95 / (2 * np.sqrt(len(values))), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return Statistic(float(middle), float((high - low) / (2 * Z95)))


def is_skewed(mean: Statistic | None, median: Statistic | None) -> bool:
    """Whether a few runs dominate the mean, as they do where a filter loses track."""
    return mean is not None and median is not None and mean.value > _SKEWED * median.value


def marked_runs(per_run: dict[Key, np.ndarray]) -> np.ndarray | None:
    """Those whose error bars the estimator itself says are wrong. None if it has no such mark."""
    keys = (Key("score", name, "value") for name in ("inconsistent", "collapsed"))
    return next((per_run[key] > 0 for key in keys if key in per_run), None)


def summarize(tally: Tally, runs: int | None = None) -> Statistics:
    """statistics[group][name][statistic], over all runs or the first `runs`."""
    statistics: Statistics = defaultdict(lambda: defaultdict(dict))
    per_run = {key: values[:runs] for key, values in tally.per_run.items()}
    for key, values in per_run.items():
        own = statistics[key.group][key.name]
        if key.measure == "estimate":
            own |= _parameter({k.measure: x for k, x in per_run.items() if k[:2] == key[:2]}, tally, key)
        elif key.measure in ROOT_MEAN_SQUARES:
            own[key.measure] = root_mean_square(values)
            if key.measure == "rmse":
                own["median_rmse"] = median(values)
        elif key.measure == "value":
            own |= {"mean": mean(values), "median": median(values)}
        elif key.measure not in ("low", "high", "truth", "bound"):
            own[key.measure] = mean(values)
    if (marked := marked_runs(per_run)) is not None:
        for key, values in per_run.items():
            own, kept = statistics[key.group][key.name], values[~marked]
            if key.measure in ROOT_MEAN_SQUARES:
                own[f"unmarked_{key.measure}"] = root_mean_square(kept)
            elif key.measure == "coverage":
                own["unmarked_coverage"] = mean(kept)
            elif key.group == "score" and key.name.startswith(("nees", "nis")):
                own["unmarked_mean"] = mean(kept)
    return {group: dict(names) for group, names in statistics.items()}


def _parameter(per_run: dict[str, np.ndarray], tally: Tally, key: Key) -> dict[str, Statistic]:
    """Where each run has its own truth and bound, its error is taken against those."""
    values, is_drawn = per_run["estimate"], "truth" in per_run
    truth, bound = (
        per_run.get(name, tally.example.get(key._replace(measure=name), np.array(np.nan)))
        for name in ("truth", "bound")
    )
    errors = values - truth
    found = {
        "truth": mean(truth) if is_drawn else Statistic(float(truth), 0.0),
        "mean": mean(values),
        "bias": mean(errors),
        "std": deviation(errors if is_drawn else values),
        "rmse": root_mean_square(errors),
        "median_rmse": median(np.abs(errors) / _MEDIAN_OF_NORMAL),
    }
    bound = np.where((bound > 0) & (bound < np.inf), bound, np.nan)
    if np.isfinite(bound).any():
        found["bound"] = root_mean_square(bound) if is_drawn else Statistic(float(bound), 0.0)
        found["rmse_over_bound"] = root_mean_square(errors / bound)
        found["median_over_bound"] = median(np.abs(errors) / bound / _MEDIAN_OF_NORMAL)
    if per_run.keys() & {"stderr", "low"}:
        reach = Z95 * per_run.get("stderr", np.nan)
        low, high = per_run.get("low", values - reach), per_run.get("high", values + reach)
        unknown = np.isnan(low) | np.isnan(high) | np.isnan(truth)
        found["coverage"] = mean(np.where(unknown, np.nan, (low <= truth) & (truth <= high)))
    return found


def curve(tally: Tally, key: Key) -> tuple[np.ndarray, np.ndarray]:
    """A statistic and its standard error at each step or iteration."""
    count, total, squares = tally.curves[key]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = total / count
        stderr = np.where(count > 1, np.sqrt(np.maximum(squares / count - value**2, 0) / (count - 1)), np.nan)
        if key.measure in ROOT_MEAN_SQUARES:
            return np.sqrt(value), np.where(value > 0, stderr / (2 * np.sqrt(value)), stderr)
    return value, stderr
