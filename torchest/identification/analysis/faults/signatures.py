"""What every possible fault would do to the whitened innovations, and the evidence for all of them at once.

The signature of a fault is its effect, at size 1, on the whitened innovations.
Arrays are `(groups, series, ...)`. A record of whitened innovations is flat, with T m entries. So are the
candidates, with T for each family: a spike in each sensor, a jump in each state, an offset in each sensor.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.engine.recursions import run_system
from torchest.filters.linear.forward import FilterPass, filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.linalg.small import diagonal, identity, product, sandwich, subtract_product, transpose
from torchest.linalg.timeline import TIME, aligned, stretch
from torchest.smoothers.outliers import NOTHING_LEFT, DeletionResiduals


def pass_for_signatures(problem: LinearProblem, spikes: bool = False) -> FilterPass:
    """With `spikes`, it has the deletion residuals in place of the rounding check."""
    means = ["z", *["residuals"] * spikes]
    others = ["L", "H", "W", "predictor_gain", "N", "weight_variance", *["residuals_variance"] * spikes]
    return filter_pass(problem, means, others, filter=DeletionResiduals(), checked=not spikes)


class Signatures:
    """`information` is each candidate's precision when alone. Below `floor` it cannot be told from others."""

    def __init__(self, forward: FilterPass) -> None:
        problem = forward.problem
        self._L, self._H, self._W, self._gain = aligned(
            tuple(forward.found[x] for x in ("L", "H", "W", "predictor_gain"))
        )
        self.steps, self.sensors, self.states = problem.steps, len(problem.system.C), len(problem.system.A)
        self._groups = problem.groups
        self.families = [
            (kind, index)
            for kind, count in (("spike", self.sensors), ("jump", self.states), ("offset", self.sensors))
            for index in range(count)
        ]
        self.innovations = _flat(forward.found["z"])
        self.information = _by_family(_information(forward))
        self.floor = NOTHING_LEFT * self.information
        self._start = self.innovations[:, :0]
        if forward.sensitivity is not None and forward.posterior is not None:
            effects = product(forward.sensitivity["z"], transpose(forward.posterior.root))
            self._start = _flat(pad(effects, (0, 0, 0, self.steps - effects.shape[TIME])))
            self.information = self.information - self.scores(self._start).square().sum(1, keepdim=True)

    def beyond_start(self, records: Tensor) -> Tensor:
        """Without what the start's diffuse part can explain."""
        return records - (records @ self._start.mT) @ self._start

    def scores(self, records: Tensor) -> Tensor:
        """The product of each record with every candidate's signature, from one backward pass."""
        z = records.unflatten(-1, (self.steps, self.sensors)).permute(3, 1, 2, 0)
        L, H, W, gain = map(transpose, (self._L, self._H, self._W, self._gain))
        # The rows are each measurement's weight, and r.
        of_later, of_z = torch.cat([-gain, L]), torch.cat([W, H])
        found = run_system(L, H, of_later, of_z, z, z.new_zeros(self.states, 1, 1, 1), reverse=True)
        return _by_family(torch.cat([found, _sums_from(found[: self.sensors])]))

    def of(self, candidates: Tensor) -> Tensor:
        """The signature of one candidate for each series, at size 1."""
        m, n = self.sensors, self.states
        family, step = (x.T[None, :, None] for x in (candidates // self.steps, candidates % self.steps))
        rows = torch.arange(max(m, n), device=step.device).view(-1, 1, 1, 1)
        since = torch.arange(self.steps, device=step.device).view(-1, 1) - step
        y = ((rows[:m] == family) & (since == 0)) | ((rows[:m] == family - m - n) & (since >= 0))
        # A jump in the state has the same effect on the innovations as the opposite change in the prediction.
        moved = -(rows[:n] == family - m).double()
        signal = torch.cat([y.double(), moved * (since == -1)])
        into_state = torch.cat([self._gain, identity(n, moved).expand_as(self._L)], 1)
        into_z = torch.cat([self._W, torch.zeros_like(self._H)], 1)
        return _flat(run_system(self._L, into_state, -self._H, into_z, signal, moved * (step == 0)))

    def first_steps(self, group: Tensor, onset: Tensor, family: Tensor) -> Tensor:
        """For each of these events, the first step at which its signature is more than rounding."""
        m, n = self.sensors, self.states
        unit = identity(2 * m + n, self._L)[..., 0, 0][family]
        y, x, step = (unit[:, :m] + unit[:, m + n :])[..., None], unit[:, m : m + n, None], onset
        least = 1e-12 * self.information[:, 0].expand(self._groups, -1)[group, family * self.steps + onset]
        while True:
            L, H, W = (
                part.expand(-1, -1, -1, self._groups).permute(2, 3, 0, 1)[
                    step.clamp(max=part.shape[TIME] - 1), group
                ]
                for part in (self._L, self._H, self._W)
            )
            hidden = ((H @ x + W @ y).square().sum((1, 2)) <= least) & (step < self.steps - 1)
            if not hidden.any():
                return step
            x, step = torch.where(hidden[:, None, None], L @ x, x), step + hidden


def _flat(z: Tensor) -> Tensor:
    return z.permute(3, 1, 2, 0).flatten(2)


def _by_family(values: Tensor) -> Tensor:
    return values.permute(3, 1, 0, 2).flatten(2)


def _sums_from(values: Tensor) -> Tensor:
    return values.flip(TIME).cumsum(TIME).flip(TIME)


def _information(forward: FilterPass) -> Tensor:
    """The variances of the scores, `(families, 1, T, groups)`."""
    names = "L", "H", "W", "predictor_gain", "N", "weight_variance"
    L, H, W, gain, N, of_spikes = (stretch(forward.found[name], forward.problem.steps) for name in names)
    L, H = transpose(L), transpose(H)
    # The covariance of r[k + 1] with the offsets' scores from step k + 1 on.
    signal = subtract_product(product(H, W), L, product(N, gain))
    cross = run_system(L, None, None, None, signal, torch.zeros_like(signal[:, :, :1]), reverse=True)
    of_offsets = _sums_from(of_spikes - 2 * transpose((gain * cross).sum(0, keepdim=True)))
    return torch.cat([of_spikes, diagonal(sandwich(L, N, product(H, transpose(H)))), of_offsets])
