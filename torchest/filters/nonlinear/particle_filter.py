"""The bootstrap particle filter.

Its equations are written for one particle, and the engine evaluates them for all. Tensors are `(rows, cols,
series, particles)`, so the series take the place of time. Only the resampling mixes particles.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchest.display.over_time import OverTime
from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix, factor_of, vstack, whitener
from torchest.engine.program import evaluate
from torchest.errors import warn
from torchest.filters.failures import blank, flag_failures, name_series
from torchest.filters.kalman import log_normaliser
from torchest.filters.nonlinear.any_model import prepare_any
from torchest.filters.nonlinear.inputs import NonlinearInputs
from torchest.filters.nonlinear.options import FilterOptions
from torchest.linalg.memory import require_memory
from torchest.linalg.routes import entries_at_once
from torchest.linalg.small import precise
from torchest.linalg.timeline import TIME, map_tensors, window
from torchest.models.base import Model
from torchest.models.gaussian import Gaussian
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_substeps import PIECES
from torchest.models.simulation.nonlinear import diffuse_over_interval
from torchest.models.simulation.sampling import Sampler
from torchest.models.validation.arrays import ArrayLike, whole_number
from torchest.models.validation.labels import labelled
from torchest.models.validation.measurements import read_series

# With fewer particles that count, a mean is half a standard deviation off.
_COLLAPSED = 5
# Particles at once that stay in a CPU's cache, and the copies of each that a step holds.
_AT_ONCE, _COPIES = 1 << 17, 12
# Keeps the filter's random numbers apart from those of a simulation with the same seed.
_STREAM = 1


@dataclass(frozen=True, eq=False, repr=False)
class ParticleResult(OverTime):
    """What `particle_filter` returns.

    Attributes
    ----------
    state, bias : Gaussian
        The particles' mean and covariance of x[k] `(..., T, n)` and b[k] `(..., T, r)`, given y up to k.
        `bias` is None for a model without one.
    effective_size : (..., T)
        One over the sum of the squared weights: about how many independent draws the estimate is worth.
    log_likelihood : (...)
        The logarithm of an unbiased estimate of the likelihood.
    collapsed : (...)
        Marks the series in which fewer than five particles counted at some step, or in which resampling left
        fewer than five values of a state that has no noise.
    failed : (...)
        Marks the series that held an infinity, or had no finite particle left. Their results are NaN.

    Examples
    --------
    >>> import torchest as te
    >>> te.particle_filter(te.LinearModel(A=0.5, C=1, Q=1, R=1), [float("nan")]).effective_size.round().item()
    1000.0
    """

    state: Gaussian
    bias: Gaussian | None
    effective_size: Tensor
    log_likelihood: Tensor
    collapsed: Tensor
    failed: Tensor


@labelled
def particle_filter(
    model: Model,
    y: ArrayLike,
    u: ArrayLike = None,
    *,
    particles: int = 1000,
    seed: int = 0,
    bias_variance: ArrayLike = 0.0,
) -> ParticleResult:
    """Estimate each state from the measurements up to its step, with no Gaussian approximation.

    Particles follow the model and are weighed by the measurements. A series' particles are resampled,
    systematically, when their effective size is below half their number. A particle at which f or h is not
    finite gets no weight. The errors fall as one over the square root of the number of particles.

    Parameters
    ----------
    model : NonlinearModel, LinearModel or ContinuousModel
        With a finite start and a regular R. f and h need no derivatives, but for a continuous model's f.
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    particles : int
        For each series.
    seed : int
        All series use the same random numbers, so a result depends neither on the batch nor on the device.
    bias_variance : number, (r,) or (..., r, r)
        The covariance of each step of the bias's random walk, in its squared units.

    Returns
    -------
    ParticleResult
        `.state`, `.log_likelihood` and `.effective_size`, in the model's units. Gradients are Monte Carlo
        estimates too.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.NonlinearModel(f=lambda x, b, u, k: x, h=lambda x, b, u, k: x**2, Q=0.1, R=0.1, P0=4)
    >>> te.particle_filter(model, [4.0]).state.std.round().item()  # x is 2 or -2.
    2.0

    References
    ----------
    Gordon, Salmond and Smith, Novel approach to nonlinear/non-Gaussian Bayesian state estimation, 1993.
    Ścibior and Wood, Differentiable particle filtering without modifying the forward pass, 2021.
    """
    particles, seed = whole_number("particles", particles, 2), whole_number("seed", seed, 0)
    given = read_series("y", y, None, "sensors")
    y = given if isinstance(model, NonlinearModel) else precise(given)
    problem = prepare_any(model, y, u, FilterOptions(bias_variance=bias_variance), "particle_filter", False)
    at, batch, steps, n = problem.at, problem.layout.batch, problem.record.steps, model.states
    size = (len(at.x0) + len(at.y)) * (PIECES * len(at.x0) if at.interval else 1)
    needed = _COPIES * particles * size * y.itemsize
    require_memory(needed, y.device, f"One series with {particles:,} particles", "Use fewer")
    needed = 2 * y.itemsize * problem.layout.groups * steps * (len(at.x0) + 1) ** 2
    require_memory(needed, y.device, f"Filtering {problem.layout.groups:,} series of {steps:,} steps")
    count = max(1, entries_at_once(y, _AT_ONCE, _COPIES * size) // particles)
    with differentiation():
        parts = [
            _filtered(_of_series(at, slice(first, first + count)), steps, particles, seed)
            for first in range(0, problem.layout.groups, count)
        ]
    mean, cov, sizes, total, few = (
        torch.cat(x).reshape((*batch, *x[0].shape[1:])) for x in zip(*parts, strict=True)
    )
    failed = flag_failures(~total.isfinite(), problem.record.corrupt)
    if (collapsed := few & ~failed).any():
        warn(
            f"{name_series(collapsed)} had fewer than {_COLLAPSED} particles that counted, so the estimates "
            "may be far outside their error bars. They are marked in `.collapsed`. Use more particles or a "
            "narrower P0, give every state and bias some noise, or check y for outliers."
        )
    mean, cov, sizes, total = (blank(x, failed) for x in (mean, cov, sizes, total))
    state, bias = (Gaussian(mean[..., rows], cov[..., rows, rows]) for rows in (slice(n), slice(n, None)))
    result = ParticleResult(state, bias if at.biases else None, sizes, total, collapsed, failed)
    return result.to(given.device, given.dtype)


def _start(at: NonlinearInputs, draws: Matrix) -> Matrix:
    return at.x0 + factor_of(at.P0, at.dtype) @ draws


def _weighed(x: Matrix, at: NonlinearInputs) -> tuple[Matrix, Matrix]:
    """The squared length of the whitened residual, and the log-density's constant."""
    W = whitener(at.R, at.observed)
    return (W @ at.innovation(at.h(*at.finite_arguments(x)))).square().sum(0), log_normaliser(W)


