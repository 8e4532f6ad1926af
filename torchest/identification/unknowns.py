"""The unknown part of a model's noise, and the way back from its values to the model's Q, R and S."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.structure import (
    Effects,
    Structure,
    StructureOption,
    parse_structure,
    read_choices,
)
from torchest.linalg.layout import Shape
from torchest.linalg.small import precise
from torchest.linalg.steady import solve_lyapunov
from torchest.models.continuous import ContinuousModel
from torchest.models.discretize import sample
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.matrices import Matrix, PerStep, over_time


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A run is what gets one estimate: a record, or all the records together if they are `pooled`."""

    prior: Tensor  # (runs or 1, d, d), the model's own W
    structure: Structure
    pooled: bool
    batch: Shape  # of the runs, as the caller sees them
    like: Tensor  # has the caller's device and dtype


def flatten(values: Tensor, axes: int, batch: Shape, device: torch.device) -> Tensor:
    """In float64, with one axis of records before its own `axes`. It has length 1 if all share them."""
    lead, tail = values.shape[: values.ndim - axes], values.shape[values.ndim - axes :]
    values = values.detach().to(device)
    values = values.double() if values.is_floating_point() else values
    return (values if math.prod(lead) == 1 else values.expand(*batch, *tail)).reshape(-1, *tail)


def read_unknowns(
    model: Any, option: StructureOption, pool: bool, batch: Shape, like: Tensor, caller: str
) -> Unknowns:
    """`batch` is that of the model and its data together."""
    if not isinstance(pool, bool):
        raise InputError(f"pool must be True or False, but is {pool!r}.")
    like, choices = like.new_zeros(()), read_choices(option)
    device, given = precise(like).device, model._matrices()
    factored = _factored(given, choices, caller)
    Q, R, S = (
        torch.ones(1, 1, 1, 1, dtype=torch.float64, device=device)
        if name in factored
        else flatten(over_time(given[name]), 3, batch, device)
        if name in given
        else None
        for name in "QRS"
    )
    assert Q is not None and R is not None
    prior = joint_covariance(Q, R, S)[:, 0]
    structure = parse_structure(option, prior, Q.shape[-1], factored)
    if "S" not in model._AXES and structure.blocks(structure.basis)[2].any():
        raise InputError(f'A {type(model).__name__} has no S, so leave "S" out of structure.')
    if pool and len(structure.fixed) > 1:
        raise InputError(
            "pool=True gives one estimate, but the entries of Q, R and S that are fixed differ between "
            "records. Give the model one value for each, or leave out pool."
        )
    return Unknowns(
        prior.mean(0, keepdim=True) if pool else prior, structure, pool, () if pool else batch, like
    )


def _factored(given: Mapping[str, Matrix], choices: Mapping[str, Any], caller: str) -> tuple[str, ...]:
    words = {name: choice if isinstance(choice, str) else None for name, choice in choices.items()}
    if isinstance(given.get("S"), PerStep):
        raise InputError(f"{caller} needs a constant S, but S is a PerStep. Move its variation into G.")
    factored = tuple(name for name in "QR" if words[name] == "scale" or isinstance(given[name], PerStep))
    for name in factored:
        if words[name] not in ("scale", "fixed"):
            raise InputError(
                f"{name} is a PerStep, so {caller} cannot estimate its entries. Estimate one factor on it "
                f'with structure={{"{name}": "scale"}}, or keep it as it is with "fixed".'
            )
        if words[name] == "scale" and not over_time(given[name]).any():
            raise InputError(f'structure["{name}"] is "scale", but {name} is zero. Give the matrix to scale.')
    if factored and ("S" in given or words["S"] != "fixed"):
        raise InputError(
            f"{caller} cannot have S beside a {factored[0]} that is scaled or a PerStep. Use fit, which can."
        )
    return factored


def model_terms(structure: Structure, given: Mapping[str, Matrix], W: Tensor) -> dict[str, Matrix]:
    """Q, R and S from W `(..., d, d)`. A factor multiplies the given matrix, which may be a PerStep."""
    terms: dict[str, Matrix] = dict(zip("QRS", structure.blocks(W), strict=True))
    for name, factor in zip("QR", structure.blocks(W), strict=False):
        if name in structure.factored:
            matrices = over_time(given[name]).detach().to(factor.device)
            # A sensor that is switched off stays so.
            off = ~(matrices.abs() < torch.finfo(matrices.dtype).max / 2)
            scaled = torch.where(off, matrices, factor[..., None, :, :] * matrices.masked_fill(off, 0)).to(
                factor.dtype
            )
            terms[name] = PerStep(scaled) if isinstance(given[name], PerStep) else scaled.squeeze(-3)
    if structure.factored:
        terms["S"] = W.new_zeros(*W.shape[:-2], *(over_time(terms[name]).shape[-1] for name in "QR"))
    return terms


def with_effects(
    structure: Structure, model: Any, batch: Shape, follows: Tensor, stationary: Tensor
) -> Structure:
    """With the map from W to the filter's covariances, if they are not W itself."""
    if not structure.factored and not isinstance(model, ContinuousModel):
        return structure
    given, device = model._matrices(), stationary.device

    def flat(name: str) -> Tensor:
        return flatten(over_time(given[name]), 3, batch, device)[:, None]

    Q, R, _ = structure.blocks(structure.parts())
    Q, R = (flat(name) * part if name in structure.factored else part for name, part in (("Q", Q), ("R", R)))
    A, G = flat("A")[:, :, 0], flat("G")[:, :, 0]
    if isinstance(model, ContinuousModel):
        dt = flatten(torch.atleast_1d(model.dt), 1, batch, device)[:, None]
        # The stationary start is the same for any interval, but some intervals may be zero.
        even = sample(A, G, Q[:, :, 0], None, dt.max())
        Q = over_time(sample(A, G, Q[:, :, 0], None, dt.flatten() if len(dt) == 1 else dt)[1])
        A, start_noise = (over_time(matrix)[:, :, 0] for matrix in even[:2])
    else:
        start_noise = G @ Q[:, :, 0] @ G.mT
    start = solve_lyapunov(A * stationary[:, None], start_noise * (follows & follows.mT)[:, None])
    return replace(structure, effects=Effects(joint_covariance(Q, R, None), start, Q.shape[-1]))
