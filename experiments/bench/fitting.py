"""Maximum likelihood, against ssfortran and statsmodels. Our estimates must be as likely as theirs."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ssfortran
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te


def _autoregression(phi: Any, q: Any, r: Any) -> te.LinearModel:
    return te.LinearModel(A=phi, C=1, Q=q, R=r)


def trend_fits_seconds(runs: int = 500, steps: int = 200) -> tuple[float, float]:
    """Seconds for `fit` and for ssfortran's `fit_many`, on local linear trends, with standard errors."""
    y = te.simulate(te.structural(level=0.5, slope=0.01, R=1).replace(P0=1), steps, runs=runs, seed=0).y
    return _many_fits(te.structural, {"level": 1, "slope": 1, "R": 1}, ssfortran.Trend, y.numpy())


def autoregression_fits_seconds(runs: int = 1000, steps: int = 500) -> tuple[float, float]:
    """The same on autoregressions in noise."""
    y = te.simulate(_autoregression(0.8, 1, 1), steps, runs=runs, seed=0).y
    return _many_fits(_autoregression, {"phi": 0.5, "q": 2, "r": 0.5}, ssfortran.ARIMA, y.numpy())


def _many_fits(build: Callable, start: dict, component: Callable, y: np.ndarray) -> tuple[float, float]:
    models = [ssfortran.StructuralModel(series, [ssfortran.Irregular(), component()]) for series in y]
    seconds, ours = _best_of(4, lambda: te.fit(build, y, start=start))
    # It leaves each model at its estimates, so a second call would have less to do.
    peer_seconds, theirs = _best_of(1, lambda: ssfortran.fit_many(models))
    assert (ours.log_likelihood.numpy() > np.array([own.llf for own in theirs]) - 1e-4).all()
    return seconds, peer_seconds


def seasonal_fit_seconds(period: int = 52, steps: int = 520) -> tuple[float, float]:
    """Seconds for `maximum_likelihood` and for the faster peer, on a level and a season that sums to zero."""
    A, G = np.eye(period, k=-1), np.eye(period, 2)
    A[0, 0], A[1] = 1, np.r_[0, -np.ones(period - 1)]
    model = te.LinearModel(A=A, G=G, C=G.sum(1)[None], Q=1, R=1)
    y = te.simulate(model.replace(Q=[0.1, 0.01], P0=1), steps, seed=0).y.numpy()
    parts = [ssfortran.Irregular(), ssfortran.Level(), ssfortran.Seasonal(period)]
    seconds, ours = _best_of(3, lambda: te.maximum_likelihood(model, y))
    peers = [
        _best_of(2, lambda: UnobservedComponents(y, "llevel", seasonal=period).fit(disp=0)),
        _best_of(2, lambda: ssfortran.StructuralModel(y, parts).fit()),
    ]
    for R, *Q in (theirs.params for _, theirs in peers):
        assert ours.log_likelihood > te.kalman_filter(model.replace(Q=Q, R=R), y).log_likelihood - 1e-4
    return seconds, min(peer_seconds for peer_seconds, _ in peers)


def _best_of(count: int, call: Callable[[], Any]) -> tuple[float, Any]:
    seconds = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="statsmodels")
        for _ in range(count):
            start, result = time.perf_counter(), call()
            seconds.append(time.perf_counter() - start)
    return min(seconds), result


if __name__ == "__main__":
    for seconds_of in (trend_fits_seconds, autoregression_fits_seconds, seasonal_fit_seconds):
        print("{}: torchest {:.2f} s, the peer {:.2f} s".format(seconds_of.__name__, *seconds_of()))
