"""Autocovariances from the steady-state filter, for long records without gaps.

The prediction error follows `error[k+1] = closed_loop error[k] + drive [w; v]`. The filter starts with its
steady covariance. What differs from that at the start has rank n, and is estimated and removed on its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.engine.recursions import response
from torchest.filters.linear.problem import stack_signal
from torchest.identification.innovations.moments import Autocovariances, lag_sums, weigh, with_fixed
from torchest.identification.problem import NoiseProblem
from torchest.identification.solvers.semidefinite import inverse_root, invert_definite
from torchest.linalg.routes import on_accelerator
from torchest.linalg.steady import (
    solve_lyapunov,
    solve_riccati,
    spectral_radius,
    squares_of,
    sum_lyapunov,
)

# The filter's memory is the lag after which this share of the information is left.
FORGOTTEN = 1e-3
# After four memories, what is left of the information is rounding.
LIKELIHOOD_MEMORIES = 4
# The steady filter describes a record only if its start is a small part of it.
LEAST_MEMORIES = 8
_LEAST_OBSERVABLE = 1e-9


class SteadyFilter(NamedTuple):
    """(records, rows, cols) matrices. `whitener` M gives z = M e the identity as its covariance."""

    cov: Tensor
    gain: Tensor
    closed_loop: Tensor
    whitener: Tensor
    view: Tensor  # M C
    gram: Tensor  # the information on the first error that all of z holds
    memory: Tensor  # (records,) in steps, not whole; not finite where there is no usable steady filter
    # On an accelerator: `squares_of` the loop, and a bound on the memory.
    squares: Tensor | None = None
    longest: float | None = None

    def taper(self, memories: float = 1) -> Tensor:
        """(records, lags) weights: 1 within the memory, then 0. One fraction keeps the fit continuous."""
        span = self.memory * memories
        count = math.ceil(span.max() if self.longest is None else self.longest * memories)
        lags = torch.arange(count, dtype=span.dtype, device=span.device)
        return (span[:, None] - lags).clamp(0, 1)

    def sensitivity(self, steps: int) -> Tensor:
        """How z[0], z[1], ... depend on the first error: M C loop^k, (records, steps, m, n)."""
        return _observability(self.view, self.closed_loop, steps)

    def accumulated(self, Q: Tensor, backwards: bool = False) -> Tensor:
        """X = loop X loop' + Q, or with the loop transposed, for Q (records, ..., n, n)."""
        if self.squares is not None:
            return sum_lyapunov(self.squares.mT if backwards else self.squares, Q)
        closed_loop = self.closed_loop[(slice(None), *[None] * (Q.ndim - 3))]
        return solve_lyapunov(closed_loop.mT if backwards else closed_loop, Q)


def _observability(view: Tensor, closed_loop: Tensor, steps: int) -> Tensor:
    """view loop^k for each k below `steps`, (..., steps, m, n), by doubling."""
    rows, sensors = view, view.shape[-2]
    while (missing := steps * sensors - rows.shape[-2]) > 0:
        rows, closed_loop = (
            torch.cat([rows, rows[..., :missing, :] @ closed_loop], -2),
            closed_loop @ closed_loop,
        )
    return rows[..., : steps * sensors, :].unflatten(-2, (steps, sensors))


def steady_filter(problem: NoiseProblem, W: Tensor) -> SteadyFilter:
    A, C, G = (problem.first(name) for name in "ACG")
    Q, R, S = problem.structure.split(W)
    # A filter of use here forgets within the record, to e^-55. So no sum needs a look at its convergence.
    doublings = (problem.steps - 1).bit_length() + 1 if on_accelerator(W) else None
    P = solve_riccati(A, C, G @ Q @ G.mT, R, G @ S, doublings=doublings)
    whitener = inverse_root(C @ P @ C.mT + R)
    gain = (A @ P @ C.mT + G @ S) @ whitener.mT @ whitener
    closed_loop, view = A - gain @ C, whitener @ C
    decay = spectral_radius(closed_loop).clamp(max=1).log().abs()
    memory = problem.states + 1 - math.log(FORGOTTEN) / (2 * decay)

    # A start that the sensors hardly see cannot be estimated from these few matrices.
    squares = None if doublings is None else squares_of(closed_loop, doublings - 1)
    steady = SteadyFilter(P, gain, closed_loop, whitener, view, view.mT @ view, memory, squares)
    gram = steady.accumulated(steady.gram, backwards=True)
    inflation = (invert_definite(gram) * gram).diagonal(dim1=-2, dim2=-1).sum(-1)
    memory = torch.where(inflation < 1 / _LEAST_OBSERVABLE, memory, math.inf)
    return steady._replace(gram=gram, memory=memory)


