"""The filter for descriptor systems."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.filters.descriptor.exact import reduce_exactly
from torchest.filters.descriptor.reduced import Estimate, Reduced, run_filter
from torchest.filters.descriptor.svd import reduce_by_svd
from torchest.filters.failures import blank
from torchest.filters.linear.likelihood import assess
from torchest.linalg.small import precise
from torchest.models.descriptor import DescriptorModel, solve
from torchest.models.gaussian import Gaussian
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.matrices import hold_last
from torchest.models.validation.measurements import (
    Measurements,
    matrices_like,
    read_measurements,
    require_model,
)


@dataclass(frozen=True, eq=False)
class DescriptorResult:
    """x[k] `(..., T, n)`, w[k] `(..., T, p)` and v[k] `(..., T, m)`, each estimated from y up to step k."""

    filtered: Gaussian
    process: Gaussian
    measurement: Gaussian
    failed: Tensor


def descriptor_filter(
    model: DescriptorModel, y: ArrayLike, u: ArrayLike = None, *, method: str = "exact"
) -> DescriptorResult:
    """Estimate each state, and both noises, from the measurements up to its step.

    y is `(..., T, m)` with NaN for gaps, and u is `(..., T, q)`. Results are on y's device, in its dtype and
    in the model's units. From index 2 on, x depends on later inputs: past the record's end, u is taken to
    keep its last value.

    "exact" gives the conditional mean at any index. "svd" is Qin and Dai's reduced-order filter, for
    Y-observable models. It is the same up to index 1; above, it has a larger error, which it reports. Where
    its equations leave x undetermined, as in a gap, it gives the exact estimate.
    """
    require_model(model, DescriptorModel, "descriptor_filter")
    if method not in ("exact", "svd"):
        raise InputError(f'method must be "exact" or "svd", but is {method!r}.')
    if method == "svd" and not model.is_y_observable:
        raise InputError(
            'method="svd" needs a Y-observable model, with rank [[E, A], [0, E], [0, C]] = n + rank E, but '
            'the sensors miss a state that depends on the future. Use method="exact", which works anyway.'
        )
    record = read_measurements(model, y, u)
    like = record.y
    wide = precise(like.new_empty(0))
    if method == "svd" and not model.is_causal:
        # Solving for a state that the sensors barely see takes more digits than float32 has.
        record = _widened(record)
    at, (parts, prior) = matrices_like(model, wide), solve(model, wide)
    if method == "exact":
        forward, estimates = run_filter(reduce_exactly(parts, prior, at, record))
    else:
        reduced, undetermined = reduce_by_svd(parts, model._structure, prior, at, record)
        forward, estimates = run_filter(reduced)
        if undetermined.any():
            estimates = _fill_in(estimates, undetermined, reduce_exactly(parts, prior, at, record))
    failed = assess(forward)[1].to(like.device)
    x, w, v = (
        Gaussian(blank(follow(mean, like), failed), follow(cov, like).expand(*mean.shape, -1))
        for mean, cov in estimates
    )
    return DescriptorResult(x, w, v, failed)


def _widened(record: Measurements) -> Measurements:
    y = precise(record.y)
    observed, corrupt = (None if x is None else x.to(y.device) for x in (record.observed, record.corrupt))
    return Measurements(y, None if record.u is None else precise(record.u), observed, corrupt, record.batch)


def _fill_in(estimates: list[Estimate], undetermined: Tensor, exact: Reduced) -> list[Estimate]:
    """Take the marked steps from the exact filter, which runs only as far as the last of them."""
    record = exact.record
    marks = hold_last(undetermined.to(record.y.device), record.steps)
    marks = marks.expand(*marks.shape[:-3], record.steps, 1, 1)
    steps = int(marks.reshape(-1, record.steps).any(0).nonzero()[-1]) + 1
    series = {"y": record.y, "u": record.u, "observed": record.observed}
    head = {name: values[..., :steps, :] for name, values in series.items() if values is not None}
    _, substitutes = run_filter(exact._replace(record=dataclasses.replace(record, **head)))  # type: ignore[arg-type]

    def merged(own: Tensor, substitute: Tensor) -> Tensor:
        return torch.where(
            marks, torch.nn.functional.pad(substitute, (0, 0, 0, 0, 0, record.steps - steps)), own
        )

    return [
        Estimate(
            merged(own.mean.unsqueeze(-1), other.mean.unsqueeze(-1)).squeeze(-1), merged(own.cov, other.cov)
        )
        for own, other in zip(estimates, substitutes, strict=True)
    ]