def _moved(x: Matrix, at: NonlinearInputs, draws: Matrix) -> Matrix:
    """The next state. With S, the particle's own v tells of w."""
    (mean, cov, cross), arguments = at.noise, at.finite_arguments(x)
    if cross is not None:
        W = whitener(at.R, at.observed)
        gain = cross @ W.T
        told = gain @ (W @ at.innovation(at.h(*arguments)))
        mean, cov = told if mean is None else mean + told, cov - gain @ gain.T
    w = factor_of(cov, at.dtype) @ draws
    w = w if mean is None else w + mean
    return at.f(*arguments) + (w if at.G is None else at.G(arguments[0], at.k) @ w)


def _advanced(x: Tensor, at: NonlinearInputs, draws: Tensor) -> Tensor:
    """The first `draws` are for the bias."""
    n, own = len(x) - at.biases, draws[at.biases :]
    state = evaluate(_moved, x, at, own) if at.interval is None else diffuse_over_interval(x, at, own)
    if not at.biases:
        return state
    change = evaluate(lambda walk, draws: factor_of(walk, at.dtype) @ draws, at.walk, draws[: at.biases])
    return torch.cat([state.expand_as(x[:n]), x[n:] + change])


def _of_series(at: NonlinearInputs, series: slice) -> NonlinearInputs:
    return map_tensors(lambda x: x if x.shape[-1] == 1 else x[..., series], at)


