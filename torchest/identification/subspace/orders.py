"""Chooses each run's order, and has its model refined."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.kalman_filter import kalman_filter
from torchest.identification.fitting.parameters import MAX_PARAMETERS
from torchest.identification.subspace.innovation_form import InnovationForm, parameter_count, refine
from torchest.identification.subspace.predictor import EXACT, Predictor, find_predictor
from torchest.linalg.timeline import map_tensors, tensors

MOST_CHOSEN = 12
# After this many orders in a row that were no better, only those of a strong singular value are tried.
_FRUITLESS, _STRONG = 3, 0.5
_FILLINGS, _MOST_ROUNDS = 4, 8


class Data(NamedTuple):
    """y and u (runs, records, T, size) have a mean of 0 and a deviation of 1.

    `means` and `scales` (runs, 1, q + m) are those of u and y, with the means in units of the scales.
    """

    y: Tensor
    u: Tensor
    means: Tensor
    scales: Tensor

    def as_fitted(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """With their means unless there is an offset, and with the input that is always 1."""
        of_u, of_y = (self.means * ~offset[:, None, None])[:, None].split(
            [self.u.shape[-1], self.y.shape[-1]], -1
        )
        return self.y + of_y, pad(self.u + of_u, (0, 1), value=1.0)


class Found(NamedTuple):
    """For each run. The form is padded to the largest order."""

    order: Tensor
    form: InnovationForm
    iterations: Tensor
    converged: Tensor

    @property
    def is_exact(self) -> Tensor:
        return (self.form.L.diagonal(dim1=-2, dim2=-1).abs() < EXACT).any(-1)

    def with_runs(self, rows: Tensor, part: "Found") -> "Found":
        return _put(self, rows, part._replace(form=part.form.padded(self.form.A.shape[-1])))


def find_models(
    data: Data, lags: int, least: int, states: int | None, feedthrough: bool | None
) -> tuple[Predictor, Found]:
    """A gap is filled with the last reading, and then with each model's prediction."""
    gaps, places = data.y.isnan(), torch.arange(data.y.shape[2], device=data.y.device)[:, None]
    filled = data.y.gather(2, (places * ~gaps).cummax(2).values).nan_to_num(0.0)
    measured = ~gaps.all(-1)
    has_gaps = (gaps.any(-1) & (measured.flip(2).cumsum(2).flip(2) > 0)).flatten(1).any(1)
    best: Any = None
    for left in reversed(range(_FILLINGS + 1 if has_gaps.any() else 1)):
        predictor = find_predictor(filled, data.u, measured, data.means, lags, least, feedthrough)
        y, u = data.as_fitted(predictor.offset)
        order, score, form = _best_order(predictor, y, u, states)
        # A filling can also lead to a worse model.
        best = best or (predictor, order, score)
        rows = (score > best[-1]).nonzero()[:, 0]
        best = _put(best, rows, _take((predictor, order, score), rows))
        if left:
            x = kalman_filter(form.of_records().model(), y, u, full_cov=False).filtered.mean
            predicted = x @ form.C[:, None].mT + u @ form.D[:, None].mT
            shift = (y - data.y).nanmean((1, 2), keepdim=True)
            filled = torch.where(gaps, (predicted - shift).nan_to_num(0.0, 0.0, 0.0), data.y)
    predictor, order, _ = best
    y, u = data.as_fitted(predictor.offset)
    found, unsure = _refined(predictor, order, y, u), has_gaps & (states is None)

    # The filled gaps can pass for further states, which the exact likelihood has no use for.
    while len(rows := (unsure & (found.order > 0)).nonzero()[:, 0]):
        own, larger, *record = _take((predictor, found, y, u), rows)
        smaller = _refined(own, larger.order - 1, *record)
        better = _score(*smaller[:2], *record) > _score(*larger[:2], *record)
        found, unsure[rows] = found.with_runs(rows[better], _take(smaller, better)), better
    return predictor, found


def _take(tree: Any, rows: Tensor) -> Any:
    return map_tensors(lambda x: x[rows], tree)


def _put(tree: Any, rows: Tensor, part: Any) -> Any:
    new = iter(tensors(part))
    return map_tensors(lambda x: x.index_copy(0, rows, next(new)), tree)


def _score(order: Tensor | int, form: InnovationForm, y: Tensor, u: Tensor) -> Tensor:
    """Minus half the BIC, but for a constant."""
    steps, unknowns = y.isfinite().any(-1).sum((1, 2)).to(y), order * (2 * y.shape[-1] + u.shape[-1] - 1)
    return (form.log_likelihood(y, u) - unknowns * steps.log() / 2).nan_to_num(-math.inf)


def _best_order(
    predictor: Predictor, y: Tensor, u: Tensor, states: int | None
) -> tuple[Tensor, Tensor, InnovationForm]:
    """With its score and its form."""
    order, best = (
        torch.full((len(y),), states or 0, device=y.device),
        predictor.form(states or 0).with_start(y, u),
    )
    highest = _score(order, best, y, u)
    for n, strength in enumerate(predictor.singular_values[:, : 0 if states else MOST_CHOSEN].unbind(1), 1):
        tried = (strength > _STRONG) | (n <= order + _FRUITLESS) & (strength > 0)
        if not tried.any() or parameter_count(n, y.shape[-1], u.shape[-1] - 1, True, True) > MAX_PARAMETERS:
            break
        form = predictor.form(n).with_start(y, u)
        better = tried & ((score := _score(n, form, y, u)) > highest)
        highest, order = score.where(better, highest), order.masked_fill(better, n)
        pairs = zip(form, best.padded(n), strict=True)
        best = InnovationForm._make(new.where(better[:, None, None], old) for new, old in pairs)
    return order, highest, best


def _refined(predictor: Predictor, order: Tensor, y: Tensor, u: Tensor) -> Found:
    """The runs that have the same parameters are searched together."""
    kinds, none = torch.stack([order, predictor.feedthrough, predictor.offset], -1), torch.zeros_like(order)
    found = Found(order, predictor.form(0).padded(max(int(order.max()), 1)), none, none > 0)
    for kind in kinds.unique(dim=0):
        rows, (n, direct, offset) = (kinds == kind).all(-1).nonzero()[:, 0], kind.tolist()
        form = _take(predictor, rows).form(n).with_start(y[rows], u[rows])
        for _ in range(_MOST_ROUNDS):
            form, progress = refine(form, y[rows], u[rows], bool(direct), bool(offset))
            part = Found(order[rows], form, found.iterations[rows] + progress.iterations, progress.converged)
            found = found.with_runs(rows, part)
            going = ~(part.converged | progress.failed | part.is_exact) & (predictor.excitation[rows] > n)
            if not going.any():
                break
            rows, form = _take((rows, form), going)
    return found
