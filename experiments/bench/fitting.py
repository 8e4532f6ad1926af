"""Maximum likelihood, against statsmodels. Each side's answer is checked against the other's likelihood."""

import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchest as te


def _autoregression(phi: Any, q: Any, r: Any) -> te.LinearModel:
    return te.LinearModel(A=phi, C=1, Q=q, R=r)


def many_fits_seconds(
    runs: int = 1000, steps: int = 500, peer_runs: int = 100, compiled: bool = False
) -> tuple[float, float]:
    """Seconds for `fit` and for statsmodels, on autoregressions in noise, with standard errors.

    statsmodels fits one series at a time, so its time for the first `peer_runs` is scaled up.
    """
    y = te.simulate(_autoregression(0.8, 1, 1), steps, runs=runs, seed=0).y
    start = {"phi": 0.5, "q": 2.0, "r": 0.5}

    def theirs() -> list[float]:
        models = (
            SARIMAX(series, order=(1, 0, 0), measurement_error=True) for series in y[:peer_runs].numpy()
        )
        return [model.fit([start["phi"], start["r"], start["q"]], disp=0).llf for model in models]

    with te.compiled() if compiled else nullcontext():
        timings = [_timed(lambda: te.fit(_autoregression, y, start=start)) for _ in range(3)]
    peer_seconds, reached = _timed(theirs)
    assert (timings[0][1].log_likelihood[:peer_runs].numpy() > np.array(reached) - 1e-4).all()
    return min(seconds for seconds, _ in timings), peer_seconds * runs / peer_runs


def seasonal_fit_seconds(period: int = 52, steps: int = 520) -> tuple[float, float]:
    """Seconds for `maximum_likelihood` and for statsmodels, on a level and a season that sums to zero."""
    A, G = np.eye(period, k=-1), np.eye(period, 2)
    A[0, 0], A[1] = 1, np.r_[0, -np.ones(period - 1)]
    model = te.LinearModel(A=A, G=G, C=G.sum(1)[None], Q=1, R=1)
    y = te.simulate(model.replace(Q=[0.1, 0.01], P0=1), steps, seed=0).y.numpy()
    timings = [_timed(lambda: te.maximum_likelihood(model, y)) for _ in range(2)]
    peers = [_timed(lambda: UnobservedComponents(y, "llevel", seasonal=period).fit(disp=0)) for _ in range(2)]
    R, *Q = peers[0][1].params
    assert timings[0][1].log_likelihood > te.kalman_filter(model.replace(Q=Q, R=R), y).log_likelihood - 1e-4
    return min(seconds for seconds, _ in timings), min(seconds for seconds, _ in peers)


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="statsmodels")
        start = time.perf_counter()
        result = call()
        return time.perf_counter() - start, result


if __name__ == "__main__":
    line = "{}: torchest {:.2f} s, statsmodels {:.2f} s"
    print(line.format("1000 fits", *many_fits_seconds()))
    print(line.format("1000 fits, compiled", *many_fits_seconds(compiled=True)))
    print(line.format("seasonal fit", *seasonal_fit_seconds()))
