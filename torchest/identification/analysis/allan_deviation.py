"""The overlapping Allan deviation of a record, and the one that a model implies."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.display.batched import Batched
from torchest.display.origin import sensor_names
from torchest.display.over_time import first_series
from torchest.errors import InputError
from torchest.identification.problem import positive_number
from torchest.linalg.pencil import eye_like
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.linear import LinearModel, prior_of
from torchest.models.validation.arrays import ArrayLike, common_batch, follow
from torchest.models.validation.covariances import joint_covariance
from torchest.models.validation.labels import origin_of, remember, warn_of_absent_rows
from torchest.models.validation.measurements import matrices_like, read_series, without_sensors_off

_TAIL = 0.025
# The overlapping differences' correlation is summed over at most this many lags.
_MOST_LAGS = 64


@dataclass(frozen=True, eq=False, repr=False)
class AllanDeviation(Batched):
    """What `allan_deviation` returns. Deviations are `(..., taus, m)`, in the units of y.

    Attributes
    ----------
    tau : (taus,)
        The averaging times: 1, 2, 4 and so on times dt, up to half the record.
    deviation : Tensor
        NaN where gaps leave no pair of spans, and zero where they explain all the scatter.
    low, high : Tensor
        The ends of its 95% interval.
    model : Tensor or None
        The root of the Allan variance that the model expects of a record of this length.

    Examples
    --------
    >>> import torchest as te
    >>> te.allan_deviation([0, 1, 0, 1, 0], dt=10).tau.tolist()
    [10.0, 20.0]
    """

    _RANKS: ClassVar = {"tau": 1, "deviation": 2, "low": 2, "high": 2, "model": 2}
    _origin = None

    tau: Tensor
    deviation: Tensor
    low: Tensor
    high: Tensor
    model: Tensor | None = None

    def to_frame(self) -> Any:
        """A data frame with a row for each tau. The columns have two levels: the field and the sensor."""
        from torchest.display.frames import frame_of, table_of

        fields, names = self._fields(), dict(enumerate(sensor_names(self._origin, self.low.shape[-1])))
        index = table_of({"tau": (fields.pop("tau").tolist(), float)}).set_index("tau").index
        return frame_of({name: (x, names) for name, x in fields.items()}, self.batch_shape, [index])

    def plot(self, *, ax: Any = None) -> np.ndarray:
        """Draw each sensor's deviation with its intervals, and the model's. Of a batch, the first series."""
        from torchest.display.plots import plot_allan_deviation

        return plot_allan_deviation(*first_series(self, self.batch_shape), ax)


def allan_deviation(y: ArrayLike, *, model: Model | None = None, dt: float = 1) -> AllanDeviation:
    """How much the mean over a time tau changes from one such span to the next, over all overlapping spans.

    A span counts if it has at least half the usual share of readings, and the scatter that gaps add to its
    mean is subtracted. The intervals are chi-squared ones, for the power-law noise with the curve's slope.

    Parameters
    ----------
    y : (..., T, m)
        Rates or frequencies, evenly spaced, with NaN for gaps. Of an angle or a phase, take `diff(y) / dt`.
    model : LinearModel or ContinuousModel, optional
        Whose noise to compare with. Its inputs, x0 and unknown start count as zero, so a drift or a regressor
        is not in its curve. Only regressors and R may change with time, and R counts with its mean.
    dt : float
        The time between readings, which scales `.tau`.

    Returns
    -------
    AllanDeviation
        It carries no gradients.

    Examples
    --------
    >>> import torchest as te
    >>> white = te.LinearModel(A=0, C=0, Q=0, R=4)
    >>> result = te.allan_deviation(te.simulate(white, 1000, seed=0).y, model=white)
    >>> result.model[[0, 2, 4], 0].numpy().round(6), round(result.deviation[0, 0].item())
    (array([2. , 1. , 0.5]), 2)

    References
    ----------
    W. J. Riley, "Handbook of Frequency Stability Analysis", 2008.
    C. A. Greenhall and W. J. Riley, "Uncertainty of stability variances based on finite differences", 2003.
    """
    if (dt := positive_number("dt", dt)) == math.inf:
        raise InputError("dt must be finite, but is inf.")
    linear = None if model is None else as_linear(model, "allan_deviation")
    like = read_series("y", y, None if linear is None else linear.sensors, "sensors").detach()
    if (steps := like.shape[-2]) < 3 or like.isinf().any():
        raise InputError(
            f"y must have 3 steps or more and no infinity, but has {steps} and {int(like.isinf().sum())}. "
            "It is (..., T, sensors), with NaN for gaps."
        )
    spans, values, expected = [2**i for i in range((steps - 1).bit_length() - 1)], precise(like), None
    with torch.no_grad():
        if linear is not None:
            linear._require_steps(steps, "y has")
            batch = common_batch({"y": tuple(like.shape[:-2]), "the model": linear.batch_shape})
            values = without_sensors_off(linear, values).expand(*batch, -1, -1)
            expected = follow(_expected(linear, spans, steps, values).sqrt(), like).expand(*batch, -1, -1)
        variance, of_gaps, differences = _measured(values, spans)
        freedom = _freedom(variance, differences, spans)
        bounds = [variance * freedom / _chi_squared(freedom, p) for p in (1 - _TAIL, _TAIL)]
        deviations = [(x - of_gaps).clamp(min=0).sqrt() for x in (variance, *bounds)]
    tau, deviation, low, high = (follow(x, like) for x in (values.new_tensor(spans) * dt, *deviations))
    warn_of_absent_rows((origin := origin_of(y)).indexes or [])
    return remember(AllanDeviation(tau, deviation, low, high, expected), origin)


def _measured(y: Tensor, spans: list[int]) -> list[Tensor]:
    """For each span: the means' Allan variance, what gaps add to that, and the number of differences."""
    seen = ~y.isnan()
    y = (y - y.nanmean(-2, keepdim=True)).nan_to_num(0.0)
    totals = pad(torch.stack([seen.to(y.dtype), y, y.square()]).cumsum(-2), (0, 0, 1, 0))
    within = (totals[0, ..., 1:, :] > 0) & (totals[0, ..., :-1, :] < totals[0, ..., -1:, :])
    usual = seen.sum(-2, keepdim=True) / within.sum(-2, keepdim=True)
    found = []
    for span in spans:
        count, total, squares = totals[..., span:, :] - totals[..., :-span, :]
        mean = (total / count).masked_fill(count < (usual * span / 2).clamp(min=min(span, 2)), math.nan)
        # The variance of the mean of `count` readings that are drawn at random from `span`.
        scatter = (squares - total * mean) / (count - 1).clamp(min=1) * (1 / count - 1 / span)
        terms = (mean[..., span:, :] - mean[..., :-span, :]).square()
        added = (scatter[..., span:, :] + scatter[..., :-span, :]).masked_fill(terms.isnan(), math.nan)
        found.append((terms.nanmean(-2) / 2, added.nanmean(-2) / 2, (~terms.isnan()).to(y.dtype).sum(-2)))
    return [torch.stack(part, -2) for part in zip(*found, strict=True)]


