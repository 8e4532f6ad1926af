"""The recursions of a search, step by step: by BLAS for many states, or elementwise for many series.

A search needs only innovations, and its answer is checked for rounding afterwards. So its filter can do
without the filtered estimates and Joseph's form, which is several times quicker.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, pad

from torchest.filters.linear.diffuse import final_posterior
from torchest.filters.linear.forward import ForwardPass, Means, forward_pass
from torchest.filters.linear.likelihood import log_likelihood_of
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.updates import Update
from torchest.linalg.compiled import compiles_natively
from torchest.linalg.recurrence import run_linear
from torchest.linalg.scan import AffineMap, RiccatiMap, scan
from torchest.linalg.small import add_product, diagonal, discrepancy, product, symmetrize, transpose
from torchest.linalg.timeline import TIME, aligned, allocate, constant_from, reverse_time, sum_over_time

# States from which BLAS is quicker than elementwise work on all the steps at once.
LARGE = 10
# The work on a step's covariances, as in `run_covariances`, below which a scan over time is quicker.
_SCANNED_WORK = 24
_MOST_GROUPS, _MANY_GROUPS = 256, 64
# A constant model's filter mostly settles within this many steps, after which its steps cost far less.
_SETTLED_STEPS = 3000
_TIDY_EVERY = 8
# Arithmetic on subnormal numbers is slow, and the sensitivity to the start decays into them.
_NEGLIGIBLE = 1e-200
_TERMS_AT_ONCE = 6
_SETTLED = 1e-14
# No power of two, so that every rounding changes.
_OTHER_UNIT = 1.1
_AGREED, _WELL_CONDITIONED = 1e-7, 1e7


class Term(NamedTuple):
    left: Tensor
    right: Tensor
    start: Tensor


def search_pass(problem: LinearProblem) -> ForwardPass:
    """A forward pass of which only W, U, z and the posterior may be used."""
    states, groups = len(problem.system.A), problem.groups
    natively = compiles_natively(problem.signal) and states <= 16
    settles = problem.steps - constant_from(problem.system) > _SETTLED_STEPS and states < 2 * LARGE
    suits = states > 3 and groups * states**3 / 32 > _SCANNED_WORK and groups * problem.series <= _MOST_GROUPS
    if suits and problem.signal.is_cpu and not (natively or settles or problem.system.noise_free):
        return _stepped_pass(problem)
    side_by_side = (
        groups >= _MANY_GROUPS and states < LARGE and problem.start.basis is None and problem.series == 1
    )
    if (
        side_by_side
        and problem.signal.is_cpu
        and len(problem.system.C) == 1
        and not problem.system.noise_free
        and constant_from(problem.system) == 0
    ):
        return _lane_pass(problem)
    return forward_pass(problem)


def twice_computed(problem: LinearProblem) -> ForwardPass | None:
    """For many states, a search's pass whose likelihood is the same in other units, and so is right."""
    system, start, unit = problem.system, problem.start, _OTHER_UNIT
    if not is_stepped(system.A) or system.noise_free or problem.record.corrupt is not None:
        return None
    noise = {name: x * unit**2 for name in ("R", "GQG", "GS") if (x := getattr(system, name)) is not None}
    other = replace(
        problem,
        system=system._replace(**noise),
        prior=problem.prior._replace(mean=problem.prior.mean * unit),
        start=start._replace(
            cov=start.cov * unit**2, basis=None if start.basis is None else start.basis * unit
        ),
        signal=problem.signal * unit,
    )
    first, second = search_pass(problem), search_pass(other)
    measured = sum_over_time((diagonal(first.update.W) != 0).sum(0, keepdim=True), problem.steps)
    difference = log_likelihood_of(first) - log_likelihood_of(second) - measured.double() * math.log(unit)
    known = first.posterior
    vague = known is not None and (
        known.unobserved.any()
        or known.unobservable.any()
        or not (known.condition() < _WELL_CONDITIONED).all()
    )
    return first if (difference.abs() < _AGREED).all() and not vague else None


def by_step(values: Tensor) -> Tensor:
    """The same sequence, with each step's matrix in one piece of memory."""
    return _stacked(values).contiguous().permute(2, 3, 0, 1)


def _stacked(values: Tensor) -> Tensor:
    return values.permute(2, 3, 0, 1)


def _each(values: Tensor, steps: int, groups: int) -> Sequence[Tensor]:
    """`(groups, rows, cols)` for every step."""
    stacked = _stacked(values)
    stacked = stacked.expand(-1, groups, -1, -1) if len(stacked) == 1 else stacked
    own = stacked.contiguous().expand(-1, groups, -1, -1).unbind()
    return own + own[-1:] * (steps - len(own))


def _joined(blocks: Sequence[Tensor], axis: int) -> Tensor:
    blocks = aligned(tuple(blocks))
    lanes = [max(block.shape[i] for block in blocks) for i in (TIME, -1)]
    return torch.cat([block.expand(-1, -1, *lanes) for block in blocks], axis)


