"""One job: check everything, claim the folder, compute, then report."""

import shlex
from contextlib import nullcontext, suppress
from dataclasses import fields
from pathlib import Path

import torchest as te
from torchest import __version__
from torchest.errors import InputError
from torchest.runner.algorithms.method import Method
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.effects import check_effects, partly_applied
from torchest.runner.config.plan import Plan
from torchest.runner.data import DataConfig
from torchest.runner.folder import RunFolder
from torchest.runner.hardware import Hardware, choose_hardware
from torchest.runner.montecarlo.checkpoints import Checkpoints
from torchest.runner.montecarlo.ranks import Ranks
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.study import Study, fingerprint, run_study
from torchest.runner.recording import Recording
from torchest.runner.report.publish import publish
from torchest.runner.report.result import Report
from torchest.runner.report.terminal import Terminal

NO_RESULT = 1


def run_job(plan: Plan, catalog: Catalog, folder: Path) -> int:
    """Run the plan and write its results into `folder`. Returns the exit code."""
    keys.check_keys(plan.config["data"], [field.name for field in fields(DataConfig)], "data.")
    hardware, ranks = choose_hardware(plan.config["device"], plan.config["dtype"]), Ranks()
    with te.compiled() if plan.config["compile"] else nullcontext():
        run = _run_simulated if plan.simulated else _run_recorded
        results = run(plan, catalog, hardware, ranks, folder)
    return NO_RESULT if any(result.failed.all() for result in results) else 0


def _run_simulated(plan: Plan, catalog: Catalog, hardware: Hardware, ranks: Ranks, own: Path) -> list[Result]:
    terminal = Terminal(quiet=not ranks.leads)
    studies = [Study(plan, scenario, hardware, catalog) for scenario in plan.scenarios]
    methods = [method for study in studies for method in study.methods]
    plan.read.update(set(keys.STUDY) - {"steps", "burn_in"})
    if any(method.adapter.tracks for method in methods):
        plan.read.add("burn_in")
    _check(plan, methods, terminal)

    ranks.connect(hardware.device)
    folder = RunFolder(ranks.leader(lambda: own))
    if own != folder.path:
        with suppress(OSError):
            own.rmdir()
    checkpoints = Checkpoints(folder.path)

    def begin() -> None:
        if plan.config["resume"]:
            folder.require_unfinished()
        else:
            folder.claim(plan)
        defaults = {method.name: method.adapter.defaults for method in methods}
        if (version := checkpoints.begin(fingerprint(plan, studies), defaults)) != __version__:
            terminal.warn(f"The finished chunks are from torchest {version}, and are kept as they are.")

    ranks.leader(begin)
    shared = f", over {ranks.count} ranks" if ranks.count > 1 else ""
    terminal.say(f"{plan.title}: {plan.runs:,} runs with seed {plan.seed}, {hardware}{shared}.")
    terminal.say(f"Folder: {folder}")
    results: list[Result] = []
    try:
        for index, study in enumerate(studies):
            with terminal.progress(study.scenario.label or "Runs", plan.runs) as bar:
                results += run_study(study, index, checkpoints, ranks, bar.advance)
    except BaseException:
        if ranks.leads and checkpoints.has_chunks():
            again = shlex.quote(f"hydra.run.dir={folder}")
            terminal.say(
                f"The finished chunks are kept. To go on, repeat the command with {again} resume=true"
            )
        elif ranks.leads:
            checkpoints.remove()
            folder.release()
        raise
    if ranks.leads:
        publish(Report(plan, hardware, results), folder, terminal)
        checkpoints.remove()
    return results


def _run_recorded(plan: Plan, catalog: Catalog, hardware: Hardware, ranks: Ranks, own: Path) -> list[Result]:
    if ranks.count > 1:
        raise InputError("data.path: ranks share simulated runs only. Run a data file without torchrun.")
    terminal, folder = Terminal(), RunFolder(own)
    folder.claim(plan)
    try:
        recording = Recording(plan, hardware, catalog, terminal)
        _check(plan, recording.methods, terminal)
        terminal.say(f"{plan.title}, {hardware}.")
        results = recording.run(terminal)
    except BaseException:
        folder.release()
        raise
    publish(Report(plan, hardware, results, recording.record), folder, terminal)
    return results


def _check(plan: Plan, methods: list[Method], terminal: Terminal) -> None:
    check_effects(plan, sorted({option for method in methods for option in method.adapter.options}))
    for remark in partly_applied(plan):
        terminal.warn(remark)
