"""GNSS stations under white and power-law noise, against dense restricted maximum likelihood.

python experiments/bench/stations.py    the coverage of the velocity's interval, and times for long records
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, solve_triangular
from scipy.optimize import minimize
from scipy.signal import fftconvolve
from scipy.special import stdtrit

import torchest as te
from torchest.identification.analysis.freedom import degrees_of_freedom

FIVE_YEARS, VELOCITY = 1826, 3.0


def design(steps: int) -> np.ndarray:
    years = np.arange(steps) / 365.2425
    seasons = [wave(2 * np.pi * i * years) for i in (1, 2) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(steps), years, *seasons])


def response(index: float, steps: int) -> np.ndarray:
    lags = np.arange(1, steps)
    return np.cumprod(np.r_[1, (lags - 1 - index / 2) / lags])


def simulate(count: int, steps: int = FIVE_YEARS) -> np.ndarray:
    """In mm, from the exact power law. Each station has its own noise, 5% of days lost, and an outage."""
    rng = np.random.default_rng(0)
    y = design(steps) @ [10, VELOCITY, 2, 1, 0.5, 0.5] + rng.normal(size=(count, steps))
    for own in y:
        exact = response(rng.uniform(-1.2, -0.7), steps)
        own += rng.uniform(0.6, 1.2) * fftconvolve(exact, rng.normal(size=steps))[:steps]
        own[rng.random(steps) < 0.05] = np.nan
        own[rng.integers(steps) :][:60] = np.nan
    return y


def ours(y: np.ndarray, interval: bool = False) -> np.ndarray:
    """Each station's velocity and its standard error, and on request half the command's 95% interval."""
    trend = te.regression(design(steps := y.shape[-1]))

    def station(white, power, index):
        return trend + te.power_law(power, steps=steps, index=index, R=white)

    def velocity(parameters):
        state = te.smooth(station(**parameters), y[..., None], full_cov=False).state
        return state.mean[:, -1, 1:2].clone(), state.std[:, -1, 1:2].clone()

    start = {"white": 1, "power": 1, "index": -1}
    result = te.fit(station, y[..., None], start=start, bounds={"index": (-2, 0)})
    mean, std = velocity(result.parameters)
    if not interval:
        return np.hstack([mean, std])
    freedom = degrees_of_freedom(result, std, lambda parameters: velocity(parameters)[1])
    return np.hstack([mean, std, std.numpy() * stdtrit(freedom.numpy(), 0.975)])


def dense(y: np.ndarray) -> np.ndarray:
    """The same for one station. The noise's scale has a closed form, so the search has two parameters."""
    seen = np.isfinite(y)
    columns = np.column_stack([design(len(y)), y])[seen]
    freedom = len(columns) - columns.shape[1] + 1

    def solved(share: float, index: float) -> tuple[float, np.ndarray]:
        h = response(index, len(y))
        cov = np.outer(share * h, h)
        for row in range(1, len(y)):
            cov[row, 1:] += cov[row - 1, :-1]
        cov = cov[seen][:, seen]
        cov.flat[:: len(cov) + 1] += 1 - share
        root = cho_factor(cov.T, lower=True, overwrite_a=True, check_finite=False)[0]
        R = np.linalg.qr(solve_triangular(root, columns, lower=True, check_finite=False), "r")
        logs, inverse = np.log(abs(R.diagonal())), np.linalg.inv(R[:-1, :-1])
        cost = np.log(root.diagonal()).sum() + logs[:-1].sum() + freedom * logs[-1]
        stderr = np.linalg.norm(inverse[1]) * abs(R[-1, -1]) / freedom**0.5
        return cost, np.array([inverse[1] @ R[:-1, -1], stderr])

    options = {"eps": 1e-6, "ftol": 1e-8}
    best = minimize(lambda x: solved(*x)[0], [0.5, -1], bounds=[(0, 1), (-2, 0)], options=options)
    return solved(*best.x)[1]


def stations_seconds(count: int = 200, peer_count: int = 5) -> tuple[float, float]:
    """Seconds for torchest and for the dense fit, whose time for the first `peer_count` is scaled up."""
    y, timings = simulate(count), []
    for _ in range(2):
        start = time.process_time()
        found = ours(y)
        timings.append(time.process_time() - start)
    start = time.process_time()
    expected = np.array([dense(own) for own in y[:peer_count]])
    assert (abs(found[:peer_count] - expected) < 0.03 * expected[:, 1:]).all()
    return min(timings), (time.process_time() - start) * count / peer_count


def from_the_command(y: np.ndarray) -> np.ndarray:
    """As `ours` with its interval, from one file that has no rows for the missing days."""
    table = pd.DataFrame(y.T, pd.date_range("2020", periods=y.shape[1], name="date"))
    with tempfile.TemporaryDirectory() as folder:
        table.melt(var_name="station", value_name="up", ignore_index=False).dropna().to_csv(f"{folder}/y.csv")
        keys = "model=station algorithm=fit algorithm.intervals=false hydra.run.dir=run"
        data = "data.path=y.csv data.time=date data.id=station data.y=up"
        command = [sys.executable, "-m", "torchest", *keys.split(), *data.split()]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        series = json.loads(Path(folder, "run/summary.json").read_text("utf-8"))["results"]["fit"]["series"]
    found = (x["parameter"]["velocity"] for x in sorted(series, key=lambda x: int(x["name"])))
    return np.array([[x["estimate"], x["stderr"], x["high"] - x["estimate"]] for x in found])


def main(count: int = 1000, compared: int = 20) -> None:
    found = ours(y := simulate(count), interval=True)
    error, stderr, reach = abs(found[:, 0] - VELOCITY), found[:, 1], found[:, 2]
    print(f"Of {count} stations, the 95% interval covers {np.mean(error < reach):.1%},", end=" ")
    print(f"and 1.96 standard errors cover {np.mean(error < 1.96 * stderr):.1%}.")
    printed = from_the_command(y[:compared])
    print(f"On {compared}, the command gives the same to {abs(printed / found[:compared] - 1).max():.2%}.")
    ratios = printed[:, 1] / [dense(own)[1] for own in y[:compared]]
    print(f"Its standard errors are within {abs(ratios - 1).max():.2%} of the dense ones.")
    for steps in (1000, 10_000, 100_000):
        ours(y := simulate(1, steps))
        start = time.process_time()
        ours(y)
        print(f"{steps:,} steps: {time.process_time() - start:.2f} s")


if __name__ == "__main__":
    main()
