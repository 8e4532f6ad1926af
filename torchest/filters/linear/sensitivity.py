"""Follows the sensitivity to the diffuse part d of the start, in coordinates of d that keep its digits.

Any coordinates give the same estimates, but the least-squares problem for d squares their condition number.
Two things spoil those of the start itself: a leading gap, over which a mode decays, and data that fix one
combination of d far better than another.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchest.filters.failures import warn
from torchest.filters.linear.diffuse import Posterior, better_coordinates, final_posterior, infer
from torchest.filters.linear.problem import LinearProblem, LinearSystem
from torchest.filters.linear.start import is_invertible, stays_unknown
from torchest.linalg.scan import AffineMap, scan
from torchest.linalg.small import (
    diagonal,
    from_lanes,
    identity,
    precise,
    product,
    sandwich,
    to_lanes,
    transpose,
)
from torchest.linalg.timeline import TIME, Outputs, each_step, stretch, window
from torchest.models.validation.arrays import follow

_FIRST_STEPS = 128

# The filter's mean recursion: from a start, a signal and a system, the filtered mean, z, and any others.
RunMeans = Callable[[Tensor, Tensor, LinearSystem], Outputs]


class Sensitivity(NamedTuple):
    """`prior` is the prior precision of d. `log_volume` is `log |det|` of the map to the start's own d."""

    outputs: Outputs
    posterior: Posterior
    prior: Tensor
    log_volume: Tensor


def follow_sensitivity(run: RunMeans, problem: LinearProblem, z: Tensor, cov: Tensor) -> Sensitivity:
    """z and cov are the whitened innovation and the filtered covariance, without the diffuse part."""
    _, basis, prior = problem.start
    assert basis is not None and prior is not None
    system, prior = problem.system, precise(prior)

    def from_step(first: Tensor | None, basis: Tensor, prior: Tensor) -> tuple[Outputs, Posterior]:
        at = system if first is None else system._replace(A=_still_before(first, system.A))
        # Most filters forget their start, so the sensitivity is followed only until it is below rounding.
        steps = min(_FIRST_STEPS, problem.steps)
        while True:
            shape = (len(system.C), basis.shape[1], steps, problem.layout.groups)
            outputs = run(basis, basis.new_zeros(()).expand(shape), at)
            posterior = final_posterior(prior, z, outputs[1])
            if steps == problem.steps or _has_faded(outputs[0], posterior, cov):
                return outputs, posterior
            steps = min(4 * steps, problem.steps)

    outputs, posterior = from_step(None, basis, prior)
    log_volume = prior.new_zeros(())
    first = _end_of_leading_gap(problem, posterior)
    if first is not None:
        outputs, posterior = from_step(first, basis, prior)
        # The likelihood of a start that stays partly unknown depends on the coordinates, so those are kept.
        if (keep := posterior.is_partial().to(first.device) & (first > 0)).any():
            first = first * ~keep
            outputs, posterior = from_step(first, basis, prior)
    if posterior.is_delicate().any() and (change := better_coordinates(prior, outputs[1])) is not None:
        basis, prior = follow(product(precise(basis), change), basis), sandwich(transpose(change), prior)
        outputs, posterior = from_step(first, basis, prior)
        log_volume = diagonal(change).abs().log().sum(0, keepdim=True)
    if first is not None and first.any():
        outputs, shrinkage = _traced_back(outputs, first, system)
        log_volume = log_volume - precise(shrinkage)
    # A basis with redundant columns has blind directions that never were part of the state.
    if system.observed is not None and posterior.blind.any() and basis.shape[1] == len(basis):
        used = system._replace(C=system.C * system.observed.any(TIME, keepdim=True))
        warn_if_forgotten(posterior, outputs[0][:, :, -1:], used, problem.scale)
    return Sensitivity(outputs, posterior, prior, log_volume)


