"""The reduction of Qin and Dai, "On the design of optimal filter for generalized state space system using
singular value decomposition".

The state is x1, the independent entries of E x. Each step solves the algebraic equations and the
measurements for the rest of x, and what is left of them measures x1. The step's white noise is w[k] and
v[k], and its known signal is y[k] and u[k]. All work is in balanced units.

This file has the paper's (2) to (13). Its (14) to (25) are the ordinary filter of that system, with x and the
noises as readouts.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import warn
from torchest.filters.descriptor.reduced import (
    Combination,
    Reduced,
    block_diagonal,
    joined,
    same_length,
    times,
)
from torchest.filters.linear.problem import distinct_gaps
from torchest.linalg.memory import require_memory
from torchest.linalg.pencil import (
    PencilStructure,
    Split,
    balance_with_outputs,
    clean_product,
    eye_like,
    independent_rows,
    pseudo_inverse,
    rank_of,
    without_rounding,
)
from torchest.models.linear import Prior
from torchest.models.validation.measurements import Measurements

_BITS_AT_ONCE = 16
# Of the equations of each step and series, which the elimination holds at once.
_COPIES = 4
# In balanced units. The covariances lose twice as many digits as this has.
_LARGEST_GAIN = 1e5


class _Step(NamedTuple):
    """What one step's elimination depends on.

    The step's equations are `equations x = t`, with t = [-B u - G w; y - D u - v], and `usable` projects on
    those in force. `lift` is a right inverse of x -> x1. `determined` has as null space the directions of
    x that earlier steps leave open.
    """

    equations: Tensor
    usable: Tensor
    lift: Tensor
    determined: Tensor
    tolerance: Tensor


class _Elimination(NamedTuple):
    """x = from_state x1 + from_sides t, unless `undetermined`; and leftover t = measures x1."""

    from_state: Tensor
    from_sides: Tensor
    leftover: Tensor
    measures: Tensor
    undetermined: Tensor


def reduce_by_svd(
    parts: Split, structure: PencilStructure, prior: Prior, at: Mapping[str, Tensor], record: Measurements
) -> tuple[Reduced, Tensor]:
    """The reduced problem, and a sequence `(..., time, 1, 1)` that marks where it does not determine x."""
    sensors, states = at["C"].shape[-2:]
    rows, cols = _units(at)
    E, A = (rows[..., :states, :] * at[name] * cols for name in "EA")
    C = rows[..., states:, :] * at["C"] * cols
    tolerance = structure.tolerance.to(E.device).unsqueeze(-1)
    rank = rank_of(E, tolerance)
    dynamic = without_rounding(E @ pseudo_inverse(E, rank))
    pick = independent_rows(dynamic, max(int(rank.max()), 1))
    algebraic = without_rounding(eye_like(E) - dynamic)

    seen = _recent_sensors(record, len(parts.ahead), C)
    needed = _COPIES * E.itemsize * math.prod(seen[0].shape[:-2]) * (states + sensors) ** 2
    require_memory(needed, E.device, 'method="svd" with these gaps')
    usable = block_diagonal([algebraic, torch.diag_embed(seen[0].squeeze(-1).to(E.dtype))])
    step = _Step(
        equations=joined([clean_product(algebraic, A), torch.mul(*same_length(seen[0], C))], -2),
        usable=usable,
        lift=pseudo_inverse(pick @ E, rank),
        determined=_determined(parts, cols, C, seen),
        tolerance=tolerance[..., None, None],
    )
    solved = _eliminate_each_kind(step, C, joined(seen, -2), sensors)
    if (solved.from_sides.abs() > _LARGEST_GAIN).any():
        warn(
            'The sensors barely see a state that method="svd" must solve for, so its error is very large '
            'and rounding may add to it. Use method="exact".'
        )

    from_noise, from_known = _sides(at, rows)
    advance = clean_product(pick, A)
    # x1[k+1] = pick (A x + B u + G w), and the first rows of t are -B u - G w.
    pushed = times(advance, solved.from_sides) - torch.nn.functional.pad(pick, (0, sensors))

    def combination(state: Tensor, sides: Tensor) -> Combination:
        return Combination(state, times(sides, from_noise), times(sides, from_known))

    noises = eye_like(from_noise).unsqueeze(0).split([from_noise.shape[-1] - sensors, sensors], -2)
    x = combination(cols.mT * solved.from_state, cols.mT * solved.from_sides)
    if prior.steady is not None:
        prior = prior._replace(steady=pad(prior.steady, (sensors, 0)))
    reduced = Reduced(
        following=combination(times(advance, solved.from_state), pushed),
        measured=combination(solved.measures, -solved.leftover),
        outputs=(x, *(Combination(e.new_zeros(1, e.shape[-2], pick.shape[-2]), e) for e in noises)),
        noise_cov=block_diagonal([at["Q"], at["R"]]),
        prior=prior.through(clean_product((pick @ E / cols).squeeze(-3), parts.basis)),
        record=_as_known_signal(record, (solved.leftover != 0).any(-1)),
    )
    return reduced, solved.undetermined


def _units(at: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Factors for the equations and sensors, and for the states. Unrelated parts get noise of one size."""
    G, Q, R = (at[name].detach().abs().amax(-3, keepdim=True) for name in "GQR")
    process, measurement = (cov.diagonal(dim1=-2, dim2=-1).unsqueeze(-1).sqrt() for cov in (Q, R))
    noise = joined([G @ process, measurement], -2)
    return balance_with_outputs(at["E"], at["A"], at["C"].unsqueeze(-4), noise)


