"""Simulates a nonlinear model."""

from typing import NamedTuple

from torch import Tensor

from torchest.errors import InputError, warn
from torchest.linalg.jacobian import differentiation, recorded, repays_recording
from torchest.linalg.layout import Layout
from torchest.linalg.small import add_product
from torchest.linalg.timeline import TIME, Tracks, needs_gradient
from torchest.models.linear import split_unknown
from torchest.models.nonlinear import NonlinearModel
from torchest.models.nonlinear_functions import batched_functions
from torchest.models.nonlinear_layout import pack_columns, step_numbers, steps_of, unpack_columns
from torchest.models.simulation.sampling import Sampler, Simulation
from torchest.models.validation.arrays import ArrayLike, common_batch, first_index, follow, require_finite
from torchest.models.validation.measurements import matrices_like, matrix_like, read_inputs, read_series


class _Signals(NamedTuple):
    b: Tensor | None
    u: Tensor | None
    k: Tensor
    w: Tensor
    v: Tensor
    G: Tensor | None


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
    G = layout.pack_matrices(at["G"]) if "G" in at else None
    signals = _Signals(b, u, step_numbers(steps, like), pack_columns(layout, w), pack_columns(layout, v), G)
    states, measurements = _run(model, pack_columns(layout, start).squeeze(TIME), signals, steps)
    x, y = unpack_columns(layout, states), unpack_columns(layout, measurements)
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


def _run(model: NonlinearModel, x: Tensor, signals: _Signals, steps: int) -> tuple[Tensor, ...]:
    first = next(steps_of(signals, 1))
    functions = batched_functions(model, x, first.b, first.u, first.k)

    def step(x: Tensor, *signals: Tensor) -> tuple[Tensor, Tensor]:
        b, u, k, w, v, G = signals
        b = b if b is None else b.expand(-1, -1, x.shape[-1])
        G = functions["G"].values(x, b, u, k) if G is None else G
        following = add_product(functions["f"].values(x, b, u, k), G, w)
        return following, functions["h"].values(x, b, u, k) + v

    differentiable = needs_gradient(x, signals) or any(function.trainable for function in functions.values())
    x = x.contiguous()
    plain = differentiable or any(function.reads_step for function in functions.values())
    advance = step if plain or not repays_recording(steps, x) else recorded(step, x, *first)
    tracks = Tracks(steps, differentiable)
    for k, at in enumerate(steps_of(signals, steps)):
        following, y = advance(x, *at)
        tracks.put(k, (x.unsqueeze(TIME), y.unsqueeze(TIME)))
        x = following.contiguous()
    return tracks.results()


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
