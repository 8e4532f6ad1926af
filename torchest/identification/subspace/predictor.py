"""The predictor-based subspace estimate (Chiuso, 2007), which stays consistent under feedback.

A long autoregression predicts y from the past inputs and outputs z. The singular vectors of its predictions
are the states, and least squares on those gives the matrices. Every step is a regression among the columns of
one data matrix, so its triangular factor stands for it. Data are (runs, records, T, size), and standardised.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.identification.subspace.innovation_form import InnovationForm

MOST_LAGS = 50
# The autoregression has at least this many rows for each regressor.
ROWS_PER_REGRESSOR = 5
# A combination of regressors that is smaller than this share of their deviations counts as zero.
NEGLIGIBLE = 1e-9
# A residual of this share is an exact fit, but for that and for the rounding of float32.
EXACT = 1e-7
# A mean of this many deviations counts as an offset, although a pole near 1 could pass for it.
_FAR = 10.0
_ENTRIES_AT_ONCE = 1 << 22


class Predictor(NamedTuple):
    """The first five are columns (runs, rows, size) of the factor, whose first row holds the means.

    `states` and `following` are x[k] and x[k+1], strongest first. The last column of u is for the offsets.
    `excitation` is how many successive inputs are free of each other and of the later outputs.
    """

    states: Tensor
    following: Tensor
    u: Tensor
    y: Tensor
    one: Tensor
    singular_values: Tensor
    excitation: Tensor
    feedback: Tensor
    feedthrough: Tensor
    offset: Tensor

    def form(self, order: int) -> InnovationForm:
        x, following, m = self.states[..., :order], self.following[..., :order], self.y.shape[-1]
        direct = torch.cat([self.u[..., :-1] * self.feedthrough[:, None, None], self.u[..., -1:]], -1)
        of_y, e = regress(torch.cat([x, direct], -1), self.y)
        L = _triangular(e).mT
        L = L * L.diagonal(dim1=-2, dim2=-1).sign()[:, None]
        of_x = regress(torch.cat([x, self.u, e], -1), following)[0]
        A, B, K = of_x.split([order, self.u.shape[-1], m], -1)
        return InnovationForm(
            A, B, of_y[..., :order], of_y[..., order:], K, L, x.mT @ self.one, torch.ones_like(L[:, :1, :1])
        )


def regress(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients (of Y, of X) and the residuals. A column of zeros gets no weight."""
    k = X.shape[-1]
    factor = _triangular(torch.cat([X, Y], -1))
    coefficients = torch.linalg.solve_triangular(factor[:, :k, :k], factor[:, :k, k:], upper=True)
    return coefficients.mT, Y - X @ coefficients


def _triangular(columns: Tensor) -> Tensor:
    """R of a QR factorisation. It is regular also for columns that repeat others, such as a wave's lags."""
    floor = NEGLIGIBLE * torch.eye(columns.shape[-1], dtype=columns.dtype, device=columns.device)
    return torch.linalg.qr(torch.cat([columns, floor.expand(len(columns), -1, -1)], -2), mode="r").R


