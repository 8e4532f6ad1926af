"""Autocovariances and likelihood from the time-varying filter: exact for gaps, short records and PerStep.

The whitened innovations z are a linear function of the noises, so their covariance is linear in theta, with
one matrix Gamma[i] over the whole record for each basis matrix. Estimating a diffuse start projects z by
I - U U'. The matrices Gamma[i] are never formed: recursions give their diagonal blocks, the cross-covariances
that generate the other blocks, and their products with U. Tensors are `(rows, cols, time, groups)`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.engine.recursions import run_lyapunov, run_system
from torchest.filters.linear.forward import FilterPass, filter_pass
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.identification.innovations.moments import Autocovariances, Scoring
from torchest.identification.problem import NoiseProblem
from torchest.linalg.layout import Layout
from torchest.linalg.small import add_product, diagonal, product, sandwich, subtract_product, transpose
from torchest.linalg.timeline import (
    TIME,
    add_to_head,
    map_tensors,
    spans,
    stretch,
    window,
)
from torchest.models.linear import Prior
from torchest.models.validation.measurements import Measurements

# Entries of one sequence of covariances that are worked on at a time, so that they stay in the cache.
_PIECE_ENTRIES = 1 << 18
# Entries of the covariances of z, under all the basis matrices, that are held at once.
_BLOCK_ENTRIES = 1 << 22
_LARGE = 9
_GAINS = ["L", "H", "W", "predictor_gain"]


class _Errors(NamedTuple):
    """error[k+1] = loop error[k] + drive [w; v], and z[k] = view error[k] + feed [w; v]."""

    closed_loop: Tensor
    noise_input: Tensor
    view: Tensor
    feedthrough: Tensor


class _Noise(NamedTuple):
    """One basis matrix: its `cov` among the entries `rows` of [w; v], and what it adds to P0."""

    rows: Tensor
    cov: Tensor
    start: Tensor


class _Piece(NamedTuple):
    """Some groups of one pass. U covers only the steps that still remember the start."""

    errors: _Errors
    z: Tensor  # (m, series, T, groups), with the start's estimate removed
    U: Tensor
    used: Tensor  # (m, 1, T, groups)
    noises: tuple[_Noise, ...]
    factor: Tensor | None  # turns z back into the innovation


def time_varying_likelihood(problem: NoiseProblem, W: Tensor) -> Scoring:
    """The exact log-likelihood, score and Fisher information of each record."""
    problem, offset = _from_first_measurement(problem)
    forward = filter_pass(laid_out(problem, W), ["z"], _GAINS, checked=False)
    layout = forward.problem.layout
    parts = [_score(piece) for piece in _pieces(problem, forward, problem.structure.unknowns)]
    score, information = (torch.cat(values) for values in zip(*parts, strict=True))
    log_likelihood = layout.unpack_numbers(forward.log_likelihood)
    return Scoring(_by_record(score, layout), _by_record(information, layout), log_likelihood + offset)


def time_varying_log_likelihood(problem: NoiseProblem, W: Tensor) -> Tensor:
    """The log-likelihood alone, which costs a fraction of its derivatives."""
    problem, offset = _from_first_measurement(problem)
    forward = filter_pass(laid_out(problem, W), checked=False)
    return forward.problem.layout.unpack_numbers(forward.log_likelihood) + offset


def time_varying_autocovariances(
    problem: NoiseProblem, W: Tensor, lags: int, whiten: bool
) -> Autocovariances:
    """Lag sums over the pairs of entries that were measured, and their exact expectation."""
    problem, _ = _from_first_measurement(problem)
    forward = filter_pass(
        laid_out(problem, W), ["z"], _GAINS + ["innovation_cov"] * (not whiten), checked=False
    )
    parts = [_lag_sums(piece, lags) for piece in _pieces(problem, forward, problem.structure.unknowns + 1)]
    layout = forward.problem.layout
    return Autocovariances(*(_by_record(torch.cat(values), layout) for values in zip(*parts, strict=True)))


def laid_out(problem: NoiseProblem, W: Tensor) -> LinearProblem:
    """For the filter that is tuned to W."""
    Q, R, S = problem.structure.split(problem.structure.for_filter(W))
    matrices = {**problem.matrices, "Q": Q, "R": R} | ({"S": S} if S.any() else {})
    record = Measurements(problem.y, problem.u, problem.observed, None, (len(problem.y),))
    return lay_out(matrices, Prior.of(problem.x0, problem.start_cov(W)), record)


def _from_first_measurement(problem: NoiseProblem) -> tuple[NoiseProblem, Tensor | float]:
    """A wholly unknown state stands still until it is first measured, so that no mode decays into rounding.

    Also returns what that takes from the log-likelihood.
    """
    unknown = problem.P0.diagonal(dim1=-2, dim2=-1).isinf().all(-1)
    if problem.observed is None or not (first := problem.observed.any(-1).int().argmax(-1) * unknown).any():
        return problem, 0.0
    first = first[:1] if (first == first[0]).all() else first
    A = problem.matrices["A"]
    A = A.expand(-1, int(first.max()) + 1, -1, -1) if A.shape[1] == 1 else A
    waiting = torch.arange(A.shape[1], device=A.device) < first[:, None]
    volume = torch.where(waiting, torch.linalg.slogdet(A).logabsdet, 0.0).sum(-1)
    waiting = waiting & volume.isfinite()[:, None]
    A = torch.where(waiting[..., None, None], torch.eye(problem.states, dtype=A.dtype, device=A.device), A)
    return replace(problem, matrices={**problem.matrices, "A": A}), -volume.nan_to_num(neginf=0.0)


def _by_record(values: Tensor, layout: Layout) -> Tensor:
    """From (groups, series or 1, ...). There is one batch axis, so it is wholly one or the other."""
    return values.expand(-1, layout.series, *values.shape[2:]).flatten(0, 1)


def _pieces(problem: NoiseProblem, forward: FilterPass, count: int) -> Iterator[_Piece]:
    layout, steps, z = forward.problem.layout, problem.steps, forward.found["z"]
    U = z.new_zeros(len(z), 1, 1, 1)
    if forward.sensitivity is not None and forward.posterior is not None:
        z = add_to_head(z.clone(), product(forward.sensitivity["z"], forward.posterior.mean))
        U = product(forward.sensitivity["z"], transpose(forward.posterior.root))
    noises, starts = (parts[:, :count] for parts in (problem.structure.parts(), problem.start_parts()))
    # Most basis matrices touch one or two noises, and products need only those.
    touched = [
        marks.nonzero()[:, 0] if marks.any() else marks.new_zeros(1, dtype=torch.int64)
        for marks in (noises != 0).any(-1).any(2).any(0)
    ]
    bases = tuple(
        (layout.pack_matrices(noise[..., rows[:, None], rows]), layout.pack_matrices(start[:, None]))
        for noise, start, rows in zip(noises.unbind(1), starts.unbind(1), touched, strict=True)
    )
    G = layout.pack_matrices(problem.matrices["G"])
    whole = (
        tuple(forward.found[name] for name in _GAINS),
        forward.found.get("innovation_cov"),
        G,
        z,
        U,
        bases,
    )

    width = max(1, _PIECE_ENTRIES // (steps * (problem.states + len(z)) * problem.states))
    for first in range(0, layout.groups, width):
        gains, innovation_cov, G, z, U, bases = _some_groups(whole, first, first + width)
        (closed_loop, view, whitener, gain), G = window((gains, G), 0, steps)
        shape = (-1, -1, steps, z.shape[-1])
        whitener = whitener.expand(shape)
        noise_input = torch.cat([G.expand(shape), -gain.expand(shape)], 1)
        feedthrough = torch.cat([whitener.new_zeros(len(z), G.shape[1], *shape[2:]), whitener], 1)
        errors = _Errors(closed_loop.expand(shape), noise_input, view.expand(shape), feedthrough)
        used = (diagonal(whitener) != 0).to(z.dtype)
        factor = (
            product(stretch(innovation_cov, steps), transpose(whitener)) * used
            if innovation_cov is not None
            else None
        )
        parts = zip(touched, window(bases, 0, steps), strict=True)
        yield _Piece(errors, z, U, used, tuple(_Noise(rows, *part) for rows, part in parts), factor)


def _some_groups(tree: tuple, first: int, stop: int) -> tuple:
    """Work on all the steps at once wants small matrices with time and groups adjacent in memory."""
    tree = map_tensors(lambda values: values if values.shape[-1] == 1 else values[..., first:stop], tree)
    return map_tensors(lambda values: values if len(values) > _LARGE else values.contiguous(), tree)


def _score(piece: _Piece) -> tuple[Tensor, Tensor]:
    """With Pi = I - U U': (z' Gamma[i] z - tr(Pi Gamma[i])) / 2, and tr(Pi Gamma[i] Pi Gamma[j]) / 2."""
    errors = piece.errors
    seen, next_error = _with_errors(piece)
    crosses, back = next_error.permute(0, 2, 1, 3, 4).flatten(0, 1), transpose(errors.closed_loop)
    none_yet, steps = torch.zeros_like(back[:, :, :1]), piece.z.shape[TIME]
    weighted = run_lyapunov(back, transpose(errors.view), errors.view, crosses, none_yet, steps, reverse=True)
    weighted = stretch(weighted, steps).unflatten(0, (len(seen), -1)).transpose(1, 2)
    applied, compressed = _apply_to_start(piece)
    information = _inner(next_error, weighted) - _inner(applied, applied) + _inner(compressed, compressed) / 2
    expected = -torch.einsum("kiitg->gk", compressed)
    sensors, _, steps, groups = piece.z.shape
    for span in spans(0, steps, max(1, _BLOCK_ENTRIES // (len(seen) * sensors**2 * groups))):
        same_step = _same_step(piece, seen, *span)
        information = information + _inner(same_step, same_step) / 2
        expected = expected + torch.einsum("kiitg->gk", same_step)

    adjoint, first_adjoint = _pull_back(errors, piece.z)
    squares = [
        _quadratic(noise.cov, adjoint[noise.rows]) + _quadratic(noise.start, first_adjoint)
        for noise in piece.noises
    ]
    return (torch.stack(squares).permute(2, 1, 0) - expected[:, None]) / 2, information[:, None]


def _quadratic(matrix: Tensor, columns: Tensor) -> Tensor:
    """The sum over time of each column's x' matrix x, (series, groups)."""
    return (columns * product(matrix, columns)).sum((0, TIME))


def _lag_sums(piece: _Piece, lags: int) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of `Autocovariances`, each with leading axes (groups, series or 1)."""
    z, U, view = piece.z, piece.U, piece.errors.view
    seen, next_error = _with_errors(piece)
    same_step = _same_step(piece, seen, 0, z.shape[TIME])
    # Pi Gamma Pi = Gamma - U B' - B U'
    B = torch.stack([subtract_product(x, U, y / 2) for x, y in zip(*_apply_to_start(piece), strict=True)])
    if (factor := piece.factor) is not None:
        head = factor[:, :, : U.shape[TIME]]
        z, U, view = product(factor, z), product(head, U), product(factor, view)
        B = torch.stack([product(head, x) for x in B])
        same_step = torch.stack([sandwich(factor, x) for x in same_step])
        next_error = torch.stack([product(x, transpose(factor)) for x in next_error])

    def lagged(pattern: str, late: Tensor, early: Tensor, lag: int) -> Tensor:
        return torch.einsum(pattern, late[..., lag:, :], early[..., : max(0, early.shape[-2] - lag), :])

    count, _, sensors, *_ = next_error.shape
    carried = next_error.transpose(0, 1).flatten(1, 2)[:, :, :-1]
    sums, design, pairs = [], [], []
    for lag in range(lags):
        expected = same_step.sum(-2).permute(3, 0, 1, 2)
        if lag:
            expected = torch.einsum(
                "intg,nkjtg->gkij", view[:, :, lag:], carried.unflatten(1, (count, sensors))
            )
            carried = product(piece.errors.closed_loop[:, :, lag:-1], carried[:, :, :-1])
        absorbed = lagged("intg,kjntg->gkij", U, B, lag) + lagged("kintg,jntg->gkij", B, U, lag)
        design.append(expected - absorbed)
        sums.append(lagged("istg,jstg->gsij", z, z, lag))
        pairs.append(lagged("istg,jstg->gsij", piece.used, piece.used, lag))
    return torch.stack(sums, 2), torch.stack(design, 2)[:, None], torch.stack(pairs, 2)


