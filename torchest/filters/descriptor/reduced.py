"""The ordinary linear problem that both descriptor methods reduce to, and its filter.

Matrices are float64 sequences `(..., time, rows, cols)` that hold their last value.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import ForwardPass, forward_pass
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.filters.linear.start import MODEST, Start
from torchest.linalg.pencil import clean_product, eye_like
from torchest.linalg.small import (
    add_product,
    from_lanes,
    product,
    sandwich,
    subtract_product,
    symmetrize,
    to_lanes,
    transpose,
)
from torchest.linalg.timeline import TIME, constant_from, stretch, window
from torchest.models.descriptor import Prior
from torchest.models.validation.arrays import follow
from torchest.models.validation.matrices import hold_last, multiply
from torchest.models.validation.measurements import Measurements, matrix_like


class Combination(NamedTuple):
    """`state s[k] + noise e[k] + known g[k]`, for the reduced state s, white noise e and known signal g."""

    state: Tensor
    noise: Tensor
    known: Tensor | None = None


class Reduced(NamedTuple):
    """s[k+1] is `following`, `record.y` is `measured`, and x, w and v are the `outputs`. g is `record.u`."""

    following: Combination
    measured: Combination
    outputs: tuple[Combination, ...]
    noise_cov: Tensor
    prior: Prior
    record: Measurements


class Estimate(NamedTuple):
    """A mean `(*batch, T, size)`, and a covariance `(..., T, size, size)` that broadcasts to the batch."""

    mean: Tensor
    cov: Tensor


def later(matrices: Tensor, steps: int) -> Tensor:
    """Entry k is that of step k + steps."""
    return matrices[..., min(steps, matrices.shape[-3] - 1) :, :, :]


def aligned(*sequences: Tensor) -> list[Tensor]:
    steps = max(matrices.shape[-3] for matrices in sequences)
    return [hold_last(matrices, steps) for matrices in sequences]


def times(a: Tensor, b: Tensor) -> Tensor:
    return clean_product(*aligned(a, b))


def joined(blocks: Sequence[Tensor], axis: int) -> Tensor:
    """Side by side (-1) or stacked (-2)."""
    blocks = aligned(*blocks)
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*lead, -1, -1) for block in blocks], axis)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    total, rows, before = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        rows.append(torch.nn.functional.pad(block, (before, total - before - block.shape[-1])))
        before += block.shape[-1]
    return joined(rows, -2)


def run_filter(reduced: Reduced) -> tuple[ForwardPass, list[Estimate]]:
    """The forward pass, and each output given the measurements up to its step."""
    forward = forward_pass(_lay_out(reduced), predictions=True)
    posteriors = None
    if forward.sensitivity is not None:
        posteriors = window(forward.running_posterior, 1, forward.sensitivity.z.shape[TIME] + 1)
    problem, estimates = forward.problem, []
    layout, like = problem.layout, reduced.record.y

    def pack(matrices: Tensor) -> Tensor:
        return layout.pack_matrices(follow(matrices[..., : problem.steps, :, :], like))

    shared = (
        problem.system.C,
        pack(reduced.measured.noise),
        pack(reduced.noise_cov),
        forward.prediction_covs[0],
    )
    for position, output in enumerate(reduced.outputs):
        at = (pack(output.state), pack(output.noise), *shared, forward.update.U, forward.update.W)
        L, M, C, N, noise_cov, P, U, W = window(at, 0, constant_from(at) + 1)
        gain = add_product(product(L, U), product(M, noise_cov), transpose(product(W, N)))
        # The error is written out in s and e, as Joseph's form does, so that no variance is a difference.
        K = product(gain, W)
        cov = sandwich(subtract_product(L, K, C), P, sandwich(subtract_product(M, K, N), noise_cov))
        cov = symmetrize(cov)
        mean = _combine(L, forward.means.predictions[0], gain, forward.means.z)
        if forward.sensitivity is not None and posteriors is not None:
            sensitivity = _combine(L, forward.sensitivity.predictions[0], gain, forward.sensitivity.z)
            mean, cov = add_diffuse_part(mean, cov, sensitivity, posteriors, is_noise=position > 0)
        mean = layout.unpack_vectors(mean)
        if output.known is not None and reduced.record.u is not None:
            mean = mean + multiply(follow(output.known[..., : problem.steps, :, :], like), reduced.record.u)
        estimates.append(Estimate(mean, layout.unpack_matrices(stretch(cov, problem.steps))))
    return forward, estimates


def _combine(L: Tensor, predicted: Tensor, gain: Tensor, z: Tensor) -> Tensor:
    """L predicted + gain z, where the matrices may settle before the vectors end."""

    def part(start: int, stop: int) -> Tensor:
        at = (L, predicted[:, :, start:stop]), (gain, z[:, :, start:stop])
        pairs = [(window(matrix, start, stop).permute(3, 2, 0, 1), x.permute(3, 1, 2, 0)) for matrix, x in at]
        first, second = (multiply(matrix.unsqueeze(1), x) for matrix, x in pairs)
        return first + second

    steps = z.shape[TIME]
    settled = min(constant_from((L, gain)), steps)
    parts = [part(start, stop) for start, stop in ((0, settled), (settled, steps)) if start < stop]
    return torch.cat(parts, TIME).permute(3, 1, 2, 0)


def _lay_out(reduced: Reduced) -> LinearProblem:
    following, measured, prior, record = reduced.following, reduced.measured, reduced.prior, reduced.record
    S = times(reduced.noise_cov, measured.noise.mT)
    R = times(measured.noise, S)
    # A row that says nothing would pass for a sensor without noise, which takes a slower path.
    empty = (joined([measured.state, measured.noise], -1) == 0).all(-1, keepdim=True)
    if record.observed is not None:
        R, empty = aligned(R, empty)
        R = R + eye_like(R) * empty
    matrices = {
        "A": following.state,
        "B": following.known,
        "G": following.noise,
        "C": measured.state,
        "D": measured.known,
        "Q": reduced.noise_cov,
        "R": (R + R.mT) / 2,
        "S": S,
    }
    narrowed = {
        name: matrix_like(name, values[..., : record.steps, :, :], record.y)
        for name, values in matrices.items()
        if values is not None
    }
    cov, unknown = prior.cov, prior.unknown[..., prior.unknown.flatten(0, -2).any(0)]
    cov = cov.expand(*np.broadcast_shapes(cov.shape[:-2], unknown.shape[:-2]), -1, -1)
    P0 = matrix_like("P0", cov, record.y).unsqueeze(-3)
    x0 = follow(prior.mean, record.y).squeeze(-1)
    problem = lay_out(narrowed, x0, P0, record)
    if not unknown.numel():
        return problem
    directions = problem.layout.pack_matrices(follow(unknown, record.y).unsqueeze(-3))
    return dataclasses.replace(problem, start=_with_unknown(problem.start, directions, problem.scale))


def _with_unknown(start: Start, directions: Tensor, scale: Tensor) -> Start:
    """As `split_start` treats unknown states, but along the columns of `directions`."""
    reach = torch.where(scale > 0, directions.detach().abs() / scale.sqrt(), 0.0).amax(0, keepdim=True)
    modest = directions * (math.sqrt(MODEST) / reach.masked_fill(reach == 0, math.inf))
    cov = add_product(start.cov, modest, transpose(modest))
    count = directions.shape[1]
    if start.basis is None or start.information is None:
        return Start(cov, directions, directions.new_zeros(count, count, 1, 1))
    basis = joined([from_lanes(start.basis), from_lanes(directions)], -1)
    information = torch.nn.functional.pad(from_lanes(start.information), (0, count, 0, count))
    return Start(cov, to_lanes(basis), to_lanes(information))