@torch.no_grad()
def _has_faded(sensitivity: Tensor, posterior: Posterior, cov: Tensor) -> bool:
    steps = sensitivity.shape[TIME]
    extra, unknown = posterior.variance_of(precise(sensitivity[:, :, -1:]))
    negligible = torch.finfo(cov.dtype).eps ** 2 * diagonal(precise(window(cov, steps - 1, steps))).abs()
    return not (unknown | (diagonal(extra) > negligible)).any()


def _end_of_leading_gap(problem: LinearProblem, posterior: Posterior) -> Tensor | None:
    """The first measured step, for the groups that need d to be the state there, and zero for the others."""
    observed, troubled = problem.system.observed, posterior.is_delicate() | posterior.is_partial()
    if observed is None or not troubled.any():
        return None
    first = observed.any(0, keepdim=True).int().argmax(TIME, keepdim=True)
    first = first * (troubled.to(first.device) & stays_unknown(problem.system.A, problem.start))
    return first if first.any() else None


def _before(first: Tensor, steps: int) -> Tensor:
    return torch.arange(steps, device=first.device).view(1, 1, -1, 1) < first


def _still_before(first: Tensor, A: Tensor) -> Tensor:
    steps = max(int(first.max()) + 1, A.shape[TIME])
    return torch.where(_before(first, steps), identity(len(A), A), stretch(A, steps))


def _traced_back(outputs: Outputs, first: Tensor, system: LinearSystem) -> tuple[Outputs, Tensor]:
    """The sensitivity, filled in backwards from the gap's end, and `log |det|` of the gap's dynamics."""
    filtered, z, *predictions = outputs
    steps, eye = int(first.max()), identity(len(filtered), filtered)
    in_gap = _before(first, steps)
    A = from_lanes(torch.where(in_gap, stretch(system.A, steps), eye))
    back = AffineMap(to_lanes(torch.linalg.inv_ex(A).inverse).flip(TIME), torch.zeros_like(eye))
    at_end = filtered[:, :, :1]
    # Large enough that the variance overflows, which marks it as unknown, and small enough for the mean.
    huge = torch.finfo(filtered.dtype).max ** 0.75
    earlier = scan(back, at_end, steps)[:, :, 1:].flip(TIME).nan_to_num(huge).clamp(-huge, huge)
    # At step 0 of a group with a gap nothing has yet acted on the basis; other groups keep their own values.
    heads = [earlier, earlier, -product(stretch(system.C, steps), earlier)]
    filtered, *predictions = (
        torch.cat([torch.where(in_gap, head, whole[:, :, :steps]), whole[:, :, steps:]], TIME)
        for head, whole in zip(heads, (filtered, *predictions), strict=False)
    )
    return (filtered, z, *predictions), torch.linalg.slogdet(A).logabsdet.sum(0).view(1, 1, 1, -1)


@torch.no_grad()
def warn_if_forgotten(posterior: Posterior, last: Tensor, system: LinearSystem, scale: Tensor) -> None:
    """Warn if a direction of d that the sensors can see decayed below rounding before they looked at it.

    `last` is the latest sensitivity of the state. What the sensors can see is judged from the first steps.
    """
    states = len(last)
    reach, information = identity(states, last) * scale.sqrt(), torch.zeros_like(last[:, :1])
    steps = (stretch(system.A, states), stretch(system.C, states))
    for A, C in each_step(steps, states):
        rows = torch.nn.functional.normalize(product(C.unsqueeze(TIME), reach), dim=1, eps=0).nan_to_num(0)
        information, reach = information + product(transpose(rows), rows), product(A.unsqueeze(TIME), reach)
    information = precise(information)
    observable = ~infer(information, information[:, :1], last.dtype).is_partial()
    vanished = posterior.blind.any((0, 1), keepdim=True) & ~posterior.variance_of(precise(last))[1].any(0)
    if (vanished & observable & is_invertible(system.A).to(vanished.device)).any():
        warn(
            "Part of the unknown start decayed below rounding during a gap, before any sensor saw it, so it "
            "was taken to have died out. Give a finite P0, or begin where every sensor has started."
        )
