"""Simulates any kind of model."""

from dataclasses import dataclass
from functools import singledispatch

import torch
from torch import Tensor

from torchest.errors import InputError
from torchest.linalg.layout import Layout
from torchest.linalg.recurrence import accumulate, run_linear
from torchest.models.arrays import ArrayLike, as_tensor, common_batch, follow, whole_number
from torchest.models.base import Model
from torchest.models.linear import LinearModel, split_unknown, start_covariance
from torchest.models.matrices import multiply, over_time
from torchest.models.records import matrices_like, matrix_like, read_inputs
from torchest.models.sampling import Sampler


@dataclass(frozen=True, eq=False)
class Simulation:
    """States x, measurements y, process noise w and measurement noise v, each `(runs, ..., T, size)`."""

    x: Tensor
    y: Tensor
    w: Tensor
    v: Tensor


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
    """Draw `steps` steps of the model, driven by inputs u `(..., steps, q)`.

    `runs` adds a leading axis of independent runs, before any batch axes of the model and u. It is a count,
    or a range of run numbers: a run is the same in whatever range it is drawn, and on any device.
    `seed=None` gives new numbers on each call; torch's global generator is never used. A state whose start
    is unknown starts at x0. `bias` `(..., steps, size)` is the true bias path of a nonlinear model.
    The device and dtype default to those of u, or else of the model's Q.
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
    sampler = Sampler(runs, None if seed is None else whole_number("seed", seed, 0), like)
    model._require_steps(steps, "the simulation has")
    return simulate_kind(model, steps, u, bias, sampler)


@singledispatch
def simulate_kind(model: Model, steps: int, u: ArrayLike, bias: ArrayLike, sampler: Sampler) -> Simulation:
    """Each kind of model registers its own simulation here."""
    raise InputError(f"A {type(model).__name__} cannot be simulated.")


@simulate_kind.register
def _simulate_linear(
    model: LinearModel, steps: int, u: ArrayLike, bias: ArrayLike, sampler: Sampler
) -> Simulation:
    if bias is not None:
        raise InputError("bias is for a NonlinearModel. In a linear model, pass it as an input u.")
    like = sampler.like
    u = read_inputs(u, model.inputs, steps)
    batch = common_batch({**model._batches(), "u": () if u is None else tuple(u.shape[:-2])})
    at = matrices_like(model, like)
    P0, _ = split_unknown(matrix_like("P0", start_covariance(model), like))
    start, w, v = sampler.start_and_noise(batch, steps, P0, at["Q"], at["R"], at.get("S"))
    if model.x0 is not None:
        start = start + follow(model.x0, like)

    drive = multiply(at["G"], w)
    if "B" in at:
        drive = drive + multiply(at["B"], follow(u, like))
    layout = Layout.of([at["A"].shape[:-3]], [drive.shape[:-2]])
    first = layout.pack_vectors(start.unsqueeze(-2))
    (states,) = run_linear(accumulate, first, layout.pack_vectors(drive), layout.pack_matrices(at["A"]))
    x = layout.unpack_vectors(states)
    y = multiply(at["C"], x) + v
    if "D" in at:
        y = y + multiply(at["D"], follow(u, like))
    return Simulation(x, y, w, v)
