"""What a user with a data file needs beside the estimate: the fit to the data, and whether to believe it."""

import warnings
from dataclasses import replace
from typing import Any

import torchest as te
from torchest.errors import EstimationWarning, InputError
from torchest.models.parts import projected
from torchest.models.validation.matrices import multiply, over_time
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory
from torchest.runner.algorithms.terms import with_parts


def fit(problem: Problem, state: Trajectory) -> Trajectory:
    """C x + D u: the measurements without their noise."""
    assert state.cov is not None
    mean, cov = projected(over_time(problem.model.C).to(state.mean), state.mean, state.cov)
    if problem.model.D is not None and problem.u is not None:
        mean = mean + multiply(over_time(problem.model.D).to(mean), problem.u)
    return Trajectory(problem.system.names["measurement"], mean, cov)


def diagnosed(problem: Problem, stage: str) -> dict[str, Any]:
    """Innovation diagnostics by stage. A record too short for them still gets its estimates."""
    try:
        return {stage: te.diagnose(problem.model, problem.y, problem.u)}
    except InputError as error:
        warnings.warn(f"No diagnostics: {error}", EstimationWarning, stacklevel=2)
        return {}


def for_data_file(problem: Problem, outcome: Outcome, stage: str = "given") -> Outcome:
    """Add the fit and the diagnostics, unless the data are simulated."""
    if problem.simulated:
        return outcome
    trajectories = dict(outcome.trajectories)
    if "state" in trajectories and hasattr(problem.model, "C"):
        trajectories["fit"] = fit(problem, trajectories["state"])
    # A nonlinear filter's innovations depend on its options. An estimate is tuned for the default ones.
    is_exact = stage != "given" or not isinstance(problem.model, te.NonlinearModel)
    diagnostics = diagnosed(problem.without(outcome.outliers), stage) if is_exact else {}
    outcome = replace(outcome, trajectories=trajectories, diagnostics=diagnostics)
    return (
        with_parts(problem, outcome, stage == "after")
        if problem.system.terms and "fit" in trajectories
        else outcome
    )
