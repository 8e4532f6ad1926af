"""Adapters for the smoothers."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import torchest as te
from torchest.errors import InputError
from torchest.models.base import Model
from torchest.models.validation.matrices import Matrix, multiply, over_time, transform
from torchest.runner.algorithms.extras import for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter
from torchest.runner.algorithms.nonlinear import scores_of, state_and_bias
from torchest.runner.config.keys import whole_number
from torchest.smoothers.sample_states import draw_paths

_LINEAR_OR_DESCRIPTOR = (te.LinearModel, te.DescriptorModel)
# Of the paths that a study holds at once.
_PATH_ENTRIES = 1 << 22
_MOST_COLUMNS = 2000


def smoothed(problem: Problem, **options: Any) -> Outcome:
    result = te.smooth(problem.model, problem.y, problem.u, **options)
    scores = scores_of(result)
    return Outcome(result.failed, state_and_bias(problem, result), scores=scores, outliers=result.outliers)


@adapter(Model)
def smooth(
    problem: Problem,
    *,
    robust: bool = False,
    method: str = "extended",
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    bias_variance: Any = 0.0,
    iterations: int | str = 1,
) -> Outcome:
    options = {"method": method, "alpha": alpha, "beta": beta, "kappa": kappa, "bias_variance": bias_variance}
    return for_data_file(problem, smoothed(problem, robust=robust, iterations=iterations, **options))


@adapter(_LINEAR_OR_DESCRIPTOR)
def sample_states(problem: Problem, *, draws: int = 39, seed: int = 0) -> Outcome:
    """A data file gets the paths as columns. A study scores the intervals that they give."""
    draws, seed = whole_number(draws, "draws", 1), whole_number(seed, "seed", 0)
    model, y, u, outcome = problem.model, problem.y, problem.u, smoothed(problem)
    if not problem.simulated:
        if draws * model.states > _MOST_COLUMNS:
            raise InputError(
                f"draws times the number of states must be at most {_MOST_COLUMNS:,}, as each is a column. "
                "For more, call te.sample_states."
            )
        names = [f"{name}_path{i + 1}" for name in problem.system.names["state"] for i in range(draws)]
        paths = Trajectory(
            names, draw_paths(model, y, u, draws, seed, shared=True).movedim(0, -1).flatten(-2)
        )
        return for_data_file(problem, replace(outcome, trajectories=outcome.trajectories | {"paths": paths}))

    def peak_and_sum(paths: Tensor) -> Tensor:
        return torch.stack([paths.amax(-2), paths.sum(-2)], -1)

    runs = max(1, _PATH_ENTRIES // (draws * y.shape[1] * model.states))
    parts = [slice(start, start + runs) for start in range(0, len(y), runs)]
    drawn = [
        peak_and_sum(
            draw_paths(model[part] if model.batch_shape else model, y[part], u, draws, seed, shared=True)
        )
        for part in parts
    ]
    truth = peak_and_sum(problem.truth["state"])
    below = (torch.cat(drawn, 1) < truth).sum(0)
    inside = ((below + 0.5) / (draws + 1) - 0.5).abs() < 0.475
    covered = inside.to(y).masked_fill(truth.isnan(), torch.nan).nanmean(-2)
    return replace(
        outcome, scores=outcome.scores | {"peak_coverage": covered[:, 0], "sum_coverage": covered[:, 1]}
    )


@adapter(_LINEAR_OR_DESCRIPTOR, options_of=te.smooth_noise)
def smooth_noise(problem: Problem, **options: Any) -> Outcome:
    result = te.smooth_noise(problem.model, problem.y, problem.u, **options)
    trajectories = {
        "process_noise": problem.trajectory("process_noise", result.process),
        "measurement_noise": problem.trajectory("measurement_noise", result.measurement),
    }
    return for_data_file(problem, Outcome(result.failed, trajectories))


@adapter(_LINEAR_OR_DESCRIPTOR)
def smooth_noise_at(problem: Problem, *, step: int = 0) -> Outcome:
    """Row k holds the estimate of w[step] from the data up to k."""
    step = whole_number(step, "step", 0)
    result = te.smooth_noise_at(problem.model, problem.y, problem.u, step=step)
    mean = pad(result.process.mean, (0, 0, step, 0), value=torch.nan)
    cov = pad(result.process.cov, (0, 0, 0, 0, step, 0), value=torch.nan)
    truth = problem.truth["process_noise"][:, step, None].expand_as(mean) if problem.simulated else None
    names = [f"{name}_at_{step}" for name in problem.system.names["process_noise"]]
    return for_data_file(
        problem, Outcome(result.failed, {"process_noise": Trajectory(names, mean, cov, truth)})
    )


@adapter(te.LinearModel)
def smooth_two_filter(problem: Problem) -> Outcome:
    result = te.smooth_two_filter(problem.model, problem.y, problem.u)
    trajectories = {"state": problem.trajectory("state", result.state)}
    for direction, estimate in (("forward", result.forward), ("backward", result.backward)):
        one_way = problem.trajectory("state", estimate)
        trajectories[direction] = replace(one_way, names=[f"{name}_{direction}" for name in one_way.names])
    return for_data_file(problem, Outcome(result.failed, trajectories))


@adapter(te.LinearModel)
def add_channel(problem: Problem, *, channels: int | None = None) -> Outcome:
    """Smooth the first sensor, then fold in the others one at a time, up to `channels` in all."""
    model, y, u = problem.model, problem.y, problem.u
    count = model.sensors if channels is None else whole_number(channels, "channels", 1)
    if count > model.sensors:
        raise InputError(f"channels must be at most the model's {model.sensors} sensor(s), got {count}.")

    def block(matrix: Matrix, rows: slice, columns: slice = slice(None)) -> Matrix:
        return transform(matrix, lambda M: M[..., rows, columns])

    S, used, one = model.S, slice(count), slice(1)
    if over_time(model.R)[..., used, used].triu(1).any() or (
        S is not None and over_time(S)[..., 1:count].any()
    ):
        raise InputError(
            "add_channel needs sensors with independent noises: a diagonal R, and S zero after the first "
            "sensor. Use algorithm=smooth."
        )
    direct = y if model.D is None or u is None else y - multiply(over_time(model.D).to(y), u)
    S = None if S is None else block(S, slice(None), one)
    first = model.replace(C=block(model.C, one), R=block(model.R, one, one), S=S, D=None)
    result: Any = te.smooth_two_filter(first, direct[..., one], None if model.B is None else u)
    for sensor in range(1, count):
        one = slice(sensor, sensor + 1)
        result = te.add_channel(result, direct[..., one], C=block(model.C, one), R=block(model.R, one, one))
    return for_data_file(
        problem, Outcome(result.failed, {"state": problem.trajectory("state", result.state)})
    )
