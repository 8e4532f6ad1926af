"""The filter for descriptor systems."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.display.over_time import OverTime
from torchest.errors import InputError
from torchest.filters.descriptor.exact import reduce_exactly
from torchest.filters.descriptor.reduced import Reduced, filter_reduced
from torchest.filters.descriptor.svd import reduce_by_svd
from torchest.linalg.layout import distinct
from torchest.models.descriptor import DescriptorModel, solve_pencil
from torchest.models.gaussian import Gaussian
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.labels import labelled
from torchest.models.validation.matrices import hold_last
from torchest.models.validation.measurements import (
    matrices_like,
    read_measurements,
    require_model,
)


@dataclass(frozen=True, eq=False, repr=False)
class DescriptorResult(OverTime):
    """What `descriptor_filter` returns. Each estimate uses y up to its step.

    Attributes
    ----------
    filtered, process, measurement : Gaussian
        x `(..., T, n)`, w `(..., T, p)` and v `(..., T, m)`.
    failed : (...)
        Marks the series that held an infinity or diverged. Their means are NaN.
    log_likelihood : (...) or None
        Exact. It is None with `method="svd"`.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.DescriptorModel(E=0, A=-1, C=1, Q=1, R=1)  # 0 = -x + w
    >>> te.descriptor_filter(model, [4]).process.mean.numpy().round(3)
    array([[2.]])
    """

    filtered: Gaussian
    process: Gaussian
    measurement: Gaussian
    failed: Tensor
    log_likelihood: Tensor | None = None


@labelled
def descriptor_filter(
    model: DescriptorModel, y: ArrayLike, u: ArrayLike = None, *, method: str = "exact"
) -> DescriptorResult:
    """Estimate each state of a descriptor model, and both noises, from the measurements up to its step.

    Parameters
    ----------
    model : DescriptorModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        From index 2 on, x depends on later inputs. Past the record's end, u keeps its last value.
    method : "exact" or "svd"
        "exact" gives the conditional mean at any index. "svd" is Qin and Dai's reduced-order filter, for
        Y-observable models. It is the same up to index 1; above, it has a larger error, which it reports.
        Where its equations leave x undetermined, as in a gap, it gives the exact estimate.

    Returns
    -------
    DescriptorResult
        `.filtered`, `.process`, `.measurement`, `.log_likelihood` and `.failed`, in the model's units.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.DescriptorModel(E=[[1, 0], [0, 0]], A=[[1, 0], [2, -1]], C=[[0, 1]], Q=[1, 0], R=1)
    >>> te.descriptor_filter(model, [6]).filtered.mean.numpy().round(3)
    array([[3., 6.]])

    References
    ----------
    Qin and Dai, On the design of optimal filter for generalized state space system using singular value
    decomposition.
    Nikoukhah, Willsky and Levy, Kalman filtering and Riccati equations for descriptor systems, 1992.
    """
    require_model(model, DescriptorModel, "descriptor_filter")
    if method not in ("exact", "svd"):
        raise InputError(f'method must be "exact" or "svd", but is {method!r}.')
    if method == "svd" and not model.is_y_observable:
        raise InputError(
            'method="svd" needs a Y-observable model, with rank [[E, A], [0, E], [0, C]] = n + rank E, but '
            'the sensors miss a state that depends on the future. Use method="exact", which works anyway.'
        )
    given = read_measurements(model, y, u)
    record, like = given.widened(), given.y.new_empty(0)
    at, (parts, prior) = matrices_like(model, record.y), solve_pencil(model, record.y)
    log_likelihood: Tensor | None
    if method == "exact":
        estimates, log_likelihood, failed = filter_reduced(reduce_exactly(parts, prior, at, record), like)
    else:
        reduced, undetermined = reduce_by_svd(parts, model._structure, prior, at, record)
        (estimates, _, failed), log_likelihood = filter_reduced(reduced, like), None
        if undetermined.any():
            estimates = _fill_in(
                estimates, undetermined.to(like.device), reduce_exactly(parts, prior, at, record)
            )
    x, w, v = estimates
    return DescriptorResult(x, w, v, failed, log_likelihood)


def _fill_in(estimates: Sequence[Gaussian], undetermined: Tensor, exact: Reduced) -> tuple[Gaussian, ...]:
    """Take the marked steps from the exact filter, which runs only as far as the last of them."""
    record = exact.record
    marks = hold_last(undetermined, record.steps)
    marks = marks.expand(*marks.shape[:-3], record.steps, 1, 1)
    steps = int(marks.reshape(-1, record.steps).any(0).nonzero()[-1]) + 1
    series = {"y": record.y, "u": record.u, "observed": record.observed}
    head = {name: values[..., :steps, :] for name, values in series.items() if values is not None}
    shorter = exact._replace(record=dataclasses.replace(record, corrupt=None, **head))  # type: ignore[arg-type]
    substitutes = filter_reduced(shorter, estimates[0].mean.new_empty(0)).estimates

    def merged(own: Tensor, substitute: Tensor) -> Tensor:
        padded = pad(distinct(substitute), (0, 0, 0, 0, 0, record.steps - steps))
        return torch.where(
            marks & ~own.isnan() if own.shape[-1] == 1 else marks, padded, distinct(own)
        ).expand_as(own)

    return tuple(
        Gaussian(
            merged(own.mean.unsqueeze(-1), other.mean.unsqueeze(-1)).squeeze(-1), merged(own.cov, other.cov)
        )
        for own, other in zip(estimates, substitutes, strict=True)
    )
