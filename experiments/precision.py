"""Judges the linear estimators on field models against a high-precision referee. Needs the `test` extra.

python experiments/precision.py --seeds 4                  every estimator, in float64
python experiments/precision.py --seeds 4 --float32
python experiments/precision.py --seeds 4 --route unrolled kalman_filter smooth
python experiments/precision.py --seeds 4 statsmodels_filter statsmodels_smoother
"""

import argparse
import contextlib
import sys
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import torch

from torchest.engine.routes import ROUTES
from torchest.engine.setting import watched

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.precision import field_models, referee
from tests.precision.judge import ESTIMATORS, Judge, error_of


def is_unknown(case: referee.FieldCase) -> np.ndarray:
    states = len(case.at("A", 0))
    return np.full(states, not case.stationary) if case.P0 is None else np.isinf(case.P0.diagonal())


def drive(case: referee.FieldCase, k: int) -> np.ndarray:
    return case.at("B", k) @ case.u[k] if "B" in case.matrices else np.zeros(len(case.at("A", 0)))


def by_statsmodels(judge: Judge) -> dict[str, tuple]:
    """With its exact diffuse start, or its stationary one."""
    from statsmodels.tsa.statespace import initialization, kalman_smoother

    case, unknown = judge.case, is_unknown(judge.case)
    names = {"transition": "A", "design": "C", "selection": "G", "state_cov": "Q", "obs_cov": "R"}
    peer = kalman_smoother.KalmanSmoother(case.y.shape[1], len(unknown), len(case.at("Q", 0)))
    peer.bind(np.ascontiguousarray(case.y))
    for key, name in names.items():
        matrix = case.matrices[name]
        peer[key] = matrix if matrix.ndim == 2 else matrix.transpose(1, 2, 0)
    peer["state_intercept"] = np.array([drive(case, k) for k in range(len(case.y))]).T
    x0 = np.zeros(len(unknown)) if case.x0 is None else case.x0
    start = initialization.Initialization(len(unknown))
    if case.stationary:
        start.set(None, "stationary")
    elif unknown.any():
        for i, diffuse in enumerate(unknown):
            known = {} if diffuse else {"constant": x0[i : i + 1], "stationary_cov": case.P0[i : i + 1, [i]]}
            start.set(i, "diffuse" if diffuse else "known", **known)
    else:
        start.set(None, "known", constant=x0, stationary_cov=case.P0)
    peer.initialize(start)
    found = peer.smooth()
    return {
        "filtered": (found.filtered_state.T, found.filtered_state_cov.transpose(2, 0, 1)),
        "state": (found.smoothed_state.T, found.smoothed_state_cov.transpose(2, 0, 1)),
    }


def by_filterpy(judge: Judge) -> dict[str, tuple]:
    """It has no unknown start, so it is given one ten thousand times as wide as the referee's answers."""
    from filterpy import kalman
    from scipy.linalg import solve_discrete_lyapunov

    case, unknown = judge.case, is_unknown(judge.case)
    A = np.array([case.at("A", k) for k in range(len(case.y))])
    Q = np.array([case.at("G", k) @ case.at("Q", k) @ case.at("G", k).T for k in range(len(case.y))])
    mean, variance = judge.expected["filtered"]
    wide = 1e8 * np.where(variance < referee.HUGE, variance + mean**2, 0).max(0)
    P = np.zeros_like(A[0]) if case.P0 is None else np.where(np.isinf(case.P0), 0, case.P0)
    P = solve_discrete_lyapunov(A[0], Q[0]) if case.stationary else P + np.diag(wide * unknown)
    x = np.zeros(len(P)) if case.x0 is None else case.x0
    means, covs, driven = [], [], [np.zeros(len(P))]  # Its smoother takes no input, so that is taken out.
    for k, y in enumerate(case.y):
        if (seen := ~np.isnan(y)).any():
            C, R = case.at("C", k)[seen], case.at("R", k)[np.ix_(seen, seen)]
            x, P = kalman.update(x, P, y[seen] - C @ driven[k], R, C)
        means.append(x), covs.append(P), driven.append(A[k] @ driven[k] + drive(case, k))
        x, P = kalman.predict(x, P, A[k], Q[k])
    found = {"filtered": (np.array(means) + driven[:-1], np.array(covs))}
    with contextlib.suppress(np.linalg.LinAlgError):
        smoothed = kalman.rts_smoother(np.array(means), np.array(covs), A, Q)
        found["state"] = smoothed[0] + driven[:-1], smoothed[1]
    return found


PEERS = {
    f"{name}_{kind}": (run, estimate)
    for name, run in (("statsmodels", by_statsmodels), ("filterpy", by_filterpy))
    for kind, estimate in (("filter", "filtered"), ("smoother", "state"))
}


def verdict_on_peer(judge: Judge, name: str) -> str | None:
    """Only where the true variance is finite. An error or a warning of any kind counts as "warned"."""
    if "S" in judge.case.matrices:
        return None
    run, estimate = PEERS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        try:
            mean, cov = run(judge)[estimate]
        except (KeyError, ValueError, np.linalg.LinAlgError):
            return "warned"
    expected, variance = judge.expected[estimate], cov.diagonal(axis1=1, axis2=2).clip(0)
    std = np.where(expected[1] > referee.HUGE, np.inf, np.sqrt(variance))
    judge.error = error_of(mean, std, expected, judge.dtype, judge.floor(estimate))
    return "right" if judge.error <= 1 else "warned" if caught else "wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("estimators", nargs="*", help=", ".join([*ESTIMATORS, *PEERS]))
    parser.add_argument("--seeds", type=int, default=4, help="cases of each family")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--families", nargs="*", default=list(field_models.FAMILIES))
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--route", choices=ROUTES, help="forced wherever it can serve")
    options = parser.parse_args()
    dtypes = (np.float32, torch.float32) if options.float32 else (np.float64, torch.float64)
    counts: dict[str, Counter] = defaultdict(Counter)
    for seed in range(options.first, options.first + options.seeds):
        for family in options.families:
            judge = Judge(field_models.draw(family, seed, dtypes[0]), dtypes[1])
            for name in options.estimators or ESTIMATORS:
                with watched(options.route):
                    verdict = verdict_on_peer(judge, name) if name in PEERS else judge.verdict(name)
                counts[name][verdict] += 1
                if verdict in ("wrong", "warned") and name not in PEERS:
                    print(verdict, family, seed, name, f"{judge.error:.2g}", judge.said[:60], flush=True)
    print("\n| Estimator | Right | Warned | Silently wrong |\n|---|---|---|---|")
    for name, count in counts.items():
        print(f"| `{name}` | {count['right']} | {count['warned']} | {count['wrong']} |")
    if any(count["wrong"] for name, count in counts.items() if name not in PEERS):
        raise SystemExit("Some results are silently wrong.")


if __name__ == "__main__":
    main()