def steady_information(problem: NoiseProblem, steady: SteadyFilter, memories: int) -> Tensor:
    """The Fisher information (records, k, k) of a long record, without a pass over the data."""
    taper = steady.taper(memories)
    pairs = _pairs(problem, taper.shape[1])
    design = _design(steady, _covariances(problem, steady), pairs)
    theta = problem.y.new_zeros(1, problem.structure.unknowns)
    return weigh(Autocovariances(pairs, design, pairs), theta, taper[..., None, None]).information


def plain_autocovariances(problem: NoiseProblem, steady: SteadyFilter, lags: int) -> Autocovariances:
    """Of the innovations in the sensors' units, for an unknown start. The filter may be badly tuned."""
    start, _ = _fit_start(problem, steady, steady.taper(2))
    pairs, covariances = _pairs(problem, lags), _covariances(problem, steady)
    sums = lag_sums(_innovations(problem, steady, start, problem.steps), lags)
    design = _design(steady, covariances, pairs) - _absorbed_if_coloured(steady, covariances, lags)
    identity = torch.eye(sums.shape[-1], dtype=sums.dtype, device=sums.device)
    factor = torch.linalg.solve_triangular(steady.whitener, identity, upper=False)
    sums, design = (torch.einsum("bij,b...jk,blk->b...il", factor, x, factor) for x in (sums, design))
    return Autocovariances(sums * (pairs > 0), design * (pairs > 0)[:, None], pairs)


def whitened_autocovariances(problem: NoiseProblem, steady: SteadyFilter, lags: int) -> Autocovariances:
    """Of z, for an unknown start and a filter that is tuned but for a common factor."""
    start, start_cov = _fit_start(problem, steady, steady.taper())
    pairs = _pairs(problem, lags)
    sums = lag_sums(_innovations(problem, steady, start, problem.steps), lags)
    # Fitting the start took n of the record's degrees of freedom; give back what they hold on average.
    squares = sums[:, 0].diagonal(dim1=-2, dim2=-1).sum(-1)
    level = squares / (problem.lengths * problem.y.shape[-1] - problem.states)
    sums = sums + level[:, None, None, None] * _absorbed(steady, start_cov, lags)
    return Autocovariances(sums, _design(steady, _covariances(problem, steady), pairs), pairs)


