"""What a later release need not repeat.

A maximiser's path is its own. And release 0.2 found `fit`'s standard errors, and the ends of intervals, to
only four digits: its two maximisers gave 0.054063 and 0.054053 for the same end. Those are held to the exact
values, as is a smoothed level that passes so near zero that it magnifies the released estimate's last digit.
"""

import re

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2

_PATH = re.compile(r"\b(fit|maximum_likelihood)\.(.*\.)?(history|iterations)\b")
_FOUR_DIGITS = 3e-4


def is_path(name):
    return bool(_PATH.search(name))


def exact_local_level(y, level):
    """Observed standard errors, intervals' ends and the smoothed level, from the differences' spectrum."""
    steps = len(y) - 1
    spectrum, basis = np.linalg.eigh(2 * np.eye(steps) - np.eye(steps, k=1) - np.eye(steps, k=-1))
    power, design = (basis.T @ np.diff(y)) ** 2, np.stack([np.ones(steps), spectrum])

    def log_likelihood(theta):
        return -(np.log(theta @ design) + power / (theta @ design)).sum() / 2

    def maximum(theta, free):
        for _ in range(200):
            weighted = design[free] / (theta @ design)
            theta[free] += np.linalg.solve(weighted @ weighted.T, weighted @ (power / (theta @ design) - 1))
        return theta

    best = maximum(np.ones(2), [0, 1])
    weighted = design / (best @ design)
    stderr = np.linalg.inv(weighted * (power / (best @ design) - 0.5) @ weighted.T).diagonal() ** 0.5

    def excess(value, own):
        held = maximum(np.where(np.arange(2) == own, value, best), [1 - own])
        return log_likelihood(best) - log_likelihood(held) - chi2.ppf(level, 1) / 2

    ends = [brentq(excess, best[i], best[i] * x, (i,)) for i in (0, 1) for x in (0.05, 2.4)]
    weights = basis @ (basis.T @ np.diff(y) / (best @ design))
    return [*stderr, *ends, y + best[1] * np.diff(weights, prepend=0, append=0)]


def corrected(name, released, exact):
    """The exact value that a released one stands for, if it is of those above."""
    if re.search(r"(stderr|low|high)(\.[qr])?$|^(level_[ab]|[ab]_fit)$", name):
        for value in exact:
            if np.size(value) == np.size(released) and np.allclose(released, value, _FOUR_DIGITS, 0):
                return value
    return released


def cost_of_events(events, y, variance=0.1, threshold=4.1):
    """Of a local level by dense least squares: the squared residuals, and the threshold's for each event."""
    events, step = events[events["name"].str.endswith(y.name)], np.arange(len(y))
    whiten = np.linalg.inv(np.linalg.cholesky(variance * (np.minimum.outer(step, step) + np.eye(len(y)))))
    effects = [
        step == k if kind == "spike" else step >= k for k, kind in events[["sample", "kind"]].to_numpy()
    ]
    sizes, (squares,), *_ = np.linalg.lstsq(whiten @ np.stack([step >= 0, *effects], 1), whiten @ y)
    np.testing.assert_allclose(events["size"], sizes[1:], 1e-6)
    return squares + threshold**2 * len(events)
