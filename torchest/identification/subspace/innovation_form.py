"""A model in innovation form, on standardised data, and its refinement by maximum likelihood.

    x[k+1] = A x[k] + B u[k] + K e[k]
    y[k]   = C x[k] + D u[k] + e[k]        cov(e) = L L'

The last input is always 1, for the offsets.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.innovations import linear_problem
from torchest.identification.fitting.likelihoods import Likelihood, checked_likelihood
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.procedure import find_maximum
from torchest.identification.fitting.searches import Region
from torchest.identification.progress import Progress
from torchest.models.linear import LinearModel

# Each state has a variance of about 1 over the record, which may start among them or far off.
_START_VARIANCES, _START_STEPS = (1e1, 1e3, 1e5, 1e7), 50
# The search ends when about 0.01 of log-likelihood is left to gain.
_TOLERANCE = 1.5
# Its coordinates serve only near their origin, so they are chosen again after this many iterations.
_ITERATIONS = 12
_RESPONSE_STEPS = 50


class InnovationForm(NamedTuple):
    """Matrices `(..., rows, cols)`. x0 is a column, and P0 is 1 x 1: the variance of every state."""

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    K: Tensor
    L: Tensor
    x0: Tensor
    P0: Tensor

    def padded(self, states: int) -> "InnovationForm":
        """With further states, which are zero and reach no sensor."""
        more = states - self.A.shape[-1]
        B, K, x0 = (pad(x, (0, 0, 0, more)) for x in (self.B, self.K, self.x0))
        return self._replace(A=pad(self.A, (0, more, 0, more)), B=B, C=pad(self.C, (0, more)), K=K, x0=x0)

    def model(self) -> LinearModel:
        A, B, C, D, K, L, x0, P0 = self.padded(max(self.A.shape[-1], 1))
        R, P0 = L @ L.mT, P0[..., 0].expand(x0.shape[:-1]).diag_embed()
        return LinearModel(A=A, B=B, C=C, D=D, G=K, Q=R, S=R, R=R, x0=x0[..., 0], P0=P0)

    def of_records(self) -> "InnovationForm":
        """With an axis for the records of each run."""
        return InnovationForm._make(x[:, None] for x in self)

    def log_likelihood(self, y: Tensor, u: Tensor) -> Tensor:
        """Of each run, from data (runs, records, T, size)."""
        return checked_likelihood(linear_problem(self.of_records().model(), y, u, "fit")).sum(-1)

    def with_start(self, y: Tensor, u: Tensor) -> "InnovationForm":
        """With the P0 that suits the first steps, since one too narrow would bend the dynamics."""
        choices, head = y.new_tensor(_START_VARIANCES), (x[:, :, :_START_STEPS] for x in (y, u))
        each = InnovationForm._make(x.repeat(len(choices), 1, 1) for x in self)
        each = each._replace(P0=choices.repeat_interleave(len(y))[:, None, None])
        found = each.log_likelihood(*(x.repeat(len(choices), 1, 1, 1) for x in head)).view(len(choices), -1)
        return self._replace(P0=choices[found.nan_to_num(-math.inf).argmax(0), None, None])


def parameter_count(states: Any, sensors: int, inputs: int, feedthrough: Any, offset: Any) -> Any:
    """From numbers, or from tensors for each run."""
    noise = sensors * (sensors + 1) // 2
    return states * (2 * sensors + inputs) + sensors * (inputs * feedthrough + offset) + noise


def refine(
    form: InnovationForm, y: Tensor, u: Tensor, feedthrough: bool, offset: bool
) -> tuple[InnovationForm, Progress]:
    """Some iterations towards each run's likeliest form. Only a single run may have several records."""
    directions, pooled = _directions(form, feedthrough, offset), y.shape[1] > 1

    def moved(theta: Tensor) -> InnovationForm:
        changes = zip(form, (directions @ theta[..., None])[..., 0].split(_sizes(form), -1), strict=True)
        return InnovationForm._make(x + own.view(*own.shape[:-1], *x.shape[1:]) for x, own in changes)

    start = directions.new_zeros(len(y), directions.shape[-1])
    y, u = (x.flatten(0, 1) for x in (y, u))
    objective = Objective(lambda theta: moved(theta).model(), start, y, u, (len(y),), pooled, Likelihood())
    progress, region = Progress(None, start), Region(start - math.inf, start + math.inf)
    best = find_maximum(objective, region, progress, _ITERATIONS, _TOLERANCE, observed=False, restarts=False)
    return moved(best.theta.masked_fill(progress.failed[:, None], 0)), progress


def _sizes(form: InnovationForm) -> list[int]:
    return [math.prod(x.shape[1:]) for x in form]


def _directions(form: InnovationForm, feedthrough: bool, offset: bool) -> Tensor:
    """(runs, entries, parameters): changes of the entries that no change of the states' basis makes.

    They are orthogonal to those that one does make, with each entry weighted by its effect on the
    innovations. Without the weights, a search among slow poles takes several times the iterations.
    """
    (A, B, C, _, K, L, *_), n = form, form.A.shape[-1]
    places = torch.arange(sum(_sizes(form)), device=A.device).split(_sizes(form))
    at = InnovationForm._make(own.view(x.shape[1:]) for own, x in zip(places, form, strict=True))
    inputs = torch.arange(B.shape[-1], device=A.device)
    is_offset = (inputs == inputs[-1]) & offset
    of_B, of_D = (inputs < inputs[-1]) | is_offset, (inputs < inputs[-1]) & feedthrough | is_offset

    # The new states are x + E x, and with an offset also shifted by a column s.
    moves = torch.eye(n * (n + offset), dtype=A.dtype, device=A.device).view(
        n * (n + offset), 1, n, n + offset
    )
    E, s = moves[..., :n], moves[..., n:].sum(-1, keepdim=True) * is_offset
    of_basis = E @ A - A @ E, (E @ B + s - A @ s)[..., of_B], -C @ E, (-C @ s)[..., of_D], E @ K
    entries = at.A, at.B[:, of_B], at.C, at.D[:, of_D], at.K

    response, energy = torch.linalg.solve_triangular(L, C, upper=False), torch.zeros_like(form.x0)
    for _ in range(_RESPONSE_STEPS):
        response, energy = response @ (A - K @ C), energy + response.square().sum(-2)[..., None]
    # A state that reaches no sensor has no weight of its own, and any will do.
    of_state, noise = energy.sqrt().nan_to_num(1.0, 1.0).where(energy > 0, 1.0), L.norm(dim=-1, keepdim=True)
    effects = of_state, of_state, 1 / noise, 1 / noise, of_state * noise.mT
    weights = torch.cat(
        [x.expand(-1, *own.shape).flatten(1) for x, own in zip(effects, entries, strict=True)], 1
    )
    spanned = torch.cat([x.flatten(2) for x in of_basis], -1).permute(1, 2, 0) * weights[..., None]
    others = torch.linalg.qr(spanned, mode="complete").Q[..., len(moves) :] / weights[..., None]

    rows, cols = torch.tril_indices(*at.L.shape, device=A.device)
    directions = A.new_zeros(len(A), sum(_sizes(form)), len(rows) + others.shape[-1])
    directions[:, at.L[rows, cols], : len(rows)] = noise[:, rows, 0].diag_embed()
    directions[:, torch.cat([x.flatten() for x in entries]), len(rows) :] = others
    return directions
