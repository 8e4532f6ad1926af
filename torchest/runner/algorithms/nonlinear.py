"""Adapters for the nonlinear filters."""

from dataclasses import replace
from typing import Any

import torchest as te
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter


@adapter(te.NonlinearModel, options_of=te.extended_kalman_filter)
def extended_kalman_filter(problem: Problem, **options: Any) -> Outcome:
    return _outcome(problem, te.extended_kalman_filter(problem.model, problem.y, problem.u, **options))


@adapter(te.NonlinearModel, options_of=te.unscented_kalman_filter)
def unscented_kalman_filter(problem: Problem, **options: Any) -> Outcome:
    return _outcome(problem, te.unscented_kalman_filter(problem.model, problem.y, problem.u, **options))


@adapter(te.NonlinearModel, options_of=te.separate_bias_filter)
def separate_bias_filter(problem: Problem, **options: Any) -> Outcome:
    result = te.separate_bias_filter(problem.model, problem.y, problem.u, **options)
    outcome = _outcome(problem, result)
    fading = Trajectory(["fading_factor"], result.fading.unsqueeze(-1))
    # Fading looks at a measurement before it is scored, so this likelihood would flatter the filter.
    scores = {name: values for name, values in outcome.scores.items() if name != "log_likelihood"}
    return replace(outcome, trajectories=outcome.trajectories | {"fading": fading}, scores=scores)


def state_and_bias(problem: Problem, result: Any) -> dict[str, Trajectory]:
    estimates = {"state": result.state, "bias": result.bias}
    return {name: problem.trajectory(name, x) for name, x in estimates.items() if x is not None}


def _outcome(problem: Problem, result: Any) -> Outcome:
    trajectories, scores = state_and_bias(problem, result), {"log_likelihood": result.log_likelihood}
    if problem.system.names["bias"] and problem.simulated:
        last_quarter = result.bias.mean[:, problem.y.shape[-2] * 3 // 4 :]
        scores["bias_roughness"] = last_quarter.diff(dim=-2).abs().mean((-2, -1))
    if not problem.simulated:
        predicted, sensors = problem.y - result.innovation.mean, problem.system.names["measurement"]
        trajectories["prediction"] = Trajectory(sensors, predicted, result.innovation.cov)
    return Outcome(
        result.failed, trajectories, innovation=result.innovation, scores=scores, outliers=result.outliers
    )