def _with_errors(piece: _Piece) -> tuple[Tensor, Tensor]:
    """cov(error[k], z[k]) and cov(error[k+1], z[k]) under each basis matrix, stacked on a new first axis."""
    closed_loop, noise_input, view, feedthrough = piece.errors
    seen, next_error, steps = [], [], piece.z.shape[TIME]
    for rows, cov, start in piece.noises:
        left = product(noise_input[:, rows], cov)
        with_z = run_lyapunov(closed_loop, left, transpose(noise_input[:, rows]), view, start, steps)
        seen.append(transpose(stretch(with_z, steps)))
        next_error.append(add_product(product(left, transpose(feedthrough[:, rows])), closed_loop, seen[-1]))
    return torch.stack(seen), torch.stack(next_error)


def _same_step(piece: _Piece, seen: Tensor, start: int, stop: int) -> Tensor:
    """cov(z[k], z[k]) at these steps under each basis matrix, stacked on a new first axis."""
    view, feedthrough = window((piece.errors.view, piece.errors.feedthrough), start, stop)
    covs = []
    for (rows, noise, _), with_z in zip(piece.noises, seen[:, :, :, start:stop], strict=True):
        covs.append(add_product(sandwich(feedthrough[:, rows], window(noise, start, stop)), view, with_z))
    return torch.stack(covs)


