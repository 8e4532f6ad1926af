"""Simulates a nonlinear model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchest.engine.functions import differentiation
from torchest.engine.matrix import Matrix
from torchest.engine.protocol import Filter, Outputs
from torchest.engine.run import run
from torchest.errors import InputError, warn
from torchest.linalg.layout import Layout
from torchest.models.linear import split_unknown
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import checked_functions
from torchest.models.nonlinear_layout import pack_columns, step_numbers, unpack_columns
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
    drawn = sampler.start_and_noise(batch, steps, split_unknown(P0)[0], at["Q"], at["R"], at.get("S"))
    start, w, v = (
        values if mean is None else values + follow(mean, like).unsqueeze(-2)
        for values, mean in zip(
            (drawn[0].unsqueeze(-2), *drawn[1:]), (model.x0, model.w_mean, model.v_mean), strict=True
        )
    )

    layout = Layout(tuple(w.shape[:-2]), tuple(w.shape[:-2]))
    b, u = (None if path is None else pack_columns(layout, follow(path, like)) for path in paths.values())
    arguments = pack_columns(layout, start), b, u, step_numbers(steps, like)
    functions: Any = {"G": layout.pack_matrices(at["G"])} if "G" in at else {}
    functions |= checked_functions(model, *arguments)
    found = run(
        _System(),
        _Signals(*arguments, pack_columns(layout, w), pack_columns(layout, v), **functions),
        steps,
        "xy",
    )
    x, y = unpack_columns(layout, found["x"]), unpack_columns(layout, found["y"])
    _warn_if_not_finite(x, y)
    return Simulation(x, y, w, v)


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