def _freedom(variance: Tensor, differences: Tensor, spans: list[int]) -> Tensor:
    """The degrees of freedom of a mean of squared differences, which overlap and so are correlated.

    Where the variance goes as tau^(p - 2), the running sum of y has the generalised autocovariance |lag|^p.
    """
    slope = (variance[..., 1:, :] / variance[..., :-1, :]).log2()
    slope = torch.cat([slope[..., :1, :], slope], -2) if len(spans) > 1 else torch.zeros_like(variance)
    # From white noise to a random walk. Flicker noise is the limit at 2, where the formula has 0 / 0.
    power = (slope.nan_to_num(1.0) + 2).clamp(1, 3)
    power = power.masked_fill((power - 2).abs() < 1e-3, 2.001)
    span = variance.new_tensor(spans)[:, None]
    stride = (torch.minimum(2 * span, differences) / _MOST_LAGS).clamp(min=1)
    lags = torch.arange(_MOST_LAGS + 1, device=span.device).view(-1, *[1] * variance.ndim) * stride
    cov = sum(weight * (lags / span + i).abs() ** power for i, weight in enumerate((1, -4, 6, -4, 1), -2))
    assert isinstance(cov, Tensor)
    overlap = ((1 - lags / differences).clamp(min=0) * (cov / cov[0]).square()).sum(0)
    return differences / (stride * (2 * overlap - 1))


