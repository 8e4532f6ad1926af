"""Times torchest beside its fastest peers, in float64. Needs the `bench` extra, and an idle machine.

python experiments/benchmark.py                 every workload
python experiments/benchmark.py shared gaps     some of them
python experiments/benchmark.py --scaling       torchest alone, at ten times the series and the steps
python experiments/benchmark.py --counts        the calls and host reads that a GPU would pay for
"""

import argparse
import os
import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from statistics import median

import numpy as np
import torch
from bench import ours, peers, problems
from bench.worker import Entry, Worker


@dataclass(frozen=True)
class Workload:
    """A peer that loops over series is timed on the first `subset`. `tolerance` is relative."""

    problem: Callable[[int, int], problems.Problem]
    series: int
    steps: int
    entry: Entry
    peer: Entry
    subset: int | None = None
    compiles: bool = True
    tolerance: float = 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.


own_q = partial(problems.tracking, own_q=True)
gaps = partial(problems.tracking, missing=0.1)
wide_gaps = partial(problems.forty_states, missing=0.1)
WORKLOADS = {
    "shared": Workload(problems.tracking, 2000, 1000, ours.smooth, peers.dynamax_smooth),
    "own_q": Workload(own_q, 2000, 1000, ours.smooth, peers.torch_kf),
    "gaps": Workload(gaps, 2000, 1000, ours.smooth, peers.statsmodels_smooth, subset=200),
    "long": Workload(problems.tracking, 1, 10**6, ours.smooth, peers.statsmodels_smooth),
    # Two different estimators: they agree to a fraction of their sampling error.
    "noise": Workload(
        problems.luo_lin_zhou,
        2000,
        1000,
        ours.estimate_noise,
        peers.statsmodels_likelihood,
        10,
        tolerance=0.05,
    ),
    "bias": Workload(problems.zhou_wang, 2000, 2000, ours.separate_bias, peers.dynamax_ekf, tolerance=1e-4),
    "filter": Workload(problems.tracking, 2000, 1000, ours.kalman_filter, peers.dynamax_filter),
    "short": Workload(problems.tracking, 1, 1000, ours.smooth, peers.statsmodels_smooth),
    "long_gaps": Workload(gaps, 1, 10**6, ours.smooth, peers.statsmodels_smooth),
    "wide": Workload(problems.forty_states, 200, 1000, ours.smooth, peers.dynamax_smooth, compiles=False),
    "wide_gaps": Workload(
        wide_gaps, 20, 1000, ours.smooth, peers.statsmodels_smooth, subset=5, compiles=False
    ),
    "gradient": Workload(problems.tracking, 2000, 1000, ours.gradient, peers.dynamax_gradient),
    "short_gradient": Workload(problems.tracking, 1, 1000, ours.gradient, peers.dynamax_gradient),
    "short_native": Workload(problems.tracking, 1, 1000, ours.smooth, peers.turbo_ckf),
    "online": Workload(problems.tracking, 1, 10_000, ours.online, peers.filterpy_online),
    "online_gaps": Workload(problems.dropped_readings, 1, 2000, ours.online, peers.filterpy_online),
    "online_native": Workload(problems.tracking, 1, 10_000, ours.online, peers.fast_kalman_online),
}
# These time themselves beside their peer, on the CPU: the module in bench/, its function, and the peer.
SELF_TIMED = {
    "fits": ("fitting", lambda own: own.many_fits_seconds(), "statsmodels"),
    "fits_compiled": ("fitting", lambda own: own.many_fits_seconds(compiled=True), "statsmodels"),
    "seasonal_fit": ("fitting", lambda own: own.seasonal_fit_seconds(), "statsmodels"),
    "unscented_filter": ("nonlinear", lambda own: own.nonlinear_seconds("unscented_filter"), "dynamax"),
    "extended_smoother": ("nonlinear", lambda own: own.nonlinear_seconds("extended_smoother"), "dynamax"),
    "unscented_smoother": ("nonlinear", lambda own: own.nonlinear_seconds("unscented_smoother"), "dynamax"),
    "reading": ("reading", lambda own: own.reading_seconds(), "pandas"),
}
NAMES = [*WORKLOADS, *SELF_TIMED]


