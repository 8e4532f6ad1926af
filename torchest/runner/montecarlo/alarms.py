"""The events that a detector found, matched with the faults that were simulated."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from torchest.runner.algorithms.interface import Problem
from torchest.runner.montecarlo.tally import Event, Key

# An event counts as a true fault if it has that fault's place and lies within so many steps of it.
_NEAR = 15
_MOST_LISTED = 20


def listed(events: list[Any], problem: Problem) -> list[Event]:
    """Each event's fields, with the `name` of its place, and in a simulation the `fault` that it matches."""
    faults, found, listing = _by_name(problem), set(), []
    for event in events:
        own = {key: value for key, value in vars(event).items() if key[0] != "_"}
        listing.append(own | {"name": problem.system.place(event.kind, event.index)})
        if problem.simulated:
            matches = (
                name
                for name, fault in faults.items()
                if (fault.kind, fault.index) in ((event.kind, event.index), *event.alternatives)
                and abs(event.step - fault.step) <= (0 if fault.kind == "spike" else _NEAR)
                and (event.series, name) not in found
            )
            listing[-1]["fault"] = match = next(matches, "")
            found.add((event.series, match))
    return listing


def scores(events: list[Event], problem: Problem) -> dict[Key, Tensor]:
    """For each run: whether, when and how large each fault was found, and the count of other events."""
    runs, per_run = len(problem.y), dict[Key, Tensor]()
    faults = _by_name(problem)
    matched = {name: torch.full((2, runs), torch.nan, dtype=torch.float64) for name in faults}
    for event in (event for event in events if event["fault"]):
        matched[event["fault"]][0, event["series"]] = event["step"]
        matched[event["fault"]][1, event["series"]] = event["size"]
    for name, fault in faults.items():
        step, size = matched[name]
        own = {"found": step.isfinite().double(), "delay": step - fault.step, "size": size}
        own |= {
            "true_step": torch.full_like(step, fault.step),
            "true_size": torch.full_like(size, fault.size),
        }
        per_run |= {Key("fault", name, measure): values for measure, values in own.items()}
    totals = {}
    for name, measure in {"detection_rate": "found", "delay": "delay"}.items() if problem.faults else ():
        totals[name] = torch.stack([x for key, x in per_run.items() if key.measure == measure]).nanmean(0)
    false = Counter(event["series"] for event in events if not event["fault"])
    totals["false_alarms"] = torch.tensor([false[run] for run in range(runs)])
    totals["any_false_alarm"] = totals["false_alarms"] > 0
    # A bias that drifts is a jump at every step, and those are too many to list.
    listed = per_run if len(problem.faults) <= _MOST_LISTED else {}
    return {Key("score", name, "value"): values for name, values in totals.items()} | listed


def _by_name(problem: Problem) -> dict[str, Any]:
    """Such as spike_in_speed, and spike_in_speed_2 for the second there."""
    named, seen = {}, Counter[str]()
    for fault in problem.faults:
        place = problem.system.place(fault.kind, fault.index) if fault.index >= 0 else "unmodelled_state"
        seen[name := f"{fault.kind}_in_{place}"] += 1
        named[name if seen[name] == 1 else f"{name}_{seen[name]}"] = fault
    return named
