"""The figures of a job."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures import accuracy, covariances, faults, track, trajectories
from torchest.runner.report.figures.canvas import drawing, of_panels, save
from torchest.runner.report.result import QUANTITIES, Report


def save_figures(folder: Path, report: Report) -> list[Path]:
    """The PNG files, with each scenario's most telling figure first."""
    paths = []
    with drawing():
        for results in report.by_scenario():
            scenario = results[0].method.scenario.name
            for name, figure in _figures(report, results):
                if figure is not None:
                    paths.append(folder / f"{scenario}{'.' if scenario else ''}{name}.png")
                    save(figure, paths[-1], report.plan.formats)
    return paths


def _figures(report: Report, results: list[Result]) -> Iterator[tuple[str, Figure | None]]:
    yield "track", track.from_above(results, report)
    yield "alarms", of_panels(faults.alarms(results), "The alarms of all the runs", results)
    title = f"Measurements and the events found{report.which_series}"
    yield "events", of_panels(faults.events(results, report), title, results)
    for quantity, title in QUANTITIES.items():
        yield quantity, trajectories.estimates(results, quantity, report)
        title += ": RMSE over the runs (solid, with its 95% band) and reported standard deviation (dashed)"
        yield f"{quantity}_rmse", of_panels(accuracy.errors(results, quantity), title, results)
    title = f"Allan deviation{report.which_series}, without any regression terms"
    yield "allan_deviation", of_panels(trajectories.allan_deviations(results), title, results)
    yield (
        "penalties",
        of_panels(covariances.penalties(results), f"Trace penalties{report.which_series}", results),
    )
    yield "residuals", trajectories.residuals(results, report)
    if report.record is None:
        title = "Consistency: near 1 where the reported covariances are right"
        yield "consistency", of_panels(accuracy.consistency(results), title, results)
        title = "Errors of the estimates, ± one standard error"
        yield "covariances_rmse", of_panels(covariances.errors(results), title, results)
    yield "covariances", covariances.histograms(results)
    panels = covariances.convergence(results)
    title = f"Convergence{report.which_series if report.record else ': means over the runs'}"
    yield "convergence", of_panels(panels, title, results, 4 if len(panels) > 6 else 3, len(panels))
    yield "innovations", accuracy.autocorrelations(results, report)