def _recent_sensors(record: Measurements, count: int, like: Tensor) -> list[Tensor]:
    """Entry j marks, as a column at step k, the sensors that were read at step k - j."""
    if record.observed is None:
        observed = torch.ones(1, like.shape[-2], dtype=torch.bool, device=like.device)
    else:
        observed = distinct_gaps(record.observed).to(like.device)
    return [_earlier(observed.unsqueeze(-1), lag, record.steps) for lag in range(count)]


def _earlier(matrices: Tensor, lag: int, steps: int) -> Tensor:
    """Entry k is that of step k - lag, and zero before the record."""
    return torch.nn.functional.pad(matrices, (0, 0, 0, 0, lag, 0))[..., :steps, :, :]


def _determined(parts: Split, cols: Tensor, C: Tensor, seen: list[Tensor]) -> Tensor:
    """The start and the equations so far fix the finite part. Of the infinite part they fix only what a
    sensor saw, j steps ago, through nilpotent^j. With no gaps that is soon all of E x."""

    def balanced(matrix: Tensor) -> Tensor:
        matrix = matrix.unsqueeze(-3) * cols / cols.mT
        return matrix / matrix.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1)

    blocks, power = [balanced(parts.basis @ parts.coordinates)], parts.nilpotent
    for lag, read in enumerate(seen[1:], 1):
        then = C if C.shape[-3] == 1 else _earlier(C, lag, C.shape[-3])
        blocks.append(torch.mul(*same_length(read, then @ balanced(power))))
        power = clean_product(power, parts.nilpotent)
    return joined(blocks, -2)


def _eliminate_each_kind(step: _Step, C: Tensor, seen: Tensor, sensors: int) -> _Elimination:
    """Steps with the same matrices and the same recent gaps are solved once."""
    *matrices, seen = same_length(*step, seen)
    series = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    kinds = torch.arange(C[..., 0, 0].numel(), device=C.device).view(C.shape[:-2]).expand(series)
    for bits in seen.squeeze(-1).split(_BITS_AT_ONCE, -1):
        code = (bits.long() << torch.arange(bits.shape[-1], device=C.device)).sum(-1)
        distinct, kinds = torch.unique((kinds << _BITS_AT_ONCE) + code, return_inverse=True)
    positions = torch.arange(kinds.numel(), device=C.device)
    flat = torch.empty_like(distinct).scatter_(0, kinds.flatten(), positions)
    examples = tuple(flat // math.prod(series[axis + 1 :]) % size for axis, size in enumerate(series))
    solved = _eliminate(_Step(*(matrix.expand(*series, -1, -1)[examples] for matrix in matrices)), sensors)
    return _Elimination(*(matrix[kinds] for matrix in solved))


def _eliminate(step: _Step, sensors: int) -> _Elimination:
    """The paper's (5) to (13), with `solver` for its P, and independent rows of its I - M P."""
    tolerance, eye = step.tolerance[..., 0, 0], eye_like(step.determined)
    determined_rank = rank_of(step.determined, tolerance)
    closed = without_rounding(pseudo_inverse(step.determined, determined_rank) @ step.determined)
    M = step.equations @ without_rounding(eye - closed)
    rank = rank_of(M, tolerance)
    solver = pseudo_inverse(M, rank)
    unused = without_rounding(step.usable - M @ solver)
    leftover = independent_rows(unused, sensors) @ unused
    base = clean_product(closed, step.lift)
    N = clean_product(step.equations, base)
    return _Elimination(
        from_state=without_rounding(base - solver @ N, base.abs() + solver.abs() @ N.abs()),
        from_sides=solver,
        leftover=leftover,
        measures=clean_product(leftover, N),
        undetermined=(determined_rank + rank < len(eye))[..., None, None],
    )


def _sides(at: Mapping[str, Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
    """t from [w; v], and from [y; u]."""
    sensors, states = at["C"].shape[-2:]
    eye = eye_like(at["R"]).unsqueeze(0)
    known = [torch.nn.functional.pad(eye, (0, 0, states, 0))]
    if inputs := max(at[name].shape[-1] if name in at else 0 for name in "BD"):
        B, D = at.get("B", eye.new_zeros(1, states, inputs)), at.get("D", eye.new_zeros(1, sensors, inputs))
        known.append(-joined([B, D], -2))
    return -rows * block_diagonal([at["G"], eye]), rows * joined(known, -1)


def _as_known_signal(record: Measurements, in_use: Tensor) -> Measurements:
    """The data move to the inputs, and the leftover equations that are `in_use` measure zero."""
    known = record.y
    if record.u is not None:
        lead = np.broadcast_shapes(record.y.shape[:-1], record.u.shape[:-1])
        known = torch.cat([record.y.expand(*lead, -1), record.u.expand(*lead, -1)], -1)
    observed = None if in_use.all() else in_use.to(known.device)
    return dataclasses.replace(record, y=known.new_zeros(()).expand_as(record.y), u=known, observed=observed)
