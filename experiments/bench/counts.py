"""What a GPU would pay for: calls and host reads, counted on a stand-in device.

Run it as `python experiments/bench/counts.py [WORKLOAD ...] [--runs N] [--steps N]`. With `--where` it also
shows which files make the calls. With `--kernels`, the names are those of studies, and it compiles each of
their kernels with NVRTC and gives the registers and spills of the largest.
"""

import argparse
import contextlib
import io
import re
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
from torchest.engine.native.gpu import compile_source
from torchest.engine.setting import watched
from torchest.runner.cli import run_command
from torchest.runner.hardware import Hardware


def _call(entry: Callable, make: Callable, runs: int, steps: int | None = None) -> Counts:
    problem = make(runs, steps or 1000)
    with stand_in() as counts:
        entry(problem, DEVICE)()
    return counts


def _study(experiment: str, runs: int, steps: int | None = None) -> Counts:
    """The whole command in one chunk: drawing, estimating and scoring."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        patch("torchest.runner.job.choose_hardware", return_value=Hardware(DEVICE, torch.float64)),
        patch("torchest.runner.job.publish"),
        stand_in() as counts,
    ):
        keys = [f"experiment={experiment}", f"runs={runs}", f"chunk={runs}", f"hydra.run.dir={folder}"]
        if run_command(keys + ([f"steps={steps}"] if steps else [])):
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


def print_counts(
    names: list[str] | None = None, runs: int | None = None, steps: int | None = None, where: bool = False
) -> None:
    print("| Workload | Runs | Calls | Host reads |\n|---|---|---|---|")
    for name in names or WORKLOADS:
        count, usual = WORKLOADS[name]
        found = count(runs or usual, steps)
        print(f"| `{name}` | {runs or usual} | {found.calls:,} | {found.reads:,} |", flush=True)
        for file, calls in found.by_file.most_common(12 * where):
            print(f"| {file} | | {calls:,} | |")


def print_kernels(studies: list[str], steps: int | None, architecture: str) -> None:
    print("| Study | Kernels | Registers | Spills, bytes |\n|---|---|---|---|")
    for name in studies:
        with watched("cuda"):
            sources = set(_study(name, 4, steps).driver.sources)
        log = "".join(compile_source(source, architecture)[1] for source in sources)
        registers, spills = (
            max(map(int, re.findall(rf"(\d+) {what}", log)), default=0)
            for what in ("registers", "bytes spill stores")
        )
        print(f"| `{name}` | {len(sources)} | {registers} | {spills:,} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=", ".join(WORKLOADS))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--where", action="store_true")
    parser.add_argument("--kernels", nargs="?", const="sm_80", metavar="ARCHITECTURE")
    options = parser.parse_args()
    if options.kernels:
        print_kernels(options.workloads, options.steps, options.kernels)
    else:
        print_counts(options.workloads, options.runs, options.steps, options.where)