def _joint(system: LinearSystem) -> tuple[Tensor, Tensor]:
    """The matrix that takes the state to the measurement and the next state, and the noise in those."""
    GS = system.A.new_zeros(len(system.A), len(system.C), 1, 1) if system.GS is None else system.GS
    noise = _joined([_joined([system.R, transpose(GS)], 1), _joined([GS, system.GQG], 1)], 0)
    return _joined([system.C, system.A], 0), noise


def _stepped_pass(problem: LinearProblem) -> ForwardPass:
    """Each step forms the joint covariance of the measurement and the next state, and conditions it."""
    system, start, steps, groups, series = (
        problem.system,
        problem.start,
        problem.steps,
        problem.groups,
        problem.series,
    )
    m, n = len(system.C), len(system.A)
    signal = torch.cat([-problem.signal[:m], problem.signal[m:]])
    reads, noises, signals = (_each(x, steps, groups) for x in (*_joint(system), signal))
    observed = (
        system.A.new_ones(m, 1, 1, 1) if system.observed is None else system.observed.to(system.A.dtype)
    )
    seen, gaps = _each(observed, steps, groups), (observed == 0).any(0)[0].any(-1).tolist()

    # The means of the series, and beside them their sensitivity to the start.
    first = _joined([problem.prior.mean] + ([] if start.basis is None else [start.basis]), 1)
    P, x = (_each(values, 1, groups)[0].clone() for values in (start.cov, first))
    spread, joint, ahead = (P.new_empty(groups, m + n, size) for size in (n, m + n, x.shape[-1]))
    measured, innovation_cov, cross, later_cov = (
        spread[:, :m],
        joint[:, :m, :m],
        joint[:, :m, m:],
        joint[:, m:, m:],
    )
    residual, later, driven = ahead[:, :m], ahead[:, m:], ahead[:, : len(signal), :series]
    W, CP, z = (P.new_empty(steps, groups, m, size) for size in (m, n, x.shape[-1]))
    gain = P.new_empty(groups, m, n)
    gain_t, eye = gain.mT, torch.eye(m, dtype=P.dtype, device=P.device)
    whiten = torch.mul if m == 1 else torch.bmm
    with torch.inference_mode():
        for k, (read, W_k, CP_k, z_k) in enumerate(zip(reads, W, CP, z, strict=True)):
            torch.bmm(read, P, out=spread)
            torch.baddbmm(noises[k], spread, read.mT, out=joint)
            torch.bmm(read, x, out=ahead)
            driven += signals[k]
            CP_k.copy_(measured)
            has_gap = gaps[min(k, len(gaps) - 1)]
            if m == 1:
                torch.rsqrt(innovation_cov, out=W_k)
            else:
                cov = (
                    torch.where(seen[k] * seen[k].mT > 0, innovation_cov, eye) if has_gap else innovation_cov
                )
                factor, info = torch.linalg.cholesky_ex(cov)
                inverse = torch.linalg.solve_triangular(factor, eye, upper=False)
                W_k.copy_(inverse).masked_fill_(info.bool()[:, None, None], torch.nan)
            if has_gap:
                W_k *= seen[k]
            whiten(W_k, cross, out=gain)
            whiten(W_k, residual, out=z_k)
            torch.baddbmm(later_cov, gain_t, gain, alpha=-1, out=P)
            torch.baddbmm(later, gain_t, z_k, alpha=-1, out=x)
            if k % _TIDY_EVERY == 0:
                P, x = (P + P.mT).mul_(0.5), hardshrink(x, _NEGLIGIBLE)

    W, U, z = (values.permute(2, 3, 0, 1) for values in (W, (W @ CP).mT, z.neg_()))
    unused = P.new_zeros(0, 0, 1, 1)
    update, means = Update(unused, U, W), Means(unused, z[:, :series], ())
    if start.information is None:
        return ForwardPass(problem, update, (), means)
    posterior = final_posterior(start.information, means.z, z[:, series:])
    return ForwardPass(problem, update, (), means, Means(unused, z[:, series:], ()), posterior)


def _lane_pass(problem: LinearProblem) -> ForwardPass:
    """The same steps for many constant models with one sensor: elementwise, until the gain has settled."""
    system, steps = problem.system, problem.steps
    read, noise = (values[:, :, 0] for values in _joint(system))
    P, gains, weights, covs = problem.start.cov[:, :, 0], [], [], []
    with torch.inference_mode():
        for k in range(steps):
            spread = product(read, P)
            joint = add_product(noise, spread, transpose(read))
            weights.append(joint[:1, :1].rsqrt())
            gains.append(joint[1:, :1] * weights[-1])
            covs.append(spread[:1])
            before, P = P, torch.addcmul(joint[1:, 1:], gains[-1], transpose(gains[-1]), value=-1)
            if k % _TIDY_EVERY == 0:
                P = symmetrize(P)
                if not (discrepancy(P, before) > _SETTLED).any():
                    break
    W, gain = torch.stack(weights, TIME), torch.stack(gains, TIME)
    if compiles_natively(P):
        (z,) = run_linear(_mean_step, problem.prior.mean, problem.signal, (_joint(system)[0], gain, W))
    else:
        z = _means_in_place(problem, read, gain, W)
    unused = W.new_zeros(0, 0, 1, 1)
    update = Update(unused, transpose(torch.stack(covs, TIME)) * W, W)
    return ForwardPass(problem, update, (), Means(unused, z, ()))


