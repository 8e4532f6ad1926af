"""torchest's entries. Each takes a problem and a device, and returns the call to time.

That call returns the answers to compare, each with the series on its first axis. It includes building and
validating the model.
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch

import torchest as te
from bench.problems import PARTICLES, Problem, nonlinear_model, zhou_wang_model

Call = Callable[[], dict]
# The package loads on first use. The peers' imports are not timed either.
dir(te)


def _split(problem: Problem, device: str) -> tuple[dict, torch.Tensor]:
    tensors = {name: torch.from_numpy(values).to(device) for name, values in problem.items()}
    return tensors, tensors.pop("y")


def smooth(problem: Problem, device: str) -> Call:
    matrices, y = _split(problem, device)

    def call() -> dict:
        state = te.smooth(te.LinearModel(**matrices), y).state
        return {"mean": state.mean, "cov": state.cov}

    return call


def kalman_filter(problem: Problem, device: str) -> Call:
    matrices, y = _split(problem, device)

    def call() -> dict:
        state = te.kalman_filter(te.LinearModel(**matrices), y).filtered
        return {"mean": state.mean, "cov": state.cov}

    return call


def gradient(problem: Problem, device: str) -> Call:
    matrices, y = _split(problem, device)
    wanted = {name: matrices[name].requires_grad_() for name in "QR"}

    def call() -> dict:
        total = te.kalman_filter(te.LinearModel(**matrices), y).log_likelihood.sum()
        slopes = torch.autograd.grad(total, list(wanted.values()))
        return {name: slope.diagonal()[None] for name, slope in zip(wanted, slopes, strict=True)}

    return call


def estimate_noise(problem: Problem, device: str) -> Call:
    matrices, y = _split(problem, device)

    def call() -> dict:
        result = te.estimate_noise(te.LinearModel(**matrices), y)
        return {"variances": torch.cat([M.diagonal(dim1=-2, dim2=-1) for M in (result.Q, result.R)], -1)}

    return call


def separate_bias(problem: Problem, device: str) -> Call:
    given, y = _split(problem, device)
    # No peer has this filter, so the answers compared are those of the peer's EKF, outside the timing.
    # It is told of neither S nor the bias's jumps, and so warns that it is inconsistent.
    with warnings.catch_warnings(action="ignore", category=te.EstimationWarning):
        same = te.extended_kalman_filter(zhou_wang_model(S=None), y[:2], given["u"], bias_variance=1e-4)

    def call() -> dict:
        te.separate_bias_filter(zhou_wang_model(), y, given["u"], weakening=5)
        return {"mean": torch.cat([same.state.mean, same.bias.mean], -1)}

    return call


def _nonlinear(estimator: str, problem: Problem, device: str, **options: str) -> Call:
    given, y = _split(problem, device)

    def call() -> dict:
        state = getattr(te, estimator)(nonlinear_model(given), y, given.get("u"), **options).state
        return {"mean": state.mean, "cov": state.cov}

    return call


extended_filter = partial(_nonlinear, "extended_kalman_filter")
unscented_filter = partial(_nonlinear, "unscented_kalman_filter")
extended_smoother = partial(_nonlinear, "smooth")
unscented_smoother = partial(_nonlinear, "smooth", method="unscented")


def imm_filter(problem: Problem, device: str) -> Call:
    matrices, y = _split(problem, device)
    transition, Q = matrices.pop("transition"), matrices.pop("Q")

    def call() -> dict:
        result = te.imm_filter(
            [te.LinearModel(**matrices, Q=q * Q) for q in (1, 100)], y, transition=transition
        )
        return {"mean": result.state.mean, "cov": result.state.cov, "probability": result.probability}

    return call


def particle_filter(problem: Problem, device: str) -> Call:
    given, y = _split(problem, device)
    return lambda: {"mean": te.particle_filter(nonlinear_model(given), y, particles=PARTICLES).state.mean}


def online(problem: Problem, device: str, reads: bool = True) -> Call:
    """If it `reads`, it takes the mean of each step's result."""
    matrices, y = _split(problem, device)
    rows = list(problem["y"][0]) if y.is_cpu else y[0].unbind()

    def call() -> dict:
        running = te.OnlineFilter(te.LinearModel(**matrices))
        for row in rows:
            result = running.step(row).mean if reads else running.step(row)
        return {"mean": (result if reads else result.mean)[None]}

    return call
