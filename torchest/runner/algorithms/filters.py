"""Adapters for the Kalman filter."""

from dataclasses import replace

import torch

import torchest as te
from torchest.errors import InputError
from torchest.runner.algorithms.extras import diagnosed, fit, for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, adapter
from torchest.runner.config.keys import whole_number

_FORECAST_STEPS = 10_000


@adapter(te.LinearModel)
def kalman_filter(problem: Problem) -> Outcome:
    result = te.kalman_filter(problem.model, problem.y, problem.u)
    outcome = Outcome(
        result.failed,
        {"state": problem.trajectory("state", result.filtered)},
        innovation=result.innovation,
        scores={"log_likelihood": result.log_likelihood},
    )
    return for_data_file(problem, outcome)


@adapter(te.LinearModel)
def forecast(problem: Problem, *, steps: int = 10) -> Outcome:
    """Filter the data and go on for `steps` without any. A simulation holds its last steps back."""
    steps, y = whole_number(steps, "steps", 1), problem.y
    if steps > max(y.shape[-2], _FORECAST_STEPS):
        raise InputError(f"steps must be at most {_FORECAST_STEPS:,} or the record's length, got {steps:,}.")
    if problem.simulated:
        if steps >= y.shape[-2]:
            raise InputError(f"steps must be below the {y.shape[-2]} simulated steps, as they are held back.")
        y = y[:, :-steps]
    elif problem.u is not None or isinstance(problem.model.A, te.PerStep):
        raise InputError(
            "a forecast needs the future inputs or times. Add rows that have them and no measurements "
            "to the file, and run algorithm=kalman_filter."
        )
    # With nothing measured, the filter's estimate is the forecast, wherever each series ends.
    padded = replace(problem, y=torch.nn.functional.pad(y, (0, 0, 0, steps), value=torch.nan))
    result = te.kalman_filter(problem.model, padded.y, problem.u)
    state = problem.trajectory("state", result.filtered)
    if problem.simulated:
        return Outcome(result.failed, {"state": state}, innovation=result.innovation)
    trajectories = {"state": state, "fit": fit(problem, state)}
    return Outcome(result.failed, trajectories, diagnostics=diagnosed(problem, "given"))
