"""Warns where the default start costs much, by taking a mode that decays slowly as unknown."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchest.errors import silently, warn
from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.problem import LinearProblem
from torchest.linalg.precise.stationary import stability_margin
from torchest.models.continuous import ContinuousModel
from torchest.models.linear import LinearModel, Prior, prior_of

# A mode is slow if its time constant is more than this share of the record.
_SLOW = 0.1
# The ratio of two standard deviations that is worth a warning.
_MUCH_WIDER = 1.5
_GROUPS_CHECKED = 8
ADVICE = 'Give P0="stationary" to start that mode from its stationary distribution, or P0=inf to keep this.'


def evenly_sampled(model: Any) -> Any:
    """A continuous model at its mean interval, and any other as it is."""
    return model._sampled(model.dt.detach().mean()) if isinstance(model, ContinuousModel) else model


def decaying_roots(model: object) -> Tensor:
    """The magnitudes `(..., n)` of the roots that decay although the default start is unknown, or zeros."""
    if not isinstance(model, LinearModel) or model.P0 is not None or not isinstance(model.A, Tensor):
        return torch.zeros(1, device="cpu")
    sizes = torch.linalg.eigvals(model.A.detach().cpu().double()).abs()
    decays = sizes < 1 - stability_margin(torch.finfo(model.A.dtype).eps)
    return sizes * (decays & ~decays.all(-1, keepdim=True))


def is_slow(root: Any, steps: int) -> Any:
    return root ** (_SLOW * steps) > 1 / torch.e


@torch.no_grad()
def warn_of_slow_mode(
    model: LinearModel, problem: LinearProblem, started: Callable[[Prior], LinearProblem]
) -> None:
    """Compares the last estimate with that of the problem that is `started` otherwise."""
    with silently():
        prior = prior_of(model.replace(P0="stationary"), problem.signal)
    assert isinstance(model.A, Tensor)
    # A mode that no noise drives is a transient, which has no stationary distribution to speak of.
    later = model.A.to(prior.cov).matrix_power(round(_SLOW * problem.steps)) @ prior.cov
    remains = later.diagonal(dim1=-2, dim2=-1).abs() / prior.cov.diagonal(dim1=-2, dim2=-1)
    if not (remains > 1 / torch.e).any():
        return
    default, stationary = (_last_variances(each) for each in (problem, started(prior)))
    ratio = torch.where(stationary.isfinite() & (stationary > 0), default / stationary, 0).sqrt().flatten(1)
    if (worst := ratio.nan_to_num(0, torch.inf).amax(1)).max() > _MUCH_WIDER:
        slow = int(remains.nan_to_num(0).reshape(-1, model.states).amax(0).argmax())
        warn(
            f"State {slow} decays, but slowly, and without P0 it starts unknown, like the states that do not "
            f"decay. That makes the error bar of state {int(worst.argmax())} {worst.max():.2g} times as "
            f"wide. {ADVICE}"
        )


def _last_variances(problem: LinearProblem) -> Tensor:
    found = filter_pass(
        problem.take(slice(_GROUPS_CHECKED)), ["filtered"], ["filtered_variance"], checked=False
    )
    return found.estimate("filtered", "all").variance[:, :, -1]