def _mean_step(x: Tensor, signal: Tensor, at: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, tuple[Tensor]]:
    read, gain, W = at
    ahead = product(read, x)
    z = W * (signal[:1] - ahead[:1])
    following = add_product(ahead[1:], gain, z)
    return following + signal[1:] if len(signal) > 1 else following, (z,)


def _means_in_place(problem: LinearProblem, read: Tensor, gain: Tensor, W: Tensor) -> Tensor:
    """`_mean_step` over the record, in a third of the time that its temporaries would take."""
    signal = problem.signal[:, 0].movedim(1, 0)
    z = allocate((problem.steps, problem.groups), W).copy_(signal[:, 0])
    drives = signal[:, 1:].contiguous().unbind() if len(problem.signal) > 1 else None
    x, sensor, columns = problem.prior.mean[:, 0, 0], read[0].unbind(), read[1:].unbind(1)
    weights, gains = W[0, 0].unbind(), gain[:, 0].unbind(1)
    with torch.inference_mode():
        for k, z_k in enumerate(z.unbind()):
            states, held = x.unbind(), min(k, len(gains) - 1)
            for entry, state in zip(sensor, states, strict=True):
                z_k.addcmul_(entry, state, value=-1)
            x = gains[held] * z_k.mul_(weights[held])
            for column, state in zip(columns, states, strict=True):
                x.addcmul_(column, state)
            if drives is not None:
                x += drives[k]
    return z[None, None]


def step_through(
    closed_loop: Tensor, terms: Sequence[Term], readout: Tensor, lyapunov: bool, reverse: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """The recursions of `run_terms`, side by side in one matrix."""
    _, _, steps, groups = closed_loop.shape
    count, columns = len(terms), terms[0].right.shape[1]
    rights = [
        pad(term.right, (0, 0, 0, 0, i * columns, (count - 1 - i) * columns)) for i, term in enumerate(terms)
    ]
    parts = _joined([term.left for term in terms], 1), _joined(rights, 0), readout
    left, right, reads = (_each(part, steps, groups) for part in parts)
    loops = _stacked(closed_loop).unbind()
    value = _each(_joined([term.start for term in terms], 1), 1, groups)[0].clone()
    spare, results = torch.empty_like(value), value.new_empty(steps, groups, len(readout), count * columns)
    # As rows of (state, term), a product on the right acts on every term.
    value_rows, spare_rows = (x.view(groups, -1, columns) for x in (value, spare))
    each = results.unbind()
    with torch.inference_mode():
        for k in range(steps)[:: -1 if reverse else 1]:
            torch.bmm(reads[k], value, out=each[k])
            torch.bmm(loops[k], value, out=spare)
            if lyapunov:
                torch.bmm(spare_rows, loops[k].mT, out=value_rows)
            else:
                value, spare = spare, value
            value.baddbmm_(left[k], right[k])
    read, last = (x.permute(2, 3, 0, 1).split(columns, 1) for x in (results, value[None]))
    return list(read), list(last)


def run_terms(
    closed_loop: Tensor,
    terms: Sequence[Term],
    readout: Tensor,
    *,
    lyapunov: bool = False,
    reverse: bool = False,
) -> tuple[Tensor, Tensor]:
    """For each term, `value -> L value + left right`, or with `lyapunov` `L value L' + left right`.

    Returns `readout` times the value that each step receives, and the last value, with the terms stacked.
    """
    _, _, steps, groups = closed_loop.shape
    reads: list[Tensor] = []
    lasts: list[Tensor] = []
    if is_stepped(closed_loop):
        for first in range(0, len(terms), _TERMS_AT_ONCE):
            read, last = step_through(
                closed_loop, terms[first : first + _TERMS_AT_ONCE], readout, lyapunov, reverse
            )
            reads, lasts = reads + read, lasts + last
        return torch.stack(reads), torch.stack(lasts)
    for left, right, start in terms:
        maps: Any = (RiccatiMap if lyapunov else AffineMap)(closed_loop, product(left, right))
        values = scan(reverse_time(maps) if reverse else maps, start.expand(-1, -1, 1, groups), steps)
        reads.append(product(readout, values[:, :, :-1].flip(TIME) if reverse else values[:, :, :-1]))
        lasts.append(values[:, :, -1:])
    return torch.stack(reads), torch.stack(lasts)


def is_stepped(closed_loop: Tensor) -> bool:
    return len(closed_loop) >= LARGE and closed_loop.is_cpu
