"""What every possible fault would do to the whitened innovations, and the evidence for all of them at once.

The signature of a fault is its effect, at size 1, on the whitened innovations.
Arrays are `(groups, series, ...)`. A record of whitened innovations is flat, with T m entries. So are the
candidates, with T for each family: a spike in each sensor, a jump in each state, an offset in each sensor.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.adjoint import step_back, step_back_covariance
from torchest.filters.linear.forward import ForwardPass, lean_mean_step
from torchest.filters.updates import error_dynamics
from torchest.linalg.recurrence import accumulate, run_linear
from torchest.linalg.small import diagonal, product, stacked, subtract_product, transpose
from torchest.linalg.timeline import TIME, Outputs, stretch, window
from torchest.smoothers.backward import backward_covariances, backward_means
from torchest.smoothers.outliers import NOTHING_LEFT, spread_under


class Signatures:
    """`information` is each candidate's precision when alone. Below `floor` it cannot be told from others."""

    def __init__(self, forward: ForwardPass) -> None:
        self._forward, problem = forward, forward.problem
        self.steps, self.sensors, self.states = problem.steps, len(problem.system.C), len(problem.system.A)
        self.families = [
            (kind, index)
            for kind, count in (("spike", self.sensors), ("jump", self.states), ("offset", self.sensors))
            for index in range(count)
        ]
        self.innovations = _flat(forward.means.z)
        self.information = _by_family(_information(forward))
        self.floor = NOTHING_LEFT * self.information
        self._start = self.innovations[:, :0]
        if forward.sensitivity is not None and forward.posterior is not None:
            effects = product(forward.sensitivity.z, transpose(forward.posterior.root))
            self._start = _flat(pad(effects, (0, 0, 0, self.steps - effects.shape[TIME])))
            self.information = self.information - self.scores(self._start).square().sum(1, keepdim=True)

    def beyond_start(self, records: Tensor) -> Tensor:
        """Without what the start's diffuse part can explain."""
        return records - (records @ self._start.mT) @ self._start

    def scores(self, records: Tensor) -> Tensor:
        """The product of each record with every candidate's signature, from one backward pass."""
        z = records.unflatten(-1, (self.steps, self.sensors)).permute(3, 1, 2, 0)
        found = backward_means(_score_step, self._forward, z)
        return _by_family(torch.cat([found, _sums_from(found[: self.sensors])]))

    def of(self, candidates: Tensor) -> Tensor:
        """The signature of one candidate for each series, at size 1."""
        forward, m, n = self._forward, self.sensors, self.states
        family, step = (x.T[None, :, None] for x in (candidates // self.steps, candidates % self.steps))
        rows = torch.arange(max(m, n), device=step.device).view(-1, 1, 1, 1)
        since = torch.arange(self.steps, device=step.device).view(-1, 1) - step
        y = ((rows[:m] == family) & (since == 0)) | ((rows[:m] == family - m - n) & (since >= 0))
        # A jump in the state has the same effect on the innovations as the opposite change in the prediction.
        moved = -(rows[:n] == family - m).double()
        signal, at = torch.cat([y.double(), moved * (since == -1)]), (forward.problem.system, forward.update)
        return _flat(run_linear(lean_mean_step, moved * (step == 0), signal, at)[1])


def _flat(z: Tensor) -> Tensor:
    return z.permute(3, 1, 2, 0).flatten(2)


def _by_family(values: Tensor) -> Tensor:
    return values.permute(3, 1, 0, 2).flatten(2)


def _sums_from(values: Tensor) -> Tensor:
    return values.flip(TIME).cumsum(TIME).flip(TIME)


def _score_step(r: Tensor, z: Tensor, at: tuple) -> tuple[Tensor, Outputs]:
    earlier, weight = step_back(r, z, *at)
    return earlier, (stacked(weight, earlier),)


def _later_step(N: Tensor, at: tuple) -> tuple[Tensor, Outputs]:
    return step_back_covariance(N, at), (N,)


def _information(forward: ForwardPass) -> Tensor:
    """The variances of the scores, `(families, 1, T, groups)`."""
    steps = forward.problem.steps
    system, update = at = window((forward.problem.system, forward.update), 0, steps)
    N = stretch(backward_covariances(_later_step, forward), steps)
    closed_loop, K, H = error_dynamics(update, system.A, system.C, system.GS)
    gain = product(K, update.W)
    of_spikes = transpose(update.W).square().sum(1, keepdim=True) + spread_under(N, transpose(gain))
    # The covariance of r[k + 1] with the offsets' scores from step k + 1 on.
    forcing = subtract_product(product(transpose(H), update.W), transpose(closed_loop), product(N, gain))
    (cross,) = run_linear(
        accumulate, torch.zeros_like(forcing[:, :, :1]), forcing, transpose(closed_loop), reverse=True
    )
    of_offsets = _sums_from(of_spikes - 2 * transpose((gain * cross).sum(0, keepdim=True)))
    return torch.cat([of_spikes, diagonal(step_back_covariance(N, at)), of_offsets])
