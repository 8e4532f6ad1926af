"""Simulates a nonlinear model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix, factor_of, hstack, placed, sandwich, vstack, where, zeros
from torchest.engine.program import evaluate
from torchest.engine.protocol import Filter, Outputs
from torchest.engine.run import run
from torchest.errors import InputError, warn
from torchest.linalg.layout import Layout
from torchest.linalg.timeline import TIME, aligned, map_tensors, stretch
from torchest.models.linear import split_unknown
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import checked_functions
from torchest.models.nonlinear_integrator import Equation
from torchest.models.nonlinear_layout import pack_columns, step_numbers, unpack_columns
from torchest.models.nonlinear_substeps import PIECES, Interval, in_pieces, run_in_substeps
from torchest.models.simulation.sampling import Sampler, Simulation
from torchest.models.validation.arrays import ArrayLike, common_batch, first_index, follow, require_finite
from torchest.models.validation.measurements import matrices_like, matrix_like, read_inputs, read_series


class _Signals(NamedTuple):
    """G is a matrix or a function."""

    x0: Any
    b: Any
    u: Any
    k: Any
    w: Any
    v: Any
    f: Any
    h: Any
    G: Any


@dataclass(frozen=True)
class _System(Filter):
    def init(self, at: _Signals) -> Matrix:
        return at.x0

    def predict(self, updated: Matrix, at: _Signals) -> Matrix:
        G = at.G if isinstance(at.G, Matrix) else at.G(updated, at.k)
        return at.f(updated, at.b, at.u, at.k) + G @ at.w

    def outputs(self, updated: Matrix, at: _Signals) -> Outputs:
        return {"x": updated, "y": at.h(updated, at.b, at.u, at.k) + at.v}


class _Forcing(NamedTuple):
    """`draws` are standard normal, and `begins` marks an interval's first piece."""

    x0: Any
    b: Any
    u: Any
    k: Any
    draws: Any
    begins: Any
    interval: Any
    mean: Any
    cov: Any
    f: Any
    G: Any
    dtype: torch.dtype


@dataclass(frozen=True)
class _Diffusion(Filter):
    """A step is one piece of an interval. Beside x runs a copy that has had no noise in this interval.

    The state also has the last piece's noise covariance, as the scale of the integrator's errors.
    """

    def init(self, at: _Forcing) -> Any:
        return hstack(at.x0, at.x0), zeros(at.x0.rows, at.x0.rows, at.x0)

    def predict(self, updated: Any, at: _Forcing) -> Any:
        (x, P), n = updated, at.x0.rows
        x = where(at.begins, x[:, 0], x)
        points = x if at.b is None else vstack(x, hstack(at.b, at.b))
        equation = Equation(at.f, at.G, at.mean, at.cov, at.u, at.k, points.rows - n, at.dtype)
        x, _, noise = at.interval(equation, points, placed(P, 0, 0, (points.rows, points.rows)))
        noise = noise[:n, :n]
        return hstack(x[:n, 0] + factor_of(noise, at.dtype) @ at.draws, x[:n, 1]), noise

    def outputs(self, updated: Any, at: _Forcing) -> Outputs:
        x = self.predict(updated, at)[0]
        return {"x": updated[0][:, 0], "w": x[:, 0] - x[:, 1], "next": x[:, 0]}


def diffuse_over_interval(points: Tensor, at: Any, draws: Tensor) -> Tensor:
    """The states one interval on from `points`, for one step's `NonlinearInputs` and standard normal draws.

    The last two axes of all tensors are batch axes, and each of their entries is integrated by itself.
    """
    n, batch = len(points) - at.biases, points.shape[2:]

    def as_groups(x: Tensor) -> Tensor:
        return x if x.shape[2:] == (1, 1) else x.expand(-1, -1, *batch).flatten(2).unsqueeze(2)

    given = points, at.u, at.k, Interval(at.interval.dt / PIECES), *at.noise[:2], draws
    points, u, k, interval, mean, cov, draws = map_tensors(as_groups, given)
    draws = draws.reshape(PIECES, n, 1, -1).movedim(0, 2)
    begins, b = torch.zeros_like(k, dtype=torch.bool), points[n:] if at.biases else None
    forcing = _Forcing(points[:n], b, u, k, draws, begins, interval, mean, cov, at.f, at.G, at.dtype)
    return run_in_substeps(_Diffusion(), forcing, PIECES, ["next"])["next"][:, :, -1].unflatten(-1, batch)