def _fit_start(problem: NoiseProblem, steady: SteadyFilter, taper: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares estimate of the unknown start, and the covariance of its error."""
    sensitivity = steady.sensitivity(taper.shape[1])
    weighted = (sensitivity * taper[..., None, None]).flatten(1, 2)
    cov = invert_definite(weighted.mT @ sensitivity.flatten(1, 2))
    evidence = weighted.mT @ _innovations(problem, steady, problem.x0, taper.shape[1]).flatten(1)[..., None]
    return problem.x0 + (cov @ evidence)[..., 0], cov


def _innovations(problem: NoiseProblem, steady: SteadyFilter, start: Tensor, steps: int) -> Tensor:
    """The first `steps` whitened innovations, (records, steps, m), zero past a record's end."""
    inputs = {name: problem.matrices[name][:, :steps] for name in "BD" if name in problem.matrices}
    signal = stack_signal(inputs, problem.y[:, :steps], None if problem.u is None else problem.u[:, :steps])
    into_state, into_z = steady.gain, steady.whitener
    if "B" in inputs:
        identity = torch.eye(problem.states, dtype=signal.dtype, device=signal.device)
        into_state = torch.cat([into_state, identity.expand_as(steady.closed_loop)], -1)
        into_z = torch.cat([into_z, torch.zeros_like(steady.view)], -1)
    if steady.squares is None:
        z = response(steady.closed_loop, into_state, -steady.view, into_z, signal, start)
    else:
        z = signal @ into_z.mT - _states(steady.squares, start, signal @ into_state.mT) @ steady.view.mT
    return z if problem.observed is None else z.masked_fill_(~problem.observed[:, :steps], 0)


def _states(squares: Tensor, start: Tensor, drive: Tensor) -> Tensor:
    """s[k+1] = loop s[k] + drive[k], (records, steps, n). Each round doubles the reach of every step."""
    records, steps, _ = drive.shape
    states = torch.cat([start[:, None].expand(records, 1, -1), drive[:, :-1]], 1)
    for level, power in enumerate(squares.expand(records, -1, -1, -1).unbind(1)[: (steps - 1).bit_length()]):
        states[:, 1 << level :].add_(torch.bmm(states[:, : -(1 << level)], power.mT))
    return states


def _pairs(problem: NoiseProblem, lags: int) -> Tensor:
    sensors = problem.y.shape[-1]
    counts = problem.lengths[:, None] - torch.arange(lags, dtype=problem.y.dtype, device=problem.y.device)
    return counts.clamp(min=0)[..., None, None].expand(-1, -1, sensors, sensors)


class _Covariances(NamedTuple):
    """If each basis matrix, and then the fixed entries, were the noise's: (records, k + 1, rows, cols)."""

    error: Tensor
    same_step: Tensor  # of z[k]
    next_error: Tensor  # of error[k+1] with z[k]


def _covariances(problem: NoiseProblem, steady: SteadyFilter) -> _Covariances:
    """Of the error system (2) of Luo, Lin and Zhou, by their Lyapunov equation (3), for each part of W."""
    G = problem.first("G").expand(len(steady.gain), -1, -1)
    drive = torch.cat([G, -steady.gain], -1)[:, None]
    feedthrough = torch.nn.functional.pad(steady.whitener, (G.shape[-1], 0))[:, None]
    closed_loop, view, noise = (
        steady.closed_loop[:, None],
        steady.view[:, None],
        with_fixed(problem.structure),
    )

    error = steady.accumulated(drive @ noise @ drive.mT)
    with_z, noise_with_z = error @ view.mT, noise @ feedthrough.mT
    return _Covariances(
        error, view @ with_z + feedthrough @ noise_with_z, closed_loop @ with_z + drive @ noise_with_z
    )


def _design(steady: SteadyFilter, covariances: _Covariances, pairs: Tensor) -> Tensor:
    """The expected lag sums of a stationary z, (records, k + 1, lags, m, m): Luo, Lin and Zhou's (4)."""
    later = torch.einsum("blin,bknj->bklij", steady.sensitivity(pairs.shape[1] - 1), covariances.next_error)
    return torch.cat([covariances.same_step[:, :, None], later], 2) * pairs[:, None]


def _absorbed(steady: SteadyFilter, start_cov: Tensor, lags: int) -> Tensor:
    """By how much fitting the start lowers the expected lag sums of a white z."""
    spread = steady.accumulated(start_cov) @ steady.view.mT
    return torch.einsum("blin,bnj->blij", steady.sensitivity(lags), spread)


def _absorbed_if_coloured(steady: SteadyFilter, covariances: _Covariances, lags: int) -> Tensor:
    """By how much fitting an unknown start lowers each part of the design.

    With H the sensitivity to the start and Gamma the covariance of all of z, the fit takes H V B' + B V H'
    from Gamma, where V = (H' H)^-1 and B = Gamma H - H V H' Gamma H / 2. The rows of H and of B are both
    free responses of one system of 2 n states, so their lag sums are too.
    """
    closed_loop, view, gram = steady.closed_loop[:, None], steady.view[:, None], steady.gram[:, None]
    _, same_step, next_error = covariances
    V = invert_definite(gram)
    ahead = next_error.mT @ gram @ closed_loop
    direct, coupling = same_step @ view + ahead, next_error @ view
    seen = steady.accumulated(view.mT @ direct + ahead.mT @ view, backwards=True)  # H' Gamma H

    spread = steady.accumulated(V)
    cross = coupling @ spread @ closed_loop.mT
    own = steady.accumulated(cross + cross.mT - V @ seen @ V)
    first = torch.cat(torch.broadcast_tensors(own @ view.mT + spread @ direct.mT, spread @ view.mT), -2)
    closed_loop, view = closed_loop.expand_as(coupling), view.expand_as(direct)
    joint_closed_loop = torch.cat(
        [torch.cat([closed_loop, coupling], -1), torch.cat([torch.zeros_like(closed_loop), closed_loop], -1)],
        -2,
    )
    sensitivity = _observability(torch.cat([view, direct], -1), joint_closed_loop, lags)
    return (sensitivity.flatten(2, 3) @ first).unflatten(2, (lags, -1))
