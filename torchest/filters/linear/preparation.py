"""From a user's model and data to a problem for the linear filters."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchest.filters.linear.forward import filter_pass
from torchest.filters.linear.problem import LinearProblem, PackedModel, lay_out
from torchest.filters.linear.slow_modes import decaying_roots, evenly_sampled, is_slow, warn_of_slow_mode
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import TIME, is_transformed
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.linear import LinearModel, Prior, prior_of
from torchest.models.validation.arrays import ArrayLike
from torchest.models.validation.matrices import PerStep
from torchest.models.validation.measurements import matrices_like, matrix_like, read_measurements

# The start at rest is given up only against odds of e^12. A record that does start at rest meets them less
# than once in a million.
OVERWHELMING = 12.0
# The set-up of a model with fewer entries is kept for its next call.
_SMALL_MODEL = 4096


class _SetUp(NamedTuple):
    """`source` has copies of the model's tensors, to notice any that is written to."""

    source: list[Tensor]
    like: tuple
    matrices: dict[str, Tensor]
    prior: Prior
    packed: dict[Layout, PackedModel]
    slowest: float


_set_ups: WeakKeyDictionary[Model, _SetUp] = WeakKeyDictionary()


def prepare(model: Model, y: ArrayLike, u: ArrayLike, caller: str, apart: bool = False) -> LinearProblem:
    """The work is in float64 whatever the data are, which also keeps autocast and TF32 out of it.

    `apart` makes each series a group of its own.
    """
    described, model = model, as_linear(model, caller)
    given = read_measurements(model, y, u)
    record = given.widened()
    *_, matrices, prior, packed, slowest = _set_up(model, record.y, given.y.dtype)
    problem = lay_out(matrices, prior, record, given.y.new_empty(0), packed, apart)
    # A fit judges only the model that it ends with.
    if caller != "fit" and prior.unknown is not None and model.P0 is None and hasattr(model, "_starts_as"):
        model = evenly_sampled(described)
        slowest = 0.0 if is_transformed() else float(decaying_roots(model).max())
    if caller != "fit" and is_slow(slowest, problem.steps):
        warn_of_slow_mode(model, problem, lambda start: lay_out(matrices, start, record))
    return at_operating_point(problem, prior.steady, record.u)


def _set_up(model: LinearModel, y: Tensor, dtype: torch.dtype) -> _SetUp:
    source = [value.matrices if isinstance(value, PerStep) else value for value in model._matrices().values()]
    like = y.device, dtype, torch.is_inference_mode_enabled()
    keeps = not is_transformed() and all(not x.requires_grad and x.numel() < _SMALL_MODEL for x in source)
    kept = _set_ups.get(model) if keeps else None
    if kept is not None and kept.like == like and all(map(torch.equal, kept.source, source)):
        return kept
    prior = prior_of(model, y)
    matrix_like("P0", prior.cov, y, dtype)
    slowest = 0.0 if prior.unknown is None or is_transformed() else float(decaying_roots(model).max())
    copies = [x.clone() for x in source if keeps]
    found = _SetUp(copies, like, matrices_like(model, y, dtype), prior, {}, slowest)
    if keeps:
        _set_ups[model] = found
    return found


def at_operating_point(problem: LinearProblem, steady: Tensor | None, u: Tensor | None) -> LinearProblem:
    """The default start is at rest, unless the first measurement shows the first input's steady state."""
    if steady is None or u is None or not (shift := steady @ u[..., :1, :].mT).any():
        return problem
    rest, observed = problem.prior.mean, problem.system.observed
    moved = rest + problem.layout.pack_vectors(shift.mT)
    head = problem.head(1)
    if observed is not None:
        measured = observed.any(0, keepdim=True)
        first = measured & (measured.cumsum(TIME) == 1)
        steps = int(first.int().argmax(TIME).max()) + 1
        head = replace(problem, system=problem.system._replace(observed=observed & first)).head(steps)
    with torch.no_grad():
        both = replace(
            head,
            prior=head.prior._replace(mean=torch.cat([rest, moved], 1)),
            signal=torch.cat([head.signal] * 2, 1),
        )
        at_rest, at_steady_state = filter_pass(both, checked=False).log_likelihood.chunk(2, 1)
    mean = torch.where(at_steady_state - at_rest > OVERWHELMING, moved, rest)
    return replace(problem, prior=problem.prior._replace(mean=mean))
