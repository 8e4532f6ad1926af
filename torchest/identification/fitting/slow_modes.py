"""Notes the fits in which the default start has let a time constant run away.

A mode whose start is unknown is the harder to tell from a constant the more slowly it decays, and the
restricted likelihood rewards that without limit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchest.filters.linear.slow_modes import ADVICE, decaying_roots, evenly_sampled, is_slow
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.searches import Searches
from torchest.identification.progress import Progress
from torchest.models.linear import prior_of

# A mode that changes by less than this share over the whole record has become a constant.
_CONSTANT = 0.01


def note_slow_modes(objective: Objective, best: Searches, progress: Progress, names: Sequence[str]) -> Tensor:
    """Returns which runs those are."""
    none = torch.zeros_like(progress.failed)
    if not names or not objective.unknown_start:
        return none
    first, runs, steps = objective.start, len(objective.runs), objective.y.shape[-2]
    model = evenly_sampled(objective.model_at(first[None]))
    if not (decays := decaying_roots(model).to(first) > 0).any():
        return none
    # A mode that no noise drives is a transient, for which the unknown start is right.
    driven = prior_of(model.replace(P0="stationary"), first).cov.flatten(-2).any(-1)
    place = (model.states - decays.sum(-1, keepdim=True)).clamp(max=model.states - 1)

    def of_runs(x: Tensor) -> Tensor:
        """`(trials, runs)`. Of series that are pooled, the largest."""
        return x.expand(len(x), *objective.batch).reshape(len(x), runs, -1).amax(-1)

    # The estimate, and then each parameter in turn back at its start.
    theta, own = best.theta[:, None], torch.eye(len(names), dtype=torch.bool, device=first.device)
    points = torch.cat([theta, torch.where(own, first[:, None], theta)], 1)
    points = torch.where(objective.is_valid(points)[..., None], points, first[:, None]).transpose(0, 1)
    A = evenly_sampled(objective.model_at(points)).A
    sizes = torch.linalg.eigvals(A.cpu().double()).abs().sort(descending=True).values.to(first)
    sizes = sizes.expand(len(points), *objective.batch, -1)
    roots = of_runs(sizes.gather(-1, place.expand(*sizes.shape[:-1], 1))[..., 0] * (driven & decays.any(-1)))
    root, slows = roots[0], (roots[1:] != roots[0]).mT
    stuck = (slows & best.on_bound).any(-1) | ~best.converged
    away = (stuck & is_slow(root, steps) & (root < 1)) | (root.log().abs() * steps < _CONSTANT)
    if (away := away & slows.any(-1) & ~progress.failed).any():
        named = ", ".join(name for name, x in zip(names, slows[away].any(0), strict=True) if x)
        cause = f"ended with a mode that hardly decays ({named}), which the default, unknown start favours."
        progress.remarks[f"{cause} {ADVICE}"] = away
    return away
