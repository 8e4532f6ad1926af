"""What a model of terms adds to an outcome: coefficients, amplitudes, parts and the Allan deviation."""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.identification.analysis.freedom import degrees_of_freedom
from torchest.models.parts import projected, spans, split_sensors
from torchest.models.validation.matrices import over_time
from torchest.runner.algorithms.interface import Outcome, Parameter, Problem, Trajectory
from torchest.runner.scenario.parameters import Expression, as_tensors
from torchest.runner.scenario.system import System

SystemAt = Callable[[dict[str, Tensor]], Any]


def with_estimates(
    tuned: Problem, outcome: Outcome, result: te.FitResult, system_at: SystemAt, level: float
) -> Outcome:
    """`system_at` gives the system for other parameters, and `level` is the coverage of the intervals."""
    terms, true, cov = tuned.system.terms, tuned.true_system, result.cov
    assert terms is not None and cov is not None
    found = _coefficients(tuned.without(outcome.outliers), result, system_at, level)
    if clashes := found.keys() & tuned.system.parameters.keys():
        raise InputError(f"{min(clashes)} names both a parameter and a coefficient. Rename the parameter.")
    found |= outcome.parameters
    for name, expression in terms.report.items():
        own = _derived(expression, tuned.system.parameters | {"dt": terms.dt}, outcome.parameters, cov, level)
        if true is not None:
            truths = dict.fromkeys(expression.names, torch.nan) | true.parameters | {"dt": terms.dt}
            own = replace(own, truth=expression(as_tensors(truths) | true.drawn))
        found[name] = own
    return replace(outcome, parameters=found)


def _coefficients(
    tuned: Problem, result: te.FitResult, system_at: SystemAt, level: float
) -> dict[str, Parameter]:
    """Those of the regressions, such as the velocity. Their intervals allow for the noise being estimated."""
    parts = [(part, own) for part, own in spans(tuned.model._parts) if part.start == "constant"]
    if not parts:
        return {}

    def last(system: System) -> tuple[Tensor, Tensor]:
        state = te.smooth(system.model, tuned.y, full_cov=False).state
        return state.mean[:, -1], state.std[:, -1]

    mean, std = last(tuned.system)
    freedom = degrees_of_freedom(result, std, lambda values: last(system_at(values))[1])
    reach = std * std.new_tensor(stdtrit(freedom.cpu().numpy(), (1 + level) / 2))
    mean, found = mean.masked_fill(std.isinf(), torch.nan), {}
    for part, own in parts:
        for i, name in enumerate(part.states, own.start):
            truth = tuned.truth["state"][:, 0, i] if tuned.simulated else None
            low, high = (mean - reach)[:, i], (mean + reach)[:, i]
            found[name] = Parameter(mean[:, i], std[:, i], truth=truth, low=low, high=high)
    return found


def _derived(
    expression: Expression,
    constants: dict[str, float],
    fitted: dict[str, Parameter],
    cov: Tensor,
    level: float,
) -> Parameter:
    """By the delta method. A function of one fitted parameter has the image of that one's interval."""
    fixed = {name: x.to(cov.device) for name, x in as_tensors(constants).items()}
    at = {name: each.estimate.double().clone().requires_grad_() for name, each in fitted.items()}
    with torch.enable_grad():
        estimate = expression(fixed | at) + 0 * sum(at.values())
        gradient = torch.stack(torch.autograd.grad(estimate.sum(), list(at.values())), -1)
    terms = gradient[..., :, None] * gradient[..., None, :]
    stderr = torch.where(terms == 0, 0, terms * cov).sum((-2, -1)).sqrt()
    found = _normal(Parameter(estimate.detach(), stderr), level)
    if len(names := list(expression.names & fitted.keys())) != 1:
        return found
    own = fitted[names[0]]
    own = own if own.low is not None else _normal(own, level)
    assert own.low is not None and own.high is not None
    # The root of a variance has no slope to go by at zero, and its interval ends there.
    low, high = (expression(fixed | {names[0]: end}).nan_to_num(0.0) for end in (own.low, own.high))
    low, high = low.minimum(high), low.maximum(high)
    return replace(found, stderr=stderr.masked_fill(stderr > high - low, torch.nan), low=low, high=high)


def _normal(parameter: Parameter, level: float) -> Parameter:
    assert parameter.stderr is not None
    reach = NormalDist().inv_cdf((1 + level) / 2) * parameter.stderr
    return replace(parameter, low=parameter.estimate - reach, high=parameter.estimate + reach)


def with_parts(problem: Problem, outcome: Outcome, is_fitted: bool) -> Outcome:
    """What each term adds to y, and after a fit the Allan deviation of the first series' noise."""
    model, state = problem.model, outcome.trajectories["state"]
    names = {part.name: part.states for part in model._parts}
    assert state.cov is not None
    mean, cov = projected(split_sensors(over_time(model.C).to(state.mean), names), state.mean, state.cov)
    outcome = replace(
        outcome, trajectories=outcome.trajectories | {"parts": Trajectory(list(names), mean, cov)}
    )
    if not is_fitted or outcome.failed[0] or problem.y.shape[1] < 3:
        return outcome
    regressions = [part.start == "constant" for part in model._parts]
    noise = problem.y[0] - mean[0][:, regressions].sum(-1, keepdim=True)
    assert problem.system.terms is not None
    found = te.allan_deviation(
        noise, model=model[0] if model.batch_shape else model, dt=problem.system.terms.dt
    )
    return replace(outcome, allan_deviation=found)
