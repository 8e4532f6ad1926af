"""The ordinary linear problem that both descriptor methods reduce to, and its filter.

Matrices are float64 sequences `(..., time, rows, cols)` that hold their last value.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.precision import Solved, best_solution, finalise
from torchest.filters.linear.preparation import at_operating_point
from torchest.filters.linear.problem import LinearProblem, lay_out
from torchest.filters.linear.readout import Readout, ReadoutFilter
from torchest.filters.linear.solution import Solution
from torchest.filters.square_root.record import SquareRootRun
from torchest.linalg.pencil import clean_product, eye_like
from torchest.models.linear import Prior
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


def later(matrices: Tensor, steps: int) -> Tensor:
    """Entry k is that of step k + steps."""
    return matrices[..., min(steps, matrices.shape[-3] - 1) :, :, :]


def same_length(*sequences: Tensor) -> list[Tensor]:
    steps = max(matrices.shape[-3] for matrices in sequences)
    return [hold_last(matrices, steps) for matrices in sequences]


def times(a: Tensor, b: Tensor) -> Tensor:
    return clean_product(*same_length(a, b))


def joined(blocks: Sequence[Tensor], axis: int) -> Tensor:
    """Side by side (-1) or stacked (-2)."""
    blocks = same_length(*blocks)
    lead = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return torch.cat([block.expand(*lead, -1, -1) for block in blocks], axis)


def block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    total, rows, before = sum(block.shape[-1] for block in blocks), [], 0
    for block in blocks:
        rows.append(torch.nn.functional.pad(block, (before, total - before - block.shape[-1])))
        before += block.shape[-1]
    return joined(rows, -2)


def filter_reduced(reduced: Reduced, like: Tensor) -> Solved:
    """Each output given the measurements up to its step."""
    problem = problem_of(reduced, like)
    return finalise(problem, solve_reduced(reduced, problem))


def solve_reduced(reduced: Reduced, problem: LinearProblem) -> Solution:
    def square_root_form(part: LinearProblem) -> Solution:
        return SquareRootRun(part).filtered(part.readouts)

    solution = best_solution(
        problem, _filter_covariance_form, square_root_form, [len(x) for x in problem.readouts]
    )
    return with_known_part(reduced, problem, solution)


def with_known_part(reduced: Reduced, problem: LinearProblem, solution: Solution) -> Solution:
    """The estimates are of the first outputs."""
    estimates = []
    for output, estimate in zip(reduced.outputs, solution.estimates, strict=False):
        if output.known is not None and reduced.record.u is not None:
            known = multiply(output.known[..., : problem.steps, :, :], reduced.record.u)
            estimate = estimate._replace(mean=estimate.mean + problem.layout.pack_vectors(known))
        estimates.append(estimate)
    return solution._replace(estimates=tuple(estimates))


def _filter_covariance_form(problem: LinearProblem) -> Solution:
    readouts = [Readout.of(problem, matrix) for matrix in problem.readouts]
    names = [str(place) for place in range(len(readouts))]
    others, more = [*(f"{name}_cov" for name in names), "shrinkage"], (problem.loading, *readouts)
    result = filter_pass(
        problem, [*names, "predicted", "innovation"], others, filter=ReadoutFilter(), more=more
    )
    estimates = [
        result.estimate(name, "current", own.L is None) for name, own in zip(names, readouts, strict=True)
    ]
    return result.solution(estimates, running=True)


def problem_of(reduced: Reduced, like: Tensor) -> LinearProblem:
    following, measured, prior, record = reduced.following, reduced.measured, reduced.prior, reduced.record
    S = times(reduced.noise_cov, measured.noise.mT)
    R = times(measured.noise, S)
    # A row of zeros would be taken for a noise-free sensor, which takes a slower path.
    empty = (joined([measured.state, measured.noise], -1) == 0).all(-1, keepdim=True)
    if record.observed is not None:
        R, empty = same_length(R, empty)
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
        "N": measured.noise,
    }
    given = {
        name: matrix_like(name, values[..., : record.steps, :, :], record.y, like.dtype)
        for name, values in matrices.items()
        if values is not None
    }
    if prior.unknown is not None:
        prior = prior._replace(
            unknown=prior.unknown[..., prior.unknown.flatten(0, -2).any(0)] if prior.unknown.any() else None
        )
    readouts = [
        joined([output.state, output.noise], -1)[..., : record.steps, :, :] for output in reduced.outputs
    ]
    problem = lay_out(given, prior, record, like)
    problem = replace(problem, readouts=tuple(map(problem.layout.pack_matrices, readouts)))
    return at_operating_point(problem, prior.steady, record.u)
