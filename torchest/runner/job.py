"""One job: check everything, claim the folder, compute, then report."""

from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path

import torchest as te
from torchest import __version__
from torchest.errors import InputError
from torchest.io import DataConfig
from torchest.runner.algorithms.method import Method
from torchest.runner.config import keys
from torchest.runner.config.catalog import Catalog
from torchest.runner.config.effects import check_effects, partly_applied
from torchest.runner.config.plan import Plan
from torchest.runner.folder import Placement, RunFolder, quoted, resumed_job
from torchest.runner.hardware import Hardware, choose_hardware
from torchest.runner.load import load
from torchest.runner.montecarlo.checkpoints import Checkpoints
from torchest.runner.montecarlo.ranks import Ranks
from torchest.runner.montecarlo.result import Result
from torchest.runner.montecarlo.study import Study, fingerprint, run_study
from torchest.runner.recording import Recording
from torchest.runner.report.firmware import check_export
from torchest.runner.report.publish import publish
from torchest.runner.report.result import Report
from torchest.runner.report.terminal import Terminal

NO_RESULT = 1


def run_job(plan: Plan, catalog: Catalog, place: Placement) -> tuple[int, Path]:
    """Run the plan and write its results. Returns the exit code, and the folder that has them."""
    keys.check_keys(plan.config["data"], [field.name for field in fields(DataConfig)], "data.")
    ranks = Ranks()
    hardware = choose_hardware(plan.config["device"], plan.config["dtype"], place.number)
    if ranks.count > 1 and not plan.simulated:
        raise InputError("data.path: ranks share simulated runs only. Run a data file without torchrun.")
    ranks.connect()
    resumes_sweep, made = place.sweep is not None and plan.config["resume"], place.folder
    place = replace(place, folder=ranks.leader(lambda: resumed_job(place, plan) if resumes_sweep else made))
    if place.folder != made and not place.chdir:
        with suppress(OSError):
            made.rmdir()
    if resumes_sweep and (code := ranks.leader(lambda: _code_if_finished(place.folder))) is not None:
        return code, place.folder
    if plan.simulated:
        results = _run_simulated(plan, catalog, hardware, ranks, place)
    else:
        results = _run_recorded(plan, catalog, hardware, place)
    return NO_RESULT if any(result.failed.all() for result in results) else 0, place.folder


def _code_if_finished(path: Path) -> int | None:
    if not RunFolder(path).is_finished:
        return None
    Terminal().say(f"{RunFolder(path)} has finished.")
    results = load(path).summary["results"].values()
    return NO_RESULT if any(result["failed"] == result["runs"] for result in results) else 0


def _take(folder: RunFolder, plan: Plan, place: Placement) -> bool:
    """True if the folder is new. A resumed sweep also has jobs that never began."""
    if plan.config["resume"] and (folder.is_unfinished or place.sweep is None):
        folder.reopen(plan)
        return False
    folder.claim(plan)
    return True


def _run_simulated(
    plan: Plan, catalog: Catalog, hardware: Hardware, ranks: Ranks, place: Placement
) -> list[Result]:
    terminal = Terminal(quiet=not ranks.leads)
    studies = [Study(plan, scenario, hardware, catalog) for scenario in plan.scenarios]
    methods = [method for study in studies for method in study.methods]
    plan.read.update(set(keys.STUDY) - {"steps", "burn_in"})
    if any(method.adapter.tracks for method in methods):
        plan.read.add("burn_in")
    _check(plan, methods, hardware, terminal)

    folder = RunFolder(place.folder)
    checkpoints = Checkpoints(folder.path)

    def begin() -> None:
        _take(folder, plan, place)
        defaults = {method.name: method.adapter.defaults for method in methods}
        if (version := checkpoints.begin(fingerprint(plan, studies), defaults)) != __version__:
            terminal.warn(f"The finished chunks are from torchest {version}, and are kept as they are.")

    ranks.leader(begin)
    shared = f", over {ranks.count} ranks" if ranks.count > 1 else ""
    terminal.say(f"{plan.title}: {plan.runs:,} runs with seed {plan.seed}, {_how(hardware, plan)}{shared}.")
    terminal.say(f"Folder: {folder}")
    results: list[Result] = []
    try:
        for index, study in enumerate(studies):
            label = study.scenario.label or "Runs"
            with _computing(plan, place), terminal.progress(label, plan.runs) as bar:
                results += run_study(study, index, checkpoints, ranks, bar.advance)
            if study.halvings:
                terminal.say(f"Memory ran out, so the chunk was halved {study.halvings} time(s).")
        if ranks.leads:
            publish(Report(plan, hardware, results, in_sweep=bool(place.sweep)), folder, terminal)
            checkpoints.remove()
    except BaseException:
        if ranks.leads and checkpoints.has_chunks():
            _say_how_to_resume("The finished chunks are kept.", folder, place, terminal)
        elif ranks.leads:
            checkpoints.remove()
            folder.release()
        raise
    return results


def _run_recorded(plan: Plan, catalog: Catalog, hardware: Hardware, place: Placement) -> list[Result]:
    terminal, folder = Terminal(), RunFolder(place.folder)
    is_new = _take(folder, plan, place)
    try:
        recording = Recording(plan, hardware, catalog, terminal)
        _check(plan, recording.methods, hardware, terminal)
        for method in recording.methods if plan.config["export"] else ():
            check_export(method)
        terminal.say(f"{plan.title}, {_how(hardware, plan)}.")
        with _computing(plan, place):
            results = recording.run(terminal)
    except BaseException:
        if is_new:
            folder.release()
        raise
    try:
        publish(Report(plan, hardware, results, recording.record, bool(place.sweep)), folder, terminal)
    except BaseException:
        _say_how_to_resume("The results are not all written.", folder, place, terminal)
        raise
    return results


def _how(hardware: Hardware, plan: Plan) -> str:
    return f"{hardware}{', compiled' if plan.config['compile'] is True else ''}"


@contextmanager
def _computing(plan: Plan, place: Placement) -> Iterator[None]:
    with ExitStack() as stack:
        if place.chdir:
            stack.enter_context(chdir(place.folder))
        if plan.config["compile"] != "auto":
            stack.enter_context(te.compiled(plan.config["compile"]))
        yield


def _say_how_to_resume(state: str, folder: RunFolder, place: Placement, terminal: Terminal) -> None:
    if place.sweep is None:
        again = quoted(f"hydra.run.dir={folder}")
        terminal.say(f"{state} To go on, repeat the command with {again} resume=true")


def _check(plan: Plan, methods: list[Method], hardware: Hardware, terminal: Terminal) -> None:
    check_effects(plan, sorted({option for method in methods for option in method.adapter.options}))
    for remark in partly_applied(plan):
        terminal.warn(remark)
    if hardware.device.type == "mps":
        terminal.say(_moved_from_mps(methods))


def _moved_from_mps(methods: list[Method]) -> str:
    """The nonlinear filters work in the data's dtype. Everything else needs float64."""
    moved = dict.fromkeys(
        method.scheme.name
        for method in methods
        if not (isinstance(method.system.model, te.NonlinearModel) and method.adapter.tracks)
    )
    also = f", and so does {', '.join(moved)}. For those, device=cpu saves the copies" if moved else ""
    return f"MPS has no float64, so the drawing of random numbers and the scoring move to the CPU{also}."
