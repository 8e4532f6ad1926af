"""The error of a smoothed state, as a state-space model on which further sensors can be smoothed.

Given all the data, the error is a Markov chain (Pan, 3.27), whose size does not depend on the sensors behind
it. Noise-free sensors can make that chain degenerate, and rounding can make it inaccurate. The record is
kept for those cases.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchest._compatibility import State
from torchest.display.batched import Change, mapped
from torchest.display.over_time import OverTime
from torchest.filters.linear.forward import FilterPass
from torchest.filters.linear.start import Start
from torchest.linalg.small import precise, product
from torchest.linalg.timeline import TIME, map_tensors
from torchest.models.linear import Prior
from torchest.models.validation.measurements import Measurements
from torchest.smoothers.two_filter.information import Information, combine


class Source(NamedTuple):
    """The model and the record that were smoothed, and the smoothed mean in float64."""

    matrices: Mapping[str, Tensor]
    prior: Prior
    record: Measurements
    mean: Tensor


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The chain's matrices and start are `(..., T or 1, rows, cols)`, and None where there is no chain.

    A result of release 0.1 has no `source`. With noise-free sensors it has the model itself in place of the
    chain, with `observed`. Its `spoilt` says that the chain is ill-conditioned.
    """

    matrices: Mapping[str, Tensor] | None
    start: Tensor | Start | None
    observed: Tensor | None = None
    spoilt: bool = False
    source: Source | None = None

    def _map(self, change: Change) -> "ErrorModel":
        """Follows its result to another device, or to some of the series. It stays in float64."""

        def wide(values: Tensor, rank: int | None) -> Tensor:
            changed = change(values, rank)
            return changed if changed.dtype == values.dtype else values.to(precise(changed[..., :0]).device)

        source = self.source
        if source is not None:
            record, mean = source.record, wide(source.mean, 2)
            y, u, observed = mapped((record.y, record.u, record.observed), wide, 2)
            record = Measurements(y, u, observed, mapped(record.corrupt, wide, 0), tuple(mean.shape[:-2]))
            source = Source(mapped(source.matrices, wide, 3), mapped(source.prior, wide, 2), record, mean)
        matrices, start = mapped((self.matrices, self.start), wide, 3)
        return ErrorModel(matrices, start, mapped(self.observed, wide, 2), self.spoilt, source)


class WithErrorModel(OverTime):
    """The base of the results that `add_channel` takes. Their pickles hold the error model as dicts."""

    def __getstate__(self) -> State:
        error = dict(vars(vars(self)["_error"]))
        if isinstance(error["start"], Start):
            error["start"] = error["start"]._asdict()
        if (source := error["source"]) is not None:
            error["source"] = source._asdict() | {
                "prior": source.prior._asdict(),
                "record": vars(source.record),
            }
        return super().__getstate__() | {"_error": error}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        error = dict(vars(self)["_error"])
        if isinstance(error["start"], dict):
            error["start"] = Start(**error["start"])
        if (source := error["source"]) is not None:
            prior, record = Prior(**source["prior"]), Measurements(**source["record"])
            error["source"] = Source(source["matrices"], prior, record, source["mean"])
        vars(self)["_error"] = ErrorModel(**error)


def smoothing_error(
    forward: FilterPass, later: Information, cov: Tensor, sensitivity: Tensor | None
) -> ErrorModel:
    """`cov` and `sensitivity` are the smoother's, before the start's diffuse part is added."""
    problem = forward.problem
    if problem.system.noise_free or problem.groups < problem.layout.groups:
        return ErrorModel(None, None)
    unpack = problem.layout.unpack_matrices
    # Later data narrow the distribution of x[k+1] given x[k] and y[k].
    following = torch.cat([later.N[:, :, 1:], torch.zeros_like(later.N[:, :, :1])], TIME)
    weights = combine(later.noise, following, later.reference)
    eye = torch.eye(len(cov), dtype=cov.dtype, device=cov.device).unsqueeze(0)
    matrices = {"A": unpack(product(weights.keep, later.L)), "G": eye, "Q": unpack(weights.cov)}
    first = cov[:, :, :1].clone()
    if sensitivity is None or forward.posterior is None:
        return ErrorModel(matrices, unpack(first))
    return ErrorModel(
        matrices, map_tensors(unpack, Start(first, sensitivity[:, :, :1], forward.posterior.information))
    )