def _apply_to_start(piece: _Piece) -> tuple[Tensor, Tensor]:
    """Gamma[i] U and U' Gamma[i] U, stacked on a new first axis."""
    errors = window(piece.errors, 0, piece.U.shape[TIME])
    adjoint, first_adjoint = _pull_back(errors, piece.U)
    responses = []
    for rows, cov, start in piece.noises:
        matrices = errors.closed_loop, errors.noise_input[:, rows], errors.view, errors.feedthrough[:, rows]
        signal = product(window(cov, 0, piece.U.shape[TIME]), adjoint[rows])
        responses.append(run_system(*matrices, signal, product(start, first_adjoint)))
    applied = torch.stack(responses)
    return applied, torch.einsum("mitg,kmjtg->kijg", piece.U, applied).unsqueeze(-2)


def _pull_back(errors: _Errors, z: Tensor) -> tuple[Tensor, Tensor]:
    """The transpose of the map from the noises and the first error to z: their weights in these columns."""
    L, noise_input, view, feedthrough = map(transpose, errors)
    none_yet = z.new_zeros(len(L), 1, 1, 1)
    later = run_system(L, view, None, None, z, none_yet, reverse=True)
    first = add_product(product(view[:, :, :1], z[:, :, :1]), L[:, :, :1], later[:, :, :1])
    return add_product(product(noise_input, later), feedthrough, z), first


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """Sums of entrywise products over the record, (groups, k, k)."""
    return torch.einsum("irctg,jrctg->gij", left, right)
