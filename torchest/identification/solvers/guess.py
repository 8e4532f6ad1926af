"""A first value of the unknowns that comes from the data alone, and so changes with the units as they do."""

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.identification.problem import NoiseProblem

_MOST_WIDENINGS = 40
_ROUNDING = 1e-13


def first_guess(problem: NoiseProblem, change: Tensor) -> Tensor:
    """theta (runs, k) with W definite. The noises share each sensor's `mean_square_change`."""
    structure = problem.structure
    precision = torch.where(change > 0, 1 / change, 0.0)
    effect = torch.einsum("bi,bij->bj", precision, _reach(problem))
    effect = effect.mean(0, keepdim=True) if problem.pooled else effect
    variances = torch.cat([1 / (effect * structure.noises), change], -1) / 4
    if structure.effects is not None:
        variances = _before_effects(problem, variances)

    # An absent sensor, or a noise that reaches none, has no scale of its own.
    told = problem.prior.diagonal(dim1=-2, dim2=-1)
    variances = torch.where(
        variances.isfinite() & (variances > 0), variances, torch.where(told > 0, told, 1.0)
    )
    theta = structure.extract(variances.diag_embed())

    # Fixed covariances set a least size for the variances beside them.
    for _ in range(_MOST_WIDENINGS):
        definite = structure.is_definite(structure.assemble(theta))
        if definite.all():
            return theta
        theta = torch.where(definite[:, None], theta, 10 * theta)
    theta = torch.where(definite[:, None], theta, structure.extract(problem.prior))
    if not structure.is_definite(structure.assemble(theta)).all():
        raise InputError(
            "With the entries that `structure` holds, [[Q, S], [S', R]] cannot be positive definite where it "
            "is estimated. Hold the whole row of a variance that is fixed at zero, or hold fewer entries."
        )
    return theta


def _before_effects(problem: NoiseProblem, variances: Tensor) -> Tensor:
    """The diagonal of a W that gives the filter about these variances at a typical step."""
    structure = problem.structure
    typical = structure.parts()[:, :-1].diagonal(dim1=-2, dim2=-1).median(2).values
    typical = typical.mean(0, keepdim=True) if problem.pooled else typical
    share = (typical / variances[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return structure.spread((share > 0).sum(-1) / share.sum(-1)).diagonal(dim1=-2, dim2=-1)


def mean_square_change(problem: NoiseProblem) -> Tensor:
    """From each sensor's measurement to its next one, (runs, m). NaN for a sensor with fewer than two."""
    y, observed = problem.y, problem.observed
    if observed is None:
        changes, counts = y.diff(dim=1), y.new_full((len(y), 1), problem.steps - 1)
    else:
        step = torch.arange(problem.steps, device=y.device)[:, None]
        latest = torch.where(observed, step, -1).cummax(1).values[:, :-1]
        paired = observed[:, 1:] & (latest >= 0)
        changes, counts = (y[:, 1:] - y.gather(1, latest.clamp(min=0))) * paired, paired.sum(1)
    return problem.per_run(changes.square_().sum(1)) / problem.per_run(counts)


def _reach(problem: NoiseProblem) -> Tensor:
    """The variance that each unit process noise gives each sensor in n steps, (records, m, noises)."""
    A, C, G = (
        matrix[:, 0] if matrix.shape[1] == 1 else matrix.abs().mean(1)
        for matrix in (problem.matrices[name] for name in "ACG")
    )
    total, bound = torch.zeros_like(C @ G), G.abs()
    for _ in range(problem.states):
        effect = C @ G
        total = total + effect.square() * (effect.abs() > _ROUNDING * C.abs() @ bound)
        G, bound = A @ G, A.abs() @ G.abs()
    return total