@differentiation()
def simulate_nonlinear(
    model: NonlinearModel, steps: int, u: ArrayLike, bias: ArrayLike, sampler: Sampler
) -> Simulation:
    """Without a bias path the bias stays at b0, and without P0 the state starts at x0."""
    like = sampler.like
    paths = {"bias": _read_bias(model, bias, steps), "u": read_inputs(u, None, steps)}
    batches = {name: tuple(path.shape[:-2]) for name, path in paths.items() if path is not None}
    batch = common_batch(model._batches() | batches)
    at = matrices_like(model, like)
    P0 = like.new_zeros(model.states, model.states) if model.P0 is None else matrix_like("P0", model.P0, like)
    Q = torch.eye(PIECES * model.states).to(like)[None] if model.continuous else at["Q"]
    drawn = sampler.start_and_noise(batch, steps, split_unknown(P0)[0], Q, at["R"], at.get("S"))
    means = model.x0, None if model.continuous else model.w_mean, model.v_mean
    start, w, v = (
        values if mean is None else values + follow(mean, like).unsqueeze(-2)
        for values, mean in zip((drawn[0].unsqueeze(-2), *drawn[1:]), means, strict=True)
    )

    layout = Layout(tuple(w.shape[:-2]), tuple(w.shape[:-2]))
    b, u = (None if path is None else pack_columns(layout, follow(path, like)) for path in paths.values())
    arguments = pack_columns(layout, start), b, u, step_numbers(steps, like)
    functions: Any = {"G": layout.pack_matrices(at["G"])} if "G" in at else {}
    functions |= checked_functions(model, *arguments)
    signals = _Signals(*arguments, pack_columns(layout, w), pack_columns(layout, v), **functions)
    if model.continuous:
        x, y, w = (
            unpack_columns(layout, path) for path in _continuous_paths(model, signals, layout, at["Q"])
        )
    else:
        found = run(_System(), signals, steps, "xy")
        x, y = unpack_columns(layout, found["x"]), unpack_columns(layout, found["y"])
    _warn_if_not_finite(x, y)
    return Simulation(x, y, w, v)


def _continuous_paths(model: NonlinearModel, at: _Signals, layout: Layout, Q: Tensor) -> tuple[Tensor, ...]:
    """x, y and w, from standard normal draws `at.w`. w is what the noise adds to x over each interval."""
    steps, G, cov = at.k.shape[TIME], at.G, layout.pack_matrices(Q)
    assert model.dt is not None
    mean = None if model.w_mean is None else pack_columns(layout, follow(model.w_mean, Q).unsqueeze(-2))
    if isinstance(G, Tensor):
        mean, cov = evaluate(
            lambda G, mean, cov: (mean if mean is None else G @ mean, sandwich(G, cov)),
            *aligned((G, mean, cov)),
        )
        G = None
    # The last w is that of one more interval.
    dt = torch.atleast_1d(model.dt)
    dt = stretch(pack_columns(layout, follow(dt, Q).unsqueeze(-1)), steps) / PIECES
    b, u, k, interval, mean, cov = in_pieces((at.b, at.u, at.k, Interval(dt), mean, cov))
    draws = at.w.unflatten(0, (PIECES, -1)).movedim(0, 3).flatten(2, 3)
    begins = (torch.arange(PIECES * steps, device=Q.device) % PIECES == 0).view(1, 1, -1, 1)
    forcing = _Forcing(at.x0, b, u, k, draws, begins, interval, mean, cov, at.f, G, Q.dtype)
    found = run_in_substeps(_Diffusion(), forcing, PIECES * steps, "xw")
    x = found["x"][:, :, ::PIECES]
    y = evaluate(lambda x, at: at.h(x, at.b, at.u, at.k) + at.v, x, at)
    return x, y, found["w"][:, :, PIECES - 1 :: PIECES]


def _read_bias(model: NonlinearModel, bias: ArrayLike, steps: int) -> Tensor | None:
    if bias is None:
        return None if model.b0 is None else model.b0.unsqueeze(-2)
    path = read_series("bias", bias, model.biases or None, "biases")
    if path.shape[-2] != steps:
        raise InputError(
            f"bias must have one row for each of the {steps} steps, but has shape {tuple(path.shape)}. "
            "For a constant bias, leave it out and set the model's b0."
        )
    require_finite("bias", path)
    return path


def _warn_if_not_finite(x: Tensor, y: Tensor) -> None:
    """A filter would take the NaN that such a run leaves in y for gaps."""
    if (x.detach().sum() + y.detach().sum()).isfinite():
        return
    lost = ~(x.isfinite().all(-1) & y.isfinite().all(-1))
    if lost.any():
        runs = lost.any(-1)
        *run, step = first_index(lost)
        warn(
            f"{int(runs.sum())} of {runs.numel()} simulated series left the finite numbers, such as "
            f"series {run or [0]} at step {step}. Check that the model is stable with this input and start.",
        )
