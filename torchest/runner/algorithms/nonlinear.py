"""Adapters for the nonlinear filters, and for those that weigh modes or particles."""

from dataclasses import replace
from typing import Any

import torchest as te
from torchest.errors import InputError
from torchest.models.validation.matrices import over_time
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter
from torchest.runner.config import keys
from torchest.runner.scenario.parameters import as_tensors
from torchest.runner.scenario.system import System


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


@adapter((te.LinearModel, te.NonlinearModel), options_of=te.particle_filter)
def particle_filter(problem: Problem, **options: Any) -> Outcome:
    result = te.particle_filter(problem.model, problem.y, problem.u, **options)
    sizes = Trajectory(["effective_size"], result.effective_size.unsqueeze(-1))
    trajectories = state_and_bias(problem, result) | {"effective_size": sizes}
    return Outcome(result.failed, trajectories, scores=scores_of(result))


@adapter((te.LinearModel, te.NonlinearModel), options_of=te.imm_filter)
def imm_filter(problem: Problem, *, modes: Any = None, transition: Any = None, **options: Any) -> Outcome:
    if not isinstance(modes, list) or not all(isinstance(mode, dict) for mode in modes):
        raise InputError(f"modes must list what each mode changes, such as [{{}},{{Q:10}}], got {modes!r}.")
    names = [str(mode.get("name", f"mode{i + 1}")) for i, mode in enumerate(modes)]
    if len(set(names)) < len(names):
        raise InputError(f"modes must have different names, got {names}.")
    models = [_mode(problem.system, mode, f"modes.{i}.") for i, mode in enumerate(modes)]
    result = te.imm_filter(models, problem.y, problem.u, transition=transition, **options)
    outcome = _outcome(problem, result)
    chances = Trajectory(names, result.probability)
    return replace(outcome, trajectories=outcome.trajectories | {"probability": chances})


def _mode(system: System, changes: dict[str, Any], key: str) -> Any:
    """The model with other parameters or matrices, and with Q times any `Q_factor`."""
    model, parameters = system.described, [] if system.drawn else list(system.parameters)
    keys.check_keys(changes, ["name", "Q_factor", *parameters, *model._AXES], key)
    if own := {name: keys.number(x, key + name) for name, x in changes.items() if name in parameters}:
        assert system.build is not None
        model = system.build(**as_tensors(system.parameters | own))
    model = model.replace(
        **{name: x for name, x in changes.items() if name in model._AXES and name not in own}
    )
    if "Q_factor" in changes:
        Q = over_time(model.Q) * keys.number(changes["Q_factor"], f"{key}Q_factor")
        model = model.replace(Q=te.PerStep(Q) if isinstance(model.Q, te.PerStep) else Q.squeeze(-3))
    return system.with_model(model).model


def scores_of(result: Any) -> dict[str, Any]:
    names = "log_likelihood", "inconsistent", "collapsed", "converged"
    return {name: x for name in names if (x := getattr(result, name, None)) is not None}


def state_and_bias(problem: Problem, result: Any) -> dict[str, Trajectory]:
    estimates = {"state": result.state, "bias": result.bias}
    return {name: problem.trajectory(name, x) for name, x in estimates.items() if x is not None}


def _outcome(problem: Problem, result: Any) -> Outcome:
    trajectories, scores = state_and_bias(problem, result), scores_of(result)
    if problem.system.names["bias"] and problem.simulated:
        last_quarter = result.bias.mean[:, problem.y.shape[-2] * 3 // 4 :]
        scores["bias_roughness"] = last_quarter.diff(dim=-2).abs().mean((-2, -1))
    if not problem.simulated:
        predicted, sensors = problem.y - result.innovation.mean, problem.system.names["measurement"]
        trajectories["prediction"] = Trajectory(sensors, predicted, result.innovation.cov)
    return Outcome(
        result.failed, trajectories, innovation=result.innovation, scores=scores, outliers=result.outliers
    )
