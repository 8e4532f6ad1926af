"""Adapters for the Kalman filter."""

from dataclasses import replace
from typing import Any

import torch

import torchest as te
from torchest.errors import InputError
from torchest.filters.forecast import predict_measurements
from torchest.filters.gate import PATIENCE
from torchest.filters.nonlinear.consistency import reported
from torchest.filters.nonlinear.options import FilterOptions
from torchest.identification.analysis.diagnose import diagnose_innovations
from torchest.models.base import Model
from torchest.runner.algorithms.entries import Entry
from torchest.runner.algorithms.extras import fit, for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter
from torchest.runner.algorithms.nonlinear import state_and_bias
from torchest.runner.config.keys import whole_number

_FORECAST_STEPS = 10_000


@adapter(te.LinearModel)
def kalman_filter(
    problem: Problem, *, robust: bool = False, patience: int | None = PATIENCE, together: Any = None
) -> Outcome:
    result = te.kalman_filter(
        problem.model, problem.y, problem.u, robust=robust, patience=patience, together=together
    )
    outcome = Outcome(
        result.failed,
        {"state": problem.trajectory("state", result.filtered)},
        innovation=result.innovation,
        scores={"log_likelihood": result.log_likelihood},
        outliers=result.outliers,
    )
    return for_data_file(problem, outcome)


@adapter(te.LinearModel, options_of=te.adaptive_filter)
def adaptive_filter(problem: Problem, **options: Any) -> Outcome:
    system = problem.system
    result = te.adaptive_filter(system.weighted(system.described), problem.y, problem.u, **options)
    variances = [x.diagonal(dim1=-2, dim2=-1) for x in (result.Q, result.R)]
    names = [
        Entry(x, i, i).name for x, own in zip("QR", variances, strict=True) for i in range(own.shape[-1])
    ]
    state = problem.trajectory("state", result.filtered)
    outcome = Outcome(
        result.failed,
        {"state": state, "variances": Trajectory(names, torch.cat(variances, -1))},
        innovation=result.innovation,
        scores={"log_likelihood": result.log_likelihood},
        outliers=result.outliers,
    )
    if problem.simulated:
        return outcome
    checks = {"adapted": diagnose_innovations(result, None)} if problem.y.shape[-2] > 1 else {}
    return replace(
        outcome, trajectories=outcome.trajectories | {"fit": fit(problem, state)}, diagnostics=checks
    )


@adapter(Model)
def forecast(
    problem: Problem,
    *,
    steps: int = 10,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: Any = 0.0,
) -> Outcome:
    """Filter the data and go on for `steps` without any. A simulation holds its last steps back."""
    steps, y = whole_number(steps, "steps", 1), problem.y
    if steps > max(y.shape[-2], _FORECAST_STEPS):
        raise InputError(f"steps must be at most {_FORECAST_STEPS:,} or the record's length, got {steps:,}.")
    if problem.simulated:
        if steps >= y.shape[-2]:
            raise InputError(f"steps must be below the {y.shape[-2]} simulated steps, as they are held back.")
        y = y[:, :-steps]
    elif problem.u is not None or problem.system.described._is_limited:
        raise InputError(
            "a forecast needs the future inputs or times. Add rows that have them and no measurements "
            "to the file, and run the model's filter, such as algorithm=kalman_filter."
        )
    # With nothing measured, the filter's estimate is the forecast, wherever each series ends.
    model = problem.system.extended(steps).model
    y = torch.nn.functional.pad(y, (0, 0, 0, steps), value=torch.nan)
    options = FilterOptions(method, alpha, beta, kappa, bias_variance)
    result: Any
    if isinstance(model, te.NonlinearModel):
        result, predicted = predict_measurements(model, y, problem.u, options)
        trajectories = state_and_bias(problem, result)
        if not problem.simulated:
            trajectories["prediction"] = Trajectory(
                problem.system.names["measurement"], predicted.mean, predicted.cov
            )
        scores = {"inconsistent": reported(result).inconsistent}
        return Outcome(result.failed, trajectories, innovation=result.innovation, scores=scores)
    options.read(model)
    result = (te.descriptor_filter if isinstance(model, te.DescriptorModel) else te.kalman_filter)(
        model, y, problem.u
    )
    state = problem.trajectory("state", result.filtered)
    if problem.simulated:
        return Outcome(result.failed, {"state": state}, innovation=getattr(result, "innovation", None))
    return for_data_file(problem, Outcome(result.failed, {"state": state}))
