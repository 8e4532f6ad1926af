"""The state of many searches for a maximum, and the step that each takes within its bounds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.identification.identifiability import correlations
from torchest.identification.solvers.semidefinite import fit_in_cone
from torchest.identification.structure import Structure
from torchest.linalg.routes import eigh, eigvalsh

# An eigenvalue of the information's correlations that multiplies a standard error by 1e4.
SINGULAR = 1e-8
# Below this one, rounding spoils the observed information, and the expected one serves.
ILL_CONDITIONED = 1e-5
# In standard errors: no step goes nearer to a bound than this.
_NEAREST = 1e-12
# A slope, in log-likelihood for a standard error, that leads nowhere.
_LEVEL = 1e-2
_DERIVATIVES = "score", "information", "curvature"


class Region(NamedTuple):
    """The bounds (runs, k). With a `cone`, the parameters are its unknowns, and its W must stay definite.

    A `barrier` in log-likelihood then keeps W from being singular.
    """

    low: Tensor
    high: Tensor
    cone: Structure | None = None
    barrier: float = 0.0


class Searches:
    """One row for each search. `theta` is its best point, and `proposal` the next one to try.

    A parameter that is `held` does not move. `on_bound` marks those whose last step a bound cut short. The
    other fields are those of `Derivatives`, at theta.
    """

    def __init__(self, region: Region, theta: Tensor, runs: Tensor, unit: Tensor | None = None) -> None:
        self.region, self.runs, self.low, self.high = region, runs, region.low[runs], region.high[runs]
        size = torch.where(theta != 0, theta.abs(), (self.high - self.low).nan_to_num(posinf=1.0))
        self.theta, self.proposal = theta.clone(), theta.clone()
        self.unit = size / 10 if unit is None else unit.clone()
        self.held, self.on_bound = (torch.zeros_like(theta, dtype=torch.bool) for _ in range(2))
        self.converged, self.iterations = torch.zeros_like(runs, dtype=torch.bool), torch.zeros_like(runs)
        self.log_likelihood, self.rounding = (torch.full_like(theta[:, 0], math.nan) for _ in range(2))
        self.score = torch.full_like(theta, math.nan)
        self.information, self.curvature = (self.score[:, None] * self.score[..., None] for _ in range(2))
        # For each round: the rows, their iterations so far, and theta beside the step's length and condition.
        self.rounds: list[tuple[Tensor, Tensor, Tensor]] = []

    def restart(self, rows: Tensor, theta: Tensor, unit: Tensor) -> None:
        self.theta[rows], self.proposal[rows], self.unit[rows] = theta, theta, unit
        self.log_likelihood[rows], self.converged[rows] = math.nan, False

    def adopt(self, rows: Tensor, other: "Searches", chosen: Tensor) -> None:
        """These go on from where the `chosen` others are, and keep their own history."""
        for name in ("theta", "proposal", "unit", "log_likelihood", "rounding", *_DERIVATIVES):
            getattr(self, name)[rows] = getattr(other, name)[chosen]

    def history(self) -> tuple[Tensor, Tensor, Tensor]:
        """theta before each iteration and at the end, and each iteration's step length and condition."""
        count = max(int(self.iterations.max()), 1)
        table = self.theta.new_full((len(self.runs), count + 1, self.theta.shape[-1] + 2), math.nan)
        for rows, place, values in self.rounds:
            table[rows, place] = values
        places = torch.arange(count + 1, device=table.device)
        last = places.minimum((self.iterations[:, None] - 1).clamp(min=0))
        table = table.gather(1, last[..., None].expand_as(table))
        path = torch.where(
            (places < self.iterations[:, None])[..., None], table[..., :-2], self.theta[:, None]
        )
        return path, table[:, :-1, -2], table[:, :-1, -1]


