"""Whole paths from the posterior.

The smoother's error does not depend on the data or on the known signal. So a draw of it is what the smoother
makes of a draw of the noises, put in as that signal. Unlike in Durbin and Koopman's form, no state is
simulated: an unstable or unknown one would swamp the digits of the error.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchest.errors import warn
from torchest.filters.failures import blank, name_series
from torchest.filters.linear.precision import finalise
from torchest.filters.linear.problem import LinearProblem
from torchest.filters.square_root.filter import root_of
from torchest.linalg.layout import Layout
from torchest.linalg.memory import require_memory
from torchest.linalg.small import add_product, product, square_root
from torchest.linalg.timeline import window
from torchest.models.base import Model
from torchest.models.simulation.sampling import Sampler
from torchest.models.validation.arrays import ArrayLike, follow, whole_number
from torchest.smoothers.state_problem import StateProblem

# Sets these draws apart from those of `simulate` with the same seed, which may have made the data.
_STREAM = 0x70617468


def sample_states(model: Model, y: ArrayLike, u: ArrayLike = None, *, draws: int, seed: int = 0) -> Tensor:
    """Draw whole paths of the state, given the whole record.

    `smooth` gives each step's distribution. A peak, an integral or a crossing time also depends on how the
    steps' errors go together: compute it for each path, and take quantiles.

    Parameters
    ----------
    model : LinearModel, ContinuousModel or DescriptorModel
    y : (..., T, m)
        The measurements, with NaN for gaps. They decide the device and the dtype.
    u : (..., T, q), optional
        The inputs.
    draws : int
        The number of paths for each series.
    seed : int
        The same seed gives the same paths, and more draws leave the first ones as they were.

    Returns
    -------
    Tensor
        `(draws, ..., T, n)`, in the model's units, and differentiable. It is NaN, with a warning, for a
        series that failed and for a state that the data leave unknown.

    Examples
    --------
    >>> import torchest as te
    >>> paths = te.sample_states(te.LinearModel(A=1, C=1, Q=1, R=1), [0, 2, 1, 0], draws=4000)
    >>> peak = paths[..., 0].amax(-1)
    >>> round(peak.mean().item(), 1), round(peak.std().item(), 1)
    (1.4, 0.6)

    References
    ----------
    Durbin and Koopman, A simple and efficient simulation smoother for state space time series analysis, 2002.
    """
    return draw_paths(model, y, u, draws, seed, shared=False)


def draw_paths(model: Model, y: ArrayLike, u: ArrayLike, draws: int, seed: int, shared: bool) -> Tensor:
    """If the random numbers are `shared`, each series gets the paths that it would get alone."""
    draws, seed = whole_number("draws", draws, 1), whole_number("seed", seed, 0)
    task = StateProblem.of(model, y, u, "sample_states")
    problem = task.problem
    _require_memory(problem, draws)
    perturbed, noise = _perturbed(problem, draws, seed, shared)
    solution = replace(task, problem=perturbed).smoothed(full_cov=False)
    ((paths, variance),) = solution.estimates
    if problem.readouts:
        paths = add_product(
            paths, window(problem.readouts[0][:, len(problem.system.A) :], 0, problem.steps), noise
        )

    def each_draw(values: Tensor) -> Tensor:
        return values.expand(-1, perturbed.series, -1, -1).unflatten(1, (draws, -1))

    verdict = solution._replace(
        estimates=(),
        log_likelihood=each_draw(solution.log_likelihood).mean(1),
        ill_conditioned=each_draw(solution.ill_conditioned).any(1),
        contradicted=each_draw(solution.contradicted).any(1),
    )
    failed = finalise(problem, verdict).failed
    paths = follow(perturbed.layout.unpack_vectors(paths), problem.like)
    if (unknown := variance.isinf()).any():
        unknown = problem.layout.unpack_covariances(unknown, problem.steps).squeeze(-1).to(paths.device)
        warn(
            f"{name_series(unknown.flatten(-2).any(-1))} left some states unknown, with an infinite "
            "variance. Their draws are NaN. Give those states a finite P0."
        )
        paths = paths.masked_fill(unknown, math.nan)
    return blank(paths, failed.expand(draws, *failed.shape))


def _perturbed(problem: LinearProblem, draws: int, seed: int, shared: bool) -> tuple[LinearProblem, Tensor]:
    """With a copy of each series for every draw, and the white noise that was put into them."""
    prior, steps, states = problem.prior, problem.steps, len(problem.system.A)
    cov, noise_input, feedthrough = window(problem.loading, 0, steps)
    layout = Layout((draws, *problem.layout.batch), (1, *problem.layout.group_shape))
    sampler = Sampler(range(draws), [seed, _STREAM], problem.signal)
    batch = [1 if shared else size for size in problem.layout.batch]
    normal = sampler.standard_normal((*batch, states + steps * len(cov)))
    first = layout.pack_vectors(normal[..., None, :states])
    noise = product(square_root(cov), layout.pack_vectors(normal[..., states:].unflatten(-1, (steps, -1))))

    root = root_of(prior, problem.system, problem.noise)
    root = square_root(prior.cov) if root is None else root
    mean = add_product(prior.mean.repeat(1, draws, 1, 1), root, first[: root.shape[1]])
    signal = torch.cat([-product(feedthrough, noise), product(noise_input, noise)])
    given = pad(problem.signal, (0, 0, 0, 0, 0, 0, 0, len(signal) - len(problem.signal)))
    signal = (signal.unflatten(1, (draws, -1)) + given.unsqueeze(1)).flatten(1, 2)
    return replace(problem, prior=prior._replace(mean=mean), signal=signal, layout=layout), noise


def _require_memory(problem: LinearProblem, draws: int) -> None:
    series, size = problem.series * problem.groups, len(problem.system.A) + len(problem.loading.cov)
    needed = 40 * draws * series * problem.steps * size
    work = f"Drawing {draws:,} paths for each of {series:,} series of {problem.steps:,} steps"
    require_memory(
        needed, problem.signal.device, work, "Take fewer at a time, with another seed for each call"
    )
