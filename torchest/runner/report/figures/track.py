"""The first series' track from above."""

import numpy as np
from matplotlib.figure import Figure

from torchest.display.drawing import color, literal
from torchest.io import Record
from torchest.runner.montecarlo.result import Result
from torchest.runner.report.figures.canvas import finish, grid
from torchest.runner.report.figures.trajectories import which_series

_MOST_POINTS = 20_000


def from_above(results: list[Result], record: Record | None) -> Figure | None:
    """The fixes, and each scheme's fit to them. None unless the record has positions."""
    if record is None or record.frame is None:
        return None
    figure, ((panel,),) = grid(1, 1, 6.5)
    fixes = record.y[0, :, :2][~np.isnan(record.y[0, :, 0])]
    dots = {"linestyle": "", "marker": ".", "markersize": 4 if len(fixes) < 500 else 1.5}
    panel.plot(*_thinned(fixes).T, color="#777777", label="measured", **dots)
    for index, result in enumerate(results):
        names = [f"{axis}_fit" for axis in record.frame.axes[:2]]
        if not result.failed[0] and all(name in result.columns for name in names):
            ahead = result.columns[names[0]].shape[1] - record.y.shape[1]  # the steps of a forecast
            path = np.column_stack([result.columns[name][0, : record.lengths[0] + ahead] for name in names])
            panel.plot(*_thinned(path).T, color=color(index), label=literal(result.label), zorder=3)
    panel.plot(0, 0, "o", color="black", markerfacecolor="none", markersize=10, label="first fix", zorder=4)
    latitude, longitude, _ = record.frame.origin[0]
    panel.set_xlabel(f"metres east of longitude {longitude:.6f}")
    panel.set_ylabel(f"metres north of latitude {latitude:.6f}")
    panel.set_aspect("equal", adjustable="datalim")
    return finish(figure, f"Track from above{which_series(record)}", results)


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[:: 1 + len(points) // _MOST_POINTS]
