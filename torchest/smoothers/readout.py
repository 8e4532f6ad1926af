"""Smooths a readout, given the whole record or a number of later steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchest.engine.program import evaluate
from torchest.engine.protocol import Outputs
from torchest.filters.kalman import LinearInputs, Updated
from torchest.filters.linear.diffuse import add_diffuse_part
from torchest.filters.linear.forward import FilterPass, filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.linear.readout import Readout, ReadoutFilter, filtered_readout
from torchest.filters.linear.rounding import largest, shrinkage_of
from torchest.filters.linear.solution import Estimate, Solution
from torchest.linalg.scan import AffineMap, RiccatiMap, look_ahead
from torchest.linalg.small import add_product, diagonal, identity, product, sandwich, symmetrize, transpose
from torchest.linalg.timeline import TIME, aligned, window
from torchest.smoothers.backward import Later, Smoother


@dataclass(frozen=True)
class _ReadoutSmoother(Smoother):
    def smoothed(self, later: Later, step: Updated, at: LinearInputs) -> Outputs:
        own = filtered_readout(at.more[1], step, at, self.loop(step, at).K)
        found = later.smoothed("readout", own.mean, own.cov, own.D)
        return {
            **found,
            "shrinkage": shrinkage_of(own.prior_terms, found["readout_variance"], at.more[1].floor),
        }


def noise_readout(problem: LinearProblem) -> Tensor:
    """Of [w; v]."""
    if problem.readouts:
        return torch.cat(problem.readouts[1:])
    states = len(problem.system.A)
    return identity(states + len(problem.loading.cov), problem.signal)[states:]


def smooth_readout(problem: LinearProblem, readout: Tensor, is_noise: bool = False) -> Solution:
    more = problem.loading, Readout.of(problem, readout)
    result = filter_pass(
        problem, ["readout"], ["readout_cov", "shrinkage"], filter=_ReadoutSmoother(), more=more
    )
    return result.solution([result.estimate("readout", "all", is_noise)])


def filtered_noise(problem: LinearProblem) -> FilterPass:
    """The filtered noise, as the output "0", and what is needed to smooth it."""
    more = problem.loading, Readout.of(problem, noise_readout(problem))
    return filter_pass(
        problem, ["0", "z"], ["0_cov", "0_D", "0_terms", "L", "H"], filter=ReadoutFilter(), more=more
    )


def noise_solution(result: FilterPass, mean: Tensor, cov: Tensor, terms: Tensor) -> Solution:
    floor = Readout.of(result.problem, noise_readout(result.problem)).floor
    (shrinkage,) = evaluate(shrinkage_of, *aligned((terms, diagonal(cov), floor)))
    return result.solution([Estimate(mean, cov)], True, largest(shrinkage))


def smooth_noise_with_lag(problem: LinearProblem, lag: int) -> Solution:
    """The fixed-lag smoother (Qin and Dai, 4.12): the sums r and N, cut off `lag` steps ahead."""
    result = filtered_noise(problem)

    def matrices(steps: int) -> list[Tensor]:
        return [window(result.found[name], 0, steps) for name in ("L", "H", "0_D", "0_cov")]

    def estimate(found: dict[str, Tensor]) -> Tensor:
        L, H, D, _ = matrices(steps := found["z"].shape[TIME])
        r = look_ahead(AffineMap(transpose(L), product(transpose(H), found["z"])), steps, lag).offset
        return add_product(found["0"], D, r)

    L, H, D, cov = matrices(problem.steps)
    N = look_ahead(RiccatiMap(transpose(L), product(transpose(H), H)), problem.steps, lag).Q
    mean, cov = estimate(result.found), symmetrize(cov - sandwich(D, N))
    if result.sensitivity is not None:
        posterior = window(result.running_posterior, lag + 1, lag + 1 + result.sensitivity["z"].shape[TIME])
        mean, cov = add_diffuse_part(mean, cov, estimate(result.sensitivity), posterior, is_noise=True)
    return noise_solution(result, mean, cov, result.found["0_terms"])
