"""Every candidate's size and variance beside the events that have been accepted, from one smoother pass.

An accepted spike is a gap. An accepted jump is a wide process noise at its step, and an offset is a jump in a
further state that its sensor reads. So the cost does not depend on the number of events.
Arrays are `(series, T, families)`, and each series is a group of its own.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.start import resolution, split_start
from torchest.identification.analysis.faults.signatures import Signatures, pass_for_signatures
from torchest.linalg.small import identity
from torchest.linalg.timeline import TIME, map_tensors, stretch
from torchest.models.linear import Prior
from torchest.smoothers.outliers import deletion_residuals

# A jump's prior variance, as a multiple of its estimate's, and at most of the one it would have alone.
_WIDE, _WIDEST = 1e6, 1e9


class Evidence(NamedTuple):
    """Given all the other accepted events. The variance of what cannot be tested is infinite."""

    size: Tensor
    variance: Tensor

    @property
    def z(self) -> Tensor:
        return (self.size.abs() / self.variance.sqrt()).nan_to_num(0)


def evidence_of(signatures: Signatures) -> Evidence:
    """With no event accepted, and with axes for both the groups and their series."""
    information = signatures.information.masked_fill(~(signatures.information > signatures.floor), 0)
    size = signatures.scores(signatures.beyond_start(signatures.innovations)) / information
    parts = size.masked_fill(information == 0, 0), 1 / information.expand_as(size)
    return Evidence(*(x.unflatten(-1, (-1, signatures.steps)).mT for x in parts))


def apart(problem: LinearProblem, groups: Tensor, series: Tensor) -> LinearProblem:
    """These series of these groups. `layout` and `record` still describe them all."""
    mean = problem.prior.mean.expand(-1, problem.series, -1, problem.groups)
    signal, mean = (x[:, series, :, groups].permute(1, 2, 0)[:, None] for x in (problem.signal, mean))
    taken = replace(problem, signal=problem.signal[:0]).take(groups)
    return replace(taken, signal=signal, prior=taken.prior._replace(mean=mean))


def evidence_given(problem: LinearProblem, accepted: Tensor, last: Evidence, alone: Tensor) -> Evidence:
    """`last` has the accepted events' estimates so far, and `alone` each variance without other events."""
    n, m = len(problem.system.A), len(problem.system.C)
    moves = pad(accepted[..., m:], (m, 0))
    mean = torch.where(moves, last.size, 0.0)
    wide = torch.where(moves, torch.minimum(_WIDE * last.variance, _WIDEST * alone), 0.0)
    sensors = accepted[..., m + n :].flatten(0, 1).any(0).nonzero()[:, 0]
    states = torch.cat([torch.arange(m, m + n, device=sensors.device), m + n + sensors])
    spikes, *jumps = (
        x.permute(2, 1, 0)[:, None] for x in (accepted[..., :m], mean[..., states], wide[..., states])
    )
    forward = pass_for_signatures(_with_events(_with_offsets(problem, sensors), spikes, *jumps), spikes=True)
    # An offset's own state gives its variance with less cancellation than the sum over its readings does.
    families = torch.arange(2 * m + n, device=sensors.device)
    families[m + n :] += len(sensors)
    families[states] = m + torch.arange(len(states), device=sensors.device)
    size, variance = (x[:, 0, :, families] for x in evidence_of(Signatures(forward)))
    size, variance = size + mean, (variance - wide).maximum(alone)
    for own, of_spikes in zip((size, variance), deletion_residuals(forward), strict=True):
        own[..., :m] = torch.where(accepted[..., :m], of_spikes[m:, 0].permute(2, 1, 0), own[..., :m])
    return Evidence(size, variance.nan_to_num(math.inf, math.inf))


def _padded(values: Tensor, rows: int, cols: int = 0) -> Tensor:
    return pad(values, (0, 0, 0, 0, 0, cols, 0, rows))


def _with_offsets(problem: LinearProblem, sensors: Tensor) -> LinearProblem:
    """With a constant state for each of these sensors, which starts at zero."""
    if not (more := len(sensors)):
        return problem
    (A, C, R, GQG, GS, *_), (mean, cov, unknown, *_) = problem.system, problem.prior
    A = _padded(A, more, more) + pad(identity(more, A), (0, 0, 0, 0, len(A), 0, len(A), 0))
    C = torch.cat([C, identity(len(C), C)[:, sensors].expand(-1, -1, *C.shape[TIME:])], 1)
    GQG, cov = (_padded(x, more, more) for x in (GQG, cov))
    GS, mean, unknown = map_tensors(lambda x: _padded(x, more), (GS, mean, unknown))
    system, prior = problem.system._replace(A=A, C=C, GQG=GQG, GS=GS), Prior(mean, cov, unknown)
    return replace(problem, system=system, prior=prior, scale=resolution(A, C, GQG, R))


def _with_events(problem: LinearProblem, spikes: Tensor, mean: Tensor, variance: Tensor) -> LinearProblem:
    """`mean` and `variance` are of what is added to each state just before each step."""
    system, prior, steps, m = problem.system, problem.prior, problem.steps, len(spikes)
    observed = ~spikes if system.observed is None else stretch(system.observed, steps) & ~spikes
    cov, signal = identity(len(mean), mean) * variance, problem.signal
    signal = _padded(signal, m + len(mean) - len(signal)) + pad(mean.roll(-1, TIME), (0,) * 6 + (m, 0))
    GQG = stretch(system.GQG, steps) + cov.roll(-1, TIME) if variance.any() else system.GQG
    start = split_start(prior.cov, prior.unknown, problem.scale)
    start = start._replace(cov=start.cov + cov[:, :, :1])
    prior = prior._replace(mean=prior.mean + mean[:, :, :1], cov=prior.cov + cov[:, :, :1])
    system = system._replace(GQG=GQG, observed=observed)
    return replace(problem, system=system, prior=prior, start=start, signal=signal)
