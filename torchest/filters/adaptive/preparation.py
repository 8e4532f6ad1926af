"""From a caller's model and options to the adaptive filter and its inputs, for a record or online."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.protocol import Filter
from torchest.errors import InputError, warn
from torchest.filters.adaptive.step import ESTIMATES, AdaptiveFilter, Noise, lower_entries
from torchest.filters.failures import name_series
from torchest.filters.gate import Gate, Gated
from torchest.filters.kalman import LinearInputs
from torchest.filters.linear.problem import LinearSystem, loading_of
from torchest.linalg.layout import Layout
from torchest.models.continuous import ContinuousModel
from torchest.models.discretize import sample
from torchest.models.linear import LinearModel
from torchest.models.validation.arrays import follow
from torchest.models.validation.matrices import over_time

MAX_UNKNOWNS = 40
FAULTS = {
    "ill_conditioned": "may have lost digits to rounding, since the adaptive filter has no square-root form. "
    "Centre large regressors, leave P0 out in place of a vast one, and split the record at a very long gap.",
    "at_limit": "had a variance that moved 12 orders of magnitude from the model's, and was held there. Look "
    "for a stuck sensor, or give the model a nearer Q and R.",
}


class Adaptation(NamedTuple):
    """`structure` has a choice for each of Q and R."""

    filter: Filter
    forgetting: float
    structure: dict[str, str]

    @property
    def wanted(self) -> list[str]:
        names = [*ESTIMATES, *(f"{name}_cov" for name in ESTIMATES), "Q", "R", "log_likelihood", *FAULTS]
        return names + ["outliers"] * isinstance(self.filter, Gated)

    def inputs(
        self,
        system: LinearSystem,
        noise: Mapping[str, Any],
        signal: Tensor,
        start: tuple = (None, None, None),
    ) -> LinearInputs:
        """`start` is x0, P0 and X. The filter finds its own R, G Q G' and G S."""
        W, (x0, P0, X) = loading_of(noise, system.R).cov, start
        more = Noise(noise["G"], W, noise.get("effects"), X, signal.new_full((1, 1, 1, 1), self.forgetting))
        noise_free = torch.float64 if system.noise_free else None
        return LinearInputs(
            system.A, system.C, None, None, None, system.observed, noise_free, signal, x0, P0, more=more
        )


def read_adaptation(model: Any, forgetting: Any, structure: Any, gate: Gate | None) -> Adaptation:
    if not isinstance(model, LinearModel | ContinuousModel):
        raise InputError(
            f"adaptive_filter needs a linear model, but this is a {type(model).__name__}. Only a linear "
            "filter's noise can be followed. Use estimate_noise on pieces of the record."
        )
    if (
        isinstance(forgetting, bool)
        or not isinstance(forgetting, numbers.Real)
        or not 0.5 <= float(forgetting) <= 1
    ):
        raise InputError(
            f"forgetting must be a number from 0.5 to 1, but is {forgetting!r}. For a memory of N steps, "
            "give 1 - 1 / N."
        )
    given = structure if isinstance(structure, Mapping) else {"Q": structure, "R": structure}
    choices = {"Q": "diagonal", "R": "diagonal", **given}
    words = "diagonal", "full", "scale", "fixed"
    if len(choices) > 2 or not all(isinstance(x, str) and x in words for x in choices.values()):
        raise InputError(
            'structure must be "diagonal", "full" or "scale", or give one of those or "fixed" for each of '
            f'Q and R, such as {{"Q": "scale", "R": "fixed"}}, but is {structure!r}.'
        )
    factors: list[tuple[int, ...]] = []
    couplings: list[tuple[int, int]] = []
    for (name, choice), first in zip(choices.items(), (0, model.noises), strict=True):
        # A variance of zero stays so.
        variances = over_time(getattr(model, name)).diagonal(dim1=-2, dim2=-1)
        rows = (first + (variances > 0).flatten(0, -2).any(0).nonzero()[:, 0]).tolist()
        if choice != "fixed" and rows:
            factors += [tuple(rows)] if choice == "scale" else [(i,) for i in rows]
            couplings += [(i, j) for i in rows for j in rows if j < i and choice == "full"]
    if not 0 < (unknowns := len(factors) + len(couplings)) <= MAX_UNKNOWNS:
        raise InputError(
            f"structure must leave 1 to {MAX_UNKNOWNS} unknowns to adapt, but leaves {unknowns}. A variance "
            'of zero is none, and "scale" makes a whole matrix one.'
        )
    filter = AdaptiveFilter(tuple(factors), tuple(couplings), getattr(model, "S", None) is not None)
    return Adaptation(filter if gate is None else Gated(filter, gate), float(forgetting), choices)


def read_any_adaptation(model: Any, forgetting: Any, structure: Any, gate: Gate | None) -> Adaptation | None:
    """None without `forgetting`."""
    if forgetting is None and structure != "diagonal":
        raise InputError("structure says which noise is adapted, so it needs forgetting, such as 0.99.")
    return None if forgetting is None else read_adaptation(model, forgetting, structure, gate)


def intensity_of(model: ContinuousModel, dt: Tensor, layout: Layout, like: Tensor) -> dict[str, Any]:
    """In place of the sampled model's noise: the intensity Q, and its `effects` over these intervals."""
    A, eye = follow(model.A, like), torch.eye(model.noises, dtype=like.dtype, device=like.device)
    units = (eye[i].outer(eye[j]).maximum(eye[j].outer(eye[i])) for i, j in lower_entries(model.noises))
    effects = (over_time(sample(A, model.G, unit, None, dt)[1]) for unit in units)
    Q = layout.pack_matrices(over_time(follow(model.Q, like)))
    return {"Q": Q, "effects": tuple(map(layout.pack_matrices, effects))}


def warn_of_faults(marks: Tensor) -> None:
    """`marks` has a leading axis for the `FAULTS`."""
    for marked, advice in zip(marks, FAULTS.values(), strict=True):
        if marked.any():
            warn(f"{name_series(marked)} {advice}")