def _log_spread(residuals: Tensor) -> Tensor:
    """The logarithm of their covariance's determinant."""
    return 2 * _triangular(residuals).diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def _factor(z: Tensor, measured: Tensor, lags: int) -> tuple[Tensor, Tensor]:
    """Of the rows [1, z[k-1], ..., z[k-lags], z[k]] at the `measured` steps, as means; and their number."""
    runs, records, steps, size = z.shape
    windows, used = z.unfold(2, lags + 1, 1), measured[:, :, lags:, None]
    rows = used.sum((1, 2, 3)).to(z)
    factor = z.new_zeros(runs, 0, width := 1 + size * (lags + 1))
    span = max(_ENTRIES_AT_ONCE // (runs * records * width), math.ceil(width / records))
    for first in range(0, steps - lags, span):
        part = windows[:, :, first : first + span].flip(-1).roll(-1, -1).mT.flatten(-2)
        part = (pad(part, (1, 0), value=1.0) * used[:, :, first : first + span]).flatten(1, 2)
        factor = torch.linalg.qr(torch.cat([factor, part], 1), mode="r").R
    return _triangular(factor / rows.clamp(min=1).sqrt()[:, None, None]), rows


def find_predictor(
    y: Tensor, u: Tensor, measured: Tensor, means: Tensor, lags: int, least: int, feedthrough: bool | None
) -> Predictor:
    """y has its gaps filled. `means` (runs, 1, q + m) are those that were taken from u and y.

    The autoregression gets `least` to `lags` lags. The result's data have their means back, unless there is
    an offset.
    """
    q, m = u.shape[-1], y.shape[-1]
    factor, rows = _factor(torch.cat([u, y], -1), measured, lags)
    one, past, now = factor.split([1, lags * (q + m), q + m], -1)

    by_age = torch.cat([now, past], -1).unflatten(-1, (-1, q + m)).roll(m, -1).flatten(-2)
    fresh = _triangular(torch.cat([one, by_age], -1)).diagonal(dim1=-2, dim2=-1)[:, 1:].abs() > EXACT
    excitation = fresh.unflatten(-1, (-1, q + m))[..., m:].all(-1).cumprod(-1).sum(-1)
    excitation = excitation.masked_fill(excitation > lags, torch.iinfo(excitation.dtype).max)

    # The columns are in the order of their lags, so the factor holds the residuals of every shorter fit.
    counts = torch.arange(1, lags + 1, device=y.device)
    left = torch.arange(factor.shape[1], device=y.device) > counts[:, None] * (q + m)
    tails = _triangular((now[:, None] * left[..., None]).flatten(0, 1))[:, q:, q:]
    unknowns, N = counts * (q + m), rows[:, None]
    aic = N * _log_spread(tails).view(len(y), -1) + 2 * m * unknowns * N / (N - unknowns).clamp(min=1)
    allowed = (counts == 1) | (ROWS_PER_REGRESSOR * unknowns <= N)
    chosen = (aic.where(allowed, math.inf).argmin(1) + 2).clamp(min=least)
    kept = (counts <= chosen[:, None]).repeat_interleave(q + m, 1)[:, None]
    past, of_y = past * kept, (torch.arange(q + m, device=y.device) >= q).repeat(lags)

    def helps(
        with_it: list[Tensor], without: list[Tensor], targets: Tensor, unknowns: Tensor | int
    ) -> Tensor:
        """By the BIC."""
        spreads = [_log_spread(regress(torch.cat(x, -1), targets)[1]) for x in (without, with_it)]
        return rows * (spreads[0] - spreads[1]) > unknowns * rows.log()

    feedback = helps([one, past], [one, past * ~of_y], now[..., :q], chosen * m * q)
    # Under feedback, u[k] may depend on y[k], which would pass for an effect the other way.
    direct = ~feedback & helps([one, past, now[..., :q]], [one, past], now[..., q:], m * q)
    direct = direct if feedthrough is None else torch.full_like(direct, feedthrough)
    raw_past, raw = past + one * means.repeat(1, 1, lags) * kept, now + one * means
    others = [raw_past, raw[..., :q] * direct[:, None, None]]
    offset = helps([one, *others], others, raw[..., q:], 2 * m) | (means.abs() > _FAR).any(-1)[:, 0]
    past, now = (torch.where(offset[:, None, None], *x) for x in ((past, raw_past), (now, raw)))
    constant = one * offset[:, None, None]

    coefficients, e = regress(
        torch.cat([past, now[..., :q] * direct[:, None, None], constant], -1), now[..., q:]
    )
    markov = torch.linalg.solve_triangular(
        _triangular(e).mT, coefficients[..., : past.shape[-1]], upper=False
    )
    # Row i predicts y[k+i] from the data before k, in units of the innovations.
    ahead = pad(markov * kept, (0, past.shape[-1])).unfold(-1, past.shape[-1], q + m).flatten(1, 2)
    _, values, Vh = torch.linalg.svd(past[:, 1:] @ ahead.mT, full_matrices=False)
    values = values * (values > NEGLIGIBLE * values[:, :1])
    to_states = (Vh @ ahead / values.where(values > 0, math.inf)[..., None]).mT
    later = torch.cat([now, past[..., : -q - m]], -1)
    inputs = torch.cat([now[..., :q], constant], -1)
    return Predictor(
        past @ to_states,
        later @ to_states,
        inputs,
        now[..., q:],
        one,
        values,
        excitation,
        feedback,
        direct,
        offset,
    )
