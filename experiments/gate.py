"""The figures of docs/outliers-and-faults.md for the gate: a robust filter beside one that is told the truth.

The told filter has the outliers as gaps. At a jump it knows the step, and its Q there covers the jump.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchest as te
from torchest.models.examples import radar_f, radar_h

STEPS, EVENT, SETTLING = 150, 60, 5


class System(NamedTuple):
    """`wild` is an outlier's size in the first sensor, and `jump` that of a jump in the first state."""

    model: Any
    twice: Any  # with a second sensor like the first
    positions: int
    wild: float
    jump: float


def two_ranges(x: Tensor, b: None, u: None, k: Tensor) -> Tensor:
    return torch.cat([radar_h(x, b, u, k), radar_h(x, b, u, k)[:1]])


def systems() -> dict[str, System]:
    level = te.LinearModel(A=1, C=1, Q=0.1, R=1)
    velocity = te.LinearModel(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=[0, 0.001], R=1)
    G = torch.tensor([[0.5, 0], [0, 0.5], [1, 0], [0, 1]], dtype=torch.float64)
    shared = {
        "f": radar_f,
        "Q": 0.01 * G @ G.T,
        "x0": [-200, 150, 0, -5],
        "P0": [900, 900, 0.25, 0.25],
        "angles": [1],
    }
    radars = (
        te.NonlinearModel(h=radar_h, R=[1, 0.01], **shared),
        te.NonlinearModel(h=two_ranges, R=[1, 0.01, 1], **shared),
    )
    return {
        "Level": System(level, level.replace(C=[[1], [1]], R=[1, 1]), 1, 50, 20),
        "Velocity": System(velocity, velocity.replace(C=[[1, 0], [1, 0]], R=[1, 1]), 1, 50, 20),
        "Radar": System(*radars, 2, 50, 20),
    }


class Case(NamedTuple):
    """`errors` are added to y, and `last` is the event's last step."""

    model: Any
    told: Any
    x: Tensor
    y: Tensor
    errors: Tensor
    last: int


def cases(system: System, runs: int) -> Iterator[tuple[str, Case]]:
    def simulated(model: Any, last: int, wrong: Any = (), sizes: Any = 1.0, outage: Any = ()) -> Case:
        start = model.replace(P0=1) if isinstance(model, te.LinearModel) else model
        truth = te.simulate(start, STEPS, runs=runs, seed=0)
        y, errors = truth.y.clone(), torch.zeros_like(truth.y)
        y[:, list(outage)] = math.nan
        errors[:, list(wrong), 0] = system.wild * sizes
        return Case(model, model, truth.x, y, errors, last)

    model, generator = system.model, torch.Generator().manual_seed(0)
    yield "Clean", simulated(model, -SETTLING)
    yield "Outlier at step 0", simulated(model, 0, [0])
    yield "Outlier at step 1", simulated(model, 1, [1])
    yield "Outlier after an outage of 40", simulated(model, EVENT, [EVENT], outage=range(EVENT - 40, EVENT))
    yield "Burst of 3", simulated(model, EVENT + 2, range(EVENT, EVENT + 3))
    signs = 2 * torch.randint(2, (runs, 10), generator=generator) - 1
    sizes = signs * (0.5 + torch.rand(runs, 10, generator=generator, dtype=torch.float64))
    yield "Burst of 10, scattered", simulated(model, EVENT + 9, range(EVENT, EVENT + 10), sizes)
    yield "One of two sensors off for good", simulated(system.twice, EVENT, range(EVENT, STEPS))
    Q = model.Q.expand(STEPS, -1, -1).clone()
    Q[EVENT - 1, 0, 0] += system.jump**2
    clean = simulated(model, EVENT)
    x = clean.x.clone()
    x[:, EVENT:, 0] += system.jump
    y = clean.y + measured(model, x) - measured(model, clean.x)
    yield "True jump", clean._replace(told=model.replace(Q=te.PerStep(Q)), x=x, y=y)
    yield "Offset for 10 steps, after it", simulated(model, EVENT + 9, range(EVENT, EVENT + 10))
    yield "Only sensor off for good", simulated(model, EVENT, range(EVENT, STEPS))


def measured(model: Any, x: Tensor) -> Tensor:
    if isinstance(model, te.LinearModel):
        return x @ model.C.T
    return torch.vmap(lambda one: radar_h(one, None, None, 0))(x.flatten(0, 1)).unflatten(0, x.shape[:2])


def estimate(model: Any, y: Tensor, robust: bool) -> Tensor:
    if isinstance(model, te.LinearModel):
        return te.kalman_filter(model, y, robust=robust).filtered.mean
    return te.extended_kalman_filter(model, y, robust=robust).state.mean


def ratios(case: Case, positions: int, span: int = STEPS) -> tuple[float, float]:
    """The position's RMSE in `span` steps, of the robust and the plain filter, over the told one's."""
    first = case.last + SETTLING

    def rmse(model: Any, y: Tensor, robust: bool = False) -> float:
        return float(
            (estimate(model, y, robust) - case.x)[:, first : first + span, :positions].square().mean().sqrt()
        )

    told, y = rmse(case.told, case.y.masked_fill(case.errors != 0, math.nan)), case.y + case.errors
    return rmse(case.model, y, True) / told, rmse(case.model, y) / told


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--span", type=int, default=STEPS, help="how many steps are scored, at the most")
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", te.EstimationWarning)
    for system in systems().values():
        for name, case in cases(system, options.runs):
            rows.setdefault(name, []).append(
                "{:.3f} ({:.2f})".format(*ratios(case, system.positions, options.span))
            )
    print("| Event |", " | ".join(systems()), "|\n|---|---|---|---|")
    for name, cells in rows.items():
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