class Quadratic:
    """The log-likelihood about some searches' points, over steps that are in multiples of 1 / `scale`."""

    def __init__(self, s: Searches, rows: Tensor, observed: bool) -> None:
        information, curvature, self.theta = s.information[rows], s.curvature[rows], s.theta[rows]
        strength = torch.maximum(*(x.diagonal(dim1=-2, dim2=-1).abs() for x in (information, curvature)))
        self.moving, self.barrier = (strength != 0) & ~s.held[rows], s.region.barrier
        self.cone = s.region.cone and s.region.cone.take(s.runs[rows])
        self.scale = torch.where(strength != 0, strength, 1.0).sqrt().nan_to_num(math.nan, math.nan)
        self.slope = s.score[rows] / self.scale * self.moving
        self.down = ((s.low[rows] - self.theta) * self.scale + _NEAREST).clamp(max=0)
        self.up = ((s.high[rows] - self.theta) * self.scale - _NEAREST).clamp(min=0)
        # A parameter that rests on its bound has no say in whether the others are at a maximum.
        resting = torch.where(self.slope < 0, -self.down, self.up) < 1e-2 * self.slope.abs().clamp(max=1)
        free = self.moving if self.cone else self.moving & ~resting
        if observed:
            trusted = eigvalsh(_among(correlations(information), free))[:, 0] > ILL_CONDITIONED
            curvature = torch.where(trusted[:, None, None], curvature, information)
        values, vectors = eigh(_among(curvature / self.scale[:, :, None] / self.scale[:, None], free))
        self.saddle, self.condition = values[:, 0] < -1e-3, values[:, -1] / values[:, 0].clamp(min=0)
        if self.cone:
            self.saddle &= ~s.on_bound[rows].any(-1)
        # At a saddle, such as a deviation of zero, the way up has no slope to show it.
        upwards = (self.slope * vectors[..., 0]).sum(-1, keepdim=True)
        level = self.saddle[:, None] & (upwards.abs() < _LEVEL)
        self.slope = self.slope + level * vectors[..., 0] * torch.copysign(values[:, :1], upwards)
        # Along a direction that the data do not determine, the slope is only rounding.
        values = torch.where(values.abs() < SINGULAR / 100, 1.0, values.abs())
        self.curvature = (vectors * values[:, None]) @ vectors.mT

    def bend(self, step: Tensor) -> Tensor:
        return (step[:, :, None] * self.curvature * step[:, None]).sum((1, 2))

    def gain(self, step: Tensor) -> Tensor:
        return (self.slope * step).sum(-1) - self.bend(step) / 2

    def step(
        self, damping: Tensor, reserve: Tensor, reach: Tensor | float = math.inf
    ) -> tuple[Tensor, Tensor]:
        """The best step that leaves a `reserve` of the way to each bound, and which parameters they stop.

        Within plain bounds, no parameter moves by more than its `reach`.
        """
        matrix = self.curvature + damping[:, None].expand_as(self.slope).diag_embed()
        if self.cone is None:
            down, up, most = self.down * (1 - reserve), self.up * (1 - reserve), reach * self.scale
            step, stopped = _in_box(matrix, self.slope, down.maximum(-most), up.minimum(most))
            return step, stopped & (step.abs() < most)
        # A vast curvature holds a parameter still.
        matrix = matrix + (1e12 * ~self.moving).diag_embed()
        centre = self.theta + torch.linalg.solve_ex(matrix, self.slope).result / self.scale
        normal, barrier = matrix * self.scale[:, :, None] * self.scale[:, None], damping * 0 + self.barrier
        move = (fit_in_cone(self.cone, normal, centre, barrier, self.theta)[0] - self.theta) * self.moving
        stopped = ~self.cone.is_definite(self.cone.assemble(centre))[:, None].expand_as(move)
        return move * self.scale * (1 - stopped * reserve.amax(-1, keepdim=True)), stopped


def _in_box(matrix: Tensor, first_slope: Tensor, down: Tensor, up: Tensor) -> tuple[Tensor, Tensor]:
    """The maximum of a quadratic between two bounds, by an active-set method, and where they stop it."""
    step, stopped, slope = torch.zeros_like(down), torch.zeros_like(down, dtype=torch.bool), first_slope
    for _ in range(4 * down.shape[-1]):
        move = torch.linalg.solve_ex(_among(matrix, ~stopped), slope * ~stopped).result
        edge = torch.where(move < 0, down, up)
        reach = torch.where(stopped | (move == 0), math.inf, (edge - step) / move)
        length = reach.amin(-1, keepdim=True).clamp(max=1)
        hit = (reach <= length) & (length < 1)
        step = torch.where(hit, edge, step + length * move)
        slope = first_slope - (matrix * step[:, None]).sum(-1)
        inwards = torch.where(step <= down, slope, -slope) * stopped * (length == 1)
        freed = (inwards > 0) & (inwards == inwards.amax(-1, keepdim=True))
        stopped = (stopped | hit) & ~freed
        if not (hit | freed).any():
            break
    return step, stopped


def _among(matrix: Tensor, chosen: Tensor) -> Tensor:
    """With the identity in place of the other rows and columns."""
    identity = torch.eye(chosen.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.where(chosen[:, :, None] & chosen[:, None], matrix.nan_to_num(0.0, 0.0, 0.0), identity)
