"""Whether the data can tell the unknown entries apart, judged on the Fisher information's correlations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchest.errors import IdentifiabilityError
from torchest.identification.structure import Structure
from torchest.linalg.routes import eigh, eigvalsh

# An eigenvalue this small multiplies a standard error by 1e5. Rounding leaves about 1e-15 in a true zero.
_SINGULAR = 1e-10
# Information on an entry's relative size, over the most on any, below which it is rounding.
_NO_EFFECT = 1e-24
_INVOLVED = 1e-8


def correlations(information: Tensor) -> Tensor:
    """The information with a unit diagonal, which has no units. Rows without information are zero."""
    unit = information.diagonal(dim1=-2, dim2=-1).rsqrt()
    return (information * unit[..., None] * unit[..., None, :]).nan_to_num(0.0, 0.0, 0.0)


def condition_number(information: Tensor) -> Tensor:
    values = eigvalsh(correlations(information))
    return values[..., -1] / values[..., 0].clamp(min=0)


def is_identifiable(structure: Structure, information: Tensor, W: Tensor) -> Tensor:
    """For each run, from the information (runs, k, k) at the joint covariance W."""
    return eigvalsh(_effective(structure, information, W))[:, 0] > _SINGULAR


def identifiability_error(structure: Structure, information: Tensor, W: Tensor) -> IdentifiabilityError:
    """Names the entries at fault in the first run, and a structure that works."""
    matrix = _effective(structure, information[:1], W[:1])[0].cpu()
    values, vectors = eigh(matrix)
    involved = vectors[:, values <= _SINGULAR].square().sum(-1) > _INVOLVED
    fault = describe_undetermined(structure.names, involved, matrix.diagonal() == 0)
    return IdentifiabilityError(
        f"The data {fault}: they determine only {int((values > _SINGULAR).sum())} of the "
        f"{structure.unknowns} unknowns that `structure` asks for. {_advice(structure, matrix)}"
    )


def describe_undetermined(names: Sequence[str], involved: Tensor, unobserved: Tensor) -> str:
    """Such as "cannot tell a, b apart"."""

    def listed(marks: Tensor) -> str:
        return ", ".join(name for name, mark in zip(names, marks.tolist(), strict=True) if mark)

    faults = [f"say nothing about {listed(unobserved)}"] if unobserved.any() else []
    if (involved & ~unobserved).any():
        faults.append(f"cannot tell {listed(involved & ~unobserved)} apart")
    return " and ".join(faults)


def _effective(structure: Structure, information: Tensor, W: Tensor) -> Tensor:
    variances = W.diagonal(dim1=-2, dim2=-1)
    relative = (
        information.diagonal(dim1=-2, dim2=-1) * variances[:, structure.rows] * variances[:, structure.cols]
    )
    seen = relative > _NO_EFFECT * relative.amax(-1, keepdim=True)
    return correlations(information) * seen[:, :, None] * seen[:, None]


def _advice(structure: Structure, matrix: Tensor) -> str:
    """Keep as many entries as can be told apart: variances before covariances, and R before Q before S."""
    g, places = structure.process, list(zip(structure.rows.tolist(), structure.cols.tolist(), strict=True))

    def works(chosen: list[int]) -> bool:
        return bool(chosen) and bool(eigvalsh(matrix[chosen][:, chosen])[0] > _SINGULAR)

    def priority(unknown: int) -> tuple[bool, ...]:
        row, col = places[unknown]
        return row != col, row < g <= col, row < g

    kept: list[int] = []
    for unknown in sorted(range(len(places)), key=priority):
        kept += [unknown] if works([*kept, unknown]) else []
    if not kept:
        return "Check that y holds more measurements than the model has states."

    def option(chosen: list[int]) -> dict[str, Any]:
        marks = torch.zeros(structure.unknowns, dtype=torch.bool, device=structure.rows.device)
        marks[chosen] = True
        blocks = structure.blocks(structure.spread(marks).cpu())
        return {
            name: "scale"
            if name in structure.factored and mask.any()
            else _describe(mask, square=name != "S")
            for name, mask in zip("QRS", blocks, strict=True)
            if name != "S" or mask.any()
        }

    # A structure in words is easier to use than a mask, even if it estimates fewer entries.
    variances = [unknown for unknown in kept if places[unknown][0] == places[unknown][1]]
    for chosen in (kept, variances):
        if chosen and all(isinstance(choice, str) for choice in option(chosen).values()):
            return f"Use structure={option(chosen)}."
    return f"Use structure={option(kept)}, which holds the other entries at the model's values."


def _describe(mask: Tensor, square: bool) -> Any:
    identity = torch.eye(*mask.shape, dtype=torch.bool, device=mask.device)
    named = {"fixed": torch.zeros_like(mask), "diagonal": identity, "full": torch.ones_like(mask)}
    for name, pattern in named.items():
        if torch.equal(mask, pattern):
            return name
    return (mask.diagonal() if square and not (mask & ~identity).any() else mask).tolist()
