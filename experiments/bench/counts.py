"""What a GPU would pay for: calls and host reads, counted on a stand-in device.

Run it as `python experiments/bench/counts.py [WORKLOAD ...] [--runs N]`.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[1])

from bench import ours, problems
from bench.stand_in import DEVICE, Counts, stand_in
from torchest.runner.cli import run_command
from torchest.runner.hardware import Hardware


def _call(entry: Callable, make: Callable, runs: int) -> Counts:
    problem = make(runs, 1000)
    with stand_in() as counts:
        entry(problem, DEVICE)()
    return counts


def _study(experiment: str, runs: int) -> Counts:
    """The whole command in one chunk: drawing, estimating and scoring."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        patch("torchest.runner.job.choose_hardware", return_value=Hardware(DEVICE, torch.float64)),
        patch("torchest.runner.job.publish"),
        stand_in() as counts,
    ):
        if run_command(
            [f"experiment={experiment}", f"runs={runs}", f"chunk={runs}", f"hydra.run.dir={folder}"]
        ):
            raise SystemExit(f"{experiment} failed")
    return counts


WORKLOADS = {
    "shared": (partial(_call, ours.smooth, problems.tracking), 2000),
    "own_q": (partial(_call, ours.smooth, partial(problems.tracking, own_q=True)), 2000),
    "gaps": (partial(_call, ours.smooth, partial(problems.tracking, missing=0.1)), 2000),
    "estimate_noise": (partial(_call, ours.estimate_noise, problems.luo_lin_zhou), 2000),
    "ials_table": (partial(_study, "ials_table"), 200),
    "separate_bias": (partial(_study, "separate_bias"), 20),
}


def print_counts(names: list[str] | None = None, runs: int | None = None) -> None:
    print("| Workload | Runs | Calls | Host reads |\n|---|---|---|---|")
    for name in names or WORKLOADS:
        count, usual = WORKLOADS[name]
        found = count(runs or usual)
        print(f"| `{name}` | {runs or usual} | {found.calls:,} | {found.reads:,} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--runs", type=int)
    options = parser.parse_args()
    print_counts(options.workloads, options.runs)
