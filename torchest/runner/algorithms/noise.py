"""Adapters for the estimators of Q, R and S."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.linalg.routes import on_host
from torchest.models.base import Model
from torchest.runner.algorithms.entries import Entry, choices, free_entries
from torchest.runner.algorithms.extras import diagnosed, for_data_file
from torchest.runner.algorithms.interface import Adapter, Outcome, Parameter, Problem, adapter
from torchest.runner.algorithms.smoothers import smoothed
from torchest.runner.config.keys import number
from torchest.runner.scenario.system import System

# Intervals cost about five fits for each unknown. Past this many unknowns times measurements, they are
# given only on request.
_AFFORDABLE_INTERVALS = 500_000


def _adapt(estimator: Callable[..., Any], kind: type = te.LinearModel) -> Adapter:
    @adapter(kind, options_of=estimator, tracks=False)
    def run(problem: Problem, **options: Any) -> Outcome:
        require_data_to_pool(problem, options)
        system = problem.system
        structure = _structure(problem, options.get("structure", "diagonal"))
        entries = free_entries(structure, system.noise)
        if estimator is te.maximum_likelihood:
            options["intervals"] = coverage(problem, options.get("intervals"), len(entries))
        model = system.weighted(system.described)
        try:
            result = estimator(model, problem.y, problem.u, **options | {"structure": structure})
        except te.IdentifiabilityError as error:
            if not system.parameters:
                raise
            raise te.IdentifiabilityError(f"{error} Or fit its own parameters, with algorithm=fit.") from None
        if (corner := result.corner) is None:
            outcome = _outcome(result, entries, problem)
        else:
            outcome = replace(_outcome(corner, entries, problem), penalties=_curve_of_first(result))
        if not problem.simulated:
            return _with_tuned_states(problem, outcome)
        return _with_truth(problem, outcome, entries, structure) if problem.first else outcome

    return run


def _curve_of_first(curve: te.NoiseEstimate) -> dict[str, Tensor]:
    first: Any = curve[:, 0] if len(curve.batch_shape) > 1 else curve
    columns = {
        name: getattr(first, name) for name in ("trace_penalty", "fit_error", "rank", "log_likelihood")
    }
    return columns | {"trace": _trace(first.Q), "corner": first.trace_penalty == first.corner.trace_penalty}


def require_data_to_pool(problem: Problem, options: dict[str, Any]) -> None:
    if options.get("pool") and problem.simulated:
        raise InputError("pool joins the series of a data file. Simulated runs are scored one by one.")


def coverage(problem: Problem, given: Any, unknowns: int) -> float | None:
    """The option `intervals`. A data file gets 95% ones unasked, if they are quick to find."""
    if given is None:
        linear = isinstance(problem.model, te.LinearModel)
        work = unknowns * problem.y.numel() * max(1, unknowns / 4, (problem.model.states / 6) ** 2)
        given = not problem.simulated and work * (1 if linear else 100) <= _AFFORDABLE_INTERVALS
    return (0.95 if given else None) if isinstance(given, bool) else number(given, "intervals")


def _structure(problem: Problem, given: Any) -> Any:
    """With data.sigma, R is known but for one factor."""
    if problem.system.sigma is None:
        return given
    asked = given.get("R", "scale") if isinstance(given, dict) else "scale"
    if asked not in ("scale", "fixed"):
        raise InputError(f"structure.R must be scale or fixed, as data.sigma gives R, but is {asked}.")
    return choices(given) | {"R": asked}


als = _adapt(te.als)
als_sdp = _adapt(te.als_sdp)
ials = _adapt(te.ials)
estimate_noise = _adapt(te.estimate_noise, Model)
maximum_likelihood = _adapt(te.maximum_likelihood, Model)


def _outcome(result: Any, entries: list[Entry], problem: Problem) -> Outcome:
    series = len(problem.y)

    def each(values: Tensor, trailing: int = 0) -> Tensor:
        """A pooled estimate stands for every series."""
        return values.expand(series, *values.shape[values.ndim - trailing :])

    def pick(owner: Any, entry: Entry, suffix: str = "", trailing: int = 0) -> Any:
        field = entry.matrix + suffix
        matrix = (
            result._factors.get(field) if entry.scale and owner is result else getattr(owner, field, None)
        )
        return None if matrix is None else each(matrix[..., entry.row, entry.column], trailing)

    parameters = {
        entry.name: Parameter(
            pick(result, entry),
            stderr=pick(result, entry, "_stderr"),
            on_boundary=pick(result, entry, "_on_boundary"),
            history=pick(result.history, entry, trailing=1),
            low=pick(result, entry, "_low"),
            high=pick(result, entry, "_high"),
        )
        for entry in entries
    }
    scores = {
        "converged": result.converged,
        "iterations": result.iterations,
        "not_definite": ~result.definite,
    }
    if result.trace_penalty is not None:
        del scores["not_definite"]
        scores |= {"trace_penalty": result.trace_penalty, "rank": result.rank}
    if result.log_likelihood is not None:
        scores["log_likelihood"] = result.log_likelihood
    rounds = torch.arange(1, result.history.change.shape[-1] + 1, device=problem.y.device)
    progress = {
        "share_converged": result.converged[..., None] & (result.iterations[..., None] <= rounds),
        "log10_change": result.history.change.clamp(min=torch.finfo(problem.y.dtype).eps).log10(),
        "log10_condition": result.history.condition.log10(),
    }
    system, factors = problem.system, result._factors or {}
    covariances = {
        name: each(factors[name] * prior.to(problem.y) if name in factors else getattr(result, name), 2)
        for name, prior in system.noise.items()
        if name != "S" or ("S" in system.described._AXES and not factors)
    }
    return Outcome(
        each(result.failed),
        scores={name: each(score) for name, score in scores.items()},
        parameters=parameters,
        progress={name: each(curve, 1) for name, curve in progress.items()},
        covariances=covariances,
        outliers=result.outliers,
    )


def _usable(outcome: Outcome) -> Tensor:
    """The series whose estimate is a covariance: definite, or on the boundary to within rounding."""
    Q, R = (outcome.covariances[name].nan_to_num().cpu().double() for name in "QR")
    S = outcome.covariances.get("S", Q.new_zeros(*Q.shape[:-1], R.shape[-1])).nan_to_num().cpu().double()
    joint = torch.cat([torch.cat([Q, S], -1), torch.cat([S.mT, R], -1)], -2)
    scale = joint.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)
    smallest = torch.linalg.eigvalsh(joint / scale[..., None] / scale[..., None, :])[..., 0]
    return (smallest > -10 * torch.finfo(outcome.covariances["Q"].dtype).eps).to(
        outcome.failed
    ) & ~outcome.failed


def tuned(problem: Problem, outcome: Outcome, usable: Tensor) -> Problem:
    """The problem under the estimated noise. Series without a usable estimate keep the prior."""
    noise = {
        name: torch.where(usable[:, None, None], estimate, problem.system.noise[name].to(estimate))
        for name, estimate in outcome.covariances.items()
    }
    if all((matrices == matrices[0]).all() for matrices in noise.values()):
        noise = {name: matrices[0] for name, matrices in noise.items()}
    return replace(problem, system=problem.system.with_noise(noise["Q"], noise["R"], noise.get("S")))


def _with_tuned_states(problem: Problem, outcome: Outcome) -> Outcome:
    """For a data file: the smoothed states under the estimate, and diagnostics before and after."""
    usable, before = _usable(outcome), diagnosed(problem, "before")
    covariances = {
        name: M.masked_fill(~usable[:, None, None], torch.nan) for name, M in outcome.covariances.items()
    }
    if not usable.any():
        return replace(outcome, diagnostics=before, covariances=covariances)
    outcome = replace(outcome, diagnostics=before, covariances=covariances)
    return with_states(tuned(problem, outcome, usable), outcome, usable)


def with_states(tuned: Problem, outcome: Outcome, usable: Tensor) -> Outcome:
    """With the states that the tuned system gives for the usable series, and its diagnostics."""
    tuned = tuned.without(outcome.outliers)
    tuned = replace(tuned, y=tuned.y.masked_fill(~usable[:, None, None], torch.nan))
    after = for_data_file(tuned, smoothed(tuned), "after")
    trajectories = {
        quantity: replace(path, mean=path.mean.masked_fill(~usable[:, None, None], torch.nan))
        for quantity, path in after.trajectories.items()
    }
    diagnostics = outcome.diagnostics | after.diagnostics
    outcome = replace(outcome, allan_deviation=after.allan_deviation)
    return replace(outcome, trajectories=trajectories, diagnostics=diagnostics, tuned=tuned.system)


def _with_truth(problem: Problem, outcome: Outcome, entries: list[Entry], structure: Any) -> Outcome:
    """Once per study: each entry's true value and bound, and the diagnostics of run 0."""
    assert problem.true_system is not None
    truth, bound = _true_noise(problem.true_system, problem.system), _bound(problem, structure)

    def value(matrices: dict[str, Tensor], entry: Entry, otherwise: float | None) -> Any:
        if entry.matrix not in truth or (matrix := matrices.get(entry.matrix)) is None:
            return otherwise
        if entry.scale:
            return _trace(matrix) / _trace(problem.system.noise[entry.matrix])
        return matrix[..., entry.row, entry.column]

    parameters = {
        entry.name: replace(
            outcome.parameters[entry.name],
            truth=value(truth, entry, torch.nan),
            bound=value(bound, entry, None),
        )
        for entry in entries
    }
    # One run is too little work for an accelerator.
    of_runs = problem.without(outcome.outliers).y, outcome.failed, *outcome.covariances.values()
    y, failed, *found = on_host(*(values[:1] for values in of_runs))
    u = None if problem.u is None else problem.u.cpu()
    example = replace(problem, system=problem.system.of_first_run(), y=y, u=u)
    estimate = Outcome(failed, covariances=dict(zip(outcome.covariances, found, strict=True)))
    diagnostics, usable = diagnosed(example, "before"), _usable(estimate)
    if usable.all():
        diagnostics |= diagnosed(tuned(example, estimate, usable), "after")
    return replace(outcome, parameters=parameters, diagnostics=diagnostics)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)