def row(*cells: object) -> None:
    print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def difference(mine: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> float:
    return max(float(abs(mine[name] - theirs[name]).max() / abs(theirs[name]).max()) for name in mine)


def compare(name: str, work: Workload, options: argparse.Namespace) -> bool:
    """Prints one row for each of our modes. Returns whether the answers agreed."""
    problem = work.problem(work.series, work.steps)
    peer = Worker(work.peer, problem | {"y": problem["y"][: work.subset]}, options.device)
    modes = [False, True] if work.compiles and not options.eager else [False]
    workers = [Worker(work.entry, problem, options.device, compiled) for compiled in modes]
    rounds = [[worker.seconds() for worker in (peer, *workers)] for _ in range(options.repeats)]
    peer_seconds, *our_seconds = map(median, zip(*rounds, strict=True))
    share = work.series / (work.subset or work.series)
    peer_name = work.peer.__name__ + (f" ({work.subset} series, scaled)" if work.subset else "")
    errors = [difference(worker.answers, peer.answers) for worker in workers]
    for compiled, worker, seconds, error in zip(modes, workers, our_seconds, errors, strict=True):
        row(
            name + ", compiled" * compiled,
            peer_name,
            seconds,
            peer_seconds * share,
            peer_seconds * share / seconds,
            f"{worker.first_seconds:.3g} / {peer.first_seconds + peer_seconds * (share - 1):.3g}",
            f"{worker.megabytes:.0f} / {peer.megabytes:.0f}",
            f"{error:.0e}" + ("" if error <= work.tolerance else " DISAGREE"),
        )
    for worker in (peer, *workers):
        worker.close()
    return all(error <= work.tolerance for error in errors)


def time_itself(name: str) -> None:
    module, seconds_of, peer = SELF_TIMED[name]
    mine, theirs = seconds_of(import_module(f"bench.{module}"))[:2]
    row(name, peer, mine, theirs, theirs / mine, "", "", "")


def scale_up(name: str, work: Workload, options: argparse.Namespace) -> None:
    cells = []
    for series, steps in [(1, 1), (10, 1), (1, 10)]:
        worker = Worker(work.entry, work.problem(series * work.series, steps * work.steps), options.device)
        seconds = median(worker.seconds() for _ in range(options.repeats))
        cells.append(f"{seconds:.3g} s, {worker.megabytes:.0f} MB")
        worker.close()
    row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--device", default="cpu", help="for torchest and torch-kf; JAX picks its own")
    parser.add_argument("--repeats", type=int, default=5, help="timed calls after the first")
    parser.add_argument("--eager", action="store_true", help="leave out the compiled rows")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--counts", action="store_true")
    options = parser.parse_args()
    if strangers := set(options.workloads) - set(NAMES):
        parser.error(f"no workload {', '.join(strangers)}; choose from {', '.join(NAMES)}")
    try:
        torch.zeros(1, dtype=torch.float64, device=options.device)
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"--device {options.device} cannot hold float64 tensors here: {error}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {options.device}, torch {torch.__version__}\n")
    if options.counts:
        return import_module("bench.counts").print_counts()
    if options.scaling:
        header("Workload", "As benchmarked", "10 x series", "10 x steps")
        for name in options.workloads or list(WORKLOADS)[:6]:
            scale_up(name, WORKLOADS[name], options)
        return
    header("Workload", "Peer", "Ours, s", "Peer, s", "Speed-up", "First call, s", "Peak MB", "Difference")
    names = options.workloads or NAMES
    agreed = [compare(name, WORKLOADS[name], options) for name in names if name in WORKLOADS]
    for name in (name for name in names if name in SELF_TIMED):
        time_itself(name)
    if not all(agreed):
        raise SystemExit("Some answers differ from the peer's.")


if __name__ == "__main__":
    main()
