"""The adapter for `detect_faults`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import torchest as te
from torchest.errors import warn
from torchest.models.validation.matrices import hold_last, over_time
from torchest.runner.algorithms import noise, nonlinear
from torchest.runner.algorithms.extras import for_data_file
from torchest.runner.algorithms.interface import Outcome, Problem, adapter
from torchest.runner.algorithms.method import collected_warnings
from torchest.runner.config.keys import flag
from torchest.runner.scenario.contamination import response_to

# A jump's variance, in squares of its size, at which the smoother takes it freely.
_FREE = 100
_MOST_TUNINGS = 8


@adapter((te.LinearModel, te.NonlinearModel), tracks=False)
def detect_faults(problem: Problem, *, false_alarm: float = 0.01, tune: bool = False) -> Outcome:
    if flag(tune, "tune"):
        problem, tuning, result = _tuned_without_faults(problem, false_alarm)
    else:
        result = te.detect_faults(problem.model, problem.y, problem.u, false_alarm=false_alarm)
        tuning = Outcome(result.failed)
    outcome = replace(tuning, failed=result.failed | tuning.failed, outliers=None, diagnostics={}, tuned=None)
    if problem.simulated:
        return replace(outcome, scores={}, progress={}, events=result.events)
    spikes = _sizes(result.events, "spike", problem.y) != 0
    outcome = replace(outcome, scores={}, progress={}, events=result.events, outliers=spikes)
    if isinstance(problem.model, te.NonlinearModel):
        return replace(
            outcome, trajectories=nonlinear.separate_bias_filter(problem.without(spikes)).trajectories
        )
    offsets = _sizes(result.events, "offset", problem.y).cumsum(-2)
    mended = replace(problem, y=problem.without(spikes).y - offsets)
    state = te.smooth(_free_to_jump(problem, result.events), mended.y, problem.u).state
    paths = for_data_file(mended, Outcome(outcome.failed, {"state": problem.trajectory("state", state)}))
    fit = paths.trajectories["fit"]
    return replace(outcome, trajectories=paths.trajectories | {"fit": replace(fit, mean=fit.mean + offsets)})


def _tuned_without_faults(problem: Problem, false_alarm: float) -> tuple[Problem, Outcome, te.FaultResult]:
    """Large jumps inflate Q and hide the small ones, so the noise is estimated again without those found."""
    mended = problem
    places: list[tuple] = []
    for turn in range(_MOST_TUNINGS):
        with collected_warnings() as warned:
            tuning = noise.estimate_noise(mended, robust=turn == 0)
            tuned = noise.tuned(problem, tuning, ~tuning.failed)
            result = te.detect_faults(tuned.model, problem.y, problem.u, false_alarm=false_alarm)
        places, before = [(x.series, x.step, x.kind, x.index) for x in result.events], places
        if places == before or isinstance(problem.model, te.NonlinearModel):
            break
        kicks = _jumps(problem, result.events).to(problem.y)
        y = problem.without(_sizes(result.events, "spike", problem.y) != 0).y
        y = y - _sizes(result.events, "offset", y).cumsum(-2) - response_to(kicks, problem.model).y
        mended = replace(problem, y=y)
    for message in warned:
        warn(message)
    return tuned, tuning, result


def _jumps(problem: Problem, events: list[te.Fault]) -> Tensor:
    """What is added to each state on the way from one step to the next, (series, T, n)."""
    moved = [replace(event, step=event._onset - 1) for event in events if event._onset]
    return _sizes(moved, "jump", problem.y.new_zeros(*problem.y.shape[:2], problem.model.states))


def _sizes(events: list[te.Fault], kind: str, like: Tensor) -> Tensor:
    """Each event of a kind at its (series, step, index)."""
    sizes, own = torch.zeros_like(like), [event for event in events if event.kind == kind]
    places = like.new_tensor([(e.series, e.step, e.index) for e in own], dtype=torch.long).view(-1, 3)
    return sizes.index_put(places.unbind(1), like.new_tensor([event.size for event in own]), accumulate=True)


def _free_to_jump(problem: Problem, events: list[te.Fault]) -> Any:
    """The model with a vast process noise just before each jump."""
    model, (series, steps, _) = problem.model, problem.y.shape
    jumps = _jumps(problem, events).double()
    if not jumps.any():
        return model
    G, Q = (hold_last(over_time(matrix).to(jumps), steps) for matrix in (model.G, model.Q))
    S = None if model.S is None else te.PerStep((G @ over_time(model.S).to(G)).expand(series, steps, -1, -1))
    return model.replace(G=1, Q=te.PerStep(G @ Q @ G.mT + _FREE * jumps.square().diag_embed()), S=S)
