"""Estimate the noise intensity Q of a continuous model with an estimator of discrete covariances.

Expand the white noise over one interval in Legendre polynomials. The coefficients are independent
and each has covariance Q, so the sampled model has noise gains [G0, G1, ...] and covariance
diag(Q, Q, ...), exactly. The estimators cannot tie blocks together, so the first block is estimated
with the others held at the previous estimate, until that estimate stops moving.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchest as te
from torchest.errors import InputError
from torchest.models.validation.matrices import over_time
from torchest.runner.algorithms import entries
from torchest.runner.algorithms.interface import Outcome, Problem
from torchest.runner.scenario.system import Continuous

_MAX_TERMS = 8
_EXPANSION_TOLERANCE = 1e-6
_MAX_PASSES = 12
_TOLERANCE = 1e-3


def estimate_intensity(estimate: Callable[[Any, Any], Outcome], problem: Problem, structure: Any) -> Outcome:
    """`estimate(model, structure)` runs the estimator on the problem's data."""
    continuous, choices = problem.system.continuous, entries.choices(structure)
    assert continuous is not None
    if choices["S"] != "fixed":
        raise InputError(
            "structure.S: a continuous model has no S. Give the discrete matrices to estimate it."
        )
    gains, prior = noise_gains(continuous), continuous.Q
    size, free = len(prior), entries.mask("Q", choices["Q"], tuple(prior.shape))
    if choices["Q"] == "diagonal":
        prior = prior.diagonal().diag_embed()

    def one_pass(held: list[Tensor]) -> Outcome:
        G = torch.cat(gains[: 1 + len(held)], -1)
        Q = prior.new_zeros(*(held[0].shape[:-2] if held else ()), G.shape[-1], G.shape[-1])
        for term, block in enumerate([prior, *held]):
            Q[..., term * size : (term + 1) * size, term * size : (term + 1) * size] = block
        model = problem.model.replace(G=te.PerStep(G) if continuous.dt.ndim else G, Q=Q)
        return estimate(model, choices | {"Q": np.pad(free, (0, size * len(held)))})

    outcome = one_pass([])
    if len(gains) == 1:
        return outcome
    settled = outcome.failed
    for _ in range(_MAX_PASSES):
        held = _nearest_covariance(outcome.covariances["Q"].to(prior))
        shared = bool((held == held[0]).all())
        latest = one_pass([held[0] if shared else held] * (len(gains) - 1))
        moved = _moved(outcome, latest)
        # A series keeps the pass at which it settled, so that it does not depend on its batch.
        outcome, settled = _where(settled, outcome, latest), settled | latest.failed | ~moved
        if settled.all():
            break
    return replace(outcome, scores=outcome.scores | {"converged": outcome.scores["converged"] & settled})


def noise_gains(continuous: Continuous) -> list[Tensor]:
    """Gains (..., n, g) such that the discrete covariance is the sum of G Q G' over them."""
    A, G = continuous.A, continuous.G
    dt, position = continuous.dt.unique(return_inverse=True)
    nodes, weights = np.polynomial.legendre.leggauss(2 * _MAX_TERMS)
    norms = np.sqrt(2 * np.arange(_MAX_TERMS) + 1)
    basis = np.polynomial.legendre.legvander(nodes, _MAX_TERMS - 1) * norms * weights[:, None] / 2
    times = dt[:, None] * A.new_tensor((nodes + 1) / 2)
    response = torch.linalg.matrix_exp(A * times[..., None, None]) @ G
    gains = torch.einsum("kj,tkng,t->jtng", A.new_tensor(basis), response, dt.sqrt())

    exact = over_time(te.discretize(A, 1.0, dt, G=G).Q).diagonal(dim1=-2, dim2=-1)
    errors = (gains.square().sum(-1).cumsum(0) - exact).abs()
    for terms, error in enumerate(errors, start=1):
        if (error <= _EXPANSION_TOLERANCE * exact).all():
            return list(gains[:terms, position])
    raise InputError(
        "the continuous model changes too much between two samples to estimate its noise intensity. "
        "Give the discrete A from torchest.discretize with model.continuous=false, and estimate that Q."
    )


def _nearest_covariance(Q: Tensor) -> Tensor:
    """Plain ALS can return negative variances, and a failed series NaN."""
    Q = Q.nan_to_num(0, 0, 0)
    scale = Q.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1)
    scales = scale[..., None] * scale[..., None, :]
    values, vectors = torch.linalg.eigh(Q / scales)
    return (vectors * values.clamp(min=0)[..., None, :]) @ vectors.mT * scales


def _moved(before: Outcome, after: Outcome) -> Tensor:
    old, new = (
        outcome.covariances["Q"].diagonal(dim1=-2, dim2=-1).clamp(min=0) for outcome in (before, after)
    )
    return ((new - old).abs() > _TOLERANCE * new).any(-1)


def _where(keep: Tensor, old: Any, new: Any) -> Any:
    """Per series, the old outcome or the new. Histories are padded with their last value."""
    if is_dataclass(old) and not isinstance(old, type):
        names = [field.name for field in fields(old)]
        return replace(old, **{name: _where(keep, getattr(old, name), getattr(new, name)) for name in names})
    if isinstance(old, dict):
        return {name: _where(keep, old[name], new[name]) for name in old}
    if not isinstance(old, Tensor):
        return old
    if old.ndim == 2:
        steps = torch.arange(max(old.shape[1], new.shape[1]), device=old.device)
        old, new = (history[:, steps.clamp(max=history.shape[1] - 1)] for history in (old, new))
    return torch.where(keep.reshape(-1, *[1] * (old.ndim - 1)), old, new)
