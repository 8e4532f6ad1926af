"""The exact reduction: a descriptor system as an ordinary one that carries the noises yet to act.

The state is the finite part f[k] followed by w[k], ..., w[k + index - 2]. The step's white noise is
w[k + index - 1] and v[k], and its known signal is u[k], ..., u[k + index - 1].
"""

import dataclasses
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import InputError
from torchest.filters.descriptor.reduced import (
    Combination,
    Reduced,
    block_diagonal,
    joined,
    later,
    same_length,
    times,
)
from torchest.linalg.pencil import Split
from torchest.linalg.timeline import map_tensors
from torchest.models.descriptor import continued
from torchest.models.linear import Prior
from torchest.models.validation.measurements import Measurements

_MOST_CARRIED = 1024


def reduce_exactly(parts: Split, prior: Prior, at: Mapping[str, Tensor], record: Measurements) -> Reduced:
    """`at` holds the model's matrices, as float64 sequences."""
    transition, load, basis, *ahead = (
        x.unsqueeze(-3) for x in (parts.transition, parts.load, parts.basis, *parts.ahead)
    )
    finite, noises, sensors, leads = load.shape[-2], at["G"].shape[-1], at["C"].shape[-2], len(ahead)
    carried = (leads - 1) * noises
    if carried > _MOST_CARRIED:
        raise InputError(
            f"At index {leads} with {noises} noises the filter would carry {carried} future noises, and the "
            f"limit is {_MOST_CARRIED}. Give G fewer columns, or lower the index."
        )
    size = finite + carried
    # Each row picks one entry of [f[k]; w[k]; ...; w[k + index - 1]; v[k]].
    entries = torch.eye(size + noises + sensors, dtype=load.dtype, device=load.device).unsqueeze(0)
    f, w, v = entries.split([finite, carried + noises, sensors], -2)

    def future_effect(matrices: Tensor) -> Tensor:
        return joined([times(term, later(matrices, lead)) for lead, term in enumerate(ahead)], -1)

    def combination(matrices: Tensor, known: Tensor | None = None) -> Combination:
        return Combination(matrices[..., :size], matrices[..., size:], known)

    x = basis @ f + future_effect(at["G"]) @ w
    following = joined([transition @ f + times(load, at["G"]) @ w[:, :noises], w[:, noises:]], -2)
    input_term = x_known = y_known = None
    if record.u is not None:
        inputs = record.u.shape[-1]
        now = torch.eye(inputs, leads * inputs, dtype=load.dtype, device=load.device)
        y_known = at["D"] @ now if "D" in at else None
        if "B" in at:
            input_term = torch.nn.functional.pad(times(load, at["B"]) @ now, (0, 0, 0, carried))
            x_known = future_effect(at["B"])
            through_x = times(at["C"], x_known)
            y_known = through_x if y_known is None else torch.add(*same_length(through_x, y_known))
        u = continued(record.u, leads - 1)
        u = torch.cat([u[..., lead : lead + record.steps, :] for lead in range(leads)], -1)
        record = dataclasses.replace(record, u=u)

    first_noises = [later(at["Q"], lead)[..., :1, :, :] for lead in range(leads - 1)]
    cov = block_diagonal([prior.cov.unsqueeze(-3), *first_noises]).squeeze(-3)
    mean, unknown, steady = map_tensors(
        lambda part: pad(part, (0, 0, 0, carried)), (prior.mean, prior.unknown, prior.steady)
    )
    steady = None if steady is None else pad(steady, (0, (leads - 1) * steady.shape[-1]))
    return Reduced(
        following=combination(following, input_term),
        measured=combination(times(at["C"], x) + v, y_known),
        outputs=(combination(x, x_known), combination(w[:, :noises]), combination(v)),
        noise_cov=block_diagonal([later(at["Q"], leads - 1), at["R"]]),
        prior=Prior(mean, cov, unknown, steady=steady),
        record=record,
    )
