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
from functools import partial
from importlib import import_module
from statistics import median
from typing import NamedTuple

import numpy as np
import torch
from bench import ours, peers, problems
from bench.worker import Entry, Worker


class Peer(NamedTuple):
    """One that loops over series is timed on the first `subset`, and scaled."""

    name: str
    entry: Entry
    subset: int | None = None


class Workload(NamedTuple):
    """`tolerance` is relative."""

    problem: Callable[[int, int], problems.Problem]
    series: int
    steps: int
    entry: Entry
    peers: list[Peer]
    tolerance: float = 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.


def looping(subset: int | None = None) -> list[Peer]:
    return [
        Peer("statsmodels", peers.statsmodels_smooth, subset),
        Peer("ssfortran", peers.ssfortran_smooth, subset),
    ]


def dynamax(name: str) -> list[Peer]:
    return [Peer("dynamax", getattr(peers, f"dynamax_{name}"))]


tracking, radar, forty = problems.tracking, problems.radar, problems.forty_states
own_q, gaps = partial(tracking, own_q=True), partial(tracking, missing=0.1)
OWN_Q = [Peer("torch-kf", peers.torch_kf), looping(200)[1]]
ONE_SERIES = [*looping(), Peer("kalman-py", peers.kalman_py_smooth), Peer("turbo-ckf", peers.turbo_ckf)]
ONLINE = [Peer("filterpy", peers.filterpy_online), Peer("kalman-py", peers.kalman_py_online)]
LIKELIHOOD = [Peer("statsmodels", peers.statsmodels_likelihood, 10)]
NATIVE = [Peer("fast-kalman", peers.fast_kalman_online)]
PARTICLES = [Peer("cuthbert", peers.cuthbert_particles)]
WORKLOADS = {
    "shared": Workload(tracking, 2000, 1000, ours.smooth, [*dynamax("smooth"), looping(200)[1]]),
    "own_q": Workload(own_q, 2000, 1000, ours.smooth, OWN_Q),
    "gaps": Workload(gaps, 2000, 1000, ours.smooth, looping(200)),
    "long": Workload(tracking, 1, 10**6, ours.smooth, ONE_SERIES[1:]),
    # Two different estimators: they agree to a fraction of their sampling error.
    "noise": Workload(problems.luo_lin_zhou, 2000, 1000, ours.estimate_noise, LIKELIHOOD, 0.05),
    "bias": Workload(problems.zhou_wang, 2000, 2000, ours.separate_bias, dynamax("ekf"), 1e-4),
    "filter": Workload(tracking, 2000, 1000, ours.kalman_filter, dynamax("filter")),
    "short": Workload(tracking, 1, 1000, ours.smooth, ONE_SERIES),
    "long_gaps": Workload(gaps, 1, 10**6, ours.smooth, looping()),
    "wide": Workload(forty, 200, 1000, ours.smooth, dynamax("smooth")),
    "wide_gaps": Workload(partial(forty, missing=0.1), 20, 1000, ours.smooth, looping(5)),
    "gradient": Workload(tracking, 2000, 1000, ours.gradient, dynamax("gradient")),
    "short_gradient": Workload(tracking, 1, 1000, ours.gradient, dynamax("gradient")),
    "online": Workload(tracking, 1, 10_000, ours.online, ONLINE),
    "online_gaps": Workload(problems.dropped_readings, 1, 2000, ours.online, ONLINE),
    "online_native": Workload(tracking, 1, 10_000, partial(ours.online, reads=False), NATIVE),
    **{
        name: Workload(radar, 1000, 500, getattr(ours, name), dynamax(name), 1e-3)
        for name in ("unscented_filter", "extended_smoother", "unscented_smoother")
    },
    "imm": Workload(
        problems.manoeuvres, 1000, 500, ours.imm_filter, [Peer("filterpy", peers.filterpy_imm, 5)], 1e-9
    ),
    # Two sets of random numbers: they agree to their sampling error.
    "particles": Workload(problems.noisy_radar, 100, 100, ours.particle_filter, PARTICLES, 5e-3),
    "inertial": Workload(
        problems.inertial, 200, 1000, ours.extended_filter, dynamax("extended_filter"), 1e-3
    ),
}
# These time themselves beside their peer, on the CPU: the module in bench/, its function, and the peer.
SELF_TIMED = {
    "fits": ("fitting", lambda own: own.trend_fits_seconds(), "ssfortran"),
    "ar_fits": ("fitting", lambda own: own.autoregression_fits_seconds(), "ssfortran"),
    "seasonal_fit": ("fitting", lambda own: own.seasonal_fit_seconds(), "ssfortran or statsmodels"),
    "stations": ("stations", lambda own: own.stations_seconds(), "dense SciPy"),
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
    """Prints a row against the fastest peer. Returns whether all the answers agreed."""
    problem = work.problem(work.series, work.steps)
    others = [Worker(x.entry, problem | {"y": problem["y"][: x.subset]}, options.device) for x in work.peers]
    default, in_torch = (Worker(work.entry, problem, options.device, x) for x in (not options.eager, False))
    workers = [default, in_torch, *others]
    rounds = [[worker.seconds() for worker in (default, *others)] for _ in range(options.repeats)]
    (seconds, *theirs), torch_seconds = map(median, zip(*rounds, strict=True)), in_torch.seconds()
    theirs = [
        x * work.series / (peer.subset or work.series) for x, peer in zip(theirs, work.peers, strict=True)
    ]
    order = np.argsort(theirs)
    best, error = order[0], max(difference(x.answers, other.answers) for x in workers[:2] for other in others)
    row(
        name,
        ", ".join(f"{work.peers[i].name} {theirs[i]:.3g}" for i in order),
        seconds,
        theirs[best] / seconds,
        theirs[best] / torch_seconds,
        f"{default.first_seconds:.2g} / {in_torch.first_seconds:.2g}",
        " / ".join(f"{x.megabytes:.0f}" for x in (default, in_torch, others[best])),
        f"{error:.0e}" + ("" if error <= work.tolerance else " DISAGREE"),
    )
    for worker in workers:
        worker.close()
    return error <= work.tolerance


def time_itself(name: str) -> None:
    module, seconds_of, peer = SELF_TIMED[name]
    mine, theirs = seconds_of(import_module(f"bench.{module}"))[:2]
    row(name, f"{peer} {theirs:.3g}", mine, theirs / mine, "", "", "", "")


def scale_up(name: str, work: Workload, options: argparse.Namespace) -> None:
    cells = []
    for series, steps in [(1, 1), (10, 1), (1, 10)]:
        problem = work.problem(series * work.series, steps * work.steps)
        worker = Worker(work.entry, problem, options.device, not options.eager)
        seconds = median(worker.seconds() for _ in range(options.repeats))
        cells.append(f"{seconds:.3g} s, {worker.megabytes:.0f} MB")
        worker.close()
    row(name, *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", help=", ".join(NAMES))
    parser.add_argument("--device", default="cpu", help="for torchest and torch-kf; JAX picks its own")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each contender")
    parser.add_argument("--eager", action="store_true", help="time only compiled(False)")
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
    header(
        "Workload", "Peers, s", "Ours, s", "Speed-up", "In torch", "First call, s", "Peak MB", "Difference"
    )
    names = options.workloads or NAMES
    agreed = [compare(name, WORKLOADS[name], options) for name in names if name in WORKLOADS]
    for name in (name for name in names if name in SELF_TIMED):
        time_itself(name)
    if not all(agreed):
        raise SystemExit("Some answers differ from the peer's.")


if __name__ == "__main__":
    main()
