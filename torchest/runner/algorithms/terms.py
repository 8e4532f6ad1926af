"""What a model of terms adds to an outcome: coefficients, amplitudes, parts and the Allan deviation."""

from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.parts import projected, spans, split_sensors
from torchest.models.validation.matrices import over_time
from torchest.runner.algorithms.interface import Outcome, Parameter, Problem, Trajectory
from torchest.runner.scenario.parameters import Expression, as_tensors


def with_estimates(tuned: Problem, outcome: Outcome, cov: Tensor, level: float) -> Outcome:
    """`cov` is that of the outcome's parameters, and `level` the coverage of the intervals."""
    terms, true = tuned.system.terms, tuned.true_system
    assert terms is not None
    found = _coefficients(tuned.without(outcome.outliers), level)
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


def _coefficients(tuned: Problem, level: float) -> dict[str, Parameter]:
    """Those of the regressions, such as the velocity. Their errors take the fitted noise as known."""
    parts = [(part, own) for part, own in spans(tuned.model._parts) if part.start == "constant"]
    if not parts:
        return {}
    state, found = te.smooth(tuned.model, tuned.y, full_cov=False).state, {}
    for part, own in parts:
        for i, name in enumerate(part.states, own.start):
            std, truth = state.std[:, -1, i], tuned.truth["state"][:, 0, i] if tuned.simulated else None
            estimate = state.mean[:, -1, i].masked_fill(std.isinf(), torch.nan)
            found[name] = _normal(Parameter(estimate, std, truth=truth), level)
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
