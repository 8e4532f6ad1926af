"""The noise covariances as the parameters of a `fit`, for the models that have no quicker way."""

import math
from typing import Any

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.fitting.objective import Objective
from torchest.identification.fitting.parameters import MAX_PARAMETERS
from torchest.identification.fitting.procedure import find_maximum
from torchest.identification.progress import Progress
from torchest.identification.result import NoiseEstimate, conclude
from torchest.identification.structure import StructureOption
from torchest.identification.unknowns import model_terms, read_unknowns
from torchest.linalg.small import precise
from torchest.models.validation.arrays import ArrayLike, follow
from torchest.models.validation.measurements import read_measurements, read_series
from torchest.models.validation.trials import plain


def fit_noise(
    model: Any,
    y: ArrayLike,
    u: ArrayLike,
    option: StructureOption,
    pool: bool,
    level: float | None,
    max_iterations: int,
    caller: str,
    start: Tensor | None = None,
) -> NoiseEstimate:
    """The search starts from `start` (runs, k), or else from the model's own values."""
    record = read_measurements(model, y, u, any_inputs=hasattr(model, "f"))
    unknowns = read_unknowns(model, option, pool, record.batch, record.y, caller)
    structure, given = unknowns.structure, {"Q": model.Q, "R": model.R}
    if structure.unknowns > MAX_PARAMETERS:
        raise InputError(
            f"For a {type(model).__name__}, {caller} estimates at most {MAX_PARAMETERS} entries, but "
            f'structure leaves {structure.unknowns}. Use "diagonal", "scale" or a mask.'
        )
    start = (structure.extract(unknowns.prior) if start is None else start).expand(
        math.prod(unknowns.batch), -1
    )
    if (zero := (start == 0).any(0) & structure.is_variance).any():
        raise InputError(
            f"For a {type(model).__name__}, {caller} starts from the model's values, but "
            f"{structure.names[int(zero.nonzero()[0])]} is zero. Give a rough value, or fix it with a mask."
        )
    fixed = structure.fixed.view(
        *(unknowns.batch if len(structure.fixed) > 1 else ()), *structure.fixed.shape[1:]
    )
    correlated = getattr(model, "S", None) is not None or bool(structure.blocks(structure.basis)[2].any())

    def build(**entries: Tensor) -> Any:
        W = fixed + structure.spread(torch.stack([plain(entry) for entry in entries.values()], -1))
        terms = model_terms(structure, given, W)
        return model.replace(**{name: term for name, term in terms.items() if name != "S" or correlated})

    data = precise(read_series("y", y, model.sensors, "sensors").detach())
    inputs = None if record.u is None else follow(record.u.detach(), data)
    high = torch.full_like(start, math.inf)
    with torch.no_grad():
        objective = Objective(build, structure.names, start.clone(), data, inputs, record.batch, pool)
        found = find_maximum(
            objective, torch.where(structure.is_variance, 0.0, -high), high, level, max_iterations
        )

    best = found.searches
    progress = Progress(unknowns, best.theta)
    progress.failed, progress.converged, progress.iterations = found.failed, best.converged, best.iterations
    progress.stopped |= True
    unset = torch.full_like(best.log_likelihood, math.nan)
    progress.history = [(theta, unset, unset) for theta in (*best.path[1:], best.theta)]
    stderr = found.cov.diagonal(dim1=-2, dim2=-1).sqrt()
    ends = (
        {}
        if found.ends is None
        else dict(zip(("low", "high"), map(structure.assemble, found.ends), strict=True))
    )
    return conclude(
        model,
        progress,
        best.log_likelihood,
        stderr=structure.spread(stderr),
        on_boundary=structure.spread(best.on_bound),
        **ends,
    )
