"""Adapters for the nonlinear filters."""

from dataclasses import replace
from typing import Any

import torchest as te
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter


@adapter(te.NonlinearModel, options_of=te.extended_kalman_filter)
def extended_kalman_filter(problem: Problem, **options: Any) -> Outcome:
    return _outcome(problem, te.extended_kalman_filter(problem.model, problem.y, problem.u, **options))


@adapter(te.NonlinearModel, options_of=te.separate_bias_filter)
def separate_bias_filter(problem: Problem, **options: Any) -> Outcome:
    result = te.separate_bias_filter(problem.model, problem.y, problem.u, **options)
    outcome = _outcome(problem, result)
    fading = Trajectory(["fading_factor"], result.fading.unsqueeze(-1))
    return replace(outcome, trajectories=outcome.trajectories | {"fading": fading})


def _outcome(problem: Problem, result: Any) -> Outcome:
    trajectories, scores = {"state": problem.trajectory("state", result.state)}, {}
    if problem.system.names["bias"]:
        trajectories["bias"] = problem.trajectory("bias", result.bias)
    if problem.system.names["bias"] and problem.simulated:
        last_quarter = result.bias.mean[:, problem.y.shape[-2] * 3 // 4 :]
        scores["bias_roughness"] = last_quarter.diff(dim=-2).abs().mean((-2, -1))
    if not problem.simulated:
        predicted, sensors = problem.y - result.innovation.mean, problem.system.names["measurement"]
        trajectories["prediction"] = Trajectory(sensors, predicted, result.innovation.cov)
    return Outcome(result.failed, trajectories, innovation=result.innovation, scores=scores)
