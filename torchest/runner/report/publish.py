"""Print a job's tables, then write its folder. summary.json comes last, and marks a finished run."""

from dataclasses import replace

from torchest.runner.folder import RunFolder, quoted, write_text
from torchest.runner.montecarlo.result import Result
from torchest.runner.report import files
from torchest.runner.report.firmware import write_header
from torchest.runner.report.headlines import Overview
from torchest.runner.report.result import Report
from torchest.runner.report.summaries import rows_of
from torchest.runner.report.tables.latex import as_latex
from torchest.runner.report.tables.record import record_tables
from torchest.runner.report.tables.study import study_tables
from torchest.runner.report.terminal import ReportTable, Terminal


def publish(report: Report, folder: RunFolder, terminal: Terminal) -> None:
    tables = [table for results in report.by_scenario() for table in _tables(report, results)]
    for table in tables:
        terminal.show(table)
    terminal.say()
    for result in report.results:
        _warn(report, result, terminal)

    written = ["summary.json", "runs.csv"]
    files.write_runs(folder / "runs.csv", report)
    if any(result.columns for result in report.results):
        with terminal.progress("Writing") as bar:
            files.write_trajectories(folder / "estimates.csv", report, bar)
        written.append("estimates.csv")
    for result in (result for result in report.results if result.tally.events is not None):
        written.append(f"{report.prefix(result)}events.csv")
        files.write_events(folder / written[-1], result, report.record)
    priors = []
    for result in (
        result for result in report.results if result.covariances or (report.record and result.fitted)
    ):
        name = f"{report.prefix(result)}prior.yaml"
        if files.write_prior(folder / name, result):
            priors.append(name)
        else:
            terminal.warn(
                f"{result.label} found no valid covariance, so it gives no states and no prior. "
                "Try algorithm=estimate_noise or algorithm=maximum_likelihood."
            )
    models = []
    for result in report.results if report.record else ():
        is_new = result.covariances or result.fitted or result.method.scheme.needs_no_model
        name = f"{report.prefix(result)}model.yaml"
        if is_new and result.usable.any():
            if files.write_model(folder / name, result):
                models.append(name)
            else:
                terminal.say(f"Each series has its own model. For one {name}, give algorithm.pool=true.")
    for result in report.results if report.plan.config["export"] else ():
        if write_header(folder / (name := f"{report.prefix(result)}filter.h"), report, result, terminal):
            written.append(name)
    if "tex" in report.plan.formats:
        written.append("tables.tex")
        write_text(folder / "tables.tex", as_latex(tables))
    report = replace(
        report, warnings=terminal.warnings + [table.caution for table in tables if table.caution]
    )
    summary = files.summary_of(report)
    with terminal.progress("Drawing"):
        # Imported late, so that the tables are on the screen while these libraries load.
        from torchest.runner.report.figures import save_figures
        from torchest.runner.report.tensorboard import write_events

        figures = save_figures(folder / "figures", report)
        write_events(
            folder / "tensorboard", report, figures, tables, Overview.of(rows_of(summary), [summary], [])
        )
    files.write_summary(folder / "summary.json", summary)

    terminal.say(f"Wrote {', '.join([*written, *priors, *models])} and {len(figures)} figure(s) in {folder}")
    for name in priors:
        terminal.say(
            f"For these estimates, keep the model's other keys, and add: {quoted(f'prior={folder}/{name}')}"
        )
    for name in models:
        terminal.say(f"To use the whole model, give: {quoted(f'model={folder}/{name}')}")
    terminal.say(f"To see the plots, run: tensorboard --logdir {quoted(f'{folder}/tensorboard')}")
    terminal.say("and open http://localhost:6006/?smoothing=0")


def _tables(report: Report, results: list[Result]) -> list[ReportTable]:
    tables = list(record_tables(results, report.record) if report.record else study_tables(results))
    label, facts = results[0].method.scenario.label, results[0].method.system.facts
    if "index" in facts:
        answers = ["yes" if facts[name] else "no" for name in ("is_causal", "is_y_observable")]
        row = [str(facts["index"]), *answers]
        tables.insert(0, ReportTable("Structure", ["Index", "Causal", "Y-observable"], [row]))
    return [replace(table, title=f"{label}. {table.title}") if label else table for table in tables]


def _warn(report: Report, result: Result, terminal: Terminal) -> None:
    owner = f"{result.method.name}: " if len(report.results) > 1 else ""
    for warning in result.tally.warnings:
        terminal.warn(owner + warning)
    if result.failed.any():
        what = "series failed" if report.record else "runs failed, and are left out of every other statistic"
        terminal.warn(
            f"{owner}{result.failed.sum():,} of {len(result.failed):,} {what}. runs.csv marks them."
        )