def _chi_squared(freedom: Tensor, probability: float) -> Tensor:
    """The quantile, by bisection of its logarithm."""
    logarithm, reach = freedom.log(), 64.0
    while (reach := reach / 2) > 1e-9:
        below = torch.special.gammainc(freedom / 2, logarithm.exp() / 2) < probability
        logarithm = logarithm + torch.where(below, reach, -reach)
    return logarithm.exp()


class _Stretch(NamedTuple):
    """Some `steps` of z[k+1] = F z[k] + noise, which take its covariance P to `F P F' + N`.

    `total` is the sum of z's covariances over those steps.
    """

    F: Tensor
    N: Tensor
    total: Tensor
    steps: int

    def then(self, later: "_Stretch") -> "_Stretch":
        def moved(cov: Tensor) -> Tensor:
            return self.F @ cov @ self.F.mT

        return _Stretch(
            self.F @ later.F,
            moved(later.N) + self.N,
            self.total + moved(later.total) + later.steps * self.N,
            self.steps + later.steps,
        )


def _expected(model: LinearModel, spans: list[int], steps: int, like: Tensor) -> Tensor:
    """The mean of the Allan variance `(..., spans, m)`, from the state with the running sum of y appended."""
    n, m = model.states, model.sensors
    A, C, G, W, P0 = _noise_model(model, like)
    F = pad(A, (0, m, 0, m)) + pad(C, (0, m, n, 0)) + pad(eye_like(C @ C.mT), (n, 0, n, 0))
    load = pad(G, (0, m, 0, m)) + pad(eye_like(C @ C.mT), (G.shape[-1], 0, n, 0))
    doubled = [_Stretch(F, load @ W @ load.mT, pad(P0, (0, m, 0, m)), 1)]
    while 2 * doubled[-1].steps < steps:
        doubled.append(doubled[-1].then(doubled[-1]))
    found = []
    for span, (F, N, *_) in zip(spans, doubled, strict=False):
        starts = steps - 2 * span + 1
        P = (
            functools.reduce(_Stretch.then, (x for x in doubled if starts & x.steps)).total[..., :n, :n]
            / starts
        )
        # Each span's sum is H times the state at its start, plus the noise within it.
        H = F[..., n:, :n]
        of_state = H @ (F[..., :n, :n] - eye_like(A))
        of_first = pad(H, (0, m)) - eye_like(F)[n:]
        cov = of_state @ P @ of_state.mT + of_first @ N @ of_first.mT + N[..., n:, n:]
        found.append(cov.diagonal(dim1=-2, dim2=-1) / (2 * span**2))
    return torch.stack(found, -2)


def _noise_model(model: LinearModel, like: Tensor) -> tuple[Tensor, ...]:
    """Constant A, C, G, the covariance of [w; v], and P0, without the regressors."""
    at, P0 = matrices_like(model, like), prior_of(model, like).cov
    A, G, Q = (at[name][..., 0, :, :] for name in "AGQ")
    random = (G @ Q @ G.mT + P0).diagonal(dim1=-2, dim2=-1)[..., None] > 0
    for _ in range(model.states):
        random = random | (A.abs() @ random.to(A.dtype) > 0)
    at["C"] = at["C"] * random.mT.unsqueeze(-3)
    for name in sorted(at.keys() - {"R", "B", "D"}):
        if (at[name] != at[name][..., :1, :, :]).any():
            raise InputError(
                f"The model's {name} changes with time, so its noise has no one Allan deviation. Give a "
                "model that is constant, with evenly spaced steps."
            )
    S = at["S"][..., :1, :, :] if "S" in at else None
    W = joint_covariance(Q.unsqueeze(-3), at["R"].mean(-3, keepdim=True), S).squeeze(-3)
    return A, at["C"][..., 0, :, :], G, W, P0
