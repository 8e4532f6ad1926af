"""The whole filter or smoother as one native loop, for series that have covariances of their own.

It is put together from the steps that also run one recursion at a time, and keeps nothing between them.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.filters.linear.forward import FIRST_STEPS, covariance_step, has_decayed, mean_step
from torchest.filters.linear.likelihood import log_normaliser
from torchest.filters.linear.precision import Checked
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.rounding import (
    EPS,
    LEAST_SHARE,
    error_step,
    first_error,
    is_ill_conditioned,
    nis_of,
    sizes_of,
    variance_floor,
)
from torchest.filters.square_root.record import Solution
from torchest.filters.updates import Update
from torchest.linalg.compiled import compiles_natively, native
from torchest.linalg.native.loop import Recursion
from torchest.linalg.small import add_product, diagonal, product
from torchest.linalg.timeline import Outputs, needs_gradient

# Past this length the loop's scratch memory costs more than a lone series gains from it.
_LONGEST_ALONE = 20_000


class StepResults(NamedTuple):
    """All that one step of the filter finds."""

    filtered: Tensor
    z: Tensor
    predicted: Tensor
    innovation: Tensor
    update: Update
    predicted_cov: Tensor
    innovation_cov: Tensor


# What to record at each step, and what to keep for a backward step.
Recorder = Callable[[StepResults], tuple[Outputs, Any]]


class Fused(NamedTuple):
    """`head` covers the steps until a diffuse start is forgotten. The loop started from its estimate."""

    outputs: Outputs
    solution: Solution
    head: Checked | None


@cache
def _forward_step(record: Recorder) -> Callable[..., Any]:
    def step(carry: tuple, at: tuple) -> tuple:
        (x, P, E, normaliser, squared_innovations, peaks), (system, signal, floor, least) = carry, at
        following, (cov, U, W, _, innovation_cov) = covariance_step(P, system)
        update = Update(cov, U, W)
        later, (filtered, z, _, innovation) = mean_step(x, signal, (system, update))
        E, errors = error_step(E, (system, update, floor))
        sizes = sizes_of(filtered, diagonal(cov), signal[: len(z)], system.C, W, least)
        totals = normaliser + log_normaliser(W), squared_innovations + z.square().sum(0, keepdim=True)
        carry = later, following, E, *totals, torch.maximum(peaks, torch.cat([*errors, *sizes]))
        return carry, *record(StepResults(filtered, z, x, innovation, update, P, innovation_cov))

    return step


def run_fused(
    problem: LinearProblem,
    record: Recorder,
    backward: Callable[..., Any] | None = None,
    predictions: bool = False,
) -> Fused | None:
    """None where there is no such loop. `backward` carries r, N and the shrinkage of the variances."""
    system, signal = problem.system, problem.signal
    alone = problem.groups == 1 and problem.steps > _LONGEST_ALONE
    if (
        not compiles_natively(signal)
        or problem.series > 1
        or system.noise_free
        or alone
        or needs_gradient(problem.tensors)
    ):
        return None
    states = len(system.A)
    zeros, floor = signal.new_zeros(max(states, 4), states, 1, 1), LEAST_SHARE * variance_floor(system)
    number, column = zeros[:1, :1], zeros[:states, :1]
    sequences = system, signal, column + floor, problem.scale / problem.steps + floor
    carries = [(problem.prior.mean, problem.start.cov, first_error(problem), number, number, zeros[:4, :1])]
    carries += [] if backward is None else [(column, zeros[:states], number + 1)]  # type: ignore[list-item]
    if (loop := native(Recursion(_forward_step(record), backward), carries, sequences)) is None:
        return None
    head = None
    if problem.start.basis is not None:
        if (head := _diffuse_head(problem, predictions)) is None:
            return None
        posterior = head.forward.posterior
        assert posterior is not None and problem.start.information is not None
        carries[0] = (add_product(problem.prior.mean, problem.start.basis, posterior.mean), *carries[0][1:])
    lasts, outputs = loop(carries, sequences, problem.steps)
    normaliser, squared_innovations, peaks = lasts[0][3:]
    offset, data = peaks[2:3], peaks[3:]
    ill_conditioned = is_ill_conditioned(
        (EPS * peaks[:2]).split(1),
        offset,
        nis_of(problem, squared_innovations),
        lasts[-1][2] if backward else 1.0,
    )
    log_likelihood = normaliser - squared_innovations / 2
    if head is not None:
        assert posterior is not None and problem.start.information is not None
        unlikely = (posterior.mean * product(problem.start.information, posterior.mean)).sum(0, keepdim=True)
        log_likelihood = log_likelihood - (unlikely + posterior.log_determinant()) / 2
        ill_conditioned = ill_conditioned | head.solution([]).ill_conditioned
    return Fused(
        outputs, Solution((), log_likelihood, ill_conditioned, torch.zeros_like(ill_conditioned), data), head
    )


def _diffuse_head(problem: LinearProblem, predictions: bool) -> Checked | None:
    steps = FIRST_STEPS
    while 2 * steps <= problem.steps:
        head = Checked(problem.head(steps), predictions=predictions)
        forward = head.forward
        assert forward.sensitivity is not None and forward.posterior is not None
        if has_decayed(forward.sensitivity.filtered, forward.posterior, forward.update.cov):
            return head
        steps *= 4
    return None
