"""The figures of a job, saved as PNG files."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from torchest.display.drawing import style
from torchest.runner.folder import atomically
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures import accuracy, covariances, track, trajectories
from torchest.runner.report.result import QUANTITIES, Report


def save_figures(folder: Path, report: Report) -> list[Path]:
    """The files, with each scenario's most telling figure first."""
    paths = []
    with matplotlib.rc_context(style()), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        for results in report.by_scenario():
            scenario = results[0].method.scenario.name
            for name, figure in _figures(report, results):
                if figure is not None:
                    paths.append(folder / f"{scenario}{'.' if scenario else ''}{name}.png")
                    with atomically(paths[-1]) as temporary:
                        figure.savefig(temporary)
    return paths


def _figures(report: Report, results: list[Result]) -> Iterator[tuple[str, Figure | None]]:
    yield "track", track.from_above(results, report.record)
    for quantity in QUANTITIES:
        yield quantity, trajectories.estimates(results, quantity, report.record)
        yield f"{quantity}_rmse", accuracy.errors(results, quantity)
    yield "residuals", trajectories.residuals(results, report.record)
    if report.record is None:
        yield "consistency", accuracy.consistency(results)
    yield "covariances", covariances.histograms(results)
    yield "covariances_rmse", covariances.errors(results) if report.record is None else None
    yield "convergence", covariances.convergence(results)
    yield "innovations", accuracy.autocorrelations(results, report.record)
