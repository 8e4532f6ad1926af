"""Simulates any kind of model."""

import math
from dataclasses import replace

import torch

from torchest.errors import InputError
from torchest.linalg.memory import require_memory
from torchest.linalg.small import precise
from torchest.models.base import Model
from torchest.models.continuous import as_linear
from torchest.models.descriptor import DescriptorModel
from torchest.models.nonlinear import NonlinearModel
from torchest.models.simulation.descriptor import simulate_descriptor
from torchest.models.simulation.linear import simulate_linear
from torchest.models.simulation.nonlinear import simulate_nonlinear
from torchest.models.simulation.sampling import Sampler, Simulation
from torchest.models.validation.arrays import ArrayLike, as_tensor, follow, whole_number
from torchest.models.validation.matrices import over_time
from torchest.models.validation.measurements import matrices_like


def simulate(
    model: Model,
    steps: int,
    u: ArrayLike = None,
    *,
    runs: int | range | None = None,
    seed: int | None = 0,
    bias: ArrayLike = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Simulation:
    """Draw states, measurements and noises from a model.

    Parameters
    ----------
    model : LinearModel, ContinuousModel, DescriptorModel or NonlinearModel
        A state whose start is unknown starts at x0.
    steps : int
        The length T of each run.
    u : array_like, optional
        The inputs, `(..., T, q)`.
    runs : int or range, optional
        Adds a leading axis of independent runs, before any batch axes of the model and u. It is a count, or
        a range of run numbers: a run is the same in whatever range it is drawn, and on any device.
    seed : int or None
        None gives new numbers on each call. torch's global generator is never used.
    bias : array_like, optional
        The true bias path of a nonlinear model, `(..., T, size)`.
    device, dtype : optional
        Those of u by default, or else of the model's Q. The numbers are drawn on the device.

    Returns
    -------
    Simulation
        `.x`, `.y`, `.w` and `.v`, each `(runs, ..., T, size)`, in the model's units.

    Examples
    --------
    >>> import torchest as te
    >>> model = te.LinearModel(A=0.9, C=1, Q=1, R=4)
    >>> drawn = te.simulate(model, 1000, runs=50)
    >>> tuple(drawn.y.shape), round(drawn.v.std().item(), 1)
    ((50, 1000, 1), 2.0)
    >>> te.simulate(model, 1000, runs=range(7, 8)).y[0].allclose(drawn.y[7])
    True

    References
    ----------
    M. E. O'Neill, "PCG: a family of simple fast space-efficient statistically good algorithms for random
    number generation", 2014.
    """
    if not isinstance(model, Model):
        raise InputError(f"simulate takes a model as its first argument, but got a {type(model).__name__}.")
    steps = whole_number("steps", steps, 1)
    if isinstance(runs, range) and (not runs or runs.step != 1 or runs.start < 0):
        raise InputError(f"runs must be a count or a range of consecutive run numbers, but is {runs}.")
    if runs is not None and not isinstance(runs, range):
        runs = range(whole_number("runs", runs, 1))
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, but is {dtype!r}.")
    source = over_time(model._matrices()["Q"]) if u is None else as_tensor("u", u)
    like = torch.empty(0, dtype=dtype or source.dtype, device=device or source.device)
    seed = None if seed is None else whole_number("seed", seed, 0)
    inputs = () if u is None else source.shape[:-2]
    series = (1 if runs is None else runs.stop - runs.start) * max(
        math.prod(model.batch_shape), math.prod(inputs)
    )
    # The result's x, w, y and v, and the draws that they are made from.
    needed = 24 * series * steps * (model.states + model.sensors)
    cure = "Give fewer steps, or draw the runs in parts with runs=range(first, last)"
    require_memory(needed, like.device, f"Simulating {series:,} series of {steps:,} steps", cure)
    return draw(model, steps, u, bias, Sampler(runs, seed, like))


def draw(model: Model, steps: int, u: ArrayLike, bias: ArrayLike, sampler: Sampler) -> Simulation:
    like = sampler.like
    model._require_steps(steps, "the simulation has")
    if isinstance(model, NonlinearModel):
        drawn = simulate_nonlinear(model, steps, u, bias, sampler)
    elif bias is not None:
        raise InputError(f"bias is for a NonlinearModel. In a {type(model).__name__}, pass it as an input u.")
    else:
        matrices_like(model, precise(like), like.dtype)
        sampler = replace(sampler, like=precise(like))
        if isinstance(model, DescriptorModel):
            drawn = simulate_descriptor(model, steps, u, sampler)
        else:
            drawn = simulate_linear(as_linear(model, "simulate"), steps, u, sampler)
    y = (
        drawn.y
        if (off := getattr(model, "_off", None)) is None
        else torch.where(off.to(drawn.y.device), torch.nan, drawn.y)
    )
    return Simulation(*(follow(path, like) for path in (drawn.x, y, drawn.w, drawn.v)))
