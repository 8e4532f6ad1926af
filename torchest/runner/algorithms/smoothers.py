"""Adapters for the smoothers."""

from dataclasses import replace
from typing import Any

import torch
from torch.nn.functional import pad

import torchest as te
from torchest.errors import InputError
from torchest.runner.algorithms.extras import for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, Trajectory, adapter
from torchest.runner.config.keys import whole_number


def smoothed(problem: Problem) -> Outcome:
    result = te.smooth(problem.model, problem.y, problem.u)
    state = problem.trajectory("state", result.state)
    return Outcome(result.failed, {"state": state}, scores={"log_likelihood": result.log_likelihood})


@adapter(te.LinearModel)
def smooth(problem: Problem) -> Outcome:
    return for_data_file(problem, smoothed(problem))


@adapter(te.LinearModel, options_of=te.smooth_noise)
def smooth_noise(problem: Problem, **options: Any) -> Outcome:
    result = te.smooth_noise(problem.model, problem.y, problem.u, **options)
    trajectories = {
        "process_noise": problem.trajectory("process_noise", result.process),
        "measurement_noise": problem.trajectory("measurement_noise", result.measurement),
    }
    return for_data_file(problem, Outcome(result.failed, trajectories))


@adapter(te.LinearModel)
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
    R, S = model.R[:count, :count], model.S
    if R.triu(1).any() or (S is not None and S[:, 1:count].any()):
        raise InputError(
            "add_channel needs sensors with independent noises: a diagonal R, and S zero after the first "
            "sensor. Use algorithm=smooth."
        )
    direct = y if model.D is None or u is None else y - u @ model.D.to(y).mT
    first = model.replace(C=model.C[:1], R=R[:1, :1], S=None if S is None else S[:, :1], D=None)
    result: Any = te.smooth_two_filter(first, direct[..., :1], None if model.B is None else u)
    for sensor in range(1, count):
        one = slice(sensor, sensor + 1)
        result = te.add_channel(result, direct[..., one], C=model.C[one], R=R[one, one])
    return for_data_file(
        problem, Outcome(result.failed, {"state": problem.trajectory("state", result.state)})
    )
