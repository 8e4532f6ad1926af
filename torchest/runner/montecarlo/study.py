"""Run every scheme on the same simulated runs, a chunk at a time."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from torchest.errors import InputError
from torchest.runner.algorithms.interface import Problem
from torchest.runner.algorithms.method import Method, collected_warnings, make_method
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.plan import Plan, Scenario, Scheme
from torchest.runner.hardware import Hardware
from torchest.runner.montecarlo.checkpoints import Checkpoints
from torchest.runner.montecarlo.chunks import ChunkSize, is_out_of_memory
from torchest.runner.montecarlo.ranks import Ranks
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.scoring import score
from torchest.runner.montecarlo.tally import Tally
from torchest.runner.scenario.draws import Draws
from torchest.runner.scenario.simulator import Simulator
from torchest.runner.scenario.system import NotBatchedError, build_system
from torchest.runner.scenario.told import Told

_MAX_RUNS = 10_000_000  # each run's scores stay in memory


class Study:
    """One scenario's simulator and methods."""

    def __init__(self, plan: Plan, scenario: Scenario, hardware: Hardware, catalog: Catalog) -> None:
        self.plan, self.scenario, self.hardware = plan, scenario, hardware
        if plan.runs > _MAX_RUNS:
            raise InputError(f"runs must be at most {_MAX_RUNS:,}. For more, sweep over seed.")
        self.truth, self.halvings = scenario.noise.over(scenario.model), 0
        self.is_drawn = any(
            "sample" in s.told(self.truth).given() | self.truth.given() for s in scenario.schemes
        )
        draws = Draws(plan.seed, range(1))
        truth = draws.over(self.truth, batched=False)
        system = build_system(truth, steps=scenario.steps)
        self.run_bytes = hardware.bytes_needed(system.model, scenario.steps)
        self._check_memory(min(plan.chunk or 1, plan.runs))
        self.simulator = Simulator(truth, system, scenario.steps, plan.seed, hardware)
        self.told = [self._told(scheme, draws, self.simulator, batched=False) for scheme in scenario.schemes]
        self.methods: list[Method] = [
            make_method(scenario, scheme, scheme.told(self.truth), told.system, catalog)
            for scheme, told in zip(scenario.schemes, self.told, strict=True)
        ]

    def _told(self, scheme: Scheme, draws: Draws, simulator: Simulator, batched: bool) -> Told:
        """The draws of the truth's `sample` are already in the simulator's settings."""
        own = replace(scheme, prior=draws.over(scheme.prior, batched))
        own = replace(own, model=scheme.model and draws.over(scheme.model, batched))
        return Told(own.told(simulator.settings), simulator)

    def _prepared(self, runs: range, batched: bool) -> tuple[Simulator, list[Told]]:
        """The truth of these runs, and what each scheme is told of it."""
        if not self.is_drawn:
            return self.simulator, self.told
        draws, steps = Draws(self.plan.seed, runs), self.scenario.steps
        truth = draws.over(self.truth, batched)
        try:
            system = build_system(truth, steps=steps)
            simulator = Simulator(truth, system, steps, self.plan.seed, self.hardware)
            return simulator, [self._told(s, draws, simulator, batched) for s in self.scenario.schemes]
        except InputError as error:
            raise InputError(f"In the systems of runs {runs[0]} to {runs[-1]}: {error}") from None

    def _check_memory(self, runs: int) -> None:
        needed, available = runs * self.run_bytes, self.hardware.memory()
        if needed > available:
            key = "steps" if self.run_bytes > available else "chunk"
            raise InputError(
                f"{key}: {runs:,} run(s) of {self.scenario.steps:,} steps need about {needed / 1e9:,.0f} GB, "
                f"and the device has {available / 1e9:,.0f} GB. Lower {key}."
            )

    def run_within_memory(
        self, runs: range, size: ChunkSize, advance: Callable[[float], None]
    ) -> tuple[list[Tally], int]:
        """The runs' tallies, and the size for the next chunk. A chunk that does not fit is done in halves."""
        merged: list[Tally] = []
        while runs:
            part, shown = runs[: size.runs], [0.0]

            def advance_part(amount: float, shown: list[float] = shown) -> None:
                shown[0] += amount
                advance(amount)

            try:
                with size.measuring(len(part)):
                    merged, runs = _merge(merged, self.run_chunk(part, advance_part)), runs[len(part) :]
                continue
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
            # Out here the traceback is gone, and with it the tensors that its frames held.
            advance(-shown[0])
            size.halve(len(part))
            self.halvings += 1
        return merged, size.runs

    def run_chunk(self, runs: range, advance: Callable[[float], None]) -> list[Tally]:
        """One tally per method. Drawn systems that no one model can hold are run one at a time."""
        try:
            return self._run(runs, True, advance)
        except NotBatchedError:
            return reduce(_merge, (self._run(range(run, run + 1), False, advance) for run in runs))

    def _run(self, runs: range, batched: bool, advance: Callable[[float], None]) -> list[Tally]:
        with collected_warnings() as of_simulation:
            simulator, of_schemes = self._prepared(runs, batched)
            sample, tallies = simulator.draw(runs), []
        for method, told in zip(self.methods, of_schemes, strict=True):
            problem = Problem(
                told.system,
                sample.y,
                told.u,
                told.paths(sample.truth),
                simulator.system,
                first=runs.start == 0 or self.is_drawn,
                ideal=simulator.is_gaussian_and_complete,
                faults=told.faults(),
                drawn=self.is_drawn,
            )
            outcome, warnings = method.run(problem)
            warnings = of_simulation + warnings
            if len(runs) < self.plan.runs:
                warnings = [_of_chunk(text, runs.start) for text in warnings]
            warnings += told.unmatched(outcome.trajectories)
            tallies.append(score(problem, outcome, warnings, self.plan.burn_in, sample.lost))
            del outcome
            advance(len(runs) / len(self.methods))
        return tallies


