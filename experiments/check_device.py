"""Compare a GPU with the CPU: the tests of every estimator, then the benchmark's workloads on both.

Exits with 1 if a result differs, or if on CUDA a kernel failed or none ran.
`--device stand-in` rehearses it where there is no GPU.
"""

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
import torch
from bench.stand_in import DEVICE, stand_in
from benchmark import WORKLOADS, header, row

from torchest.engine import routes
from torchest.engine.setting import watched
from torchest.linalg.routes import eigvalsh
from torchest.models.simulation.stream import uniform_draws
from torchest.runner import run
from torchest.runner.hardware import Hardware

NAMES = ("shared", "own_q", "gaps", "long", "noise", "bias", "filter", "short", "wide", "gradient")
STUDIES = {"ials_table": 2000, "tracking": 2000}
# Of the largest entry. The estimators of the noise stop at a tolerance, which rounding can move.
TOLERANCE = {torch.float64: 1e-6, torch.float32: 1e-2}
CPU = torch.device("cpu")

Answers = dict[str, torch.Tensor]
Maker = Callable[[torch.device], Callable[[], Answers]]


def workload(name: str, share: float, dtype: torch.dtype) -> Maker:
    work = WORKLOADS[name]
    shrunk = (
        (max(2, int(share * work.series)), work.steps) if work.series > 1 else (1, int(share * work.steps))
    )
    problem = {
        key: torch.from_numpy(values).to(dtype).numpy() for key, values in work.problem(*shrunk).items()
    }
    return lambda device: work.entry(problem, device)


def study(name: str, share: float, dtype: torch.dtype) -> Maker:
    def call(device: torch.device) -> Answers:
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.redirect_stdout(io.StringIO()),
            patch("torchest.runner.job.choose_hardware", return_value=Hardware(device, dtype)),
            patch("torchest.runner.report.figures.save_figures", return_value=[]),
        ):
            runs = max(2, int(share * STUDIES[name]))
            table = run(f"experiment={name}", f"runs={runs}", f"hydra.run.dir={folder}").table
        return {key: torch.tensor(table[key].to_numpy()) for key in table if key.endswith(".rmse")}

    return lambda device: lambda: call(device)


def timed(call: Callable[[], Answers], device: torch.device, repeats: int) -> tuple[float, Answers]:
    """The median of the calls after the first."""
    seconds = []
    for _ in range(repeats + 1):
        start, answers = time.perf_counter(), call()
        if device.type in ("cuda", "mps"):
            getattr(torch, device.type).synchronize()
        seconds.append(time.perf_counter() - start)
    return median(seconds[1:] or seconds), {key: x.detach().cpu().double() for key, x in answers.items()}


def difference(found: Answers, expected: Answers) -> float:
    """NaN if either has a value that is not finite."""
    return float(
        np.max([((found[key] - x).abs().max() / x.abs().max()).item() for key, x in expected.items()])
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto", help="auto, cuda, cuda:1, mps or stand-in")
    parser.add_argument("--share", type=float, default=1.0, help="of each workload's size")
    parser.add_argument("--repeats", type=int, default=3, help="timed calls after the first")
    options = parser.parse_args()
    present = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
    name = next(iter(present), "GPU") if options.device == "auto" else options.device
    if name != "stand-in" and name.partition(":")[0] not in present:
        parser.error(f"torch {torch.__version__} sees no {name}. Is it a build for this machine's GPU?")
    device = DEVICE if name == "stand-in" else torch.device(name)
    dtype = torch.float32 if device.type == "mps" else torch.float64
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
    print(f"{name}{model} against {torch.get_num_threads()} CPU threads, torch {torch.__version__}, {dtype}")

    chosen = "test_the_stand_in" if name == "stand-in" else f"test_{device.type}"
    tests = [sys.executable, "-m", "pytest", "-q", "tests/test_devices.py", "-k", chosen]
    passed = {"the tests": subprocess.run(tests, cwd=Path(__file__).parents[1], check=False).returncode == 0}
    there = stand_in if name == "stand-in" else contextlib.nullcontext
    with there():
        drawn, expected = (uniform_draws(1, range(3, 403), (1000,), place).cpu() for place in (device, CPU))
        passed["the random numbers"] = torch.equal(drawn, expected)
        if device.type != "mps":
            many = expected.view(-1, 2, 2)
            passed["100,000 eigenproblems"] = torch.allclose(eigvalsh(many.to(device)).cpu(), eigvalsh(many))

    print()
    header("Workload", "CPU, s", f"{name}, s", "Speed-up", "Difference", "Routes")
    used: set[str] = set()
    for label, make in (dict.fromkeys(NAMES, workload) | dict.fromkeys(STUDIES, study)).items():
        on = make(label, options.share, dtype)
        reference, answers = timed(on(CPU), CPU, options.repeats)
        try:
            with there(), watched() as taken:
                seconds, found = timed(on(device), device, options.repeats)
        except Exception as error:  # The other rows are still worth having.
            passed[f"{label} ({type(error).__name__}: {error})"] = False
            continue
        differs, used = difference(found, answers), used.union(taken)
        row(label, reference, seconds, reference / seconds, differs, ", ".join(sorted(set(taken))))
        passed[label] = differs < TOLERANCE[dtype]
    if device.type != "mps":
        fault = routes._account.faults.get("gpu")
        passed[f"the kernels ({fault or 'none ran'})"] = "cuda" in used and fault is None
    if failed := [label for label, agrees in passed.items() if not agrees]:
        raise SystemExit(f"\nOn {name}, these fail or differ from the CPU: {'; '.join(failed)}.")
    print(f"\n{name} agrees with the CPU.")


if __name__ == "__main__":
    main()
