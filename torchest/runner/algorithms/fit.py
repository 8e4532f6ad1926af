"""The adapter for `fit`, whose parameters are those that a config names."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.identification.fitting.selection import model_at
from torchest.models.base import Model
from torchest.runner.algorithms.extras import diagnosed
from torchest.runner.algorithms.interface import Outcome, Parameter, Problem, adapter
from torchest.runner.algorithms.noise import coverage, require_data_to_pool, with_states
from torchest.runner.algorithms.terms import with_estimates
from torchest.runner.config import keys
from torchest.runner.scenario.parameters import as_tensors, read_values
from torchest.runner.scenario.system import System


@adapter(Model, options_of=te.fit, tracks=False)
def fit(
    problem: Problem, *, start: Any = None, bounds: Any = None, intervals: Any = None, **options: Any
) -> Outcome:
    """Without `start`, every parameter is fitted, from its value in the model."""
    require_data_to_pool(problem, options)
    system = problem.system
    if not system.parameters or system.build is None:
        raise InputError(
            "the model has no parameters to fit. Name them in its matrices and give each a value, as in "
            "model.A=phi model.parameters.phi=0.5."
        )
    start = read_values(start, "start") or {n: system.drawn.get(n, x) for n, x in system.parameters.items()}
    keys.check_keys(start, list(system.parameters), "start.")
    fixed, build = as_tensors(system.parameters), system.build

    def described(**fitted: Tensor) -> Any:
        like = next(iter(fitted.values()))
        # Added to a trial value, what each run has drawn gets its axes, and is read as a batch too.
        drawn = {name: torch.zeros_like(like) + x.to(like.device) for name, x in system.drawn.items()}
        return build(**{name: value.to(like.device) for name, value in fixed.items()} | drawn | fitted)

    level, known = coverage(problem, intervals, len(start)), system.terms.bounds if system.terms else {}
    result = te.fit(
        lambda **fitted: system.weighted(described(**fitted)),
        problem.y,
        problem.u,
        start=start,
        bounds={name: known[name] for name in start if name in known} | _bounds(bounds, start),
        intervals=level,
        **options,
    )
    outcome = _outcome(result, problem)
    if (problem.simulated and not system.terms) or outcome.failed.all():
        return outcome
    system_at = partial(_tuned, system, described, result, start, problem.u)
    if (tuned := system_at(result.parameters)) is None:
        return outcome
    if system.terms:
        outcome = with_estimates(replace(problem, system=tuned), outcome, result, system_at, level or 0.95)
        if problem.simulated:
            return outcome
    outcome = replace(outcome, diagnostics=diagnosed(problem, "before"))
    return with_states(replace(problem, system=tuned), outcome, ~outcome.failed)


def _bounds(given: Any, start: dict[str, float]) -> dict[str, Any]:
    bounds = {
        name: pair
        for name, pair in keys.mapping(given, "bounds", "{tau: [0, null]}").items()
        if pair is not None
    }
    keys.check_keys(bounds, list(start), "bounds.")
    for name, pair in bounds.items():
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError(f"bounds.{name} must be [low, high], either of which may be null, got {pair!r}.")
        bounds[name] = [end if end is None else keys.number(end, f"bounds.{name}") for end in pair]
    return bounds


def _outcome(result: te.FitResult, problem: Problem) -> Outcome:
    series, true = len(problem.y), problem.true_system
    truth: dict[str, Any] = {**true.parameters, **true.drawn} if true else {}

    def each(values: Tensor, trailing: int = 0) -> Tensor:
        """A pooled estimate stands for every series."""
        return values.expand(series, *values.shape[values.ndim - trailing :])

    parameters = {
        name: Parameter(
            each(estimate),
            stderr=each(result.stderr[name]),
            history=each(result.history[name], 1),
            truth=truth.get(name, torch.nan) if problem.simulated else None,
            low=each(result.low[name]) if result.low else None,
            high=each(result.high[name]) if result.high else None,
        )
        for name, estimate in result.parameters.items()
    }
    rounds = torch.arange(1, next(iter(result.history.values())).shape[-1], device=problem.y.device)
    done = result.converged[..., None] & (result.iterations[..., None].clamp(max=len(rounds)) <= rounds)
    scores = ("converged", "iterations", "log_likelihood", *(() if problem.simulated else ("aic", "bic")))
    return Outcome(
        each(result.failed),
        scores={name: each(getattr(result, name)) for name in scores},
        parameters=parameters,
        progress={"share_converged": each(done, 1)},
        outliers=result.outliers,
    )


def _tuned(
    system: System,
    described: Any,
    result: te.FitResult,
    start: dict[str, float],
    u: Tensor | None,
    parameters: dict[str, Tensor],
) -> System | None:
    """None if the series have functions of their own, which no one model holds."""
    values = {name: x.cpu().double().nan_to_num(start[name]).reshape(-1) for name, x in parameters.items()}
    model = model_at(
        described,
        {name: x[0] if len(x) == 1 else x for name, x in values.items()},
        u if u is None else u.cpu().double(),
    )
    if model is None:
        return None
    # The fit may have had to keep an unknown start.
    if model.P0 is None and result._model is not None and result.model.P0 is not None:
        model = model.replace(P0=result.model.P0)
    return system.with_model(model)