def fingerprint(plan: Plan, studies: list[Study]) -> dict[str, Any]:
    """Everything that decides the results, which a resumed study must therefore repeat."""
    hardware = studies[0].hardware
    described: dict[str, Any] = {"device": hardware.device.type}
    described |= {key: plan.config[key] for key in ("runs", "seed", "burn_in", "dtype")}
    for study in studies:
        for method in study.methods:
            files = [
                Path(value).expanduser()
                for name, value in (*method.told.values().items(), *study.truth.values().items())
                if name == "file" or str(value).lower().endswith(".npy")
            ]
            described[method.name] = method.describe() | {
                "steps": study.scenario.steps,
                "checksum of": {
                    str(f): hashlib.sha256(f.read_bytes()).hexdigest() for f in files if f.is_file()
                },
            }
    described["order of schemes"] = [method.scheme.name for method in studies[0].methods]
    described["order of scenarios"] = [study.scenario.name for study in studies]
    return described


def _of_chunk(warning: str, first: int) -> str:
    """The library counts a chunk's series from 0."""

    def as_runs(listed: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda number: str(first + int(number[0])), listed[0])

    renumbered = re.sub(r"(?<= series )\([\d, .]+\)", as_runs, warning)
    return f"In the chunk that starts at run {first}: {renumbered}"


def run_study(
    study: Study, index: int, checkpoints: Checkpoints, ranks: Ranks, advance: Callable[[float], None]
) -> list[Result]:
    """In each round every rank takes one chunk. Rank 0 saves and merges them, and has the results."""
    total = study.plan.runs
    merged: list[Tally] = []
    size = ChunkSize(study.hardware, study.run_bytes, total, ranks.count, study.plan.chunk)
    finished, width = ranks.leader(lambda: (checkpoints.finished(index), size.runs))
    start = 0
    for saved in (*finished, range(total, total)):
        while start < saved.start:
            chunks = [range(saved.start)[start + rank * width :][:width] for rank in range(ranks.count)]
            results = ranks.each(partial(study.run_within_memory, chunks[ranks.rank], size, advance))
            for runs, (tallies, _) in zip(chunks, results, strict=True):
                if ranks.leads and runs:
                    checkpoints.save(index, runs, tallies)
                    merged = _merge(merged, tallies)
            advance(sum(map(len, chunks[1:])))
            start += width * ranks.count
            width = size.runs = min(proposed for _, proposed in results)
        if ranks.leads and saved:
            merged = _merge(merged, checkpoints.load(index, saved))
            advance(len(saved))
        start = saved.stop
    return [Result(method, tally) for method, tally in zip(study.methods, merged, strict=ranks.leads)]


def _merge(earlier: list[Tally], later: list[Tally]) -> list[Tally]:
    for first, second in zip(earlier, later, strict=False):
        # The chunks of release 0.2 have no scores of single faults.
        for key in (key for key in first.per_run.keys() ^ second.per_run.keys() if key.group != "fault"):
            raise InputError(f"algorithm: it gave {key.name} for some chunks of runs only. Give it for all.")
    merged = [first.then(second) for first, second in zip(earlier, later, strict=True)] if earlier else later
    return [replace(tally, warnings=_one_of_each_kind(tally.warnings)) for tally in merged]


def _one_of_each_kind(warnings: list[str]) -> list[str]:
    """Chunks repeat one warning with different numbers in it. The tables have the totals."""
    kinds: dict[str, str] = {}
    for warning in warnings:
        kinds.setdefault(re.sub(r"and \d+ more|[^A-Za-z]", "", warning), warning)
    return list(kinds.values())