def _true_noise(truth: System, told: System) -> dict[str, Tensor]:
    """Those of the true Q, R and S that are constant, and about the noises that the estimator was told of."""
    try:
        noise = truth.noise
    except InputError:
        return {}
    meanings = [(s.names["process_noise"], s.described.noises, s.continuous is None) for s in (truth, told)]
    return noise if meanings[0] == meanings[1] else {"R": noise["R"]}


def _bound(problem: Problem, structure: Any) -> dict[str, Tensor]:
    """The true system's. It is empty if there is none, and NaN for a drawn system that has none."""
    truth, steps = problem.true_system, problem.y.shape[-2]
    if truth is None or not problem.ideal or "Q" not in _true_noise(truth, problem.system):
        return {}

    def of(model: Any) -> dict[str, Tensor]:
        try:
            return te.cramer_rao_bound(model, steps, structure=structure)._fields()
        except te.IdentifiabilityError:
            if (count := len(model.batch_shape) and model.batch_shape[0]) <= 1:
                shapes = {name: (*model.batch_shape, *M.shape[-2:]) for name, M in truth.noise.items()}
                return {name: torch.full(shape, torch.nan).to(model.R) for name, shape in shapes.items()}
            first, second = of(model[: count // 2]), of(model[count // 2 :])
            return {name: torch.cat([first[name], second[name]]) for name in first}

    try:
        return of(truth.described)
    except InputError:  # not linear: the study stands without a bound
        return {}