def _draws(seed: int, steps: int, rows: int, particles: int, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """For each step: standard normal numbers `(rows, 1, 1, particles)`, and a uniform one."""
    count = max(1, entries_at_once(like, _AT_ONCE, _COPIES) // (rows * particles))
    for first in range(0, steps, count):
        sampler = Sampler(range(first, min(first + count, steps)), [seed, _STREAM], like)
        normal = sampler.standard_normal((rows * particles + 1,))
        yield from zip(
            normal[:, 1:].view(-1, rows, 1, 1, particles), torch.special.ndtr(normal[:, 0]), strict=True
        )


def _filtered(at: NonlinearInputs, steps: int, particles: int, seed: int) -> tuple[Tensor, ...]:
    """The means, covariances, effective sizes, log-likelihoods and collapses, with the series first."""
    size, _, _, series = at.x0.shape
    noises = at.biases + (PIECES * (size - at.biases) if at.interval else len(at.noise.cov))
    log_weights = at.y.new_full((series, particles), -math.log(particles))
    fixed, few = _without_noise(at), torch.zeros(series, dtype=torch.bool, device=at.y.device)
    rows: list[tuple[Tensor, ...]] = []
    now, x = at, None
    for k, (draws, uniform) in enumerate(_draws(seed, steps, max(size, noises), particles, at.y)):
        before, now = now, map_tensors(lambda x: x.transpose(TIME, -1), window(at, k, k + 1))
        x = evaluate(_start, now, draws[:size]) if x is None else _advanced(x, before, draws[:noises])
        # A particle that is not finite gets no weight.
        log_weights, x = (
            log_weights + 0 * x.detach().sum((0, 1)),
            x.nan_to_num(0, 0, 0).expand(-1, -1, series, -1),
        )
        squares, constant = evaluate(_weighed, x, now)
        log_weights = log_weights.add(squares[0, 0], alpha=-0.5).nan_to_num(-math.inf, -math.inf, -math.inf)
        total = log_weights.logsumexp(-1, keepdim=True)
        log_weights = log_weights - total
        weights = log_weights.exp()
        effective = 1 / weights.detach().square().sum(-1)
        rows.append((*_moments(x[:, 0].transpose(0, 1), weights), effective, (total + constant[0, 0])[:, 0]))
        resampled, log_weights = _resampled(x, log_weights, weights, effective < particles / 2, uniform)
        if fixed is not None:
            old, new = ((own[fixed, 0].diff() != 0).sum(-1) + 1 for own in (x, resampled))
            few = few | ((new < old) & (new < _COLLAPSED)).any(0)
        x = resampled
    mean, cov, sizes, densities = (torch.stack(own, 1) for own in zip(*rows, strict=True))
    return mean, cov, sizes, densities.sum(1), few | (sizes < _COLLAPSED).any(1)


def _without_noise(at: NonlinearInputs) -> Tensor | None:
    """The numbers of the states and biases that may get no noise, whose values resampling then uses up."""

    def variances(at: NonlinearInputs) -> Matrix:
        own = at.noise_at(at.x0).cov.diagonal()
        return vstack(own, at.walk.diagonal()) if at.biases else own

    with torch.no_grad():
        fixed = (evaluate(variances, window(at, 0, 1)) == 0).flatten(1).any(1).nonzero()[:, 0]
    return fixed if len(fixed) else None


def _moments(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Of x `(series, n, particles)`."""
    mean = x @ weights.unsqueeze(-1)
    errors = x - mean
    cov = (errors * weights.unsqueeze(1)) @ errors.mT
    return mean.squeeze(-1), (cov + cov.mT) / 2


def _resampled(
    x: Tensor, log_weights: Tensor, weights: Tensor, chosen: Tensor, uniform: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the `chosen` series: particle j becomes the one at `(j + 1 - uniform) / N` of the summed weights."""
    count, chosen = weights.shape[-1], chosen.unsqueeze(-1)
    sums = weights.detach().nan_to_num(1).cumsum(-1)
    # Each particle's copies end at this place, so a place's ancestor is the number that have ended by then.
    ends = torch.addcmul(uniform, sums, count / sums[:, -1:])[:, :-1].long().clamp_(max=count)
    ended = ends.new_zeros(len(ends), count + 1).scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    ancestors = torch.where(chosen, ended[:, :count].cumsum(-1), torch.arange(count, device=x.device))
    equal: Any = -math.log(count)
    if log_weights.requires_grad:
        # The weights are equal, but keep the gradient of the ancestor's chance to be drawn.
        drawn = log_weights.gather(-1, ancestors)
        equal = equal + (drawn - drawn.detach())
    return x.gather(-1, ancestors.expand_as(x)), torch.where(chosen, equal, log_weights)
